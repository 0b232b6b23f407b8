"""Small scenes, and writers for them that share no code with the readers."""

import warnings

import numpy as np
import pytest
import rasterio
from affine import Affine

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.scene import open_scene

SHAPE = (13, 11)
UTM = {"crs": "EPSG:32633", "transform": Affine(30, 0, 500_000, 0, -20, 4_000_000)}
ROOT2 = np.sqrt(2)


def amplitudes(count, looks=(), seed=0):
    """Correlated complex channels (count, *looks, y, x) that differ at every pixel."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(count, *looks, *SHAPE, 2)) @ [1, 1j]
    return (noise + 0.5j * noise[0]).astype(np.complex64)


def outer(vector):
    return np.einsum("i...,j...->...ij", vector, np.conj(vector))


def matrices(dim=3, seed=0):
    return outer(amplitudes(dim, (6,), seed)).mean(axis=0)


def reciprocal_c3(hh, hv, vh, vv):
    return outer([hh, (hv + vh) / ROOT2, vv])


def powers(count=2):
    return np.abs(amplitudes(count)) ** 2


def diagonal(bands):
    return np.einsum("i...,ij->...ij", np.array(bands), np.eye(len(bands)))


def elements(truth, letter="T"):
    bands = {}
    for i, j in zip(*np.triu_indices(truth.shape[-1]), strict=True):
        stem, values = f"{letter}{i + 1}{j + 1}", truth[..., i, j]
        parts = {"": values.real} if i == j else {"_real": values.real, "_imag": values.imag}
        bands |= {stem + end: part.copy() for end, part in parts.items()}
    return bands


def config_text(rows, cols, kind="full"):
    entries = {"Nrow": rows, "Ncol": cols, "PolarCase": "monostatic", "PolarType": kind}
    return "---------\n".join(f"{key}\n{value}\n" for key, value in entries.items())


def header_text(dtype="<f4", shape=SHAPE, extra=""):
    code = {"f4": 4, "f8": 5, "c8": 6}[dtype[1:]]
    return (
        f"ENVI\ndescription = {{\nA test}}\nsamples = {shape[1]}\nlines   = {shape[0]}\n"
        f"bands = 1\nheader offset = 0\ndata type = {code}\ninterleave = bsq\n"
        f"byte order = {int(dtype[0] == '>')}\n{extra}"
    )


def write_folder(folder, bands, dtype="<f4", header=".bin.hdr", config=True, extra=""):
    folder.mkdir(parents=True, exist_ok=True)
    for name, values in bands.items():
        values.astype(dtype).tofile(folder / f"{name}.bin")
        if header:
            (folder / f"{name}{header}").write_text(header_text(dtype, values.shape, extra))
    if config:
        (folder / "config.txt").write_text(config_text(*values.shape))
    return folder


def write_raster(path, bands, names=None, tags=None, driver="GTiff", **profile):
    bands = np.array(bands)
    count, height, width = bands.shape
    profile.setdefault("dtype", bands.dtype)
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(path, "w", driver, width, height, count, **profile) as raster,
    ):
        raster.write(bands)
        raster.update_tags(**tags or {})
        if names:
            raster.descriptions = list(names)
    return path


def assert_holds(scene, truth, basis=None):
    """The pixels agree, whole pixels are NaN together, and so do ragged blocks."""
    assert scene.dims == ("y", "x", "i", "j")
    assert basis is None or scene.attrs["basis"] == basis
    values = open_scene(scene, chunks=(7, 6)).compute(scheduler="sync").values
    assert values.dtype == scene.dtype == np.complex64
    gaps = np.isnan(truth).any(axis=(2, 3))
    np.testing.assert_array_equal(np.isnan(values[..., 0, 0]), gaps)
    np.testing.assert_allclose(
        values[~gaps], truth[~gaps], 2e-5, 1e-6 * np.abs(truth[~gaps]).mean()
    )


def assert_on_utm(scene):
    assert scene.rio.crs.to_epsg() == 32633
    assert scene.rio.transform().almost_equals(UTM["transform"])


def refused(source, match, **options):
    with pytest.raises(InputError, match=match) as caught:
        open_scene(source, **options)
    assert "\n" not in str(caught.value)
