"""A scene's features, block by block: reduce them to statistics, or map them to images."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, closing
from contextvars import ContextVar
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from operator import add, getitem
from typing import Any, TypeVar

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import DataNode, Task, TaskRef

from vbwmm_dask.core.context import setting
from vbwmm_dask.core.progress import reporting
from vbwmm_dask.core.version import __version__
from vbwmm_dask.engine.boxes import Box, boxes_of
from vbwmm_dask.engine.counter import Counter
from vbwmm_dask.engine.monitor import Background, compute, suits_background
from vbwmm_dask.engine.plan import Batch, Plan, Planner, plan_map, plan_pass
from vbwmm_dask.engine.reduction import Call, add_tasks, tree_reduce
from vbwmm_dask.engine.resources import Resources, active_client
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.engine.workers import check_workers, require_version
from vbwmm_dask.kernels.features.pipeline import Features, Recipe

T = TypeVar("T")
# A new plan reads the scene again, so it waits until the cluster has this many times its threads.
_GROWTH = 1.25
# Features up to this size are kept from the start. Most fits end before larger ones would pay.
_MOST_PREFETCHED_BYTES, _PASSES_BEFORE_KEEPING = 2**30, 2
# By the token of scene, recipe and halo: the features that a fit leaves to its maps.
_SHARED_FEATURES: ContextVar[dict[str, Plan] | None] = ContextVar("features", default=None)


@dataclass(frozen=True)
class ImageSpec:
    """An image that a block function gives: its type, and any axes before (y, x)."""

    dtype: type
    leading: tuple[int, ...] = ()


class Blocks:
    """The features of every block with its halo, ready for repeated passes.

    Blocks are grouped into a few batches for each thread, and a batch is one task. A pass reads
    the scene and makes the features anew, unless they are kept.
    """

    def __init__(self, scenes: Sequence[Scene], recipes: Sequence[Recipe], halo: int) -> None:
        self._scenes, self._recipes, self._halo = scenes, recipes, halo
        self._client, self._futures = active_client(), list[Any]()
        self._workers = set(self._client.nthreads()) if self._client else set()
        self._prefetching: Background | None = None
        self._plan_anew()

    def prefetch(self) -> None:
        """If the features are small, begin to make and keep them while the caller goes on."""
        if self._n_bytes <= min(_MOST_PREFETCHED_BYTES, self._resources.cache_memory // 2):
            self._keep()

    def reduce(self, function: Callable[..., T], *args: Any) -> T:
        """One pass: the sum of `function(features, *args)` over all blocks, in a fixed order."""
        self._follow_cluster()
        if self._passes_before_keeping == 0 and self._n_bytes <= self._resources.cache_memory:
            self._keep()
        self._passes_before_keeping -= 1
        if self._prefetching:
            with reporting("read"):
                self._hold(self._prefetching.result(self._counter))
        calls = self._calls(_sum_over, __version__, function, args)
        return tree_reduce(self._plan.graph, calls, self._counter)

    def close(self) -> None:
        """Free any features that were kept."""
        if self._prefetching:
            self._prefetching.close(wait=False)
        for future in self._futures:
            future.release()
        self._plan, self._futures, self._prefetching = Plan({}, [], []), [], None

    def _plan_anew(self) -> None:
        self.close()
        self._resources, self._passes_before_keeping = Resources.active(), _PASSES_BEFORE_KEEPING
        pairs = enumerate(zip(self._scenes, self._recipes, strict=True))
        planners = [Planner(*pair, self._halo, self._resources, n) for n, pair in pairs]
        self._plan = plan_pass(planners, self._resources)
        self._n_bytes = sum(map(Planner.bytes_of, planners, self._plan.grids))

    def _calls(self, *call: Any) -> list[Call]:
        """For each batch, `call` with its features last. They go through a new counter."""
        batches = self._plan.batches
        counter = self._counter = Counter(sum(len(batch.blocks) for batch in batches))
        return [(*call, Task(None, counter.each, n, b.features)) for n, b in enumerate(batches)]

    def _keep(self) -> None:
        keys = add_tasks(graph := dict(self._plan.graph), "features", self._calls(list))
        self._passes_before_keeping = -1
        if self._client:
            self._futures = self._client.get(graph, keys, sync=False)
            self._plan = self._plan.with_features(self._futures)
        elif suits_background():
            self._prefetching = Background(graph, keys)
        else:
            self._hold(compute(graph, keys))

    def _hold(self, features: list[list[Features]]) -> None:
        """Use the features that this process has made, and offer them to a map."""
        self._plan, self._prefetching = (
            self._plan.with_features(DataNode(None, own) for own in features),
            None,
        )
        if (offered := _SHARED_FEATURES.get()) is None:
            return
        boxes = chain(*(batch.blocks for batch in self._plan.batches))
        plans = [Plan({}, [], [grid]) for grid in self._plan.grids]
        for box, block in zip(boxes, chain(*features), strict=True):
            plans[block.scene].batches.append(Batch([box], DataNode(None, [block])))
        for scene, recipe, plan in zip(self._scenes, self._recipes, plans, strict=True):
            offered[tokenize(scene, recipe, self._halo)] = plan

    def _follow_cluster(self) -> None:
        """Check the workers that have joined, and plan anew if they are many."""
        if self._client is None:
            return
        threads = self._client.nthreads()
        if joined := threads.keys() - self._workers:
            check_workers(self._scenes, sorted(joined))
            self._workers |= joined
        if sum(threads.values()) >= _GROWTH * self._resources.n_threads:
            self._plan_anew()


def feature_blocks(
    scenes: Scene | Sequence[Scene], recipe: Recipe | Sequence[Recipe], halo: int = 0
) -> closing[Blocks]:
    """Blocks for repeated passes. On leaving, nothing of them stays on the workers.

    Several scenes, on any grids, join one reduction. They take one recipe, or one each that leads
    to the same layout, and a block's `scene` is the number of its own.
    """
    scenes = [scenes] if isinstance(scenes, Scene) else list(scenes)
    recipes = [recipe] * len(scenes) if isinstance(recipe, Recipe) else recipe
    return closing(Blocks(scenes, recipes, halo))


def sharing_features() -> AbstractContextManager[None]:
    """Within this, a map takes the features that a fit has kept in this process."""
    return setting(_SHARED_FEATURES, {})


def map_features(
    scene: Scene,
    recipe: Recipe,
    halo: int,
    function: Callable[..., Mapping[str, np.ndarray]],
    args: tuple[Any, ...],
    outputs: Mapping[str, ImageSpec],
) -> dict[str, da.Array]:
    """Lazy images, whose blocks are the arrays in `function(features, *args)` by name."""
    n_bytes = sum(math.prod(o.leading) * np.dtype(o.dtype).itemsize for o in outputs.values())
    kept = (_SHARED_FEATURES.get() or {}).get(tokenize(scene, recipe, halo))
    planner = Planner(scene, recipe, halo, Resources.active())
    chunks, (graph, batches, (grid,)) = plan_map(planner, n_bytes, kept)
    # The tasks that deliver the pixels depend on the memory that is free, so they count too.
    token = tokenize(scene, recipe, halo, grid, function, args, len(graph), len(batches))
    graph, results = dict(graph), dict[Box, Task]()
    for number, (boxes, features) in enumerate(batches):
        key: Any = f"classify-{token}", number
        graph[key] = Task(key, _results_of, __version__, function, args, features)
        results |= {box: Task(None, getitem, TaskRef(key), n) for n, box in enumerate(boxes)}
    positions, images = list(np.ndindex(len(grid[0]), len(grid[1]))), {}
    for field, output in outputs.items():
        name, tasks = f"{field}-{token}", dict(graph)
        fill = np.nan if np.dtype(output.dtype).kind == "f" else 0
        for position, box in zip(positions, boxes_of(grid), strict=True):
            key = name, *(0 for _ in output.leading), *position
            empty = np.full, (*output.leading, *box.shape), fill, output.dtype
            tasks[key] = Task(key, *((getitem, results[box], field) if box in results else empty))
        image = da.Array(tasks, name, (*((n,) for n in output.leading), *grid), output.dtype)
        images[field] = image.rechunk((*output.leading, *chunks), method="tasks")
    return images


def _results_of(
    version: str, function: Callable[..., T], args: tuple[Any, ...], batch: Iterable[Features]
) -> list[T]:
    require_version(version)
    # Unlike a comprehension, this holds no block while the next is made.
    return list(map(lambda features: function(features, *args), batch))  # noqa: C417


def _sum_over(*arguments: Any) -> Any:
    return reduce(add, _results_of(*arguments))
