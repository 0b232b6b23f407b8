"""Several dates as one cube, and several scenes."""

import datetime
from dataclasses import fields

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine

from tests.engine.harness import source_of
from tests.io.readers import scenes
from tests.io.readers.scenes import (
    UTM,
    assert_holds,
    diagonal,
    elements,
    matrices,
    refused,
    write_raster,
)
from vbwmm_dask.analysis.info import scene_info
from vbwmm_dask.analysis.multilook import multilook
from vbwmm_dask.cli.options import SceneOptions
from vbwmm_dask.core.errors import InputWarning
from vbwmm_dask.io.readers.bands.dates import MAX_DATES, date_in
from vbwmm_dask.io.scene import open_scene, open_scenes

DATES = np.array(["2020-05-01", "2020-05-13", "2020-06-06"], "M8[ns]")
POWERS = [np.abs(scenes.amplitudes(2, seed=seed)) ** 2 for seed in range(3)]
NAMES = [str(date)[:10].replace("-", "") for date in DATES]


def assert_dates(cube, steps=(0, 1, 2), times=DATES):
    assert cube.dims == ("time", "y", "x", "i", "j")
    assert set(cube.data.chunks[0]) == {1}
    np.testing.assert_array_equal(cube.time, [times[step] for step in steps])
    for image, step in zip(cube, steps, strict=True):
        assert_holds(image, diagonal(POWERS[step]), "intensity")
    scenes.assert_on_utm(cube[..., 0, 0])


def dataset():
    coords = {
        "time": DATES,
        "x": 500_015 + 30.0 * np.arange(11),
        "y": 3_999_990 - 20.0 * np.arange(13),
    }
    bands = {
        pol: (("time", "y", "x"), np.array(POWERS)[:, n]) for n, pol in enumerate(("vv", "vh"))
    }
    return xr.Dataset(bands, coords).rio.write_crs(32633)


def dated_files(folder):
    for name, bands in zip(NAMES, POWERS, strict=True):
        write_raster(folder / f"S1_{name}.tif", bands, ["VV", "VH"], **UTM)
    write_raster(folder / "map.tif", [np.ones(scenes.SHAPE, "u1")], **UTM)
    return folder


def channel_files(folder):
    for name, bands in zip(NAMES, POWERS, strict=True):
        for pol, band in zip(("VV", "VH"), bands, strict=True):
            write_raster(folder / f"{pol}_{name}.tif", [band], **UTM)
    return folder


def product_folders(folder):
    for name, bands in zip(NAMES, POWERS, strict=True):
        (folder / name).mkdir()
        for pol, band in zip(("vv", "vh"), bands, strict=True):
            write_raster(folder / name / f"{pol}.tif", [band], **UTM)
    return folder


def snap_stack(folder):
    days = ("mst_01May2020", "slv1_13May2020", "slv2_06Jun2020")
    names = [f"Sigma0_{pol}_{day}" for day in days for pol in ("VV", "VH")]
    return write_raster(folder / "stack.tif", np.concatenate(POWERS), names, **UTM)


def netcdf(folder):
    dataset().to_netcdf(folder / "a.nc", engine="h5netcdf")
    return folder / "a.nc"


def zarr_stack(folder):
    stack = dataset().to_dataarray("band").transpose("band", "y", "time", "x")
    stack.to_dataset(name="sar").to_zarr(folder / "a.zarr", zarr_format=2)
    return folder / "a.zarr"


STORED = [dated_files, channel_files, product_folders, snap_stack, netcdf, zarr_stack]
STORED += [
    lambda folder: sorted(dated_files(folder).glob("S1*"), reverse=True),
    lambda folder: sorted(channel_files(folder).iterdir()),
    lambda folder: sorted(product_folders(folder).glob("*/*")),
    lambda folder: [open_scene(path) for path in dated_files(folder).glob("S1*")],
    lambda folder: open_scene(netcdf(folder)),
]
HELD = [
    lambda _: dataset(),
    lambda _: dataset().to_dataarray("band").chunk(time=2, band=1, y=5),
    lambda _: [dataset().isel(time=step) for step in (2, 0, 1)],
    lambda _: open_scene(dataset()).compute(),
]


@pytest.mark.parametrize("make", STORED + HELD)
def test_every_kind_of_series(tmp_path, make):
    source = make(tmp_path)
    cube = open_scene(source)
    assert_dates(cube)
    assert (source_of(cube.data) is not None) == (make in STORED)
    assert open_scene(cube).data.name == cube.data.name
    assert_dates(open_scene(source, time="2020-05-02/2020-06-06"), (1, 2))
    single = open_scene(source, time="2020-05-13")
    assert_holds(single, diagonal(POWERS[1]))
    assert single.time.values == DATES[1]
    assert (source_of(single.data) is not None) == (make in STORED)


@pytest.mark.parametrize(
    ("time", "steps"),
    [
        ("2020-05", (0, 1)),
        ("/20200513", (0, 1)),
        ((datetime.date(2020, 5, 13), None), (1, 2)),
        (slice("2020", "2021"), (0, 1, 2)),
        ((datetime.datetime(2020, 5, 1), datetime.datetime(2020, 5, 13)), (0, 1)),
    ],
)
def test_both_ends_of_a_period_are_included_whatever_the_hour(time, steps):
    evenings = DATES + np.timedelta64(18, "h")
    assert_dates(open_scene(dataset().assign_coords(time=evenings), time=time), steps, evenings)


def test_periods_that_cannot_be_used(tmp_path):
    refused(dataset(), "not understood", time="May")
    refused(dated_files(tmp_path), "no date in 2021.*such as 2020-05-01", time="2021")
    refused(matrices(), "does not state its dates", time="2020")


@pytest.mark.parametrize(
    ("text", "date"),
    [
        ("S1A_IW_GRDH_1SDV_20210401T052623_20210401T052648", "2021-04-01T05:26:23"),
        ("02-DEC-2018 06:54:06.200153", "2018-12-02T06:54:06"),
        ("tile_20201399_2020_05_13", "2020-05-13"),
        ("S1_20200513T1710", "2020-05-13T17:10"),
        ("S1_2020-05-13_17-10-36", "2020-05-13T17:10:36"),
        ("S1_20200513_1710", "2020-05-13"),
        ("N00E000_05508_10007_005", None),
    ],
)
def test_dates_in_names(text, date):
    assert date_in(text) == (date and np.datetime64(date))


def test_without_dates_the_given_order_counts(tmp_path):
    paths = [
        write_raster(tmp_path / f"{name}.tif", bands, **UTM)
        for name, bands in zip("cab", POWERS, strict=True)
    ]
    assert_dates(open_scene(paths, bands="VV,VH"), times=range(3))


def test_single_rasters_are_channels_unless_they_repeat_one(tmp_path):
    channel_files(tmp_path)
    assert open_scene(sorted(tmp_path.glob(f"*{NAMES[0]}*"))).shape == (13, 11, 2, 2)
    assert open_scene(sorted(tmp_path.glob("VH*"))).shape == (3, 13, 11, 1, 1)


def test_a_date_that_is_damaged_or_unnamed_does_not_go_missing_unnoticed(tmp_path):
    path = dated_files(tmp_path) / f"S1_{NAMES[1]}.tif"
    write_raster(path, POWERS[1], **UTM)
    with pytest.warns(InputWarning, match=f"Left out {path.name}"):
        assert_dates(open_scene(tmp_path), (0, 2))
    path.write_bytes(path.read_bytes()[:100])
    refused(tmp_path, f"Cannot read .*{path.name}")
    assert open_scene(tmp_path, time="2020-06").time == DATES[2]


def test_folders_that_hold_more_than_a_series(tmp_path):
    for name, bands in zip((*NAMES, "maps"), (*POWERS, POWERS[0]), strict=True):
        (tmp_path / name).mkdir()
        write_raster(tmp_path / name / "a.tif", bands, name in NAMES and ["VV", "VH"], **UTM)
    assert_dates(open_scene(tmp_path))
    (other := tmp_path / "maps/other").mkdir()
    write_raster(channel_files(other) / "S1_20200701.tif", POWERS[0], ["VV", "VH"], **UTM)
    with pytest.warns(InputWarning, match="Left out S1_20200701.tif"):
        assert_dates(open_scene(other))


def test_a_date_on_another_grid_is_named_and_can_be_aligned_as_advised(tmp_path):
    path = dated_files(tmp_path) / f"S1_{NAMES[1]}.tif"
    wider = np.pad(POWERS[1], [(0, 0), (0, 0), (1, 0)], "edge")
    write_raster(
        path, wider, ["VV", "VH"], crs=32633, transform=Affine(30, 0, 499_970, 0, -20, 4e6)
    )
    refused(tmp_path, "date 2020-05-13 .* not on the grid.*reproject_match.*bbox", mosaic=False)
    assert [scene.sizes["x"] for scene in open_scenes(tmp_path, mosaic=False)] == [11, 12, 11]
    box = rasterio.warp.transform_bounds(32633, 4326, 500_040, 3_999_800, 500_200, 3_999_950)
    assert open_scene(tmp_path, bbox=box).sizes["time"] == 3
    first, second = (rioxarray.open_rasterio(tmp_path / f"S1_{name}.tif") for name in NAMES[:2])
    assert_dates(open_scene([first, second.rio.reproject_match(first)]), (0, 1), range(2))


def opened_by_the_command(paths, **given):
    defaults = {option.name: option.default.default for option in fields(SceneOptions)[1:]}
    return SceneOptions(paths, **defaults | given).open(as_one=False)


def test_scenes_on_one_grid_are_one_cube(tmp_path):
    paths = [
        str(scenes.write_folder(tmp_path / n, elements(matrices()[:rows])))
        for n, rows in zip("abc", (13, 13, 9), strict=True)
    ]
    assert [s.shape[:-2] for s in opened_by_the_command(paths[:2])] == [(2, 13, 11)]
    coarse = opened_by_the_command(paths, multilook="2")
    assert [s.shape[:-2] for s in coarse] == [(6, 5), (6, 5), (4, 5)]
    assert [s.attrs["source"] for s in coarse] == paths


def test_the_limit_on_dates():
    days = np.datetime64("2020-01-01") + np.arange(MAX_DATES + 1)
    long = dataset().isel(time=0).expand_dims(time=days.astype("M8[ns]"))
    refused(long, "257 dates, and the limit is 256.*time option")
    assert open_scene(long, time="2020-02").sizes["time"] == 29


@pytest.mark.parametrize("make", [dated_files, HELD[0]])
def test_subsets_multilooking_and_info(tmp_path, make):
    cube = open_scene(make(tmp_path), subset="1:13,2:10", chunks=5)
    coarse = multilook(multilook(cube, 2, 1), 3, 2)
    cells = np.array(POWERS)[..., 1:, 2:10].reshape(3, 2, 2, 6, 4, 2).mean(axis=(3, 5))
    np.testing.assert_allclose(coarse.values, [diagonal(date) for date in cells], 1e-5)
    np.testing.assert_array_equal(coarse.time, DATES)
    assert coarse.attrs["multilook"] == [6, 2]
    assert (source_of(coarse.data) is not None) == (make is dated_files)
    facts = scene_info(cube)
    assert (facts["shape"], facts["n_examined"], facts["dates"][1]) == ((12, 8), 288, "2020-05-13")


def test_the_real_series(data):
    crops, series = open_scene(data / "radarsat-crops"), open_scene(data / "sentinel1-series")
    assert (crops.shape, series.shape) == ((3, 615, 445, 3, 3), (40, 32, 32, 2, 2))
    with rasterio.open(data / "sentinel1-series/20190604.tif") as raster:
        np.testing.assert_array_equal(series.sel(time="2019-06-04")[..., 1, 1], raster.read(2))
