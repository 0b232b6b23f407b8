"""Compute blocks on threads or a cluster, and hand them to the driver as they finish."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from dask.core import flatten

from vbwmm_dask.engine.streaming import stream_results
from vbwmm_dask.io.writers.output import BlockProgress
from vbwmm_dask.io.writers.stack import Block, ClassAreas, Count, Stack, count_block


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


def count_areas(stack: Stack) -> ClassAreas:
    """Count a map's labels, and write nothing."""
    areas = ClassAreas.empty(stack)
    write_on_workers(replace(stack, areas=areas), lambda _: None, None)
    return areas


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
    areas = stack.areas
    count = partial(count_block, areas.pixel_areas) if areas else None
    blocks = stack.blocks(partial(_with_count, then, count))
    keys = list(flatten(blocks.__dask_keys__()))
    graph = dict(blocks.__dask_optimize__(blocks.__dask_graph__(), keys))
    results = stream_results(graph, keys, block_bytes)
    report = progress or (lambda done, total: None)
    report(0, len(keys))
    with closing(results):
        for done, (result, counted) in enumerate(results, 1):
            consume(result)
            if areas:
                areas.add(counted)
            report(done, len(keys))
