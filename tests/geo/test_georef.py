import pickle

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.transform import GCPTransformer, xy

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.georef import Georef

UPRIGHT = Affine(10, 0, 500_000, 0, -20, 5_800_000)
DEGREES = Affine(1 / 3600, 0, -122.123456789, 0, -1 / 7000, 37.987654321)
ROTATED = Affine(8, 3, 500_000, 2, -9, 5_800_000)
GCPS = [
    GroundControlPoint(r, c, *xy(ROTATED, r, c, offset="ul"), 7) for r in (0, 30) for c in (0, 40)
]
GEOREFS = {
    "upright": Georef("EPSG:32631", UPRIGHT),
    "degrees": Georef("EPSG:4326", DEGREES),
    "rotated": Georef("EPSG:32631", ROTATED),
    "gcps": Georef("EPSG:32631", gcps=GCPS),
    "no-crs": Georef(transform=UPRIGHT),
}
SLICES = [np.s_[3:20, 7:], np.s_[1::3, 5::2], np.s_[::-1, 30:2:-4], np.s_[4:5, 9:10]]
every_georef = pytest.mark.parametrize("georef", GEOREFS.values(), ids=GEOREFS)


def numbered():
    return xr.DataArray(np.arange(1200).reshape(30, 40), dims=("y", "x"))


def ground(georef, rows, cols):
    if georef.gcps:
        with GCPTransformer([GroundControlPoint(*point) for point in georef.gcps]) as transformer:
            return np.array(transformer.xy(rows, cols))
    return np.array(xy(georef.transform, rows, cols))


def assert_pixels_stay_put(part, georef):
    rows, cols = np.indices(part.shape).reshape(2, -1)
    expected = ground(georef, *np.divmod(part.values.ravel(), 40))
    np.testing.assert_allclose(ground(Georef.of(part), rows, cols), expected, rtol=1e-12)


@every_georef
def test_attach_then_read_is_exact(georef):
    array = georef.attach(numbered())
    assert Georef.of(array) == Georef.of(array.to_dataset(name="a")) == georef
    assert Georef.of(array[3:, 7:]) == georef.window(3, 7)
    assert pickle.loads(pickle.dumps(georef)) == georef


@every_georef
@pytest.mark.parametrize("index", SLICES)
def test_sliced_pixels_stay_where_they_were(georef, index):
    assert_pixels_stay_put(georef.attach(numbered())[index], georef)


@every_georef
def test_scaled_pixels_lie_at_the_centre_of_those_averaged(georef):
    expected = ground(georef, [3, 5], [4, 7]).mean(axis=1)
    np.testing.assert_allclose(ground(georef.scaled(3, 4), 1, 1), expected, rtol=1e-12)


def test_rioxarray_understands_what_is_attached():
    array = GEOREFS["upright"].attach(numbered())
    assert (array.rio.crs.to_epsg(), array.rio.transform()) == (32631, UPRIGHT)
    assert (array.x[0], array.y[0]) == (500_005, 5_799_990)
    assert GEOREFS["rotated"].attach(numbered()).rio.transform() == ROTATED
    points = GEOREFS["gcps"].attach(numbered()).rio.get_gcps()
    assert [(p.row, p.col, p.x, p.z) for p in points] == [(p.row, p.col, p.x, 7) for p in GCPS]


@pytest.mark.parametrize("name", ["degrees", "rotated"])
def test_slices_of_what_rioxarray_opened(tmp_path, name):
    georef = GEOREFS[name]
    profile = {"count": 1, "dtype": "int16", "crs": georef.crs, "transform": georef.transform}
    with rasterio.open(tmp_path / "a.tif", "w", height=30, width=40, **profile) as file:
        file.write(numbered().values, 1)
    with rioxarray.open_rasterio(tmp_path / "a.tif") as array:
        assert_pixels_stay_put(array[0, 1::3, 5::2], georef)


def test_a_crs_and_coordinates_suffice():
    array = numbered().assign_coords(x=500_005 + 10 * np.arange(40))
    array = array.assign_coords(y=5_799_990 - 20 * np.arange(30)).rio.write_crs(32631)
    assert Georef.of(array) == GEOREFS["upright"]


def test_coordinates_alone_are_no_georeferencing():
    assert not Georef.of(numbered().assign_coords(x=np.arange(40), y=np.arange(30)))
    assert not Georef.of(Georef().attach(GEOREFS["upright"].attach(numbered())))


def test_attach_leaves_its_argument_alone():
    array = numbered()
    GEOREFS["upright"].attach(array)
    assert not array.encoding
    assert not array.coords


def test_uneven_selection_is_refused():
    with pytest.raises(InputError, match="x coordinates are not evenly spaced"):
        Georef.of(GEOREFS["upright"].attach(numbered()).isel(x=[0, 1, 5]))


@every_georef
def test_the_position_outlives_dropped_attributes(georef):
    array = georef.attach(numbered())
    assert Georef.of(xr.where(array > 5, 1, array, keep_attrs=False)) == georef
    assert Georef.of(array.expand_dims(time=2).mean("time", keep_attrs=False)) == georef


@pytest.mark.parametrize("has_crs", [True, False])
def test_latitude_and_longitude(has_crs):
    array = GEOREFS["degrees"].attach(numbered()).rename(y="latitude", x="longitude")
    array = array if has_crs else array.drop_vars("spatial_ref")
    assert Georef.of(array.expand_dims(time=50)).is_same_grid(GEOREFS["degrees"])


@pytest.mark.parametrize("shift", [0, 0.5], ids=["corners", "centres"])
def test_stackstac_coordinates_without_their_attributes(shift):
    x, y = 500_000 + 10 * (np.arange(40) + shift), 5_800_000 - 20 * (np.arange(30) + shift)
    array = numbered().assign_coords(x=x, y=y, epsg=32631)
    for form in (array, array.rio.write_crs(32631), GEOREFS["upright"].declare(array)):
        assert Georef.of(form) == GEOREFS["upright"]
        assert Georef.of(form[3:, 7:]) == GEOREFS["upright"].window(3, 7)


def test_coordinates_equal_those_that_rioxarray_reads(tmp_path):
    array = GEOREFS["degrees"].attach(numbered().astype("i2"))
    profile = {"count": 1, "dtype": "int16", "crs": 4326, "transform": DEGREES}
    rasterio.open(tmp_path / "a.tif", "w", height=30, width=40, **profile).close()
    with rioxarray.open_rasterio(tmp_path / "a.tif") as read:
        xr.align(array, read, join="exact")
