"""Share the blocks of some scenes among a number of tasks that follows the workers."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, starmap
from typing import Any

import numpy as np
from dask.task_spec import Task

from vbwmm_dask.engine import grid as grids
from vbwmm_dask.engine.exchange import padded_blocks
from vbwmm_dask.engine.pieces import Box, Cells
from vbwmm_dask.engine.pixels import Graph, Pixels
from vbwmm_dask.engine.resources import Resources
from vbwmm_dask.engine.walks import Walk, in_runs, share_walks
from vbwmm_dask.kernels.features.block import BlockFeatures, block_features
from vbwmm_dask.kernels.features.pipeline import Recipe

# Short runs even out the threads' work, and lose little with a worker. Long ones read less.
_RUNS_PER_THREAD = 4
_FEWEST_RUNS = 16
_MOST_READ = 1.25


@dataclass(frozen=True)
class Maker:
    """Makes features of the padded planes of one scene's blocks."""

    recipe: Recipe
    halo: int
    is_dated: bool
    scene: int = 0

    @property
    def reach(self) -> int:
        return self.halo + self.recipe.halo

    def __call__(self, block: Box, planes: np.ndarray) -> BlockFeatures:
        raw = planes if self.is_dated else planes[0]
        return block_features(raw, self.recipe, self.halo, (block.top, block.left), self.scene)

    def walked(self, walk: Walk) -> Iterator[BlockFeatures]:
        # Unlike a loop's variable, this holds no block while the next is made.
        return starmap(self, walk)

    def single(self, block: Box, planes: np.ndarray) -> Iterable[BlockFeatures]:
        return [self(block, planes)]


@dataclass(frozen=True)
class Plan:
    """`runs` are tasks on `graph`. Each gives an iterator over the features of its blocks."""

    graph: Graph
    runs: list[Task]
    keep: bool

    def gathered(self, gather: Callable[[Iterable[Any]], Any]) -> tuple[Graph, list[Any]]:
        """A graph that applies `gather` to each run, and its keys."""
        # A name of its own: the end of one fit must not release the blocks of another.
        name = f"features-{uuid.uuid4().hex}"
        tasks = {(name, n): Task((name, n), gather, run) for n, run in enumerate(self.runs)}
        return self.graph | tasks, list(tasks)


def feature_bytes(pixels: Pixels, recipe: Recipe) -> int:
    n_images = 2 if recipe.similarity_radius else 1
    return 4 * (recipe.layout.n_planes + 2) * n_images * pixels.n_dates


def workable(
    grid: grids.Grid, pixels: Pixels, maker: Maker, output_bytes: int, resources: Resources
) -> grids.Grid:
    pixel_bytes = pixels.pixel_bytes + feature_bytes(pixels, maker.recipe) + output_bytes
    grid = grids.fit_memory(grid, maker.reach, pixel_bytes, resources.thread_memory)
    return grids.without_thin_blocks(grid, maker.reach)


def plan_pass(
    scenes: Sequence[Pixels], makers: Sequence[Maker], keep: bool | None, resources: Resources
) -> Plan:
    """Files are walked. Chunks of other arrays, and files that would be read twice, are shared."""
    n_threads, areas = resources.n_threads, [math.prod(pixels.shape) for pixels in scenes]
    own_grids, kept_bytes, raw_bytes = [], 0, 0
    for pixels, maker, area in zip(scenes, makers, areas, strict=True):
        # Long rows of a plain file take a third less time to read.
        is_plain = pixels.sources and not any(source.stored_chunks for source in pixels.sources)
        grid = grids.flattened(pixels.grid) if is_plain else pixels.grid
        grid = grids.share_out(grid, math.ceil(n_threads * area / sum(areas)))
        own_grids.append(workable(grid, pixels, maker, 0, resources))
        padded = math.prod(sum(sizes) + 2 * maker.halo * len(sizes) for sizes in own_grids[-1])
        kept_bytes += padded * feature_bytes(pixels, maker.recipe)
        raw_bytes += area * pixels.pixel_bytes
    keep = kept_bytes <= resources.room if keep is None else keep

    n_runs = max(_RUNS_PER_THREAD * n_threads, _FEWEST_RUNS)
    walks = {
        scene: _whole_walk(pixels, own_grids[scene], makers[scene].reach, resources)
        for scene, pixels in enumerate(scenes)
        if pixels.sources
    }
    walked: list[dict[int, Walk]] = []
    for count in (n_runs, 2 * n_threads, n_threads) if walks else ():
        walked, read = share_walks(walks, count)
        if read <= _MOST_READ:
            break
    else:
        if raw_bytes <= resources.room:
            walks, walked = {}, []
    runs = [[Task(None, makers[s].walked, walk) for s, walk in run.items()] for run in walked]

    graph: Graph = {}
    singles, weights = [], []
    for scene in sorted(set(range(len(scenes))) - set(walks)):
        grid, maker = own_grids[scene], makers[scene]
        own, tasks = padded_blocks(scenes[scene], grid, maker.reach, resources)
        graph |= own
        for block, task in zip(map(Box.of, grids.windows(grid)), tasks, strict=True):
            singles.append(Task(None, maker.single, block, task))
            weights.append(block.area)
    # Such a run holds all its blocks at once, so they must be some that are kept anyway.
    runs += in_runs(singles, weights, n_runs if keep else len(singles))
    return Plan(graph, [Task(None, chain, *run) for run in runs], keep)


def _whole_walk(pixels: Pixels, grid: grids.Grid, halo: int, resources: Resources) -> Walk:
    sides = max(grid[0]), max(grid[1])
    stored = pixels.stored_cells(sides, resources.cell_memory)
    if stored is None:
        return Walk(pixels.sources, tuple(map(Box.of, grids.windows(grid))), halo, None)
    cells, blocks = (
        Cells(stored),
        map(Box.of, grids.windows(grids.ending_with(stored, sides, halo))),
    )
    # A cell's blocks follow each other, so that only its rims have to be held for later.
    order = sorted(blocks, key=lambda block: max(cells.meeting(block.padded(halo))))
    return Walk(pixels.sources, tuple(order), halo, cells)
