"""Plan a pass or a map: the size of the blocks, and which task makes the features of which.

A block gets its halo in one of two ways. Either a task reads a batch of neighbouring blocks by
itself (`reading`), or every block has a task, and the chunks come through the graph (`halos`). The
first holds less in memory, and the second reads no chunk twice.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, starmap
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import List, Task

from vbwmm_dask.core.errors import ResourceError
from vbwmm_dask.engine import grid as grids
from vbwmm_dask.engine.boxes import Box, ChunkIndex, boxes_of, in_rectangles
from vbwmm_dask.engine.halos import padded_blocks
from vbwmm_dask.engine.reading import ReadSchedule, split_schedules
from vbwmm_dask.engine.resources import Graph, Resources
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.kernels.features.pipeline import Features, Recipe, compute_features

# Small batches balance the threads, and cost little when a worker dies. Large ones reread less.
_BATCHES_PER_THREAD = 4
_FEWEST_BATCHES_AT_FIRST = 16
_MOST_READ_AMPLIFICATION = 1.25
# A map's batch delivers all its blocks at once, and is lost whole.
_MOST_MAP_BATCH = 25


class Batch(NamedTuple):
    """Blocks, and a task's argument that gives an iterator over their features."""

    blocks: Sequence[Box]
    features: Any


class Plan(NamedTuple):
    """Batches on a graph. They hold the blocks of each scene's grid that may have data."""

    graph: Graph
    batches: list[Batch]
    grids: list[grids.Grid]

    def with_features(self, features: Iterable[Any]) -> Plan:
        """With each batch's features from elsewhere."""
        blocks = (batch.blocks for batch in self.batches)
        return Plan({}, list(map(Batch, blocks, features)), self.grids)


@dataclass(frozen=True)
class Planner:
    """Plans the blocks of one scene, whose features keep a halo of `halo` pixels.

    `number` is the scene's among those of the pass.
    """

    scene: Scene
    recipe: Recipe
    halo: int
    resources: Resources
    number: int = 0

    @property
    def read_halo(self) -> int:
        """The halo of the raw planes: the filter and the quality mask use some of it up."""
        return self.halo + self.recipe.halo

    @property
    def feature_bytes(self) -> int:
        """One pixel's float32 planes, validity and ln|C|; twice with the covariance similarity."""
        n_images = 2 if self.recipe.similarity_radius else 1
        return 4 * (self.recipe.layout.n_planes + 2) * n_images * self.scene.n_dates

    def bytes_of(self, grid: grids.Grid) -> int:
        """Of the features of all these blocks."""
        return self.feature_bytes * math.prod(sum(s) + 2 * self.halo * len(s) for s in grid)

    def pass_grid(self, share: float) -> grids.Grid:
        """The blocks for a pass, of which this scene is a `share`."""
        scene, n_threads = self.scene, math.ceil(self.resources.n_threads * share)
        # Long rows of an uncompressed file take a third less time to read.
        is_raw = scene.sources and not any(source.stored_chunks for source in scene.sources)
        grid = grids.split_for_threads(grids.widen(scene.grid) if is_raw else scene.grid, n_threads)
        return self.fitted(grid, 0, self.resources.thread_memory)

    def schedule(self, grid: grids.Grid) -> ReadSchedule:
        """Of the whole scene, in blocks no larger than these."""
        sides, halo = grids.sides_of(grid), self.read_halo
        stored = self.scene.read_grid(sides, self.resources.read_memory)
        if stored is None:
            return ReadSchedule(grid, self._with_data(boxes_of(grid)), halo, None)
        chunks, grid = ChunkIndex(stored), grids.shift_by_halo(stored, sides, halo)
        # A chunk's blocks follow each other, so that only its halo strips are held for later.
        # Boxes sort row by row, so the largest is the last chunk that a block needs.
        order = sorted(boxes_of(grid), key=lambda box: max(chunks.overlapping(box.padded(halo))))
        return ReadSchedule(grid, self._with_data(order), halo, chunks)

    def reading(self, schedule: ReadSchedule, graph: Graph) -> Batch:
        """A batch that reads its own blocks. What it needs beside them is added to `graph`."""
        reader: Any = self.scene.reader
        graph |= reader.shared
        planes = Task(None, schedule.run, reader.for_boxes(schedule.reads()))
        # A for loop would keep the last block's planes alive while the next is read.
        return Batch(schedule.blocks, Task(None, starmap, self._make_features, planes))

    def block_by_block(self, grid: grids.Grid) -> Plan:
        graph, planes = padded_blocks(self.scene, grid, self.read_halo, self.resources)
        batches = [
            Batch([box], List(Task(None, self._make_features, box, planes[box])))
            for box in self._with_data(boxes_of(grid))
        ]
        return Plan(graph, batches, [grid])

    def fitted(self, grid: grids.Grid, output_bytes: int, memory: int) -> grids.Grid:
        """Blocks that a thread can hold, and as thick as their halos."""
        pixel_bytes = self.scene.pixel_bytes + self.feature_bytes + output_bytes
        grid = grids.fit_memory(grid, self.read_halo, pixel_bytes, memory)
        return grids.merge_thin_blocks(grid, self.read_halo)

    def _with_data(self, blocks: list[Box]) -> list[Box]:
        """Empty blocks add nothing to a reduction, which needs one block all the same."""
        return [block for block in blocks if not self.scene.is_empty(block)] or blocks[:1]

    @property
    def _make_features(self) -> Callable[[Box, np.ndarray], Features]:
        """For a task, which must not carry the scene."""
        return partial(_features_of, self.recipe, self.halo, self.number)


def plan_pass(planners: Sequence[Planner], resources: Resources) -> Plan:
    """Share the blocks of some scenes among a few batches a thread, where they can be read so."""
    n_pixels = sum(own.scene.n_pixels for own in planners)
    block_grids = [own.pass_grid(own.scene.n_pixels / n_pixels) for own in planners]
    whole = {n: own.schedule(block_grids[n]) for n, own in enumerate(planners) if own.scene.reader}
    raw_bytes = sum(own.scene.n_pixels * own.scene.pixel_bytes for own in planners)
    scheduled = _batched_schedules(whole, raw_bytes, resources) if whole else []
    graph, batches = Graph(), []
    for schedules in scheduled:
        parts = (planners[number].reading(own, graph) for number, own in schedules.items())
        blocks, tasks = zip(*parts, strict=True)
        batches.append(Batch([*chain(*blocks)], Task(None, chain, *tasks)))
    for number, planner in enumerate(planners):
        if scheduled and number in whole:
            block_grids[number] = whole[number].grid
        else:
            own = planner.block_by_block(block_grids[number])
            graph |= own.graph
            batches += own.batches
    return Plan(graph, batches, block_grids)


def plan_map(planner: Planner, output_bytes: int, kept: Plan | None) -> tuple[grids.Grid, Plan]:
    """The chunks of a map of `output_bytes` a pixel, and the plan of the blocks that compute it.

    That is the plan of any `kept` features, unless their blocks are too large for these outputs.
    """
    scene, resources = planner.scene, planner.resources
    fitting = planner.fitted(scene.grid, output_bytes, resources.thread_memory)
    # If blocks can be smaller, half of the memory is left to chunks that wait for their neighbours.
    with suppress(ResourceError):
        fitting = planner.fitted(fitting, output_bytes, resources.thread_memory // 2)
    # Chunks that had to be merged are restored. Those that had to be split stay so.
    is_merged = math.prod(map(len, fitting)) < math.prod(map(len, scene.grid))
    chunks = scene.grid if is_merged else fitting
    if kept and output_bytes * grids.most_pixels(kept.grids[0]) <= resources.read_memory:
        return chunks, kept
    grid = grids.split_for_threads(fitting, resources.n_threads)
    is_small = scene.n_pixels * scene.pixel_bytes <= resources.cache_memory // 2
    if is_small or scene.sources or not scene.reader:
        return chunks, planner.block_by_block(grid)
    # A loader's chunks would spill while they wait. So it is read in batches of a few chunks a
    # side, each of which reads the row above and the column to its left again.
    whole, graph = planner.schedule(grid), Graph()
    n_held = resources.read_memory // (output_bytes * grids.most_pixels(whole.grid))
    side = math.isqrt(min(_MOST_MAP_BATCH, n_held, len(whole.blocks) // resources.n_threads)) or 1
    squares = in_rectangles(whole.blocks, *(math.ceil(len(sizes) / side) for sizes in whole.grid))
    batches = [planner.reading(replace(whole, blocks=own), graph) for own in squares]
    return whole.grid, Plan(graph, batches, [whole.grid])


def _batched_schedules(
    schedules: dict[int, ReadSchedule], raw_bytes: int, resources: Resources
) -> list[dict[int, ReadSchedule]]:
    """Batches, each with a schedule by scene number. Fewer batches reread fewer chunks.

    If one batch a thread still rereads over a quarter, and the raw scenes fit in memory, there are
    none: exchanging halos is cheaper then.
    """
    most = max(_BATCHES_PER_THREAD * resources.n_threads, _FEWEST_BATCHES_AT_FIRST)
    for count in (most, 2 * resources.n_threads, resources.n_threads):
        batches, amplification = split_schedules(schedules, count)
        if amplification <= _MOST_READ_AMPLIFICATION:
            return batches
    return [] if raw_bytes <= resources.cache_memory else batches


def _features_of(recipe: Recipe, halo: int, scene: int, block: Box, planes: np.ndarray) -> Features:
    return compute_features(planes, recipe, halo, (block.top, block.left), scene)
