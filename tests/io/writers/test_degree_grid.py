"""Hectares on a grid of degrees, whose pixels shrink toward the pole."""

import geopandas
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray  # noqa: F401 (it adds `.rio`)
import xarray as xr

import vbwmm_dask as vb

NORTH = 70


def on_degrees(labels, step):
    rows, cols = (np.arange(n) + 0.5 for n in labels.shape)
    coords = {"y": NORTH - step * rows, "x": step * cols}
    return xr.DataArray(labels, coords, ("y", "x")).rio.write_crs(4326)


def pixel_hectares(shape, step):
    """From a cylindrical equal-area projection, in which pixels stay rectangles."""
    project = pyproj.Transformer.from_crs(4326, 6933, always_xy=True).transform
    latitudes = NORTH - step * np.arange(shape[0] + 1)
    x, y = project(np.full_like(latitudes, step), latitudes)
    return np.broadcast_to((x[0] * -np.diff(y) / 1e4)[:, None], shape)


def test_polygons_have_their_hectares_in_every_strip(tmp_path):
    # Polygons are traced in strips of a million pixels, so this takes three.
    labels, step = np.ones((2200, 1024), np.uint8), 0.025
    labels[100:200, 100:200] = 2
    labels[900:2100, 300:400] = 3
    labels[2100:2190, 600:700] = 4
    vb.write_map(on_degrees(labels, step).chunk(700), tmp_path / "map.gpkg")
    polygons = geopandas.read_file(tmp_path / "map.gpkg", layer="classes").sort_values("label")
    expected = np.bincount(labels.ravel(), pixel_hectares(labels.shape, step).ravel())[1:]
    np.testing.assert_allclose(polygons["hectares"], expected, rtol=1e-4)


@pytest.mark.parametrize("chunks", [-1, 40])
def test_no_patch_under_min_area_is_left_at_any_latitude(tmp_path, chunks):
    labels, step = np.ones((120, 40), np.uint8), 0.5
    labels[1:3, 2:11] = labels[116:118, 2:5] = 2
    labels[1:3, 20:31] = labels[116:118, 20:31] = 3
    hectares = pixel_hectares(labels.shape, step)
    min_area = 20 * hectares[1:3].mean()
    # Six pixels in the south are nearly as large as eighteen in the north.
    assert 0.8 * min_area < hectares[116:118, 2:5].sum() < min_area
    vb.write_map(on_degrees(labels, step).chunk(chunks), tmp_path / "map.tif", min_area=min_area)
    with rasterio.open(tmp_path / "map.tif") as raster:
        np.testing.assert_array_equal(raster.read(1), np.where(labels == 2, 1, labels))
