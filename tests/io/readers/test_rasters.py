import numpy as np
import pytest
import rasterio
import tifffile
from affine import Affine
from rasterio.control import GroundControlPoint

from tests.io.readers import scenes
from tests.io.readers.scenes import UTM, assert_holds, elements, matrices, refused, write_raster
from vbwmm_dask.io.scene import open_scene


@pytest.mark.parametrize(
    "profile",
    [
        {"interleave": "band"},
        {"interleave": "band", "blockysize": 2, "endianness": "big", "bigtiff": "yes"},
        {"interleave": "pixel", "dtype": "float64"},
        {"compress": "deflate", "tiled": True},
        {"driver": "ENVI", "interleave": "bsq"},
        {"driver": "ENVI", "interleave": "bil"},
        {"driver": "ENVI", "interleave": "bip"},
        {"driver": "HFA"},
    ],
)
def test_named_bands_in_any_order(tmp_path, profile):
    bands = dict(reversed(elements(matrices()).items())) | {"elevation": scenes.powers()[0]}
    name = "stack.img" if "driver" in profile else "stack.tif"
    write_raster(tmp_path / name, list(bands.values()), bands, **UTM, **profile)
    for header in tmp_path.glob("*.hdr"):
        header.write_text(header.read_text(), "utf-8-sig", newline="\r\n")
    scene = open_scene(tmp_path / name)
    assert_holds(scene, matrices(), "coherency")
    scenes.assert_on_utm(scene)


def test_unnamed_bands_need_the_option(tmp_path):
    truth = matrices(2)
    bands = list(elements(truth).values())
    path = write_raster(tmp_path / "stack.tif", bands)
    refused(path, "4 band.*bands option")
    refused(path, "C3 needs 9", bands="C3")
    refused(path, "one name for each of the 4", bands="VV,VH")
    refused(path, "name each band once", bands="VV,VV,-,-")
    refused(path, "no use for angle", bands="VV,VH,angle,-")
    assert_holds(open_scene(path, bands="c2"), truth, "covariance")
    assert_holds(open_scene(path, bands="C11, C12_imag, C12_real, C22"), swapped(truth))
    assert_holds(open_scene(path, bands="VH,-,-,VV"), scenes.diagonal([bands[3], bands[0]]))
    assert_holds(open_scene(path, bands=[4, 1]), scenes.diagonal([bands[3], bands[0]]))


def swapped(truth):
    result = truth.copy()
    result[..., 0, 1] = truth[..., 0, 1].imag + 1j * truth[..., 0, 1].real
    result[..., 1, 0] = result[..., 0, 1].conj()
    return result


def test_scaled_integers_and_an_internal_mask(tmp_path):
    stored = np.arange(1, 287, dtype="u2").reshape(2, *scenes.SHAPE)
    path = write_raster(tmp_path / "a.tif", stored, ["VV", "VH"], **UTM)
    with rasterio.open(path, "r+") as raster:
        raster.scales, raster.offsets = (0.5, 0.25), (1, 0)
        raster.write_mask(stored[0] > 20)
    truth = scenes.diagonal([stored[0] / 2 + 1, stored[1] / 4])
    truth[stored[0] <= 20] = np.nan
    assert_holds(open_scene(path), truth)


@pytest.mark.parametrize("border", [0, 1e-30, np.nan])
def test_decibels_and_their_borders(tmp_path, border):
    stored, truth = 10 * np.log10(scenes.powers()), scenes.diagonal(scenes.powers())
    stored[:, :2], truth[:2] = border, np.nan
    stored[0, 5, 5], truth[5, 5, 0, 0] = 0, 1
    path = write_raster(tmp_path / "a.tif", stored, ["VV", "VH"])
    assert_holds(open_scene(path, scale="dB"), truth, "intensity")
    path = write_raster(tmp_path / "b.tif", stored, ["Sigma0_VV_db", "Sigma0_VH_db"])
    assert_holds(open_scene(path), truth)
    assert_holds(open_scene(path, scale="db"), truth)


def test_power_is_preferred_to_its_own_decibels(tmp_path):
    names = ["Sigma0_VV_db", "Sigma0_VH_db", "Sigma0_VV", "Sigma0_VH"]
    path = write_raster(tmp_path / "a.tif", scenes.powers(4), names)
    assert_holds(open_scene(path), scenes.diagonal(scenes.powers(4)[2:]))


def test_amplitudes_do_not_square_a_fill_into_data(tmp_path):
    stored, truth = np.sqrt(scenes.powers()), scenes.diagonal(scenes.powers())
    stored[:, :2], truth[:2] = -9999, np.nan
    path = write_raster(tmp_path / "a.tif", stored, ["HH", "HV"])
    assert_holds(open_scene(path, scale="amplitude"), truth)


def test_opera_burst_among_others(tmp_path):
    (vv, vh), mask = scenes.powers(), np.zeros(scenes.SHAPE, "u1")
    mask[0, :4] = 1, 2, 3, 255
    stem = "OPERA_L2_RTC-S1_T069-147170-IW3_20240101T000000Z_S1A_30_v1.0"
    for name, values in {"VV": vv, "VH": vh, "mask": mask}.items():
        write_raster(tmp_path / f"{stem}_{name}.tif", [values], driver="COG", **UTM)
    (tmp_path / f"{stem}.h5").write_bytes(b"metadata")
    truth = scenes.diagonal([vv, vh])
    truth[0, :4] = np.nan
    scene = open_scene(tmp_path)
    assert_holds(scene, truth, "intensity")
    assert scene.attrs["channels"] == "VV VH"
    write_raster(tmp_path / f"{stem.replace('0101', '0113')}_VV.tif", [vh], **UTM)
    assert open_scene(tmp_path, bands="VV").sizes["time"] == 2
    assert_holds(open_scene(tmp_path / f"{stem}_VH.tif"), truth)


def test_planetary_computer_pair(tmp_path):
    vv, vh = scenes.powers()
    truth = scenes.diagonal([vv, vh])
    vh[:, :3], truth[:, :3] = -32768, np.nan
    paths = {
        pol: write_raster(tmp_path / f"iw-{pol}.rtc.tiff", [values], nodata=-32768, **UTM)
        for pol, values in {"vh": vh, "vv": vv}.items()
    }
    assert_holds(open_scene(paths["vv"]), truth)
    assert_holds(open_scene(paths), truth)
    assert_holds(open_scene(list(paths.values())), truth)
    assert_holds(open_scene(tmp_path, bands="VV"), scenes.diagonal([vv]))
    shifted = Affine(30, 0, 500_015, 0, -20, 4_000_000)
    write_raster(paths["vv"], [vv], crs=UTM["crs"], transform=shifted)
    refused(tmp_path, "not on the same map grid")


@pytest.mark.parametrize("driver", ["GTiff", "ENVI"])
def test_control_points_follow_a_subset(tmp_path, driver):
    gcps = [GroundControlPoint(r, c, 10 + c / 10, 50 - r / 10) for r in (0, 13) for c in (0, 11)]
    path = write_raster(
        tmp_path / "a.img", scenes.powers(), ["VV", "VH"], driver=driver, gcps=gcps, crs=4326
    )
    for scene in (
        open_scene(path, subset="3:9,2:8"),
        open_scene(open_scene(path), subset="3:9,2:8"),
    ):
        point = scene.rio.get_gcps()[3]
        assert (point.row, point.col, point.x, point.y) == (10, 9, 11.1, 48.7)


@pytest.mark.parametrize(
    "profile", [{"interleave": "band"}, {"driver": "COG"}, {"driver": "ENVI"}], ids=str
)
def test_truncated_rasters(tmp_path, profile):
    bands = np.tile(scenes.powers(), (1, 5, 5))
    path = write_raster(tmp_path / "a.dat", bands, **profile)
    path.write_bytes(path.read_bytes()[:-100])
    refused(path, "truncated", bands="VV,VH")


def test_absurd_size(tmp_path):
    path = tmp_path / "a.vrt"
    path.write_text(
        '<VRTDataset rasterXSize="2000000000" rasterYSize="2000000000">'
        '<VRTRasterBand dataType="Float32" band="1"/></VRTDataset>'
    )
    refused(path, "claims a size", bands="VV")


def test_a_tiff_with_no_pixels_for_its_size(tmp_path):
    tifffile.imwrite(tmp_path / "a_VV.tif", scenes.powers()[0])
    with tifffile.TiffFile(tmp_path / "a_VV.tif", mode="r+") as tiff:
        tiff.pages.first.tags["ImageWidth"].overwrite(60_000)
    refused(tmp_path, "truncated")


def test_biomass(tmp_path):
    channels, folder = scenes.amplitudes(4), tmp_path / "measurement"
    folder.mkdir()
    modulus, truth = np.abs(channels), scenes.reciprocal_c3(*channels[[0, 2, 1, 3]])
    modulus[:, 0], truth[0] = -9999, np.nan
    tags = {"PolarisationsSequence": "HH VH HV VV"}
    write_raster(folder / "bio_s1_scs__1s_i_abs.tiff", modulus, tags=tags)
    refused(tmp_path, "phase.tiff is missing")
    write_raster(folder / "bio_s1_scs__1s_i_phase.tiff", np.angle(channels), tags=tags)
    assert_holds(open_scene(tmp_path), truth, "covariance")
    path = write_raster(folder / "bio_s1_dgm__1s_i_abs.tiff", modulus, tags=tags)
    detected = scenes.diagonal(modulus[[0, 2, 1, 3]] ** 2)
    detected[0] = np.nan
    assert_holds(open_scene(path), detected, "intensity")
