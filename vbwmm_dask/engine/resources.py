"""What the active scheduler offers: threads and memory."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any

import dask
import dask.threaded
from dask.base import get_scheduler
from dask.system import CPU_COUNT

# What a process holds before it reads a pixel: Python, the libraries and the compiled kernels.
BASELINE_BYTES = 300 * 2**20
# Below this, a process has no room left for the smallest blocks.
SMALLEST_LIMIT = 500 * 10**6


def active_client() -> Any:
    """The Client that dask would compute with, or None."""
    distributed = sys.modules.get("distributed")
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if distributed and isinstance(owner, distributed.Client) else None


def scheduler() -> Any:
    """The user's choice of scheduler, else threads. Bags would otherwise start processes."""
    return get_scheduler() or dask.threaded.get


def local_threads() -> int:
    return dask.config.get("num_workers", None) or CPU_COUNT


@dataclass(frozen=True)
class Resources:
    """Threads, and the memory in bytes that is free for pixels."""

    n_threads: int
    memory: int
    thread_memory: int

    @classmethod
    def active(cls) -> Resources:
        """Those of the Client's workers; this machine's if there are none, or none yet."""
        client = active_client()
        workers = list(client.scheduler_info(-1).get("workers", {}).values()) if client else []
        if not workers:
            free, n_threads = _free_local_memory(), local_threads()
            return cls(n_threads, 0 if client else free, free // n_threads)
        threads = [max(worker["nthreads"], 1) for worker in workers]
        free_each = [
            # Workers pause at 80% of their limit.
            max(int(0.8 * worker["memory_limit"]) - BASELINE_BYTES, 0)
            if worker["memory_limit"]
            else _free_local_memory() // len(workers)
            for worker in workers
        ]
        smallest = min(free // n for free, n in zip(free_each, threads, strict=True))
        return cls(sum(threads), sum(free_each), smallest)


def _free_local_memory() -> int:
    import psutil

    free = psutil.virtual_memory().available
    limit = dask.utils.parse_bytes(dask.config.get("vbwmm.memory-limit", None) or _group_limit())
    return max(min(free, int(0.8 * limit) - BASELINE_BYTES), 0)


def _group_limit() -> int:
    """The limit of this process's control group, as in a container or a batch job."""
    from distributed.system import MEMORY_LIMIT

    return MEMORY_LIMIT
