"""The one place where work outside dask's scheduler gets threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def thread_map(function: Callable[[T], R], items: Sequence[T], n_threads: int) -> list[R]:
    """`function` of each item, in order, on up to `n_threads` threads that end with the call."""
    if min(n_threads, len(items)) < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(n_threads, "vbwmm") as pool:
        return list(pool.map(function, items))
