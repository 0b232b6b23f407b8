"""Count the blocks that running tasks have finished. A large scene's batches take minutes each."""

import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from time import monotonic
from typing import Any, TypeVar

from vbwmm_dask.engine.resources import active_client

T = TypeVar("T")
_TOPIC = "vbwmm-blocks"
_SECONDS_BETWEEN_EVENTS = 1.0
# For each pass that this process waits for, the finished blocks by batch.
_counts: dict[str, dict[int, int]] = {}


@contextmanager
def counting_blocks() -> Iterator[tuple[Callable[..., Iterator[Any]], Callable[[], int]]]:
    """A function `(number, batch)` for tasks to iterate over, and one that gives the count."""
    token = uuid.uuid4().hex
    counts = _counts[token] = {}
    if client := active_client():
        # The subscription stays, as passes in other threads may share it.
        client.subscribe_topic(_TOPIC, _on_event)
    try:
        yield partial(_counted, token), lambda: sum(list(counts.values()))
    finally:
        del _counts[token]


def _on_event(event: tuple[float, Any]) -> None:
    token, number, count = event[1]
    _counts.get(token, {})[number] = count


def _counted(token: str, number: int, batch: Iterable[T]) -> Iterator[T]:
    count, due = 0, monotonic() + _SECONDS_BETWEEN_EVENTS
    for block in batch:
        yield block
        del block  # Or it would stay in memory while the next is made.
        count += 1
        if token in _counts or monotonic() > due:
            _send(token, number, count)
            due = monotonic() + _SECONDS_BETWEEN_EVENTS
    _send(token, number, count)


def _send(token: str, number: int, count: int) -> None:
    if (counts := _counts.get(token)) is not None:
        counts[number] = count
    elif distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # This process is no worker.
            distributed.get_worker().log_event(_TOPIC, (token, number, count))
