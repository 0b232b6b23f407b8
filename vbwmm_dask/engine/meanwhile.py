"""A graph that runs on local threads while the caller does something else."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import dask
import dask.threaded

from vbwmm_dask.engine.resources import local_threads, scheduler


class Meanwhile:
    """With a single thread, or a scheduler or pool of the user's own, it runs when asked for."""

    def __init__(self, graph: dict[Any, Any], keys: list[Any]) -> None:
        get, n_threads = scheduler(), local_threads()
        self._pools: list[ThreadPoolExecutor] = []
        self._wait: Callable[[], Any] = partial(get, graph, keys)
        if get is dask.threaded.get and n_threads > 1 and not dask.config.get("pool", None):
            tasks = ThreadPoolExecutor(n_threads, "vbwmm-block")
            scheduling = ThreadPoolExecutor(1, "vbwmm-schedule")
            self._pools = [tasks, scheduling]
            self._wait = scheduling.submit(get, graph, keys, pool=tasks).result

    def result(self) -> Any:
        try:
            return self._wait()
        finally:
            self.stop()

    def stop(self) -> None:
        """Start no more tasks, and wait for those that run."""
        for pool in self._pools:
            pool.shutdown(cancel_futures=True)
