import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from affine import Affine
from rasterio.features import rasterize
from scipy import ndimage

import vbwmm_dask as vb
from tests.io.writers.samples import TRANSFORM, UTM, make_result, reopen
from tests.io.writers.test_maps import GEOREFS
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.writers import patches
from vbwmm_dask.io.writers.formats import geopackage

NAMES = {"flag_values": [1, 2, 3], "flag_meanings": "open_water forêt 007"}


def blobs(smoothness, seed=0, shape=(70, 90)):
    """Labels 0 to 3 in winding patches, with holes and corners that touch."""
    fields = np.random.default_rng(seed).normal(size=(4, *shape))
    return ndimage.gaussian_filter(fields, (0, smoothness, smoothness)).argmax(axis=0).astype("u1")


def on(georef, values):
    return georef.attach(xr.DataArray(values, dims=("y", "x"), attrs=NAMES))


def patch_sizes(values):
    """Each pixel's count of the pixels in its patch."""
    sizes = np.zeros(values.shape, int)
    for label in set(values.flat) - {0}:
        numbers = ndimage.label(values == label)[0]
        sizes += np.bincount(numbers.flat)[numbers] * (numbers > 0)
    return sizes


@pytest.mark.parametrize(("smoothness", "strip_rows"), [(0.6, 7), (2, 1), (2, 16), (4, 100)])
def test_each_patch_is_one_valid_polygon(tmp_path, monkeypatch, smoothness, strip_rows):
    monkeypatch.setattr(geopackage, "STRIP_PIXELS", 90 * strip_rows)
    values = blobs(smoothness)
    values[30:33] = 0
    vb.write_map(on(UTM, values).chunk(y=23, x=31), tmp_path / "map.gpkg")
    found = geopandas.read_file(tmp_path / "map.gpkg", layer="classes")
    assert found.crs.to_epsg() == 32631
    assert len(found) == sum(ndimage.label(values == label)[1] for label in (1, 2, 3))
    assert found.is_valid.all()
    burnt = rasterize(zip(found.geometry, found.label, strict=True), (70, 90), transform=TRANSFORM)
    np.testing.assert_array_equal(burnt, values)
    for column, unit in (("area", 1), ("hectares", 1e4), ("pixels", 200)):
        np.testing.assert_allclose(found[column] * unit, found.geometry.area)
    assert dict(zip(found.label, found.name, strict=True)) == {
        1: "open water",
        2: "forêt",
        3: "007",
    }
    assert [path.name for path in tmp_path.iterdir()] == ["map.gpkg"]


@pytest.mark.parametrize("kind", ["degrees", "rotated", "gcps"])
def test_polygons_tile_other_grids_and_state_their_true_area(tmp_path, kind):
    vb.write_map(on(GEOREFS[kind], blobs(4).clip(1)), tmp_path / "map.gpkg")
    found = geopandas.read_file(tmp_path / "map.gpkg", layer="classes")
    np.testing.assert_allclose(found["area"], found.to_crs(6933).area, rtol=2e-3)
    whole = shapely.area(found.geometry.union_all())
    assert whole == pytest.approx(shapely.area(found.geometry.to_numpy()).sum(), rel=1e-6)


def test_without_a_crs_polygons_count_pixels_and_an_empty_map_has_none(tmp_path):
    vb.write_map(on(Georef(), np.array([[0, 1, 1]], "u1")), tmp_path / "map.gpkg")
    (found,) = geopandas.read_file(tmp_path / "map.gpkg", layer="classes").itertuples()
    assert (found.geometry.bounds, found.pixels) == ((1, 0, 3, 1), 2)
    assert found.hectares is None or np.isnan(found.hectares)
    vb.write_map(on(UTM, np.zeros((3, 3), "u1")), tmp_path / "map.gpkg", overwrite=True)
    assert geopandas.read_file(tmp_path / "map.gpkg", layer="classes").empty


def test_float_layers_become_means(tmp_path):
    result = make_result().compute()
    vb.write_map(result, tmp_path / "map.gpkg")
    found = geopandas.read_file(tmp_path / "map.gpkg", layer="classes")
    largest = found.loc[found.pixels.idxmax()]
    inside = rasterize([largest.geometry], (70, 90), transform=TRANSFORM) > 0
    assert largest.confidence == pytest.approx(result.confidence.values[inside].mean())
    assert largest.probability_2 == pytest.approx(result.probability.values[inside, 1].mean())


def test_no_patch_is_under_the_minimum_mapping_unit_whatever_the_chunks(tmp_path):
    values = blobs(1).clip(1)
    values[:, :5] = 0
    vb.write_map(on(UTM, values), tmp_path / "whole.tif", min_area=0.2)
    vb.write_map(on(UTM, values).chunk(y=13, x=25), tmp_path / "parts.tif", min_pixels=10)
    whole, was_large = reopen(tmp_path / "whole.tif").values, patch_sizes(values) >= 10
    np.testing.assert_array_equal(reopen(tmp_path / "parts.tif"), whole)
    assert patch_sizes(values)[:, 5:].min() == 1
    assert patch_sizes(whole)[:, 5:].min() == 10
    np.testing.assert_array_equal(whole[was_large], values[was_large])
    np.testing.assert_array_equal(whole == 0, values == 0)


def test_a_patch_longer_than_the_reach_stays(tmp_path, monkeypatch):
    monkeypatch.setattr(patches, "REACH", 8)
    values = np.ones((40, 60), "u1")
    values[5, 10:50] = values[20:24, 27:33] = 2
    vb.write_map(on(UTM, values).chunk(20), tmp_path / "map.tif", min_pixels=100)
    values[20:] = 1
    np.testing.assert_array_equal(reopen(tmp_path / "map.tif"), values)


@pytest.mark.parametrize(
    ("georef", "options", "message"),
    [
        (Georef(transform=Affine.scale(2)), {"min_area": 1}, "needs a CRS"),
        (UTM, {"min_area": -1}, "min_area is -1"),
        (UTM, {"min_pixels": np.nan}, "min_pixels is nan"),
    ],
)
def test_an_impossible_unit_is_refused(tmp_path, georef, options, message):
    with pytest.raises(vb.InputError, match=message):
        vb.write_map(on(georef, blobs(2)), tmp_path / "map.gpkg", **options)
    assert not list(tmp_path.iterdir())
