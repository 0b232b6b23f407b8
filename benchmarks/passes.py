"""Measurements of single passes over a scene, for scaling.py."""

import math
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import psutil

import vbwmm_dask as vb
from benchmarks.commands import seconds, show_table
from vbwmm_dask.classifiers.fitted import Fitted
from vbwmm_dask.cli.cluster import local_cluster
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.source import DEFAULT_CHUNK, Source
from vbwmm_dask.engine.blocks import Blocks, feature_blocks
from vbwmm_dask.engine.resources import Resources, active_client
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.io.attributes import layout_of
from vbwmm_dask.kernels.features.pipeline import Recipe, compute_features
from vbwmm_dask.kernels.ve_step.interface import Sums
from vbwmm_dask.kernels.ve_step.passes import block_sums

PROJECTED_PIXELS = 10**10
PROJECTED_WORKERS = 100
PASSES = 3
STAND_IN_SIDE = 128


@dataclass(frozen=True)
class Work:
    """A scene, and a model whose iterations are repeated on it."""

    path: Path
    fitted: Fitted

    @property
    def n_pixels(self) -> int:
        return int(np.prod(vb.open_scene(self.path).shape[:2]))

    def blocks(self) -> AbstractContextManager[Blocks]:
        scene = vb.open_scene(self.path)
        pixels = Scene.of(scene.data, layout_of(scene))
        return feature_blocks(pixels, self.fitted.recipe, self.fitted.rule.halo)

    def iterate(self, blocks: Blocks) -> None:
        blocks.reduce(block_sums, self.fitted.rule)

    def corner(self, side: int) -> np.ndarray:
        source = Scene.of((scene := vb.open_scene(self.path)).data, layout_of(scene)).sources[0]
        return source.read(*(slice(0, min(side, size)) for size in source.shape))[None]

    def warm_up(self) -> None:
        """Have every worker load the kernels."""
        planes, fitted = self.corner(64), self.fitted
        block = partial(compute_features, planes, fitted.recipe, fitted.rule.halo)
        active_client().run(lambda: block_sums(block(), fitted.rule))


def two_cores(work: Work, limit: str) -> None:
    """How an iteration scales, beside what the machine gives a kernel that shares nothing."""
    cores, rule = sorted(os.sched_getaffinity(0)), work.fitted.rule
    planes = work.corner(1024)
    block = compute_features(planes, work.fitted.recipe, rule.halo)

    def times(n: int) -> tuple[float, float]:
        with local_cluster(n, limit), work.blocks() as blocks:
            # A worker reads ahead in a second thread, so one worker would use more than one core.
            for pid in active_client().run(os.getpid).values():
                for thread in psutil.Process(pid).threads():
                    os.sched_setaffinity(thread.id, cores[:n])
            work.warm_up()
            iteration = min(seconds(lambda: work.iterate(blocks)) for _ in range(2))
        with ThreadPoolExecutor(n) as pool:
            repeat = lambda: list(pool.map(block_sums, [block] * 20, [rule] * 20))  # noqa: E731
            return iteration, min(seconds(repeat) for _ in range(PASSES))

    names = f"An iteration of {work.n_pixels / 1e6:.0f} million pixels", "The bare kernel"
    rows = zip(names, times(1), times(2), strict=True)
    cells = ([name, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}"] for name, one, two in rows)
    show_table("Two cores and one", ["What", "One, s", "Two, s", "Gain"], cells)


@dataclass(frozen=True)
class StandIn(Source):
    """One plane of ones, whose blocks cost the scheduler as much as real ones."""

    shape: tuple[int, int]
    layout = Layout("covariance", 1)
    stored_chunks = STAND_IN_SIDE, STAND_IN_SIDE

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        return np.ones((1, rows.stop - rows.start, cols.stop - cols.start), np.float32)

    def __dask_tokenize__(self) -> object:
        return self.shape


def scheduling(work: Work, n_pixels: int) -> None:
    """A real iteration, and the very graph of a huge one with small blocks that do no work."""
    side = math.ceil(math.sqrt(n_pixels) / DEFAULT_CHUNK) * STAND_IN_SIDE
    source, rule = StandIn((side, side)), work.fitted.rule
    pixels = Scene.of(Scene.from_sources([source], STAND_IN_SIDE).array, source.layout)
    recipe, shape = Recipe(source.layout, source.layout, np.eye(1)), rule.coefficients.linear.shape
    cluster = Resources(PROJECTED_WORKERS, 0, 10**9)

    def counters() -> np.ndarray:
        # This process holds the client and the scheduler.
        moved = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        return np.array([active_client().cluster.scheduler.n_tasks, moved, time.process_time()])

    with local_cluster(2):
        work.warm_up()
        with work.blocks() as blocks:
            real = seconds(lambda: work.iterate(blocks))
        with (
            mock.patch.object(Resources, "active", return_value=cluster),
            feature_blocks(pixels, recipe, rule.halo) as blocks,
        ):
            before = counters()
            blocks.reduce(lambda block, rule: Sums(np.ones(shape), np.ones(shape[1])), rule)
            tasks, moved, overhead = counters() - before
    compute = 2 * real * n_pixels / work.n_pixels / PROJECTED_WORKERS
    read = n_pixels * 4 * work.fitted.recipe.source_layout.n_planes / 1e9
    show_table(
        f"Projection, not measured: {n_pixels:.0e} pixels on {PROJECTED_WORKERS} workers",
        ["One iteration", "Projected"],
        [
            ["Tasks", f"{tasks:,.0f}"],
            ["Sent between processes", f"{moved / 1e6:,.0f} MB"],
            ["Each worker's time", f"{compute:.1f} s"],
            ["Client and scheduler", f"{overhead:.2f} s, {overhead / compute:.0%} of that"],
            ["Read from storage", f"{read:,.0f} GB, at {read / compute:.0f} GB/s"],
        ],
    )
