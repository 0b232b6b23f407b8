import dask.array as da
import numpy as np
import pytest
import rioxarray
import xarray as xr

from tests.io.readers import scenes
from tests.io.readers.scenes import UTM, assert_holds, elements, matrices, refused
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.attributes import layout_of
from vbwmm_dask.io.scene import open_scene

DIMS = ("y", "x", "i", "j")
X, Y = 500_015 + 30.0 * np.arange(11), 3_999_990 - 20.0 * np.arange(13)


@pytest.mark.parametrize(
    "form",
    [
        lambda m: m,
        lambda m: m.astype(complex)[None],
        lambda m: m.transpose(2, 3, 0, 1),
        lambda m: da.from_array(m, chunks=(5, 4, 1, 2)),
        lambda m: xr.DataArray(m, dims=DIMS).transpose("i", "x", "j", "y"),
        lambda m: xr.DataArray(m, dims=("azimuth", "range", "p", "q")).chunk(p=1),
        lambda m: xr.DataArray(m, dims=("a", "b", "c", "d")).to_dataset(name="anything"),
    ],
)
def test_arrays_of_matrices(form):
    scene = open_scene(form(matrices()))
    assert_holds(scene, matrices())
    assert scene.data.chunks[2:] == ((3,), (3,))
    assert "basis" not in scene.attrs
    assert layout_of(scene) == Layout("covariance", 3)


def test_real_masked_listed_and_tiny_arrays():
    truth = matrices().real
    assert_holds(open_scene(truth[:3, :3]), truth[:3, :3])
    assert_holds(open_scene(truth[0]), truth[0][:, None])
    assert_holds(open_scene(xr.DataArray(truth[0], dims=("pixel", "p", "q"))), truth[0][:, None])
    masked = np.ma.array(truth.copy())
    masked[2], truth[2] = np.ma.masked, np.nan
    assert_holds(open_scene(masked), truth)


def test_both_triangles_of_an_array_are_kept_for_checking():
    assert_holds(open_scene(np.triu(matrices())), np.triu(matrices()))


def test_matrices_that_lose_their_lower_triangle_are_checked_first():
    times = np.array(["2020-01-01T05:00", "2020-01-01T05:01"], "M8[ns]")
    slices = xr.DataArray(np.triu([matrices()] * 2), {"time": times}, ("time", *DIMS))
    for scene in (open_scene(slices), open_scene(slices[0], nodata=-99)):
        with pytest.raises(InputError, match="not Hermitian"):
            scene.compute(scheduler="sync")


def test_the_intensities_of_an_opened_scene_can_be_swapped():
    vv, vh = scenes.powers()
    scene = open_scene(open_scene({"VV": vv, "VH": vh}), bands="C22,C11")
    assert_holds(scene, scenes.diagonal([vh, vv]), "intensity")


def test_the_callers_array_is_left_alone():
    stored = scenes.diagonal(10 * np.log10(scenes.powers()))
    stored[0] = -99
    array = xr.DataArray(stored.astype("c8"), {"y": Y, "x": X}, DIMS, attrs={"mine": 1})
    before, truth = array.copy(deep=True), scenes.diagonal(scenes.powers())
    truth[0] = np.nan
    scene = open_scene(array, basis="intensity", scale="db", nodata=-99)
    assert_holds(scene, truth, "intensity")
    xr.testing.assert_identical(array, before)
    np.testing.assert_array_equal(scene.x, X)


def test_channels_are_kept_only_while_they_fit():
    array = xr.DataArray(matrices(), dims=DIMS, attrs={"channels": ["HH", "HV", "VV"]})
    assert open_scene(array).attrs["channels"] == "HH HV VV"
    assert "channels" not in open_scene(array[..., :2, :2]).attrs


def test_named_elements():
    assert_holds(open_scene(elements(matrices())), matrices(), "coherency")


@pytest.mark.parametrize(("poltype", "basis"), [("T3", "coherency"), ("C3", "covariance")])
def test_python_polsarpro_matrices(poltype, basis):
    truth, dims = matrices(), ("lat", "lon")
    variables = {
        f"m{i + 1}{j + 1}": (dims, truth[..., i, j].real if i == j else truth[..., i, j])
        for i, j in zip(*np.triu_indices(3), strict=True)
    }
    coords = {"lat": 50 - 0.1 * np.arange(13), "lon": 0.2 * np.arange(11)}
    scene = open_scene(xr.Dataset(variables, coords, {"poltype": poltype}).chunk(5))
    assert_holds(scene, truth, basis)
    assert scene.rio.crs.to_epsg() == 4326
    assert tuple(scene.rio.transform())[:6] == pytest.approx((0.2, 0, -0.1, 0, -0.1, 50.05))
    assert "basis" not in open_scene(xr.Dataset(variables)).attrs


def test_python_polsarpro_scattering():
    channels = scenes.amplitudes(4)
    pairs = zip(("hh", "hv", "vh", "vv"), channels, strict=True)
    dataset = xr.Dataset({n: (("y", "x"), v) for n, v in pairs}, attrs={"poltype": "S"})
    assert_holds(open_scene(dataset), scenes.reciprocal_c3(*channels), "covariance")


def test_odc_stac_dataset():
    vv, vh = scenes.powers()
    truth = scenes.diagonal([vv, vh])
    vv[3], truth[3] = -32768, np.nan
    dims, attrs = ("time", "y", "x"), {"nodata": -32768}
    dataset = xr.Dataset(
        {"vh": (dims, vh[None], attrs), "vv": (dims, vv[None], attrs)},
        {"time": [np.datetime64("2024-01-01")], "y": Y, "x": X},
    ).rio.write_crs(32633)
    scene = open_scene(dataset.chunk(y=4))
    assert_holds(scene, truth, "intensity")
    scenes.assert_on_utm(scene)
    assert scene.time == dataset.time[0]


def test_stackstac_array_labels_pixels_by_their_corners():
    vv, vh = scenes.powers().astype(float)
    stack = xr.DataArray(
        da.from_array(np.array([[vh, vv]]), chunks=(1, 1, 8, 8)),
        {"band": ["vh", "vv"], "y": Y + 10, "x": X - 15, "epsg": 32633},
        ("time", "band", "y", "x"),
        attrs={"spec": object(), "crs": "epsg:32633", "transform": UTM["transform"]},
    )
    scene = open_scene(stack)
    assert_holds(scene, scenes.diagonal([vv, vh]), "intensity")
    scenes.assert_on_utm(scene)


def test_rioxarray_stack(tmp_path):
    bands = elements(matrices(2), "C")
    path = scenes.write_raster(tmp_path / "a.tif", list(bands.values()), bands, nodata=0, **UTM)
    with rioxarray.open_rasterio(path) as stack:
        assert_holds(open_scene(stack), matrices(2), "covariance")
        scenes.assert_on_utm(open_scene(stack))


@pytest.mark.parametrize("axis", [0, 2])
def test_bare_stack_needs_names(axis):
    stack = np.stack(scenes.powers(), axis)
    refused(stack, "bands option")
    assert_holds(open_scene(stack, bands="VV VH"), scenes.diagonal(scenes.powers()), "intensity")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "NoneType is not a scene"),
        (np.ones(5), "not an image"),
        (np.ones((0, 9, 3, 3)), "at least one pixel"),
        (np.ones((9, 9, 3, 3), object), "type object"),
        (np.ones((9, 9, 3, 2)), "square matrices"),
        (np.ones((9, 9, 6, 6)), "at most 4x4"),
        (np.ones((2, 9, 9, 3, 3)), "2 entries along"),
        ({"VV": np.ones((9, 9)), "VH": np.ones((9, 8))}, "not on one grid"),
        (xr.Dataset(), "holds no images"),
        (xr.DataArray(matrices(), dims=DIMS, attrs={"basis": "circular"}), "basis 'circular'"),
    ],
)
def test_things_that_are_not_scenes(source, message):
    refused(source, message)


def test_channels_as_a_list_or_picked_from_a_stack():
    vv, vh = scenes.powers()
    stack = xr.DataArray([vh, vv], {"band": ["vh", "vv"], "y": Y, "x": X}).rio.write_crs(32633)
    assert_holds(open_scene(stack.sel(band="vh")), scenes.diagonal([vh]))
    assert_holds(open_scene([*stack.to_dataset("band").values()]), scenes.diagonal([vv, vh]))
    assert Georef.of(open_scene(stack, subset="0:1,0:1")).transform == UTM["transform"]
