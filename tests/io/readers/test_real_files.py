import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr

from tests.io.readers.scenes import reciprocal_c3, refused
from vbwmm_dask.io.attributes import layout_of
from vbwmm_dask.io.scene import open_scene

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def pixels(scene):
    return scene.compute(scheduler="sync").values


@pytest.mark.parametrize(
    ("path", "element", "kind", "epsg"),
    [
        ("flevoland", "T3/T12", "T3", None),
        ("san-francisco", "T3/T12", "T3", None),
        ("alos-geocoded", "T3/T12", "T3", 4326),
        ("manitoba/C3", "C12", "C3", 4326),
        ("manitoba/C2_RHV", "C12", "C2", 4326),
        ("manitoba/C2_VVVH", "C12", "C2", 4326),
    ],
)
def test_folders_agree_with_gdal(data, path, element, kind, epsg):
    scene = open_scene(data / path)
    with (
        rasterio.open(data / path / f"{element}_real.bin") as real,
        rasterio.open(data / path / f"{element}_imag.bin") as imag,
    ):
        expected = real.read(1) + 1j * imag.read(1)
    np.testing.assert_array_equal(pixels(scene[..., 0, 1]), expected)
    assert layout_of(scene).name == kind
    assert (scene.rio.crs and scene.rio.crs.to_epsg()) == epsg
    if epsg:
        with rasterio.open(data / path / f"{element[:-1]}1.bin") as first:
            assert scene.rio.transform().almost_equals(first.transform, 1e-12)


def test_manitoba_t3_is_its_c3_in_the_pauli_basis(data):
    pauli = np.array([[1, 0, 1], [1, 0, -1], [0, np.sqrt(2), 0]]) / np.sqrt(2)
    c3, t3 = (pixels(open_scene(data / "manitoba" / name)) for name in ("C3", "T3"))
    np.testing.assert_allclose(pauli @ c3 @ pauli.T, t3, atol=1e-6)


def test_a_folder_of_several_scenes_lists_them(data):
    refused(data / "manitoba", "several scenes.*C2_RHV, C2_VVVH, C3, T3")


@pytest.mark.parametrize(
    "name", ["", "slc.dim", "slc.data", "slc.data/C22.hdr", "slc.tif", "slc.nc", "decoded"]
)
def test_every_form_of_the_snap_product_agrees_with_gdal(data, name):
    folder = data / "sentinel1-snap"
    with rasterio.open(folder / "slc.tif") as raster:
        (c11, real, imag, c22), transform = raster.read(), raster.transform
    source = xr.load_dataset(folder / "slc.nc") if name == "decoded" else folder / name
    scene = open_scene(source)
    values, valid = pixels(scene), (c11 != 0) & (c22 != 0)
    np.testing.assert_array_equal(np.isfinite(values).all(axis=(2, 3)), valid)
    expected = np.array([[c11, real + 1j * imag], [real - 1j * imag, c22]]).transpose(2, 3, 0, 1)
    np.testing.assert_array_equal(values[valid], expected[valid])
    assert scene.rio.crs.to_epsg() == 4326
    assert scene.rio.transform().almost_equals(transform, 1e-10)


def test_nisar_rslc_is_single_look_c3(data):
    with h5py.File(next((data / "nisar-rslc").glob("*.h5"))) as file:
        group = file["science/LSAR/RSLC/swaths/frequencyA"]
        stored = [group[pol][()] for pol in ("HH", "HV", "VH", "VV")]
    expected = reciprocal_c3(*(s["r"].astype(float) + 1j * s["i"].astype(float) for s in stored))
    scene = open_scene(data / "nisar-rslc")
    np.testing.assert_allclose(pixels(scene), expected, rtol=1e-4)
    assert scene.attrs["nominal_looks"] == 1
    assert open_scene(data / "nisar-rslc", reciprocal=False).attrs["channels"] == "HH HV VH VV"


def test_the_real_uavsar_annotation_with_sparse_pixels(data, tmp_path):
    annotation = next((data / "uavsar-annotation").glob("*.ann"))
    refused(annotation, "not beside it.*L090HHHH_CX_01.grd")
    (tmp_path / "renamed.ann").write_bytes(annotation.read_bytes())
    for term in ("HHHH", "HVHV", "VVVV", "HHHV", "HHVV", "HVVV"):
        with (tmp_path / f"SanAnd_05508_10007_005_100114_L090{term}_CX_01.grd").open("wb") as file:
            file.truncate(760_205_256 if term[:2] == term[2:] else 1_520_410_512)
    scene = open_scene(tmp_path)
    assert scene.shape == (11094, 17131, 3, 3)
    assert scene.attrs["nominal_looks"] == 36
    assert (scene.y[0], scene.x[0]) == pytest.approx((38.51580324, -122.35584324), abs=1e-9)
