"""Compute a graph, and hand its results to the calling thread as they finish."""

import queue
from collections.abc import Generator
from contextlib import suppress
from threading import Event
from time import sleep
from typing import Any

from dask.optimization import cull
from dask.task_spec import TaskRef

from vbwmm_dask.engine.monitor import Background, Monitor
from vbwmm_dask.engine.reduction import add_tasks
from vbwmm_dask.engine.resources import Graph, Resources, active_client

# The finished results that a cluster may hold for the driver, unless its threads need more.
WAITING_BYTES = 256 * 2**20
_POLL_SECONDS = 0.05

Results = Generator[Any, None, None]


def stream_results(graph: Graph, keys: list[Any], result_bytes: int, monitor: Monitor) -> Results:
    """Yield the results of `keys` as they finish. Tasks wait when the caller falls behind.

    Close the generator to stop the work. `result_bytes` is about the size of one result.
    """
    client = active_client()
    if client is None:
        return _on_threads(graph, keys, monitor)
    return _on_cluster(client, graph, keys, result_bytes, monitor)


def _on_cluster(
    client: Any, graph: Graph, keys: list[Any], result_bytes: int, monitor: Monitor
) -> Results:
    """Keep up to two batches submitted: workers stay busy, yet cannot run far ahead."""
    from distributed import as_completed

    batch = _batch_size(result_bytes)
    finished, submitted = as_completed(loop=client.loop), 0
    held: set[Any] = set()
    try:
        for _ in keys:
            while submitted < len(keys) and len(held) <= batch:
                wanted = keys[submitted : submitted + batch]
                futures = client.get(cull(graph, wanted)[0], wanted, sync=False)
                held.update(futures)
                finished.update(futures)
                submitted += len(wanted)
                # Workers may have joined meanwhile.
                batch = _batch_size(result_bytes) if submitted < len(keys) else batch
            while not finished.has_ready():
                monitor.update()
                sleep(_POLL_SECONDS / 10)
            future = next(finished)
            result = future.result()
            held.remove(future)
            future.release()
            yield result
    finally:
        # Releasing, unlike cancelling, spares any of the user's work that shares these tasks.
        for future in held:
            future.release()


def _batch_size(result_bytes: int) -> int:
    resources = Resources.active()
    waiting = min(WAITING_BYTES, resources.memory // 4 or WAITING_BYTES)
    return max(2 * resources.n_threads, waiting // 2 // max(result_bytes, 1))


def _on_threads(graph: Graph, keys: list[Any], monitor: Monitor) -> Results:
    """Each result passes through a short queue, which blocks its task while it is full."""
    ready, stopped = queue.Queue[Any](maxsize=2), Event()

    def hand_over(result: object) -> None:
        while not stopped.is_set():
            with suppress(queue.Full):
                return ready.put(result, timeout=_POLL_SECONDS)
        raise InterruptedError

    names = add_tasks(graph := dict(graph), "hand-over", [(hand_over, TaskRef(k)) for k in keys])
    # With the spare thread, the cores stay busy while one task waits for storage.
    background, n_left = Background(graph, names, n_spare_threads=1), len(keys)
    try:
        while n_left and not (background.future.done() and ready.empty()):
            monitor.update()
            with suppress(queue.Empty):
                yield ready.get(timeout=_POLL_SECONDS)
                n_left -= 1
        background.future.result()
    finally:
        # Running tasks must end before the caller removes what they write to.
        stopped.set()
        background.close(wait=True)
