"""Maps of several dates, and the date of a single one."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr

import vbwmm_dask as vb
from tests.io.writers.samples import SUFFIXES, TRANSFORM, make_result, reopen
from vbwmm_dask.maps.scene_labels import labels_for

DATES = np.array(["2016-05-16", "2016-06-09T17:45:03", "2016-07-03"], "datetime64[ns]")
every_format = pytest.mark.parametrize("suffix", SUFFIXES)


@pytest.fixture(scope="module")
def cube():
    maps = [make_result(seed=seed).isel(y=slice(20), x=slice(50)).compute() for seed in range(3)]
    return xr.concat(maps, "time", data_vars="all", coords="minimal", compat="override").chunk(
        time=2, y=11, x=30
    )


@every_format
@pytest.mark.parametrize("times", [DATES, None], ids=["dates", "no dates"])
def test_every_layer_keeps_its_dates(tmp_path, cube, suffix, times):
    path = tmp_path / f"map{suffix}"
    cube = cube if times is None else cube.assign_coords(time=times)
    vb.write_map(cube.transpose("x", ...), path)
    for name, layer in cube.transpose("time", ..., "y", "x").items():
        if suffix == ".tif":
            with rasterio.open(path if name == "labels" else tmp_path / f"map_{name}.tif") as file:
                assert file.transform == TRANSFORM
                found = file.read().reshape(layer.shape)
        else:
            found = reopen(path, name)
            assert found.dims == layer.dims
            np.testing.assert_array_equal(found.time, cube.time)
        np.testing.assert_array_equal(np.asarray(found), layer.values, strict=True)
    assert vb.areas(path).equals(vb.areas(cube))
    assert vb.evaluate(path, cube.labels).accuracy == 1


def test_a_geotiffs_bands_are_dated_and_coloured(tmp_path, cube):
    cube = cube.assign_coords(time=DATES.astype("M8[D]"))
    vb.write_map(cube, tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.descriptions == ("2016-05-16", "2016-06-09", "2016-07-03")
        assert file.colormap(1)[2] == (0, 255, 127, 255)
    with rasterio.open(tmp_path / "map_probability.tif") as file:
        assert file.descriptions[5] == "2016-06-09 class_3"
    with rioxarray.open_rasterio(tmp_path / "map.tif") as bands:
        vb.write_map(bands.sel(band=2), tmp_path / "june.nc")
    assert reopen(tmp_path / "june.nc").time == np.datetime64("2016-06-09")
    with pytest.raises(vb.InputError, match="one band"):
        labels_for(np.empty((20, 50, 1, 1)), tmp_path / "map.tif")


@every_format
def test_a_single_date_is_kept(tmp_path, cube, suffix):
    vb.write_map(cube.assign_coords(time=DATES).isel(time=1), tmp_path / f"first{suffix}")
    vb.write_map(reopen(tmp_path / f"first{suffix}"), tmp_path / "second.nc")
    found = reopen(tmp_path / "second.nc")
    assert (found.dims, found.time.values) == (("y", "x"), DATES[1])


def test_polygons_have_their_date(tmp_path, cube):
    cube = cube.assign_coords(time=DATES)
    vb.write_map(cube, tmp_path / "map.gpkg")
    found = (
        geopandas.read_file(tmp_path / "map.gpkg", layer="classes")
        .groupby(["time", "label"])
        .pixels.sum()
    )
    expected = {
        (time.tz_localize("UTC"), label): (cube.labels.sel(time=time).values == label).sum()
        for time in cube.indexes["time"]
        for label in (1, 2, 3)
    }
    assert found.to_dict() == expected


def test_one_truth_serves_all_dates():
    truth = np.array([[1, 1, 2, 2]])
    labels = xr.DataArray([[[5, 5, 7, 7]], [[5, 7, 7, 7]]], dims=("time", "y", "x"))
    scores = vb.evaluate(labels, truth)
    assert (scores.accuracy, scores.n_pixels) == (7 / 8, 8)
    with pytest.raises(vb.InputError, match="2 dates, and truth 3"):
        vb.evaluate(labels, labels.isel(time=[0, 1, 1]))


@pytest.mark.parametrize("suffix", [".tif", ".nc"])
def test_times_with_a_zone_are_written_in_utc(tmp_path, suffix):
    times = pd.date_range("2020-01-01 07:00", periods=2, tz="Europe/Paris")
    labels = xr.DataArray(np.ones((2, 3, 3), "u1"), {"time": times}, ("time", "y", "x"))
    vb.write_map(labels, path := tmp_path / f"map{suffix}")
    assert [*map(str, vb.areas(path).time)] == ["2020-01-01 06:00:00", "2020-01-02 06:00:00"]
