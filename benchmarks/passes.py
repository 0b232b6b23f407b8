"""Measurements of single passes over a scene, for scaling.py."""

import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import dask
import dask.bag as db
import numpy as np
import psutil

import vbwmm_dask as vb
from benchmarks.commands import show_table
from vbwmm_dask.classifiers.fitted import Fitted
from vbwmm_dask.cli.cluster import compute_on
from vbwmm_dask.core.source import DEFAULT_CHUNK, source_of
from vbwmm_dask.engine.blocks import Blocks, feature_blocks
from vbwmm_dask.engine.pixels import Pixels
from vbwmm_dask.engine.resources import active_client, scheduler
from vbwmm_dask.io.scene import layout_of
from vbwmm_dask.kernels.features import Features, compute_features
from vbwmm_dask.kernels.image import aligned_zeros
from vbwmm_dask.kernels.passes import block_sums

PROJECTED_PIXELS = 10**10
PROJECTED_WORKERS = 100
PASSES = 3


@dataclass(frozen=True)
class Work:
    """A scene, and a model whose iterations are repeated on it."""

    path: Path
    fitted: Fitted

    @property
    def n_pixels(self) -> int:
        return int(np.prod(vb.open_scene(self.path).shape[:2]))

    def blocks(self, keep: bool, chunks: int | None = None) -> AbstractContextManager[Blocks]:
        scene = vb.open_scene(self.path, chunks=chunks)
        pixels = Pixels.of(scene.data, layout_of(scene))
        return feature_blocks(pixels, self.fitted.recipe, self.fitted.rule.halo, keep=keep)

    def iterate(self, blocks: Blocks) -> None:
        blocks.reduce(block_sums, self.fitted.rule)

    def warm_up(self) -> None:
        """Have every worker load the kernels."""
        scene, fitted = vb.open_scene(self.path, subset="0:64,0:64"), self.fitted
        planes = source_of(scene.data).read(slice(0, 64), slice(0, 64))
        block = partial(compute_features, planes, fitted.recipe, fitted.rule.halo)
        active_client().run(lambda: block_sums(block(), fitted.rule))


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def iteration(work: Work) -> None:
    """The best of five passes over kept features, alternating with the kernel alone."""

    def compare(n_threads: int) -> list[str]:
        kernel = partial(block_sums, rule=work.fitted.rule)
        with work.blocks(keep=True) as blocks, ThreadPoolExecutor(n_threads) as pool:
            held = blocks.bag.compute(scheduler=scheduler())
            # The copies that come from workers have lost their alignment.
            features = [_with_planes(f, f.plain.data) for f in held]
            runs = (lambda: list(pool.map(kernel, features)), lambda: work.iterate(blocks))
            bare, whole = np.min([[seconds(run) for run in runs] for _ in range(5)], axis=0)
        return [f"{bare:.3f}", f"{whole:.3f}", f"{whole / bare:.2f}"]

    def rows() -> Iterator[list[str]]:
        for n in (1, 2):
            with dask.config.set(num_workers=n):
                yield [f"{n} thread(s)", *compare(n)]
            with compute_on(n):
                yield [f"{n} worker(s)", *compare(n)]

    title = f"One iteration on {work.n_pixels / 1e6:.1f} million pixels"
    show_table(title, ["Runs on", "Bare kernel, s", "Under dask, s", "Ratio"], rows())


def _with_planes(features: Features, planes: np.ndarray) -> Features:
    image = replace(features.plain, data=aligned_zeros(*planes.shape))
    image.data[...] = planes
    return replace(features, weighted=image, plain=image)


def _save(features: Features, folder: str) -> tuple[Features, str]:
    path = f"{folder}/{features.origin}.npy"
    np.save(path, features.plain.data)
    return _with_planes(features, np.empty((0, 0))), path


def _load(saved: tuple[Features, str]) -> Features:
    image = replace(saved[0].plain, data=np.asarray(np.load(saved[1], mmap_mode="c")))
    return replace(saved[0], weighted=image, plain=image)


@contextmanager
def _stored(work: Work) -> Iterator[Blocks]:
    """The features in uncompressed files that every pass maps: the best case for a store."""
    with work.blocks(keep=False) as blocks, tempfile.TemporaryDirectory(dir=work.path.parent) as to:
        saved = blocks.bag.map(_save, to).compute()
        yield Blocks(db.from_sequence(saved, partition_size=1).map(_load))


def features(work: Work, limit: str) -> None:
    ways = [
        ("Keep", None, partial(work.blocks, keep=True)),
        ("Keep and spill", limit, partial(work.blocks, keep=True)),
        ("Read again", limit, partial(work.blocks, keep=False)),
        ("Scratch store", limit, partial(_stored, work)),
    ]

    def rows() -> Iterator[list[str]]:
        for name, memory, prepared in ways:
            with compute_on(2, memory):
                work.warm_up()
                start = time.perf_counter()
                with prepared() as blocks:
                    last = [seconds(lambda: work.iterate(blocks)) for _ in range(PASSES)][-1]
                    total = time.perf_counter() - start
            yield [name, memory or "none", f"{last:.2f}", f"{total:.2f}"]

    title = f"Features of {work.n_pixels / 1e6:.1f} million pixels, on two workers"
    header = ["Way", "Memory limit", "Last pass, s", f"Preparing and {PASSES} passes, s"]
    show_table(title, header, rows())


@dataclass(frozen=True)
class Traffic:
    """Of one iteration. The driver's process holds the client and the scheduler."""

    blocks: int
    tasks: int
    bytes_moved: int
    driver_seconds: float
    seconds: float


def _traffic(work: Work, chunks: int | None) -> Traffic:
    state = active_client().cluster.scheduler

    def counters() -> np.ndarray:
        moved = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        return np.array([state.n_tasks, moved, time.process_time(), time.perf_counter()])

    with work.blocks(keep=False, chunks=chunks) as blocks:
        before = counters()
        work.iterate(blocks)
        tasks, moved, driver, elapsed = counters() - before
        return Traffic(blocks.bag.npartitions, int(tasks), int(moved), driver, elapsed)


def scheduling(work: Work, n_blocks: int) -> None:
    """An iteration with the usual blocks, and one with as many tiny ones as a huge scene has."""
    with compute_on(2):
        work.warm_up()
        _traffic(work, None)
        usual = _traffic(work, None)
        many = _traffic(work, round((work.n_pixels / n_blocks) ** 0.5))
    show_table(
        f"One iteration that reads {work.n_pixels / 1e6:.1f} million pixels again, on two workers",
        ["Blocks", "Tasks", "Sent on loopback, MB", "Client and scheduler CPU, s", "Time, s"],
        (
            [
                t.blocks,
                t.tasks,
                f"{t.bytes_moved / 1e6:.2f}",
                f"{t.driver_seconds:.2f}",
                f"{t.seconds:.2f}",
            ]
            for t in (usual, many)
        ),
    )
    growth = PROJECTED_PIXELS / DEFAULT_CHUNK**2 / many.blocks
    compute = 2 * usual.seconds * PROJECTED_PIXELS / work.n_pixels / PROJECTED_WORKERS
    overhead = many.driver_seconds * growth
    read = PROJECTED_PIXELS * 4 * work.fitted.recipe.source_layout.n_planes / 1e9
    show_table(
        f"Projection, not measured: {PROJECTED_PIXELS:.0e} pixels on {PROJECTED_WORKERS} workers",
        ["One iteration", "Projected"],
        [
            ["Tasks", f"{many.tasks * growth:,.0f}"],
            ["Sent between processes", f"{many.bytes_moved * growth / 1e6:,.0f} MB"],
            ["Each worker's time", f"{compute:.1f} s"],
            ["Client and scheduler CPU", f"{overhead:.1f} s"],
            ["Time", f"{max(compute, overhead):.1f} s to {compute + overhead:.1f} s"],
            ["Read from storage", f"{read:,.0f} GB, which must deliver {read / compute:.0f} GB/s"],
        ],
    )
