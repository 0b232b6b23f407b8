"""Compute blocks on threads or a cluster, and hand them to the driver as they finish."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from dask.core import flatten

from vbwmm_dask.engine.streaming import stream_results
from vbwmm_dask.io.writers.census import Census, Count, count_block
from vbwmm_dask.io.writers.output import BlockProgress
from vbwmm_dask.io.writers.stack import Block, Stack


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
    results = stream_results(graph, keys, block_bytes)
    report = progress or (lambda done, total: None)
    report(0, len(keys))
    with closing(results):
        for done, (result, counted) in enumerate(results, 1):
            consume(result)
            if census:
                census.add(counted)
            report(done, len(keys))
