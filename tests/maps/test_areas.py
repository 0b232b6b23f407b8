import numpy as np
import pyproj
import pytest
import xarray as xr
from affine import Affine

import vbwmm_dask as vb
from vbwmm_dask.geo.georef import ControlPoint, Georef

# Class 1 lies north of class 2, and the last columns hold no data.
HALVES = np.pad(np.repeat([[1], [2]], 150, axis=0).repeat(180, axis=1), [(0, 0), (0, 20)])


def areas_on(georef):
    return vb.areas(georef.attach(xr.DataArray(HALVES, dims=("y", "x")).chunk(y=110, x=90)))


def geodesic_hectares(crs, transform, top, bottom):
    """The area within the outline of some rows of `HALVES`."""
    along = np.linspace(0, 1, 2000)
    cols = 180 * np.concatenate([along, along**0, along[::-1], 0 * along])
    rows = top + (bottom - top) * np.concatenate([0 * along, along, along**0, along[::-1]])
    t, to_degrees = transform, pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    lon, lat = to_degrees.transform(t.c + t.a * cols + t.b * rows, t.f + t.d * cols + t.e * rows)
    return abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(lon, lat)[0]) / 1e4


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:4326", Affine(1e-4, 0, -0.8, 0, -1e-4, 38)),
        ("EPSG:4326", Affine(0.1, 0, 170, 0, -0.2, 85)),
        ("EPSG:3857", Affine(1000, 0, 0, 0, -1000, 8e6)),
        ("EPSG:3413", Affine(400, 300, 1e5, 300, -400, 1e5)),
    ],
)
def test_hectares_are_those_on_the_ellipsoid(crs, transform):
    expected = [geodesic_hectares(crs, transform, top, top + 150) for top in (0, 150)]
    np.testing.assert_allclose(areas_on(Georef(crs, transform)).hectares, expected, rtol=1e-4)


def test_a_true_grid_keeps_its_own_pixel_size():
    utm = areas_on(Georef("EPSG:32631", Affine(10, 0, 500_000, 0, -20, 5_800_000)))
    assert utm.values.tolist() == [[1, "class 1", 27_000, 540], [2, "class 2", 27_000, 540]]
    feet = areas_on(Georef("EPSG:2263", Affine(100, 0, 1e6, 0, -100, 2e5)))
    np.testing.assert_allclose(feet.hectares, 27_000 * 30.48006**2 / 1e4)


@pytest.mark.parametrize("west", [4, 179.9])
def test_control_points_give_hectares(west):
    lon = {col: (west + col / 900 + 180) % 360 - 180 for col in (0, 99, 200)}
    points = [ControlPoint(row, col, lon[col], 52 - row / 800) for row in (0, 300) for col in lon]
    transform = Affine(1 / 900, 0, 4, 0, -1 / 800, 52)
    expected = [geodesic_hectares("EPSG:4326", transform, top, top + 150) for top in (0, 150)]
    np.testing.assert_allclose(areas_on(Georef("EPSG:4326", gcps=points)).hectares, expected, 1e-4)


@pytest.mark.parametrize("georef", [Georef(), Georef(transform=Affine.scale(10))])
def test_without_a_crs_there_are_only_pixels(georef):
    table = areas_on(georef)
    assert list(table.pixels) == [27_000] * 2
    assert table.hectares.isna().all()


def test_each_date_lists_every_class():
    times = np.array(["2020-01-01", "2020-02-01"], "datetime64[ns]")
    labels = xr.DataArray([[[1, 1, 0]], [[1, 2, 2]]], {"time": times}, ("time", "y", "x"))
    table = vb.areas(labels)
    assert list(table) == ["time", "label", "name", "pixels", "hectares"]
    np.testing.assert_array_equal(table.time, times.repeat(2))
    assert table[["label", "pixels"]].values.tolist() == [[1, 2], [2, 0], [1, 1], [2, 2]]
