"""A scene's features, block by block: reduce them to statistics, or map them to images."""

import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain, takewhile
from operator import add, getitem
from typing import Any, TypeVar

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import DataNode, Task, TaskRef

from vbwmm_dask.core.errors import ResourceError
from vbwmm_dask.core.progress import counted_by, is_reporting, reporting
from vbwmm_dask.core.version import __version__
from vbwmm_dask.engine import feature_cache
from vbwmm_dask.engine import grid as grids
from vbwmm_dask.engine.block_counts import counting_blocks
from vbwmm_dask.engine.boxes import Box, boxes_of
from vbwmm_dask.engine.monitor import Background, compute, watch
from vbwmm_dask.engine.plan import (
    FeatureMaker,
    Plan,
    fit_blocks,
    plan_pass,
    single_blocks,
    square_batches,
)
from vbwmm_dask.engine.reduction import tree_reduce
from vbwmm_dask.engine.resources import Graph, Resources, active_client, has_spare_thread
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.engine.workers import check_new_workers, require_version
from vbwmm_dask.kernels.features.pipeline import Features, Recipe

T = TypeVar("T")
# A new plan reads the scene again, so it waits until the cluster has this many times its threads.
_GROWTH = 1.25


@dataclass(frozen=True)
class ImageSpec:
    """An image that a block function gives: its type, and any axes before (y, x)."""

    dtype: type
    leading: tuple[int, ...] = ()


class Blocks:
    """The features of every block with its halo, ready for repeated passes.

    Blocks are grouped into a few batches for each thread, and a batch is one task. If the features
    fit in memory they are computed once, starting now; otherwise again in every pass.
    """

    _graph: Graph
    _batches: list[Any]
    _prefetched: Callable[[], Any] | None

    def __init__(
        self, scenes: Sequence[Scene], makers: Sequence[FeatureMaker], cache: bool | None
    ) -> None:
        self._scenes, self._makers, self._cache = scenes, makers, cache
        self._client, self._futures = active_client(), list[Any]()
        self._background: Background | None = None
        self._workers = set(self._client.nthreads()) if self._client else set()
        self._plan()

    def reduce(self, function: Callable[..., T], *args: Any) -> T:
        """One pass: the sum of `function(features, *args)` over all blocks, in a fixed order."""
        self._follow_cluster()
        if self._prefetched:
            with reporting("read"):
                batches, self._prefetched = self._prefetched(), None
            self._batches = [DataNode(None, batch) for batch in batches]
            feature_cache.store(self._scenes, self._makers, chain(*batches))
        call = _sum_over, __version__, function, args
        if not is_reporting() or self._n_blocks == len(self._batches):
            return tree_reduce(self._graph, [(*call, batch) for batch in self._batches])
        with counting_blocks() as (counted, count), counted_by(count, self._n_blocks):
            batches = [Task(None, counted, *numbered) for numbered in enumerate(self._batches)]
            return tree_reduce(self._graph, [(*call, batch) for batch in batches])

    def close(self) -> None:
        """Stop any prefetching, and free the cached features."""
        if self._background:
            self._background.close()
        for future in self._futures:
            future.release()
        self._graph, self._batches, self._futures = {}, [], []
        self._prefetched = self._background = None

    def _plan(self) -> None:
        self.close()
        resources = Resources.active()
        plan = plan_pass(self._scenes, self._makers, self._cache, resources)
        self._n_threads, self._n_blocks = resources.n_threads, plan.n_blocks
        if plan.is_cached:
            self._prefetch(plan)
        else:
            self._graph, self._batches = plan.graph, plan.batches

    def _prefetch(self, plan: Plan) -> None:
        """Compute the features while the caller searches its sample.

        Without a spare thread, they are computed when the first pass asks for them.
        """
        if self._client:
            self._batches = self._futures = self._client.get(*_listed(plan, list), sync=False)
        elif has_spare_thread():
            self._background = Background()
            stopped, finished = self._background.stopped, list[None]()

            def until_stopped(batch: Iterable[Features]) -> list[Features]:
                blocks = list(takewhile(lambda _: not stopped.is_set(), batch))
                finished.append(None)
                return blocks

            computing = self._background.start(*_listed(plan, until_stopped))
            self._prefetched = partial(watch, computing, finished.__len__, len(plan.batches))
        else:
            self._prefetched = partial(compute, *_listed(plan, list))

    def _follow_cluster(self) -> None:
        """Check the workers that have joined, and plan anew if they are many."""
        if self._client is None:
            return
        threads = self._client.nthreads()
        if joined := threads.keys() - self._workers:
            check_new_workers(sorted(joined), self._scenes)
            self._workers |= joined
        if sum(threads.values()) >= _GROWTH * self._n_threads:
            self._plan()


@contextmanager
def feature_blocks(
    scenes: Scene | Sequence[Scene],
    recipe: Recipe | Sequence[Recipe],
    halo: int = 0,
    *,
    cache: bool | None = None,
) -> Iterator[Blocks]:
    """Blocks for repeated passes. On leaving, nothing of them stays on the workers.

    Several scenes, on any grids, join one reduction. They take one recipe, or one each that leads
    to the same layout, and a block's `scene` is the number of its own. `cache` says whether the
    features stay in memory between passes; by default they do if they fit.
    """
    scenes = [scenes] if isinstance(scenes, Scene) else list(scenes)
    recipes = [recipe] * len(scenes) if isinstance(recipe, Recipe) else recipe
    makers = [FeatureMaker(r, halo, n) for n, r in enumerate(recipes)]
    with closing(Blocks(scenes, makers, cache)) as blocks:
        yield blocks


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
    maker = FeatureMaker(recipe, halo)
    chunks, grid, graph, batches = _plan_map(scene, maker, n_bytes)
    # The tasks that deliver the pixels depend on the memory that is free, so they count too.
    token = tokenize(scene, recipe, halo, grid, function, args, len(graph), len(batches))
    results: dict[Box, Task] = {}
    for number, (boxes, batch) in enumerate(batches):
        key: Any = f"classify-{token}", number
        graph[key] = Task(key, _results_of, __version__, function, args, batch)
        results |= {box: Task(None, getitem, TaskRef(key), n) for n, box in enumerate(boxes)}
    positions = list(np.ndindex(len(grid[0]), len(grid[1])))
    images = {}
    for field, output in outputs.items():
        name, tasks = f"{field}-{token}", dict(graph)
        fill = np.nan if np.dtype(output.dtype).kind == "f" else 0
        for position, box in zip(positions, boxes_of(grid), strict=True):
            key = name, *(0 for _ in output.leading), *position
            if scene.is_empty(box):
                tasks[key] = Task(key, np.full, (*output.leading, *box.shape), fill, output.dtype)
                continue
            tasks[key] = Task(key, getitem, results[box], field)
        image = da.Array(tasks, name, (*((n,) for n in output.leading), *grid), output.dtype)
        images[field] = image.rechunk((*output.leading, *chunks), method="tasks")
    return images


def _plan_map(
    scene: Scene, maker: FeatureMaker, output_bytes: int
) -> tuple[grids.Grid, grids.Grid, Graph, list[tuple[Sequence[Box], Any]]]:
    """The chunks of the images, and the grid of the blocks that compute them.

    After those come a graph, and batches of blocks, each with a task on it that gives their
    features. Those are the fit's own if it left them in the cache.
    """
    resources = Resources.active()
    fitting = fit_blocks(scene.grid, scene, maker, output_bytes, resources)
    # If blocks can be smaller, half of the memory is left to chunks that wait for their neighbours.
    half = replace(resources, thread_memory=resources.thread_memory // 2)
    cached, usable = feature_cache.take(scene, maker), None
    with suppress(ResourceError):
        fitting = fit_blocks(fitting, scene, maker, output_bytes, half)
        if cached and fit_blocks(cached[0], scene, maker, output_bytes, half) == cached[0]:
            usable = cached
    # Chunks that had to be merged are restored. Those that had to be split stay so.
    is_merged = math.prod(map(len, fitting)) < math.prod(map(len, scene.grid))
    chunks = scene.grid if is_merged else fitting
    if usable:
        pairs = zip(boxes_of(usable[0]), usable[1], strict=True)
        return chunks, usable[0], {}, [([box], DataNode(None, [block])) for box, block in pairs]
    grid = grids.split_for_threads(fitting, resources.n_threads)
    if (reader := scene.reader) and (
        found := square_batches(scene, grid, maker, output_bytes, resources)
    ):
        grid, schedules = found
        tasks = (Task(None, maker.of_schedule, s, reader.for_boxes(s.reads())) for s in schedules)
        blocks = (schedule.blocks for schedule in schedules)
        return grid, grid, dict(reader.shared), list(zip(blocks, tasks, strict=True))
    graph, singles = single_blocks(scene, grid, maker, resources)
    return (
        chunks,
        grid,
        graph,
        [([b], task) for b, task in zip(boxes_of(grid), singles, strict=True)],
    )


def _listed(plan: Plan, gather: Callable[[Iterable[Features]], Any]) -> tuple[Graph, list[Any]]:
    """A graph that gathers each batch's features into a list, and its keys."""
    # A name of its own: the end of one fit must not release the blocks of another.
    name = f"features-{uuid.uuid4().hex}"
    tasks = {(name, n): Task((name, n), gather, batch) for n, batch in enumerate(plan.batches)}
    return plan.graph | tasks, list(tasks)


def _results_of(
    version: str, function: Callable[..., T], args: tuple[Any, ...], batch: Iterable[Features]
) -> list[T]:
    require_version(version)
    # Unlike a comprehension, this holds no block while the next is made.
    return list(map(lambda features: function(features, *args), batch))  # noqa: C417


def _sum_over(*arguments: Any) -> Any:
    return reduce(add, _results_of(*arguments))
