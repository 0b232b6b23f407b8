"""Slices, tiles, orbits and channels as they are delivered."""

import json
import pickle
from itertools import permutations

import numpy as np
import pytest
import xarray as xr

import vbwmm_dask as vb
from tests.classifiers.cubes import share_right
from tests.io import deliveries
from tests.io.deliveries import DELIVERIES, POLS, SERIES, SLICE, TIMES, TRUTH, dataset, stamp, tiff
from tests.io.readers.scenes import refused
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.metadata import Metadata
from vbwmm_dask.engine import plan
from vbwmm_dask.engine.boxes import Box
from vbwmm_dask.io.attributes import as_scene
from vbwmm_dask.io.readers import gdal
from vbwmm_dask.io.readers.bands.orbits import Orbit
from vbwmm_dask.io.scene import open_scenes
from vbwmm_dask.validation.channels import empty_channels
from vbwmm_dask.validation.dates import positions_among

DAYS = TIMES.astype("M8[D]")


def powers_of(scene):
    """([date], channel, y, x)."""
    return np.moveaxis(np.diagonal(scene.values.real, 0, -2, -1), -1, -3)


@pytest.fixture(scope="module")
def model():
    return vb.VBWMM(n_classes=3).fit(dataset())


@pytest.mark.parametrize("deliver", DELIVERIES)
def test_a_series_gives_one_map_however_it_is_delivered(deliver, model, tmp_path):
    for seed in range(3):
        (folder := tmp_path / str(seed)).mkdir()
        source, options = deliver(folder, np.random.default_rng(seed))
        scene = vb.open_scene(source, **options)
        np.testing.assert_allclose(powers_of(scene), SERIES, rtol=1e-5)
        assert scene.rio.transform() == dataset().rio.transform()
        is_dated = deliver is not deliveries.tiles_of_numbered_bands
        np.testing.assert_array_equal(scene.time, TIMES if is_dated else range(3))
    np.testing.assert_array_equal(model.predict(scene), model.predict(dataset()))


def test_a_fit_of_overlapping_pieces_or_reversed_dates_is_that_of_the_whole(model, tmp_path):
    expected = model.predict(dataset())
    assert share_right(expected, TRUTH) > 0.97
    pieces = deliveries.bursts(tmp_path, np.random.default_rng(0))[0]
    for source in (pieces, [dataset(), dataset().isel(time=[2, 1, 0])]):
        other = vb.VBWMM(n_classes=3).fit(source)
        assert other.dates_ == model.dates_
        np.testing.assert_array_equal(other.predict(source), expected)


def test_unplaced_cubes_of_the_same_dates_are_two_places():
    cube = dataset().drop_vars(["x", "y", "spatial_ref"])
    found = open_scenes([cube, cube.isel(time=[2, 1, 0])])
    np.testing.assert_array_equal([scene.time for scene in found], [TIMES] * 2)
    np.testing.assert_array_equal([powers_of(scene) for scene in found], [SERIES] * 2)
    refused([cube, cube], "one pass, but have no map position")


def test_the_most_complete_pixel_wins_and_then_the_earliest():
    early, late = (
        [[1, np.nan, 0, -9999, 1, 0], [1, np.nan, 0, -9999, 0, 0]],
        [[2] * 5 + [np.nan]] * 2,
    )
    values, times = np.array([early, late], "f4")[:, :, None].repeat(2, 2), TIMES[0] + [0, SLICE]
    for order in ([0, 1], [1, 0]):
        scene = vb.open_scene(dataset(values[order], times[order]))
        np.testing.assert_array_equal(powers_of(scene)[:, 0], [[1, 2, 2, 2, 2, 0]] * 2)


def test_images_that_only_seem_one_date_are_reported_and_their_order_has_no_say(tmp_path):
    paths = [tiff(tmp_path / f"{n}.tif", SERIES[n], left=n) for n in range(3)]
    with pytest.warns(vb.InputWarning, match="differ where they overlap.*--no-mosaic") as said:
        found = [powers_of(vb.open_scene(list(own))) for own in permutations(paths)]
    assert len(said) == 6
    np.testing.assert_array_equal(found, [found[0]] * 6)
    np.testing.assert_array_equal(found[0][..., :90], SERIES[0])
    with pytest.warns(vb.InputWarning, match="differ where they overlap"):
        found = [
            vb.open_scene(dataset(own, DAYS[[0] * 3])).values for own in (SERIES, SERIES[::-1])
        ]
    np.testing.assert_array_equal(*found)


def test_dates_are_padded_and_cut_as_one_scene(tmp_path):
    tiff(tmp_path / f"{DAYS[0]}.tif", SERIES[0, :, 10:], top=10)
    tiff(tmp_path / f"{DAYS[1]}.tif", SERIES[1, :, :, :70])
    expected = SERIES[:2].copy()
    expected[0, :, :10] = expected[1, :, :, 70:] = np.nan
    scene = vb.open_scene(tmp_path, subset="5:50,60:90")
    np.testing.assert_array_equal(powers_of(scene), expected[..., 5:50, 60:])
    assert scene.attrs["mosaic"] == "Padded 2 dates of 60 by 90 pixels."
    assert (scene.x[0], scene.y[0]) == (500_605, 5_799_945)
    refused(tmp_path, "not on the grid", mosaic=False)


@pytest.mark.parametrize("other", [{"left": 90.5}, {"left": 90, "crs": 32632}])
def test_nothing_is_resampled(tmp_path, other):
    paths = [tiff(tmp_path / "a.tif", SERIES[0]), tiff(tmp_path / "b.tif", SERIES[1], **other)]
    for source in (paths, tmp_path):
        refused(source, "gdalwarp -t_srs -tr -tap")


def test_a_fit_keeps_other_places_apart(tmp_path):
    far = [tiff(tmp_path / f"{n}.tif", SERIES[0], left=9000 * n) for n in range(2)]
    beside = [tiff(tmp_path / f"{DAYS[n]}.tif", SERIES[n], left=90 * n) for n in range(2)]
    for paths in (far, beside):
        assert [scene.shape for scene in open_scenes(paths)] == [(60, 90, 2, 2)] * 2
    with pytest.warns(vb.InputWarning, match="share no pixel.*--dates apart"):
        vb.VBWMM(n_classes=2, max_iter=50).fit(vb.open_scene(beside))


def test_a_window_opens_only_its_tiles_and_a_task_carries_no_others(tmp_path, monkeypatch):
    for n in range(12):
        tiff(tmp_path / f"tile{n}.tif", SERIES[0, :, :16, :16], left=100 * n, compress="deflate")
    scene, opened = as_scene(vb.open_scene(tmp_path, subset=":,100:")), []
    read = gdal.GdalRaster.read
    monkeypatch.setattr(
        gdal.GdalRaster, "read", lambda own, *args: opened.append(own.file.name) or read(own, *args)
    )
    task = pickle.dumps(scene.reader.for_boxes([box := Box(0, 190, 16, 310)]))
    planes = pickle.loads(task)([box])[0].planes
    assert np.isnan(scene.sources[0].read(slice(0, 16), slice(20, 90))).all()
    assert opened == ["tile3.tif", "tile4.tif"]
    assert task.count(b"/tile") == 2
    np.testing.assert_array_equal(planes[0, ..., 10:26], SERIES[0, :, :16, :16])


@pytest.mark.filterwarnings("ignore:.*are masked as no data")
def test_empty_blocks_are_not_computed_and_change_nothing(tmp_path, monkeypatch):
    for left in (0, 640):
        tiff(tmp_path / f"{left}.tif", SERIES[0], left=left)
    scene, lefts, make = vb.open_scene(tmp_path, chunks=128), [], plan.compute_features
    monkeypatch.setattr(plan, "compute_features", lambda *a: lefts.append(a[3][1]) or make(*a))
    model = vb.VBWMM(n_classes=2).fit(scene)
    found = model.predict_dataset(scene, probability=True).compute()
    assert not {256, 384} & {*lefts}
    expected = model.predict_dataset(scene.compute(), probability=True).compute()
    xr.testing.assert_allclose(found, expected)
    assert model.pixel_counts_["valid"] == 2 * TRUTH.size


def test_a_model_of_slices_still_gets_them(tmp_path):
    cube = deliveries.sliced(np.random.default_rng(0))
    kept = vb.open_scene(cube, mosaic=False)
    vb.VBWMM(n_classes=3).fit(kept).save(tmp_path / "model.json")
    old, joined = vb.load(tmp_path / "model.json"), vb.open_scene(cube)
    assert len(old.dates_) == 12
    expected = old.predict_proba(kept).values
    for scene in (cube, joined, vb.open_scene(joined, chunks=64)):
        np.testing.assert_allclose(old.predict_proba(scene), expected, atol=1e-4)
    with pytest.raises(vb.InputError, match=r"dates are slices.*--no-mosaic"):
        old.predict(joined.copy(data=joined.data * 1))


@pytest.mark.parametrize(
    "time", ["2021-04-13", "13/04/2021", "2021-04-14T00:00:15", "13.4.21 23:00"]
)
def test_a_time_keeps_the_whole_pass_even_across_midnight(tmp_path, time):
    deliveries.bursts(tmp_path, np.random.default_rng(0))
    np.testing.assert_array_equal(powers_of(vb.open_scene(tmp_path, time=time)), SERIES[1])


@pytest.mark.parametrize(
    ("name", "orbit"),
    [
        # ESA's manifest of this product states the relative orbit 168.
        ("S1B_IW_GRDH_1SDV_20210401T052623_20210401T052648_026269_032297_ECC8", ("", 168)),
        ("OPERA_L2_RTC-S1_T069-147170-IW3_20240101T000000Z_S1A_30_v1.0_VV", ("", 69)),
        ("s1a_31TCJ_vv_DES_110_20200101t060000", ("descending", 110)),
        ("flood_Ascending_orbit37", ("ascending", 37)),
        ("cascade_baie_des_anges_asc_desc", ("", 0)),
    ],
)
def test_orbits_in_names(name, orbit):
    assert Orbit().completed([name]) == orbit


def test_orbits_in_metadata(tmp_path):
    states = ["descending", "ascending", "descending"]
    cube = dataset().assign_coords({"sat:orbit_state": ("time", states)})
    cube["sat_relative_orbit"] = "time", np.array([110, 8, 37], "f4")
    for time, image, state, track in zip(TIMES, SERIES, states, (110, 8, 37), strict=True):
        tags = {"ORBIT_PASS_DIRECTION": state, "TRACK_NUMBER": track}
        tiff(tmp_path / f"{stamp(time)}.tif", image, tags=tags)
    for source in (cube, tmp_path, vb.open_scene(tmp_path)):
        descending = vb.open_scene(source, orbit="DESCENDING")
        np.testing.assert_array_equal(powers_of(descending), SERIES[::2])
        np.testing.assert_array_equal(powers_of(vb.open_scene(source, orbit=8)), SERIES[1])
        refused(source, "ascending 8, descending 37, descending 110", orbit=9)
    refused(dataset(), "does not state its direction", orbit="ascending")
    refused(dataset(), "not understood", orbit="north")


def test_a_stack_of_both_directions_uses_both(tmp_path):
    names = [f"{pol}_{state}" for state in ("descending", "ascending") for pol in POLS]
    path = tiff(tmp_path / "20210401.tif", np.concatenate(SERIES[:2]), names)
    scene = vb.open_scene(path)
    np.testing.assert_array_equal(powers_of(scene), SERIES[[1, 0]])
    assert scene.orbit_state.values.tolist() == ["ascending", "descending"]
    np.testing.assert_array_equal(powers_of(vb.open_scene(path, orbit="descending")), SERIES[0])
    assert vb.open_scene(scene).data.name == scene.data.name


def test_dated_files_that_lack_a_channel_are_named(tmp_path):
    for day, image in zip(DAYS, SERIES, strict=True):
        tiff(tmp_path / f"{day}.tif", image)
    tiff(tmp_path / "2021-05-07.tif", SERIES[0, :1], ["VV"])
    tiff(tmp_path / "2021-05-19.tif", SERIES[0], ["HH", "HV"])
    for bands in (None, "VV,VH"):
        with pytest.warns(vb.InputWarning, match=r"2021-05-07 \(VV in .*2021-05-19 \(HH,HV in"):
            np.testing.assert_array_equal(powers_of(vb.open_scene(tmp_path, bands=bands)), SERIES)
    with pytest.warns(vb.InputWarning, match="Left out 2021-05-19"):
        assert vb.open_scene(tmp_path, bands="VV").shape == (4, 60, 90, 1, 1)


def test_a_cube_of_both_modes_keeps_the_commoner():
    values = np.full((3, 4, 60, 90), np.nan, "f4")
    values[::2, :2], values[1, 2:] = SERIES[::2], SERIES[1]
    cube = dataset(values, names=("vv", "vh", "hh", "hv"))
    with pytest.warns(vb.InputWarning, match=r"Left out 2021-04-13\S+ \(HH\)"):
        np.testing.assert_array_equal(powers_of(vb.open_scene(cube)), SERIES[::2])
    with pytest.raises(vb.InputError, match="--bands VV,VH"):
        vb.VBWMM().fit(cube.chunk())
    assert vb.open_scene(cube.fillna(xr.DataArray(SERIES[0, 0], dims=("y", "x")))).sizes["i"] == 4


def test_a_date_folder_without_its_data_is_named(tmp_path):
    for day, image in zip(DAYS, SERIES, strict=True):
        tiff(tmp_path / "2021" / str(day) / "image.tif", image)
    (tmp_path / "2021" / str(DAYS[1]) / "image.tif").rename(tmp_path / "image.part")
    for folder in (tmp_path, tmp_path / "2021"):
        with pytest.warns(vb.InputWarning, match=f"Left out {DAYS[1]}"):
            np.testing.assert_array_equal(powers_of(vb.open_scene(folder)), SERIES[::2])


@pytest.mark.parametrize("factor", [10, 100])
def test_the_advice_on_scaled_decibels_gives_the_right_values(tmp_path, factor):
    path = tiff(tmp_path / "a.tif", (deliveries.STORED[0] * factor / 100).round().astype("i2"))
    for scale in (None, "db"):
        with pytest.raises(vb.InputError, match=rf"--scale db --scale-factor {1 / factor}\.$"):
            vb.VBWMM().fit(path, scale=scale)
    scene = vb.open_scene(path, scale="db", scale_factor=1 / factor)
    np.testing.assert_allclose(powers_of(scene), SERIES[0], rtol=0.012)
    refused(path, "scale_factor option is 0", scale_factor=0)


def test_whole_decibels_of_a_single_look_are_not_taken_for_scaled(tmp_path):
    stored = (10 * np.log10(np.random.default_rng(0).exponential(0.002, (1, 60, 90)))).round()
    stored[:, :, :50] = -9999
    scene = vb.open_scene(tiff(tmp_path / "a.tif", stored.astype("i2"), ["VH"]), scale="db")
    np.testing.assert_allclose(powers_of(scene), 10 ** (stored / 10), 1e-5, 1e-30)


@pytest.mark.parametrize("day", ["x", "20210401"])
def test_a_model_matches_passes_by_their_direction(tmp_path, day):
    down = tiff(tmp_path / f"{day}_descending.tif", SERIES[0])
    up = tiff(tmp_path / f"{day}_ascending.tif", SERIES[1])
    vb.VBWMM(n_classes=3).fit([down, up]).save(path := tmp_path / "model.json")
    model = vb.load(path)
    np.testing.assert_array_equal(model.predict([up, down]), model.predict([down, up]))
    with pytest.raises(vb.InputError, match=r"\(ascending and descending\), but"):
        model.predict(dataset(SERIES[:2], DAYS[:2]).assign_coords(orbit_state="ascending"))


def test_a_model_of_numbered_dates_gets_both_directions_in_the_order_given(tmp_path):
    cube = dataset(SERIES[:2], TIMES[:2]).drop_vars("time")
    model = vb.VBWMM(n_classes=3).fit(cube)
    model.save(tmp_path / "model.json")
    assert "directions" not in json.loads((tmp_path / "model.json").read_text())["scene"]
    paths = [tiff(tmp_path / f"20210401_{d}.tif", SERIES[n]) for n, d in enumerate(("DESC", "ASC"))]
    for source in (paths, vb.open_scene(paths)):
        np.testing.assert_array_equal(model.predict(source), model.predict(cube))


def test_passes_known_only_by_hour_are_not_matched_to_those_known_only_by_direction():
    known, layout = ("2021-04-01T05:42:00", "2021-04-01T17:10:00"), Layout("intensity", 2)
    scene = Metadata(layout, dates=("2021-04-01",) * 2, directions=("ascending", "descending"))
    assert positions_among(known, scene, ("descending", "ascending")) == [1, 0]
    with pytest.raises(vb.InputError, match="only their hours"):
        positions_among(known, scene)


def test_images_of_one_extent_in_a_dated_folder_stay_dates(tmp_path):
    paths = [tiff(tmp_path / "flood_2021-04-13" / f"{n}.tif", SERIES[n]) for n in (2, 0, 1)]
    with pytest.warns(vb.InputWarning, match="read as separate dates"):
        np.testing.assert_array_equal(powers_of(vb.open_scene(paths)), SERIES[[2, 0, 1]])


def test_a_border_of_fill_does_not_hide_an_empty_channel():
    planes = SERIES[:1].copy()
    planes[:, 1] = 0
    planes[..., np.tri(60, 90, -20, bool)] = -9999
    assert empty_channels(planes, Layout("intensity", 2)) == [1]


@pytest.mark.parametrize("fill", [0, np.nan, -32768])
def test_a_slice_that_lacks_a_channel_is_left_out_and_reported(tmp_path, fill):
    slices, expected = np.full((2, *SERIES[0].shape), np.nan, "f4"), SERIES[0].copy()
    slices[0, 0, :35], slices[0, 1], slices[1, :, 25:] = expected[0, :35], fill, expected[:, 25:]
    expected[:, :25], times = np.nan, TIMES[0] + [0, SLICE]
    for time, image in zip(times, slices, strict=True):
        tiff(tmp_path / f"{stamp(time)}.tif", image, nodata=-32768)
    for source in (tmp_path, dataset(slices, times).chunk()):
        with pytest.warns(vb.InputWarning, match="slice.* is left out where.*--bands"):
            found = powers_of(vb.open_scene(source, nodata=-32768))
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("fill", [-32768, -9999, 32767])
def test_undeclared_fill_in_scaled_decibels_loses_to_the_next_slice(fill):
    slices = deliveries.STORED[[0, 0]].astype("i2")
    slices[0, :, 40:] = slices[1, :, :30] = fill
    scene = vb.open_scene(dataset(slices, TIMES[0] + [0, SLICE]), scale="db", scale_factor=0.01)
    np.testing.assert_allclose(powers_of(scene), SERIES[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "bands"), [("{}.tif", ["b1", "b2", "b3"]), ("S1_{}_20210401_20210425.tif", None)]
)
def test_unnamed_bands_of_one_polarisation_are_dates(tmp_path, name, bands):
    paths = [tiff(tmp_path / name.format(p), SERIES[:, n], bands) for n, p in enumerate(POLS)]
    with pytest.warns(vb.InputWarning, match="read as dates of V"):
        np.testing.assert_array_equal(powers_of(vb.open_scene(paths)), SERIES)
    with pytest.warns(vb.InputWarning, match="named after VV, but"):
        vb.open_scene(paths[0], bands="VV,VH,-")
    refused(tiff(tmp_path / "x/VV.tif", SERIES[:, 0], ["a", "b", "c"]), "dates of VV.*'VV,-,-'")


def test_decibels_times_ten_need_not_be_whole(tmp_path):
    path = tiff(tmp_path / "a.tif", 100 * np.log10(SERIES[0]) + 0.05)
    for scale in (None, "db"):
        with pytest.raises(vb.InputError, match=r"--scale db --scale-factor 0.1\.$"):
            vb.VBWMM().fit(path, scale=scale)


def test_a_scale_factor_that_xarray_has_applied_is_not_applied_again():
    stored = dataset(deliveries.STORED.astype("i2") + 5000)
    for band in stored.values():
        band.attrs |= {"scale_factor": 0.01, "add_offset": -50.0}
    for options in ({}, {"scale_factor": 0.01}, {"scale_factor": 0.01, "add_offset": -50}):
        scene = vb.open_scene(xr.decode_cf(stored), scale="db", **options)
        np.testing.assert_allclose(powers_of(scene), SERIES, rtol=1e-5)


def test_places_too_far_apart_for_a_mosaic_are_fitted_as_two(tmp_path):
    paths = [tiff(tmp_path / f"{n}.tif", SERIES[0], top=n, left=n) for n in (0, 400_000)]
    assert [scene.shape for scene in open_scenes(paths)] == [(60, 90, 2, 2)] * 2
    refused(paths, "too far apart")


@pytest.mark.parametrize("size", [0, 100])
def test_a_damaged_tile_is_refused(tmp_path, size):
    paths = [tiff(tmp_path / f"x-{left}.tif", SERIES[0], left=left) for left in (0, 90)]
    paths[1].write_bytes(paths[1].read_bytes()[:size])
    refused(tmp_path, "x-90.tif")


def test_a_slice_that_is_zipped_or_empty_is_named(tmp_path):
    first, second, third = (f"S1_{stamp(TIMES[0] + n * SLICE)}" for n in range(3))
    for pol, image in zip(POLS, SERIES[0], strict=True):
        tiff(tmp_path / first / f"{first}_{pol}.tif", image[None], None)
    (tmp_path / f"{first}.zip").touch()
    (tmp_path / f"{second}.zip").touch()
    (tmp_path / third).mkdir()
    with pytest.warns(vb.InputWarning) as said:
        vb.open_scene(tmp_path)
    names = [str(own.message).partition(",")[0] for own in said]
    assert names == [f"Left out {second}.zip", f"Left out {third}"]


def test_a_period_reaches_into_files_and_folders_named_by_their_first_day(tmp_path):
    for name, steps in (("2021-04-01", [0, 1]), ("2021-04-20", [2])):
        for n in steps:
            tiff(tmp_path / "folders" / name / f"{stamp(TIMES[n])}.tif", SERIES[n])
        (tmp_path / "cubes").mkdir(exist_ok=True)
        dataset(SERIES[steps], TIMES[steps]).to_netcdf(tmp_path / "cubes" / f"{name}.nc")
    for folder in tmp_path.iterdir():
        scene = vb.open_scene(folder, time="2021-04-10/")
        np.testing.assert_array_equal(powers_of(scene), SERIES[1:])


def test_the_tile_in_another_zone_is_the_one_named(tmp_path):
    places = {"a": {}, "b": {"left": 90}, "c": {"crs": 32632}}
    paths = [tiff(tmp_path / f"{name}.tif", SERIES[0], **own) for name, own in places.items()]
    refused(paths, r"c\.tif\) is not on the grid")


def test_a_numbered_date_that_lacks_a_channel_is_left_out(tmp_path):
    bands = np.delete(np.concatenate(SERIES), 3, axis=0)
    path = tiff(tmp_path / "a.tif", bands, ["0_VV", "0_VH", "1_VV", "2_VV", "2_VH"])
    with pytest.warns(vb.InputWarning, match="Left out 1_VV"):
        np.testing.assert_array_equal(powers_of(vb.open_scene(path)), SERIES[::2])
