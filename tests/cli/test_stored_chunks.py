"""`classify` maps from the features of its fit, which it made one stored chunk after another."""

import dask
import numpy as np
import pytest
import rasterio
from affine import Affine

import vbwmm_dask as vb
from tests.classifiers.cubes import powers

# Fields in no regular order, so that a block in another's place shows.
TRUTH = np.random.default_rng(0).integers(3, size=(10, 13)).repeat(40, 0).repeat(40, 1)
MEANS = np.array([[[0.004, 0.001], [0.04, 0.01], [0.4, 0.1]]])


@pytest.mark.parametrize("chunks", [64, 100])
def test_blocks_smaller_than_the_stored_chunks_keep_their_places(vbwmm, read, chunks):
    values = np.moveaxis(powers(MEANS, TRUTH, looks=20)[0], -1, 0)
    profile = {"crs": "EPSG:32631", "transform": Affine(10, 0, 500_000, 0, -10, 5_800_000)}
    profile |= {"tiled": True, "blockxsize": 256, "blockysize": 256, "dtype": "float32"}
    with rasterio.open("scene.tif", "w", "GTiff", *values.shape[::-1], **profile) as tif:
        tif.write(values)
        tif.descriptions = "VV", "VH"
    # Several threads would share so small a file block by block, and not by its stored chunks.
    with dask.config.set(num_workers=1):
        vbwmm(*f"classify scene.tif -o map.tif --chunks {chunks} --save-model m.json".split())
    assert np.mean(read("map.tif") == TRUTH + 1) > 0.999
    in_memory = vb.open_scene("scene.tif").compute()
    np.testing.assert_array_equal(read("map.tif"), vb.load("m.json").predict(in_memory))
