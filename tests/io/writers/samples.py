"""Small results to write, and independent ways to read them back."""

import json

import dask.array as da
import numpy as np
import rioxarray
import xarray as xr
from affine import Affine

from vbwmm_dask.geo.georef import Georef

SUFFIXES = [".tif", ".zarr", ".nc"]
TRANSFORM = Affine(10, 0, 500_000, 0, -20, 5_800_000)
UTM = Georef("EPSG:32631", TRANSFORM)
PARAMETERS = {"looks": [3.5, 8, 21], "texture": None, "scene": "Île d'Orléans"}
ATTRS = {
    "flag_values": np.array([1, 2, 3], np.uint8),
    "flag_meanings": "class_1 class_2 class_3",
    "flag_colors": "#ff0000 #00ff7f #123456",
    "vbwmm_parameters": json.dumps(PARAMETERS, ensure_ascii=False),
}
RAGGED = ((7, 32, 31), (40, 1, 49))


def make_result(chunks=RAGGED, georef=UTM, hook=None, seed=0):
    """Three layers from one task per block, which first calls `hook(block_id)`."""

    def classify(block, block_id=None):
        if hook:
            hook(block_id[:2])
        return block / block.sum(axis=-1, keepdims=True)

    scores = np.random.default_rng(seed).random((70, 90, 3), np.float32)
    scores[:7, :45] = np.nan
    scores = da.from_array(scores, (*chunks, 3))
    probability = scores.map_blocks(classify, meta=np.empty((0, 0, 0), np.float32))
    confidence = probability.max(axis=-1)
    labels = da.where(da.isnan(confidence), 0, probability.argmax(axis=-1) + 1).astype(np.uint8)
    layers = {
        "labels": (("y", "x"), labels, ATTRS),
        "confidence": (("y", "x"), confidence),
        "probability": (("y", "x", "class"), probability),
    }
    return georef.attach(xr.Dataset(layers))


def reopen(path, name="labels"):
    if path.suffix != ".tif":
        with xr.open_dataset(path, engine="zarr" if path.is_dir() else "netcdf4") as dataset:
            return dataset[name].load()
    sibling = path if name == "labels" else path.with_stem(f"{path.stem}_{name}")
    with rioxarray.open_rasterio(sibling) as array:
        return (array if name == "probability" else array[0]).load()


def assert_written(path, result):
    expected = result.compute(scheduler="sync").transpose(..., "y", "x")
    for name, layer in expected.items():
        np.testing.assert_array_equal(reopen(path, name).values, layer.values, strict=True)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
