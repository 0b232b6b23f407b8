"""Compute a graph while the calling thread reports its progress and the workers' state."""

from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import Any

import dask.multiprocessing
import dask.threaded

from vbwmm_dask.core.errors import ResourceError
from vbwmm_dask.core.progress import is_reporting, report
from vbwmm_dask.engine.counter import Counter
from vbwmm_dask.engine.resources import Graph, active_client, local_threads, scheduler

_POLL_SECONDS = 0.25
_WORKER_POLL_SECONDS = 2.0
# Dask never resumes a worker whose memory it cannot spill, so the work would wait for ever.
LONGEST_PAUSE_SECONDS = 300.0


class Monitor:
    """Reports how many of `total` parts are done, and workers that are lost, paused or awaited."""

    def __init__(self, total: int, done: int = 0) -> None:
        self._total, self._client = total, active_client()
        self._workers: dict[str, bool] | None = None
        self._moved_at = self._looked_at = self._reported_at = monotonic()
        self._done = done
        report(done, total)
        self._look_at_workers()

    def update(self, done: int | None = None) -> None:
        """Call this often, with the new count if there is one."""
        now, has_moved = monotonic(), done not in (None, self._done)
        if has_moved and done is not None:
            self._done, self._moved_at = done, now
        if has_moved or now > self._reported_at + 1:
            self._reported_at = now
            report(self._done, self._total)
        if now > self._looked_at + _WORKER_POLL_SECONDS:
            self._look_at_workers()

    def _look_at_workers(self) -> None:
        if self._client is None:
            return
        found = self._client.scheduler_info(-1).get("workers", {})
        paused = {address: worker.get("status") == "paused" for address, worker in found.items()}
        before, self._workers, self._looked_at = self._workers, paused, monotonic()
        known, n_paused = before or {}, sum(paused.values())
        if lost := sorted(known.keys() - paused.keys()):
            others = f" and {len(lost) - 1} more" * (len(lost) > 1)
            report(note=f"Lost the worker {lost[0]}{others}. Its blocks are computed again.")
        if not paused and before != {}:
            report(note="Waiting for workers.")
        if n_paused > sum(known.values()):
            report(note=f"Paused for lack of memory: {n_paused} of {len(paused)} workers.")
        if not paused or n_paused < len(paused):
            self._moved_at = self._looked_at
        elif self._looked_at > self._moved_at + LONGEST_PAUSE_SECONDS:
            raise ResourceError(
                f"All workers have been paused for lack of memory for {LONGEST_PAUSE_SECONDS:.0f} "
                "s. Give them more, or restart them if other work has filled it."
            )


class Background:
    """Computes `keys` with dask's local scheduler, while the calling thread goes on."""

    def __init__(self, graph: Graph, keys: list[Any], n_spare_threads: int = 0) -> None:
        self._tasks = ThreadPoolExecutor(local_threads() + n_spare_threads, "vbwmm-task")
        self._scheduling, get = ThreadPoolExecutor(1, "vbwmm-schedule"), scheduler()
        if get in (dask.threaded.get, dask.multiprocessing.get):
            get = partial(dask.threaded.get, pool=self._tasks)
        self.future = self._scheduling.submit(get, graph, keys)

    def result(self, counter: Counter) -> list[Any]:
        """Wait for the values, and report the progress meanwhile."""
        try:
            monitor = Monitor(counter.total)
            while not wait([self.future], _POLL_SECONDS).done:
                monitor.update(counter.done)
            results = self.future.result()
            monitor.update(counter.total)
            return results
        finally:
            # After Ctrl-C the caller gets its turn at once, as with dask's own scheduler.
            self.close(wait=self.future.done())

    def close(self, wait: bool) -> None:
        """Begin no more tasks. Those that have begun cannot be cancelled, only waited for."""
        self._tasks.shutdown(wait, cancel_futures=True)
        self._scheduling.shutdown(wait)


def suits_background() -> bool:
    """Whether the scheduler is dask's own in this process, and not a pool of the user's."""
    return scheduler() in (dask.threaded.get, dask.get) and not dask.config.get("pool", None)


def compute(graph: Graph, keys: list[Any], counter: Counter | None = None) -> list[Any]:
    """The values of `keys`, from the active scheduler. Progress follows the tasks' `counter`."""
    counter = counter or Counter(len(keys))
    if client := active_client():
        return _on_cluster(client, graph, keys, counter)
    if is_reporting() and suits_background():
        return Background(graph, keys).result(counter)
    return scheduler()(graph, keys)


def _on_cluster(client: Any, graph: Graph, keys: list[Any], counter: Counter) -> list[Any]:
    futures = client.get(graph, keys, sync=False)
    try:
        monitor = Monitor(counter.total)
        while pending := [future for future in futures if not future.done()]:
            if any(future.status in ("error", "cancelled") for future in futures):
                break
            with suppress(TimeoutError):
                pending[-1].exception(_POLL_SECONDS)
            monitor.update(counter.done)
        results = client.gather(futures)
        monitor.update(counter.total)
        return results
    finally:
        for future in futures:
            future.release()
