"""Time and memory of passes over a series, on two workers of 1.5 GB. Needs Linux.

    python -m benchmarks.dates

The dates are tiled GeoTIFFs of VV and VH, 2048 pixels a side: 2 GB in a temporary folder. Each of
32 components has its own fields and its own history. Features are made anew in every pass.
"""

import os
import tempfile
import warnings
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import rasterio

import vbwmm_dask as vb
from benchmarks.commands import parser_for, peak_bytes, seconds, show_table
from vbwmm_dask.cli.cluster import local_cluster
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.engine.blocks import ImageSpec, feature_blocks, map_features
from vbwmm_dask.engine.resources import active_client
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.kernels.features.pipeline import Recipe
from vbwmm_dask.kernels.ve_step.interface import Coefficients, Neighbourhood
from vbwmm_dask.kernels.ve_step.passes import Rule, block_outputs, block_sums
from vbwmm_dask.model.wishart import divergence_weights

LAYOUT = Layout("intensity", 2)
RECIPE = Recipe(LAYOUT, LAYOUT, np.eye(2))
N_COMPONENTS = 32
LOOKS = 4.4
FIELD_SIDE = 40


def write_dates(folder: Path, truth: np.ndarray, means: np.ndarray) -> list[Path]:
    """`means` is (date, component, channel). Each date has the same speckle, shifted."""
    speckle = np.random.default_rng(0).gamma(LOOKS, 1 / LOOKS, (2, *truth.shape)).astype("f4")
    profile = {"height": len(truth), "width": len(truth), "count": 2, "dtype": "float32"}
    profile |= {"tiled": True, "blockxsize": 512, "blockysize": 512}
    paths = [
        folder / f"{date(2020, 1, 1) + timedelta(6 * n):%Y%m%d}.tif" for n in range(len(means))
    ]
    for number, path in enumerate(paths):
        with rasterio.open(path, "w", **profile) as raster:
            raster.descriptions = "VV", "VH"
            raster.write(means[number].T[:, truth] * np.roll(speckle, 7 * number, axis=1))
    return paths


def measure(paths: list[Path], means: np.ndarray, truth: np.ndarray) -> tuple[float, float, float]:
    """The seconds of an iteration and of the map, and the map's accuracy."""
    linear = np.array([-LOOKS * divergence_weights(LAYOUT, own.astype(float)) for own in means])
    rule = Rule(Coefficients(linear), Neighbourhood(2, 0.1), 2)
    pixels = Scene.of(vb.open_scene(paths).data, LAYOUT)
    with feature_blocks(pixels, RECIPE, rule.halo) as blocks:
        iteration = seconds(lambda: blocks.reduce(block_sums, rule))
    outputs, found = {"labels": ImageSpec(np.uint8)}, np.zeros_like(truth)
    images = map_features(pixels, RECIPE, rule.halo, block_outputs, (rule,), outputs)
    mapping = seconds(lambda: np.copyto(found, images["labels"].compute()))
    return iteration, mapping, float(np.mean(found == truth + 1))


def main() -> None:
    side, counts = (64, (2, 3)) if parser_for(__doc__).parse_args().toy else (2048, (6, 60))
    random, fields = np.random.default_rng(0), np.arange(side) // FIELD_SIDE
    truth = random.integers(N_COMPONENTS, size=(fields[-1] + 1,) * 2)[np.ix_(fields, fields)]
    means = random.lognormal(np.log([0.1, 0.02]), 0.4, (counts[-1], N_COMPONENTS, 2)).astype("f4")

    def rows(paths: list[Path]) -> Iterator[list[object]]:
        workers = set(active_client().run(os.getpid).values())
        # The workers load the kernels.
        measure(paths[:2], means[:2], truth)
        for count in counts:
            iteration, mapping, accuracy = measure(paths[:count], means[:count], truth)
            now = set(active_client().run(os.getpid).values())
            times = (f"{taken:.2f}" for taken in (iteration, iteration / count, mapping))
            peak = max(map(peak_bytes, now)) / 1e6
            yield [count, *times, f"{accuracy:.1%}", f"{peak:.0f}", len(now - workers)]

    header = ["Dates", "An iteration, s", "A date, s", "The map, s", "Accuracy"]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        paths = write_dates(Path(folder), truth, means)
        # As the command does.
        os.environ.setdefault("GDAL_CACHEMAX", "64")
        with local_cluster(2, "1.5GB"):
            show_table(
                f"Dates of {side}×{side}", [*header, "Worker peak, MB", "Restarts"], rows(paths)
            )


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # For the workers, as the command does.
    main()
