"""A scene's features, block by block: reduce them to statistics, or map them to images."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain, count
from operator import add, getitem
from typing import Any, TypeVar

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import DataNode, Task, TaskRef

from vbwmm_dask.core.errors import ResourceError
from vbwmm_dask.core.version import __version__
from vbwmm_dask.engine import grid as grids
from vbwmm_dask.engine import kept
from vbwmm_dask.engine.exchange import padded_blocks
from vbwmm_dask.engine.meanwhile import Meanwhile
from vbwmm_dask.engine.pieces import Box
from vbwmm_dask.engine.pixels import Graph, Pixels
from vbwmm_dask.engine.plan import Maker, plan_pass, workable
from vbwmm_dask.engine.resources import Resources, active_client, scheduler
from vbwmm_dask.engine.workers import check_newcomers, require_version
from vbwmm_dask.kernels.features.pipeline import Features, Recipe

T = TypeVar("T")
_FAN_IN = 16
# Blocks are shared anew, and so read again, once the cluster has this many times its threads.
_GROWTH = 1.25


@dataclass(frozen=True)
class ImageSpec:
    """An image that a block function gives: its type, and any axes before (y, x)."""

    dtype: type
    leading: tuple[int, ...] = ()


class Blocks:
    """The features of every block with its halo, in a few runs for each thread."""

    def __init__(
        self, scenes: Sequence[Pixels], makers: Sequence[Maker], keep: bool | None
    ) -> None:
        self._scenes, self._makers, self._keep = scenes, makers, keep
        self._client, self._futures = active_client(), list[Any]()
        self._making: Meanwhile | None = None
        self._runs: list[Any] = []
        self._workers = set(self._client.nthreads()) if self._client else set()
        self._share_out()

    def reduce(self, function: Callable[..., T], *args: Any) -> T:
        """Add up `function(features, *args)`: along each run, and over a tree of the runs.

        The order of the sum does not depend on which task ends first.
        """
        self._welcome_workers()
        if self._making:
            runs, self._making = self._making.result(), None
            self._runs = [DataNode(None, run) for run in runs]
            kept.offer(self._scenes, self._makers, chain(*runs))
        graph, name = dict(self._graph), uuid.uuid4().hex
        tasks: list[tuple[Any, ...]] = [
            (_total_of, __version__, function, args, run) for run in self._runs
        ]
        for level in count():
            keys = [(f"{'total' if level else 'pass'}-{name}", level, i) for i in range(len(tasks))]
            graph |= {key: Task(key, *task) for key, task in zip(keys, tasks, strict=True)}
            if len(keys) == 1:
                break
            parts = [TaskRef(key) for key in keys]
            tasks = [(_total, *parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
        return scheduler()(graph, keys)[0]

    def release(self) -> None:
        if self._making:
            self._making.stop()
        for future in self._futures:
            future.release()
        self._graph: Graph = {}
        self._runs, self._futures, self._making = [], [], None

    def _share_out(self) -> None:
        self.release()
        resources = Resources.active()
        plan = plan_pass(self._scenes, self._makers, self._keep, resources)
        self._n_threads = resources.n_threads
        if not plan.keep:
            self._graph, self._runs = plan.graph, plan.runs
            return
        # The caller can search its sample while the features are made.
        if self._client:
            self._runs = self._futures = self._client.get(*plan.gathered(list), sync=False)
        else:
            self._making = Meanwhile(plan)

    def _welcome_workers(self) -> None:
        if self._client is None:
            return
        threads = self._client.nthreads()
        if newcomers := threads.keys() - self._workers:
            check_newcomers(sorted(newcomers), self._scenes)
            self._workers |= newcomers
        if sum(threads.values()) >= _GROWTH * self._n_threads:
            self._share_out()


@contextmanager
def feature_blocks(
    pixels: Pixels | Sequence[Pixels],
    recipe: Recipe | Sequence[Recipe],
    halo: int = 0,
    *,
    keep: bool | None = None,
) -> Iterator[Blocks]:
    """Blocks for repeated passes. On leaving, nothing of them stays on the workers.

    They are computed once if they fit in memory, and else again in each pass. Several scenes, on
    any grids, join one reduction. They take one recipe, or one each that leads to the same
    layout, and a block's `scene` is the number of its own.
    """
    scenes = [pixels] if isinstance(pixels, Pixels) else list(pixels)
    recipes = [recipe] * len(scenes) if isinstance(recipe, Recipe) else recipe
    makers = [
        Maker(own, halo, scene.is_dated, number)
        for number, (scene, own) in enumerate(zip(scenes, recipes, strict=True))
    ]
    blocks = Blocks(scenes, makers, keep)
    try:
        yield blocks
    finally:
        blocks.release()


def map_features(
    pixels: Pixels,
    recipe: Recipe,
    halo: int,
    function: Callable[..., Mapping[str, np.ndarray]],
    args: tuple[Any, ...],
    outputs: Mapping[str, ImageSpec],
) -> dict[str, da.Array]:
    """Lazy images, whose blocks are the arrays in `function(features, *args)` by name."""
    n_bytes = sum(math.prod(o.leading) * np.dtype(o.dtype).itemsize for o in outputs.values())
    maker, resources = Maker(recipe, halo, pixels.is_dated), Resources.active()
    chunks = workable(pixels.grid, pixels, maker, n_bytes, resources)
    # If blocks can be smaller, half of the memory is left to chunks that wait for their neighbours.
    half = replace(resources, thread_memory=resources.thread_memory // 2)
    found = kept.take(pixels, maker)
    grid, runs = chunks, list[Any]()
    with suppress(ResourceError):
        chunks = workable(chunks, pixels, maker, n_bytes, half)
        if found and workable(found[0], pixels, maker, n_bytes, half) == found[0]:
            grid, runs = found[0], [DataNode(None, [block]) for block in found[1]]
    graph: Graph = {}
    if not runs:
        grid = grids.share_out(chunks, resources.n_threads)
        graph, tasks = padded_blocks(pixels, grid, maker.reach, resources)
        boxes = map(Box.of, grids.windows(grid))
        runs = [Task(None, maker.single, *pair) for pair in zip(boxes, tasks, strict=True)]
    # The tasks that deliver the pixels depend on the memory that is free, so they count too.
    token = tokenize(pixels, recipe, halo, grid, function, args, len(graph))
    places = list(np.ndindex(len(grid[0]), len(grid[1])))
    for place, run in zip(places, runs, strict=True):
        key = f"classify-{token}", *place
        graph[key] = Task(key, _total_of, __version__, function, args, run)
    if math.prod(map(len, chunks)) < math.prod(map(len, pixels.grid)):
        chunks = pixels.grid
    images = {}
    for field, output in outputs.items():
        name, own = f"{field}-{token}", dict(graph)
        for place in places:
            part = (name, *(0 for _ in output.leading), *place)
            own[part] = Task(part, getitem, TaskRef((f"classify-{token}", *place)), field)
        image = da.Array(own, name, (*((n,) for n in output.leading), *grid), output.dtype)
        images[field] = image.rechunk((*output.leading, *chunks), method="tasks")
    return images


def _total_of(
    version: str, function: Callable[..., T], args: tuple[Any, ...], run: Iterable[Features]
) -> T:
    require_version(version)
    # Unlike a generator expression, this holds no block while the next is made.
    return reduce(add, map(lambda features: function(features, *args), run))  # noqa: C417


def _total(*parts: T) -> T:
    return reduce(add, parts)
