"""Compute blocks on threads or a cluster, and hand them to the driver as they finish."""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import dask.multiprocessing
import dask.threaded
from dask.core import flatten
from dask.optimization import cull
from dask.task_spec import Task, TaskRef

from vbwmm_dask.engine.resources import Resources, active_client, local_threads, scheduler
from vbwmm_dask.io.writers.census import Census, Count, count_block
from vbwmm_dask.io.writers.output import BlockProgress
from vbwmm_dask.io.writers.stack import Block, Stack

# The finished blocks that a cluster may hold for the driver, unless its threads need more.
WAITING_BYTES = 256 * 2**20
_POLL_SECONDS = 0.05

Graph = dict[Any, Any]
Results = Generator[Any, None, None]


def write_on_driver(
    stack: Stack, write: Callable[[Block], object], progress: BlockProgress | None
) -> None:
    """Call `write` with every block, in any order, in the calling thread."""
    n_blocks = stack.n_dates * len(stack.grid[0]) * len(stack.grid[1])
    block_bytes = sum(stack.sizes.values()) // n_blocks
    _run(stack, None, block_bytes, write, progress)


def write_on_workers(
    stack: Stack, write: Callable[[Block], object], progress: BlockProgress | None
) -> None:
    """Call `write` with every block, in the task that computed it."""
    _run(stack, write, 0, lambda _: None, progress)


def take_census(stack: Stack) -> Census:
    """Count a map's labels, and write nothing."""
    census = Census.empty(stack)
    write_on_workers(replace(stack, census=census), _discard, None)
    return census


def _discard(block: Block) -> None:
    pass


def _with_count(
    then: Callable[[Block], object] | None, count: Callable[[Block], Count] | None, block: Block
) -> tuple[object, Count | None]:
    return then(block) if then else block, count(block) if count else None


def _run(
    stack: Stack,
    then: Callable[[Block], object] | None,
    block_bytes: int,
    consume: Callable[[Any], object],
    progress: BlockProgress | None,
) -> None:
    census = stack.census
    count = partial(count_block, census.pixel_areas) if census else None
    blocks = stack.blocks(partial(_with_count, then, count))
    keys = list(flatten(blocks.__dask_keys__()))
    graph = dict(blocks.__dask_optimize__(blocks.__dask_graph__(), keys))
    client = active_client()
    results = _on_cluster(client, graph, keys, block_bytes) if client else _on_threads(graph, keys)
    report = progress or (lambda done, total: None)
    report(0, len(keys))
    with closing(results):
        for done, (result, counted) in enumerate(results, 1):
            consume(result)
            if census:
                census.add(counted)
            report(done, len(keys))


def _on_cluster(client: Any, graph: Graph, keys: list[Any], block_bytes: int) -> Results:
    """Keep up to two batches submitted: workers stay busy, yet cannot run far ahead of the disk."""
    from distributed import as_completed

    batch = _batch_size(block_bytes)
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
                batch = _batch_size(block_bytes) if submitted < len(keys) else batch
            future = next(finished)
            result = future.result()
            held.remove(future)
            future.release()
            yield result
    finally:
        # Releasing, unlike cancelling, spares any of the user's work that shares these tasks.
        for future in held:
            future.release()


def _batch_size(block_bytes: int) -> int:
    resources = Resources.active()
    waiting = min(WAITING_BYTES, resources.memory // 4 or WAITING_BYTES)
    return max(2 * resources.n_threads, waiting // 2 // max(block_bytes, 1))


def _on_threads(graph: Graph, keys: list[Any]) -> Results:
    """Run the scheduler in the background. Tasks wait when the driver falls behind."""
    pool = ThreadPoolExecutor(local_threads(), "vbwmm-block")
    get = scheduler()
    if get in (dask.threaded.get, dask.multiprocessing.get):
        get = partial(dask.threaded.get, pool=pool)
    ready: queue.Queue[Any] = queue.Queue(maxsize=2)
    stopped = threading.Event()

    def hand_over(result: object) -> None:
        while not stopped.is_set():
            with suppress(queue.Full):
                return ready.put(result, timeout=_POLL_SECONDS)
        raise InterruptedError

    handovers = [("hand-over", number) for number in range(len(keys))]
    for name, key in zip(handovers, keys, strict=True):
        graph[name] = Task(name, hand_over, TaskRef(key))
    with ThreadPoolExecutor(1, "vbwmm-schedule") as background:
        try:
            scheduling = background.submit(get, graph, handovers)
            n_left = len(keys)
            while n_left and not (scheduling.done() and ready.empty()):
                with suppress(queue.Empty):
                    yield ready.get(timeout=_POLL_SECONDS)
                    n_left -= 1
            scheduling.result()
        finally:
            # Running tasks must end before the caller removes what they write to.
            stopped.set()
            pool.shutdown(cancel_futures=True)
