"""No output replaces a file of the input."""

import numpy as np
import pytest
import xarray as xr

from tests.io.readers import scenes
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.io.storage.clashes import check_clashes, inputs_of
from vbwmm_dask.io.writers import write_map, write_scene
from vbwmm_dask.io.writers.images import dataset_on_grid_of


def write(path):
    return scenes.write_raster(path, scenes.powers(), ["VV", "VH"], **scenes.UTM)


def map_of(scene):
    ones = np.ones(scenes.SHAPE, "u1")
    return dataset_on_grid_of(
        scene, {"labels": (("y", "x"), ones), "confidence": (("y", "x"), ones)}
    )


@pytest.mark.parametrize("listed", [False, True])
def test_dates_that_are_left_out_are_still_input(tmp_path, listed):
    paths = [write(tmp_path / f"2020010{day}.tif") for day in (1, 2, 3)]
    inputs = inputs_of([], open_scene(paths if listed else tmp_path, time="2020-01-02"))
    for path in paths:
        with pytest.raises(InputError, match="would write over the scene"):
            check_clashes([("--output", path)], inputs)
    check_clashes([("--output", tmp_path / "map.tif")], inputs)


def test_product_folders_that_are_left_out_are_still_input(tmp_path):
    for day in (1, 2):
        scenes.write_folder(tmp_path / f"2020010{day}/T3", scenes.elements(scenes.matrices()))
    inputs = inputs_of([], open_scene(tmp_path, time="2020-01-02"))
    with pytest.raises(InputError, match="would write over the scene"):
        check_clashes([("--report", tmp_path / "20200101/T3/config.txt")], inputs)


def test_a_map_does_not_replace_its_scene(tmp_path):
    path = write(tmp_path / "a_confidence.tif")
    before, result = path.read_bytes(), map_of(open_scene(path))
    masked = result.labels.where(result.labels > 0)
    for labels, target in [(result.labels, path), (masked, path), (result, tmp_path / "a.tif")]:
        with pytest.raises(InputError, match="would write over the scene"):
            write_map(labels, target, overwrite=True)
    assert path.read_bytes() == before
    write_map(result.labels, tmp_path / "a.tif")


def test_a_scene_does_not_replace_itself(tmp_path):
    folder = scenes.write_folder(tmp_path / "T3", scenes.elements(scenes.matrices()))
    write_scene(open_scene(folder), store := tmp_path / "a.zarr")
    for source, target in [(folder, folder), (store, store), (xr.open_zarr(store), store)]:
        with pytest.raises(InputError, match="would write over the scene"):
            write_scene(open_scene(source, subset="0:5,0:5"), target, overwrite=True)
        scenes.assert_holds(open_scene(target), scenes.matrices())
    write_scene(open_scene(folder), tmp_path)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_the_paths_stay_out_of_what_xarray_saves(tmp_path):
    result = map_of(open_scene(write(tmp_path / "private.tif")))
    result.to_netcdf(tmp_path / "a.nc")
    result.to_zarr(tmp_path / "a.zarr")
    assert b"private" not in (tmp_path / "a.nc").read_bytes()
    assert "private" not in (tmp_path / "a.zarr/zarr.json").read_text()
