"""Features that local threads make while the caller does something else."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import takewhile
from typing import Any

import dask
import dask.threaded

from vbwmm_dask.engine.plan import Plan
from vbwmm_dask.engine.resources import local_threads, scheduler


class Meanwhile:
    """With a single thread, or a scheduler or pool of the user's own, it works when asked to."""

    def __init__(self, plan: Plan) -> None:
        get, n_threads = scheduler(), local_threads()
        self._pools: list[ThreadPoolExecutor] = []
        self._stopped = stopped = threading.Event()
        if get is not dask.threaded.get or n_threads < 2 or dask.config.get("pool", None):
            self._wait: Callable[[], Any] = partial(get, *plan.gathered(list))
            return

        def until_stopped(run: Iterable[Any]) -> list[Any]:
            return list(takewhile(lambda _: not stopped.is_set(), run))

        tasks = ThreadPoolExecutor(n_threads, "vbwmm-block")
        scheduling = ThreadPoolExecutor(1, "vbwmm-schedule")
        self._pools = [tasks, scheduling]
        self._wait = scheduling.submit(get, *plan.gathered(until_stopped), pool=tasks).result

    def result(self) -> Any:
        """A list of features for each run."""
        try:
            return self._wait()
        finally:
            self.stop()

    def stop(self) -> None:
        """Begin no more blocks, and wait for those that are begun."""
        self._stopped.set()
        for pool in self._pools:
            pool.shutdown(cancel_futures=True)
