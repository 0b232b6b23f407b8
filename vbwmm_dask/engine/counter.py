"""Count the blocks that tasks have finished, even while they run: a batch can take minutes."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from time import monotonic
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from vbwmm_dask.engine.resources import active_client

T = TypeVar("T")
_TOPIC = "vbwmm-blocks"
_SECONDS_BETWEEN_EVENTS = 1.0
# Those that this process has made. Workers have copies, which send events.
_COUNTERS: WeakValueDictionary[str, Counter] = WeakValueDictionary()


class Counter:
    """How many of `total` blocks are done. Tasks count under their numbers, so none does twice."""

    def __init__(self, total: int) -> None:
        self.total, self._token, self._counts = total, uuid.uuid4().hex, dict[int, int]()
        _COUNTERS[self._token] = self
        if client := active_client():
            # The subscription stays, as passes in other threads may share it.
            client.subscribe_topic(_TOPIC, _on_event)

    @property
    def done(self) -> int:
        """Never all: only the result shows that the work has ended."""
        return min(sum(list(self._counts.values())), self.total - 1)

    def each(self, number: int, batch: Iterable[T]) -> Iterator[T]:
        """For a task to iterate over its blocks."""
        count, due = 0, monotonic() + _SECONDS_BETWEEN_EVENTS
        for block in batch:
            yield block
            del block  # Or it would stay in memory while the next is made.
            count += 1
            if self._token in _COUNTERS or monotonic() > due:
                self._send(number, count)
                due = monotonic() + _SECONDS_BETWEEN_EVENTS
        self._send(number, count)

    def one(self, number: int, result: T) -> T:
        """For a task to return the result of its only block."""
        self._send(number, 1)
        return result

    def _send(self, number: int, count: int) -> None:
        if own := _COUNTERS.get(self._token):
            own._counts[number] = count
        elif distributed := sys.modules.get("distributed"):
            with suppress(ValueError):  # This process is no worker.
                distributed.get_worker().log_event(_TOPIC, (self._token, number, count))


def _on_event(event: tuple[float, Any]) -> None:
    token, number, count = event[1]
    if counter := _COUNTERS.get(token):
        counter._send(number, count)
