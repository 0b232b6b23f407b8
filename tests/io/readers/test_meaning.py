"""Scales, channels, masks and positions as products state them; and advice that works."""

import re

import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr

from tests.io.readers import scenes
from tests.io.readers.scenes import (
    SHAPE,
    UTM,
    assert_holds,
    diagonal,
    elements,
    matrices,
    powers,
    refused,
    write_raster,
)
from tests.io.readers.test_missions import write_nisar
from tests.io.readers.test_snap import write_dimap
from vbwmm_dask.core.errors import InputError, InputWarning
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.scene import open_scene

VV, VH = powers()
PAIR = diagonal(powers())
STORED = {"power": powers(), "amplitude": np.sqrt(powers()), "db": 10 * np.log10(powers())}
HYP3 = "S1A_IW_20240128T161201_DVP_RTC30_G_g{}uned_FD6A_{}.tif"


def write_pair(folder, pattern, bands=(VV, VH)):
    pairs = zip(("VV", "VH"), bands, strict=True)
    return [write_raster(folder / pattern.format(pol), [band], **UTM) for pol, band in pairs]


@pytest.mark.parametrize("scale", STORED)
def test_hyp3_names_its_scale_and_has_a_mask(tmp_path, scale):
    write_pair(tmp_path, HYP3.format(scale[0], "{}"), STORED[scale])
    mask, truth = np.ones(SHAPE, "u1"), PAIR.copy()
    mask[0, :3], truth[0, :3] = (5, 17, 21), np.nan
    write_raster(tmp_path / HYP3.format(scale[0], "ls_map"), [mask], **UTM)
    write_raster(tmp_path / HYP3.format(scale[0], "inc_map"), [VV], **UTM)
    assert_holds(open_scene(tmp_path), truth)
    assert open_scene(tmp_path).attrs["scale_stated"] == 1


def test_the_user_overrules_the_product_and_is_told(tmp_path):
    write_pair(tmp_path, HYP3.format("a", "{}"))
    with pytest.warns(InputWarning, match="holds amplitude, but it is read as power"):
        assert_holds(open_scene(tmp_path, scale="power"), PAIR)


def test_a_scale_counts_as_stated_only_if_someone_stated_it():
    bands = {"VV": VV, "VH": VH}
    assert "scale_stated" not in open_scene(bands).attrs
    assert open_scene(open_scene(bands, scale="power")).attrs["scale_stated"] == 1
    np.testing.assert_array_equal(open_scene({"VV": -VV})[..., 0, 0].compute(scheduler="sync"), -VV)


def test_the_scale_option_picks_among_twins():
    bands = {"Sigma0_VV": VV, "Sigma0_VH": VH, "Sigma0_VV_db": -VV, "Sigma0_VH_db": -VH}
    assert_holds(open_scene(bands, bands="VV,VH"), PAIR)
    assert_holds(open_scene(bands, scale="db"), diagonal(10 ** (-powers() / 10)))
    twins = {"VV_db": STORED["db"][0], "VH_db": STORED["db"][1]}
    assert_holds(open_scene(twins, scale="power"), PAIR)


@pytest.mark.parametrize(
    "pattern",
    [
        "2024-01-01-00_00_2024-01-01-23_59_Sentinel-1_IW_VV+VH_{}_(Raw).tiff",
        "Sigma0{}.tif",
        "{}.tif",
        "site.{}.gamma0.tif",
    ],
)
def test_channel_files_are_paired(tmp_path, pattern):
    files = write_pair(tmp_path, pattern)
    for source in (tmp_path, files[1], files):
        assert_holds(open_scene(source), PAIR)


def test_numbered_files_of_integer_amplitudes_are_paired(tmp_path):
    numbers = (100 * STORED["amplitude"] + 1).astype("u2")
    for number, pol in enumerate(("vv", "vh")):
        write_raster(
            tmp_path / f"s1a-iw-grd-{pol}-20200101t000000-00{number + 1}.tiff", [numbers[number]]
        )
    assert_holds(open_scene(tmp_path), diagonal(numbers.astype(float) ** 2))


@pytest.mark.parametrize(
    "other", ["VV/VH", "VH_VV_ratio", "angle", "coh_VV_01May2020", "Phase_VV", "VV_Contrast"]
)
def test_derived_bands_are_never_channels(other):
    assert_holds(open_scene({other: VV + 1, "s0_VV": VV, "s0_VH": VH}), PAIR)
    refused({other: VV}, "do not say what they hold")


def test_compact_pol_and_amplitude_with_phase(tmp_path):
    h, v = scenes.amplitudes(2)
    scene = open_scene({"i_RCH": h.real, "q_RCH": h.imag, "i_RCV": v.real, "q_RCV": v.imag})
    assert_holds(scene, scenes.outer([h, v]))
    assert scene.attrs["channels"] == "RH RV"
    polar = {
        "Phase_HH": np.angle(h),
        "Amplitude_HH": abs(h),
        "Amplitude_HV": abs(v),
        "Phase_HV": np.angle(v),
    }
    assert_holds(open_scene(write_dimap(tmp_path, polar)), scenes.outer([h, v]), "covariance")


def test_files_of_i_and_q(tmp_path):
    channels = np.round(100 * scenes.amplitudes(4))
    for pol, z in zip(("HH", "HV", "VH", "VV"), channels, strict=True):
        write_raster(tmp_path / f"GF3_L1A_{pol}_L1.tiff", np.array([z.real, z.imag], "i2"))
    with pytest.warns(InputWarning, match="read as I and Q"):
        assert_holds(open_scene(tmp_path), scenes.reciprocal_c3(*channels))


def test_one_channel_on_two_dates_can_be_two_intensities():
    stack = {
        "s0_VV_mst_01May2020": VV,
        "s0_VH_mst_01May2020": VV,
        "s0_VV_slv1_13May2020": VH,
        "s0_VH_slv2_13May2020": VH,
    }
    assert_holds(open_scene(stack, bands=list(stack)[::2]), PAIR)
    assert_holds(open_scene(stack, bands=list(stack)[2:]), diagonal([VH, VH]))
    assert open_scene(stack, bands="VH").shape == (2, *SHAPE, 1, 1)


def test_a_weak_channel_of_zero_is_data_though_zero_is_the_fill(tmp_path):
    stored = powers()
    stored[1, 3], stored[:, 0] = 0, 0
    truth = diagonal(stored)
    truth[0] = np.nan
    assert_holds(
        open_scene(write_raster(tmp_path / "a.tif", stored, ["VV", "VH"], nodata=0)), truth
    )


def test_masks_apply_or_are_reported():
    flagged, truth = np.eye(*SHAPE), PAIR.copy()
    truth[flagged > 0] = np.nan
    assert_holds(open_scene({"VV": VV, "VH": VH, "layover_shadow_mask": 2 * flagged}), truth)
    assert_holds(open_scene({"VV": VV, "VH": VH, "dataMask": 1 - flagged}), truth)
    with pytest.warns(InputWarning, match="mask, which was not applied"):
        assert_holds(open_scene({"VV": VV, "VH": VH, "mask": flagged}), PAIR)


def test_nisar_flags_and_valid_samples(tmp_path):
    channels, flags = scenes.amplitudes(2), np.full(SHAPE, 256 | 512, "u2")
    flags[1], flags[2], flags[3] = 256 | 512 | 2, 256, 256 | 512 | 64
    spans = {
        f"validSamplesSubSwath{n}": np.tile(span, (13, 1))
        for n, span in [(1, (1, 4)), (2, (6, 11))]
    }
    bands = dict(zip(("HH", "HV"), channels, strict=True))
    path = write_nisar(tmp_path / "a.h5", "RSLC", bands, inputDataExceptionMask=flags, **spans)
    truth = scenes.outer(channels)
    truth[1] = truth[:, [0, 4, 5]] = np.nan
    assert_holds(open_scene(path, bands="HH"), truth[..., :1, :1])
    truth[2] = np.nan
    assert_holds(open_scene(path), truth)


def test_images_in_a_group(tmp_path):
    with h5py.File(tmp_path / "cslc.h5", "w") as file:
        file["data/VV"] = scenes.amplitudes(1)[0]
        file["data/x_coordinates"] = 500_015 + 30.0 * np.arange(11)
        file["data/y_coordinates"] = 3_999_990 - 20.0 * np.arange(13)
        file["data/projection"] = 32633
    scenes.assert_on_utm(open_scene(tmp_path / "cslc.h5"))
    xr.Dataset({"VV": (("y", "x"), VV)}).to_netcdf(
        tmp_path / "a.nc", group="sar/a", engine="h5netcdf"
    )
    assert_holds(open_scene(tmp_path / "a.nc"), diagonal([VV]))


def test_very_many_tie_points_are_thinned(tmp_path):
    rows, cols = np.indices((192, 192)) + 0.5
    ties = np.stack([cols, rows, 0 * cols, 10 + cols / 64, 50 - rows / 64, 0 * cols], -1).ravel()
    keys = (1, 1, 0, 3, 1024, 0, 1, 2, 1025, 0, 1, 1, 2048, 0, 1, 4326)
    tags = [(33922, "d", ties.size, ties.tolist()), (34735, "H", 16, keys)]
    tifffile.imwrite(tmp_path / "VV.tif", rows.astype("f4"), extratags=tags)
    points = np.array(Georef.of(open_scene(tmp_path)).gcps)
    assert len(points) == 21 * 21
    np.testing.assert_array_equal(points[:, 2:4], [10, 50] + points[:, [1, 0]] * [1, -1] / 64)


def test_grids_of_latitude_and_longitude_become_control_points():
    rows, cols = np.indices(SHAPE)
    grids = {"VV": VV, "latitude": 50.0 - rows, "longitude": cols + 0.1 * rows}
    dataset = xr.Dataset({name: (("line", "sample"), values) for name, values in grids.items()})
    assert Georef.of(open_scene(dataset)).gcps[-1][:4] == (12.5, 10.5, 11.2, 38)
    with pytest.warns(InputWarning, match="no position"):
        open_scene(dataset.chunk())


@pytest.mark.parametrize(("old", "new"), [("order = 0", "order = 1"), ("type = 4", "type = 3")])
def test_a_header_that_disagrees_with_its_siblings(t3, old, new):
    header = t3 / "T22.bin.hdr"
    header.write_text(header.read_text().replace(old, new))
    refused(t3, r"T22\.bin\.hdr gives another byte order or data type")


def test_limits_and_damage(tmp_path):
    extra = "map info = {Geographic Lat/Lon, 1, 1, -98, 49, nan, nan, WGS-84}"
    refused(scenes.write_folder(tmp_path, elements(matrices()), extra=extra), "hdr gives.*map info")
    refused({"VV": np.ones((201, 101))}, "20,301 blocks.*larger chunks", chunks=1)
    path = write_raster(tmp_path / "a.tif", powers(), ["VV", "VH"])
    refused(path.rename(tmp_path / "sc\udce8ne.tif"), "not UTF-8")


def advised(source, **options):
    """The first value for the bands option that the refusal or warning offers."""
    with pytest.raises((InputError, InputWarning)) as caught:
        open_scene(source, **options)
    return re.search(r"(?:bands|such as|as in) '([^']+)'", str(caught.value))[1]


@pytest.mark.parametrize(
    ("source", "truth"),
    [
        (powers(), PAIR),
        (powers(1), diagonal(powers(1))),
        (powers(3), diagonal(powers(3)[:2])),
        (np.array([*elements(matrices()).values()]), matrices()),
        (scenes.amplitudes(4), scenes.reciprocal_c3(*scenes.amplitudes(4))),
        ({"C11_db": STORED["db"][0], "C22_db": STORED["db"][1]}, PAIR),
        ({"Sigma0_VV": VH, "Sigma0_VH": VV, "Gamma0_VV": VV, "Gamma0_VH": VH}, PAIR),
        (
            xr.Dataset({n: (tuple("yxij"), matrices(seed=s)) for s, n in enumerate("ab")}),
            matrices(),
        ),
    ],
)
def test_following_the_advice_on_bands_gives_the_scene(source, truth):
    assert_holds(open_scene(source, bands=advised(source)), truth)


def test_following_the_advice_on_unnamed_files_and_dimensions(tmp_path):
    files = [write_raster(tmp_path / f"band{n}.tif", [band]) for n, band in enumerate(powers())]
    refused(tmp_path, "band0.tif, band1.tif.*list the files")
    assert_holds(open_scene(files, bands="VV,VH"), PAIR)
    stack = xr.DataArray([matrices(), matrices(seed=1)], dims=("pass", *"yxij"))
    refused(stack, r"isel\(pass=0\).*rename\(pass='time'\)")
    assert_holds(open_scene(stack.rename({"pass": "time"}))[1], matrices(seed=1))


def test_following_the_advice_on_several_scenes(tmp_path):
    for name in ("north", "south"):
        scenes.write_folder(tmp_path / name / "T3", elements(matrices()))
    refused(tmp_path, r"several scenes \(north/T3, south/T3\)")
    assert_holds(open_scene(tmp_path / "south/T3"), matrices())
    assert open_scene([tmp_path / "north/T3", tmp_path / "south/T3"]).time.values.tolist() == [0, 1]


def test_biomass_stack_of_three_channels_through_its_vrt(tmp_path):
    hh, hv, vv = channels = scenes.amplitudes(3)
    for part, values in {"abs": np.abs(channels), "phase": np.angle(channels)}.items():
        write_raster(tmp_path / f"bio_s1_sta__1s_i_{part}.tiff", values)
    (tmp_path / "bio_s1_sta__1s_i.vrt").write_text("<VRTDataset/>")
    assert_holds(
        open_scene(tmp_path / "bio_s1_sta__1s_i.vrt"), scenes.reciprocal_c3(hh, hv, hv, vv)
    )


def test_a_unit_that_arithmetic_has_outdated_is_not_applied_twice():
    dims, weak = ("y", "x"), powers() / 50
    decibels = xr.Dataset({"VV": (dims, 10 * np.log10(weak[0]), {"units": "dB"})})
    linear = decibels.copy(data={"VV": weak[0]})
    for dataset in (decibels, linear):
        assert_holds(open_scene(dataset), diagonal(weak[:1]))
    with pytest.warns(InputWarning, match="read as db.*scale='power'"):
        open_scene(linear.chunk())
    assert_holds(open_scene(linear.chunk(), scale="power"), diagonal(weak[:1]))


@pytest.mark.parametrize("raw", ["Amplitude", "Intensity"])
def test_calibrated_bands_are_preferred_to_raw_ones(raw):
    bands = {f"{raw}_VV": VH, f"{raw}_VH": VV, "Sigma0_VV": VV, "Sigma0_VH": VH}
    assert_holds(open_scene(bands), PAIR)


def test_names_that_only_resemble_a_mask_or_a_part():
    assert_holds(open_scene({"ASA_IM_VV_a": VV, "ASA_IM_VH_a": VH, "labels_map": VV + 9}), PAIR)
    with pytest.warns(InputWarning, match="not applied"):
        assert_holds(open_scene({"VV": VV, "VH": VH, "no_data_mask": 0 * VV}), PAIR)


def test_a_list_holds_only_the_channels_that_it_names(tmp_path):
    assert_holds(open_scene(write_pair(tmp_path, "a_{}.tif")[:1]), diagonal([VV]))
