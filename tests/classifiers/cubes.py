"""Series of VV and VH whose covers, histories and looks are known."""

import numpy as np
import rasterio
import xarray as xr
from affine import Affine

import vbwmm_dask as vb

DATES = np.arange("2021-04-01", "2022-04-01", 12, "M8[D]")
LOOKS = np.array([4.0, 7.0, 10.0])


def histories(n_dates=4):
    """(date, cover, channel), by rising power. Covers differ only on the first or the last date."""
    means = np.random.default_rng(0).lognormal(np.log([0.1, 0.02]), 0.3, (n_dates, 1, 2))
    means = means.repeat(3, axis=1)
    means[0, 0] /= 4
    means[-1, 2] *= 4
    return means


def fields(shape=(90, 120), n_covers=3):
    rows, cols = np.indices(shape) // 30
    return (rows + cols) % n_covers


def powers(means, truth, looks=LOOKS, seed=0):
    """(date, y, x, channel). `truth` may have a map for each date."""
    own = np.broadcast_to(looks, means.shape[1])[truth][..., None]
    expected = means[np.arange(len(means))[:, None, None], truth]
    return (expected * np.random.default_rng(seed).gamma(own, 1 / own, expected.shape)).astype("f4")


def cube_of(values, dates=DATES, **options):
    bands = {n: (("time", "y", "x"), values[..., i]) for i, n in enumerate(("VV", "VH"))}
    coords = {} if dates is None else {"time": dates[: len(values)].astype("M8[ns]")}
    return vb.open_scene(xr.Dataset(bands, coords), **options)


def write_dates(folder, values, west=500_000):
    folder.mkdir(exist_ok=True)
    paths = [folder / f"{date}.tif" for date in DATES[: len(values)]]
    place = {"crs": "EPSG:32631", "transform": Affine(10, 0, west, 0, -10, 5_800_000)}
    place["dtype"] = "float32"
    for path, own in zip(paths, values, strict=True):
        with rasterio.open(path, "w", "GTiff", *own.shape[1::-1], 2, **place) as raster:
            raster.write(np.moveaxis(own, -1, 0))
            raster.descriptions = "VV", "VH"
    return paths


def share_right(labels, truth):
    """Both are numbered by rising power."""
    return np.mean(np.asarray(labels) == truth + 1)
