"""A scene's features, block by block: reduce them to statistics, or map them to images."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product
from operator import add, getitem
from typing import Any, TypeVar

import dask.array as da
import dask.bag as db
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from vbwmm_dask.engine import grid as grids
from vbwmm_dask.engine.pixels import Pixels
from vbwmm_dask.engine.resources import Resources, active_client, scheduler
from vbwmm_dask.kernels.features import Features, Recipe, compute_features

T = TypeVar("T")
_FAN_IN = 16
# Spilling and fetching features takes longer than making them again, so only keep what fits.
_KEPT_SHARE = 0.5


@dataclass(frozen=True)
class ImageSpec:
    """An image that a block function gives: its type, and any axes before (y, x)."""

    dtype: type
    leading: tuple[int, ...] = ()


@dataclass(frozen=True)
class Blocks:
    """The features of every block with its halo, as a bag with one block in each partition."""

    bag: db.Bag

    def reduce(self, function: Callable[..., T], *args: Any) -> T:
        """Add up `function(features, *args)` over a tree. The order of the sum is fixed."""
        on_block = partial(_apply, function, args)
        total = self.bag.reduction(on_block, _total, split_every=_FAN_IN)
        return total.compute(scheduler=scheduler())


@contextmanager
def feature_blocks(
    pixels: Pixels, recipe: Recipe, halo: int = 0, *, keep: bool | None = None
) -> Iterator[Blocks]:
    """Blocks for repeated passes. On leaving, nothing of them stays on the workers.

    They are computed once if they fit in memory, and else again in each pass.
    """
    resources = Resources.active()
    grid = grids.share_out(pixels.grid, resources.n_threads)
    grid = _workable(grid, pixels, recipe, halo, 0, resources)
    graph, tasks = _feature_tasks(pixels, recipe, grid, halo)
    # A name of its own: the end of one fit must not release the blocks of another.
    name = f"features-{uuid.uuid4().hex}"
    graph |= {(name, i): Task((name, i), _listed, task) for i, task in enumerate(tasks)}
    blocks = Blocks(db.Bag(graph, name, len(tasks)))
    if keep is None:
        rows, cols = (sum(sizes) + 2 * halo * len(sizes) for sizes in grid)
        keep = rows * cols * _feature_bytes(recipe) <= _KEPT_SHARE * resources.memory
    if not keep:
        yield blocks
        return
    blocks = Blocks(blocks.bag.persist(scheduler=scheduler()))
    try:
        yield blocks
    finally:
        if client := active_client():
            for future in client.futures_of(blocks.bag):
                future.release()


def map_features(
    pixels: Pixels,
    recipe: Recipe,
    halo: int,
    function: Callable[..., Mapping[str, np.ndarray]],
    args: tuple[Any, ...],
    outputs: Mapping[str, ImageSpec],
) -> dict[str, da.Array]:
    """Lazy images, whose blocks are the arrays in `function(features, *args)` by name."""
    sizes = (np.prod(o.leading, dtype=int) * np.dtype(o.dtype).itemsize for o in outputs.values())
    grid = _workable(pixels.grid, pixels, recipe, halo, int(sum(sizes)), Resources.active())
    graph, tasks = _feature_tasks(pixels, recipe, grid, halo)
    token = tokenize(pixels, recipe, halo, grid, function, args)
    places = list(product(range(len(grid[0])), range(len(grid[1]))))
    on_block = partial(_apply, function, args)
    for place, task in zip(places, tasks, strict=True):
        key = (f"classify-{token}", *place)
        graph[key] = Task(key, on_block, Task(None, _listed, task))
    images = {}
    for field, output in outputs.items():
        name, own = f"{field}-{token}", dict(graph)
        for place in places:
            part = (name, *(0 for _ in output.leading), *place)
            own[part] = Task(part, getitem, TaskRef((f"classify-{token}", *place)), field)
        image = da.Array(own, name, (*((n,) for n in output.leading), *grid), output.dtype)
        joined = len(places) < len(pixels.grid[0]) * len(pixels.grid[1])
        images[field] = image.rechunk((*output.leading, *pixels.grid)) if joined else image
    return images


def _feature_bytes(recipe: Recipe) -> int:
    return 4 * (recipe.layout.n_planes + 2) * (2 if recipe.similarity_radius else 1)


def _workable(
    grid: grids.Grid,
    pixels: Pixels,
    recipe: Recipe,
    halo: int,
    output_bytes: int,
    resources: Resources,
) -> grids.Grid:
    pixel_bytes = 4 * pixels.layout.n_planes + _feature_bytes(recipe) + output_bytes
    grid = grids.fit_memory(grid, halo + recipe.halo, pixel_bytes, resources.thread_memory)
    return grids.without_thin_blocks(grid, halo + recipe.halo)


def _feature_tasks(
    pixels: Pixels, recipe: Recipe, grid: grids.Grid, halo: int
) -> tuple[dict[Any, Any], list[Task]]:
    graph, raw = pixels.padded_blocks(grid, halo + recipe.halo)
    return graph, [
        Task(None, compute_features, task, recipe, halo, (rows.start, cols.start))
        for task, (rows, cols) in zip(raw, grids.windows(grid), strict=True)
    ]


def _listed(features: Features) -> list[Features]:
    return [features]


def _apply(function: Callable[..., T], args: tuple[Any, ...], partition: list[Features]) -> T:
    (features,) = partition
    return function(features, *args)


def _total(parts: list[T]) -> T:
    return reduce(add, parts)
