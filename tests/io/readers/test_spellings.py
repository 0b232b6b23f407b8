"""The names and splits that other tools and people give to one scene."""

import shutil

import numpy as np
import pytest
import scipy.io
import xarray as xr
from affine import Affine

from tests.io.readers.scenes import (
    SHAPE,
    UTM,
    amplitudes,
    assert_holds,
    diagonal,
    elements,
    matrices,
    outer,
    refused,
    write_raster,
)
from tests.io.readers.test_meaning import PAIR, STORED, VH, VV, write_pair
from vbwmm_dask.core.errors import InputWarning
from vbwmm_dask.io.scene import open_scene

YX = ("y", "x")


def named(pattern, bands=(VV, VH)):
    return {pattern.format(pol): band for pol, band in zip(("VV", "VH"), bands, strict=True)}


@pytest.mark.parametrize(
    ("pattern", "scale"),
    [
        ("s_{}", "power"),
        ("sigma{}", "power"),
        ("S1_VVVH_{}", "power"),
        ("S1_{}_noise_removed", "power"),
        ("{}_incidence_angle_normalized", "power"),
        ("{}_no_mask", "power"),
        ("S1A_30DB_{}", "power"),
        ("{}dB", "db"),
        ("{}_sigma0dB", "db"),
        ("Amp{}", "amplitude"),
        ("{}_mag", "amplitude"),
    ],
)
def test_spellings_of_a_pair(pattern, scale):
    assert_holds(open_scene(named(pattern, STORED[scale])), PAIR)


@pytest.mark.parametrize("pattern", ["ratio_study_{}", "Sigma0_{}_use_angle_from_dem", "{}_I"])
def test_a_doubtful_name_is_a_last_resort_and_is_reported(pattern):
    with pytest.warns(InputWarning, match="read as backscatter"):
        assert_holds(open_scene(named(pattern)), PAIR)


@pytest.mark.parametrize("other", ["VVVH", "HHVV_phase", "noise_VV", "VV_COH12", "coh_site_VV"])
def test_other_bands_beside_a_pair(other):
    assert_holds(open_scene({other: VV + 1} | named("Amplitude_{}", STORED["amplitude"])), PAIR)


@pytest.mark.parametrize("other", ["{}_p90", "other_{}"])
def test_a_second_pair_does_not_go_unmentioned(other):
    first = "{}_p10" if other == "{}_p90" else "Intensity_{}"
    with pytest.warns(InputWarning, match="several sets"):
        assert_holds(open_scene(named(first) | named(other)), PAIR)


def test_renaming_keeps_the_scale_and_a_skip_means_renaming():
    assert_holds(
        open_scene({"a_db": STORED["db"][0], "b_db": STORED["db"][1]}, bands="VV,VH"), PAIR
    )
    assert_holds(open_scene({"VV": VH, "VH": VV, "angle": VV}, bands="VH,VV,-"), PAIR)


def test_elements_after_a_shared_name_in_a_shell_s_order(tmp_path):
    for name, values in elements(matrices()).items():
        write_raster(tmp_path / f"my_site_{name}.tif", [values])
    for bands in (None, "T3"):
        assert_holds(open_scene(sorted(tmp_path.iterdir()), bands=bands), matrices(), "coherency")


@pytest.mark.parametrize("name", ["IMG-{}-ALPSRP1-H1.5GUA.tif", "IMAGE_{}_SRA_strip_005.tif"])
def test_missions_whose_integers_are_amplitudes(tmp_path, name):
    numbers = (100 * STORED["amplitude"] + 1).astype("u2")
    write_pair(tmp_path, name, numbers)
    assert_holds(open_scene(tmp_path), diagonal(numbers.astype(float) ** 2))


@pytest.mark.parametrize("unit", ["degrees", "count"])
def test_a_unit_of_the_whole_file_makes_no_band_an_angle(tmp_path, unit):
    path = write_raster(tmp_path / "a.tif", [VV, VH], ["VV", "VH"], {"units": unit})
    assert_holds(open_scene(path), PAIR)


WRITERS = {
    "img": lambda path, values: write_raster(path, [values], driver="ENVI"),
    "nc": lambda path, values: xr.Dataset({"Band1": (YX, values)}).to_netcdf(path),
    "npy": np.save,
    "mat": lambda path, values: scipy.io.savemat(path, {"data": values}),
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(
    ("bands", "truth"), [(named("s0_{}"), PAIR), (elements(matrices(2), "C"), matrices(2))]
)
def test_one_file_a_band_in_any_format(tmp_path, suffix, bands, truth):
    paths = [tmp_path / f"{name}.{suffix}" for name in bands]
    for path, values in zip(paths, bands.values(), strict=True):
        WRITERS[suffix](path, values)
    for source in (tmp_path, paths[0], paths):
        assert_holds(open_scene(source), truth)


def test_channels_named_by_their_folders(tmp_path):
    for pol in ("VV", "VH"):
        (tmp_path / pol).mkdir()
    assert_holds(open_scene(write_pair(tmp_path, "{}/20200101.tif")[::-1]), PAIR)


def test_another_tile_is_no_sibling(tmp_path):
    path = write_raster(tmp_path / "tile1_VV.tif", [VV], **UTM)
    write_raster(tmp_path / "tile2_VH.tif", [VH], crs=32633, transform=Affine.scale(9, -9))
    assert_holds(open_scene(path), diagonal([VV]))


def test_a_ratio_a_download_and_a_copy_beside_the_scene(tmp_path):
    (pair := tmp_path / "pair").mkdir()
    write_pair(pair, "a_{}.tif")
    write_raster(pair / "a_VVVH.tif", [VV / VH], **UTM)
    assert_holds(open_scene(pair), PAIR)
    (stack := tmp_path / "stack").mkdir()
    write_raster(stack / "a.tif", [VV, VH], ["VV", "VH"])
    shutil.make_archive(stack / "a", "zip", pair)
    np.save(stack / "a.npy", matrices())
    assert_holds(open_scene(stack), PAIR)


def test_a_mask_named_with_fewer_words_is_reported(tmp_path):
    write_pair(tmp_path, "N35E139_20_sl_{}_F02DAR.tif")
    write_raster(tmp_path / "N35E139_20_mask_F02DAR.tif", [np.ones(SHAPE, "u1")], **UTM)
    with pytest.warns(InputWarning, match="mask_F02DAR, which was not applied"):
        open_scene(tmp_path)


def test_a_mask_of_booleans():
    is_good, truth = ~np.eye(*SHAPE, dtype=bool), PAIR.copy()
    truth[~is_good] = np.nan
    bands = {"VV": (YX, VV), "VH": (YX, VH), "dataMask": (YX, is_good)}
    assert_holds(open_scene(xr.Dataset(bands)), truth)
    whole = xr.Dataset({"C": (tuple("yxij"), PAIR), "dataMask": (YX, is_good)})
    assert_holds(open_scene(whole), truth)


def test_a_phase_in_degrees():
    bands = {}
    for pol, values in zip(("HH", "HV"), channels := amplitudes(2), strict=True):
        bands[f"{pol}_amp"] = YX, np.abs(values)
        bands[f"{pol}_pha"] = YX, np.angle(values, deg=True), {"units": "degrees"}
    assert_holds(open_scene(xr.Dataset(bands)), outer(channels))


@pytest.mark.parametrize("dims", [("x", "i", "j"), ("sample", "a", "b")])
def test_a_list_of_matrices_under_any_names(dims):
    column = matrices().reshape(-1, 1, 3, 3)
    assert_holds(open_scene(xr.DataArray(column[:, 0], dims=dims)), column)


def test_files_that_are_loaded_do_not_join_those_that_are_not(tmp_path):
    np.save(tmp_path / "VV.npy", VV)
    scipy.io.savemat(tmp_path / "VH.mat", {"VH": VH})
    refused(sorted(tmp_path.iterdir()), "Save all in one format")


def test_variables_that_share_a_dimension_of_channels(tmp_path):
    variables = {"nesz": [VH, VH], "sigma0_db": STORED["db"], "other": [VH, VV]}
    dataset = xr.Dataset(
        {n: (("pol", *YX), v) for n, v in variables.items()}, {"pol": ["VV", "VH"]}
    )
    dataset.to_netcdf(tmp_path / "a.nc")
    assert_holds(open_scene(dataset[["nesz", "sigma0_db"]]), PAIR)
    assert_holds(open_scene(tmp_path / "a.nc", bands="sigma0_db"), PAIR)
    assert_holds(open_scene(dataset, bands="other_VV"), diagonal([VH]))


def test_real_and_imaginary_matrices(tmp_path):
    parts = {"T_real": matrices().real, "T_imag": matrices().imag}
    scipy.io.savemat(tmp_path / "a.mat", parts)
    xr.Dataset({n: (tuple("yxij"), v) for n, v in parts.items()}).to_netcdf(tmp_path / "a.nc")
    assert_holds(open_scene(tmp_path / "a.mat"), matrices(), "coherency")
    assert_holds(open_scene(tmp_path / "a.nc"), matrices())


def test_what_a_benchmark_s_names_say(tmp_path):
    for name in ("SF_C_band.npy", "crop_cover.npy"):
        np.save(tmp_path / name, matrices())
        assert "basis" not in open_scene(tmp_path / name).attrs
    planes = np.stack([*elements(matrices()).values()], -1)
    scipy.io.savemat(tmp_path / "a.mat", {"pauli": planes[..., :3], "T": planes})
    for bands in (None, "T"):
        with pytest.warns(InputWarning, match="does not name its 9 bands"):
            assert_holds(open_scene(tmp_path / "a.mat", bands=bands), matrices(), "coherency")
    np.save(tmp_path / "flat.npy", matrices().reshape(-1, 3, 3))
    refused(tmp_path / "flat.npy", "Reshape")
