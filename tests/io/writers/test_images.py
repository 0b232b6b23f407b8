"""Results fit the data that they came from, as odc-stac and stackstac load it."""

import datetime

import numpy as np
import pystac
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine
from rasterio.warp import transform_bounds

from tests.io.readers import scenes
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.io.writers.images import dataset_on_grid_of

GRID = Affine(20, 0, 500_000, 0, -20, 4_000_000)
BOUNDS = (500_000, 3_999_740, 500_220, 4_000_000)


@pytest.fixture(scope="module")
def items(tmp_path_factory):
    folder, box, found = tmp_path_factory.mktemp("stac"), transform_bounds(32633, 4326, *BOUNDS), []
    for day in (5, 17):
        grid = {"proj:epsg": 32633, "proj:shape": scenes.SHAPE, "proj:transform": list(GRID)[:6]}
        item = pystac.Item(f"day{day}", None, box, datetime.datetime(2024, 1, day, 6), grid)
        item.stac_extensions = ["https://stac-extensions.github.io/projection/v1.1.0/schema.json"]
        for pol, band in zip(("vv", "vh"), day * scenes.powers(), strict=True):
            path = scenes.write_raster(
                folder / f"{day}{pol}.tif", [band], crs=32633, transform=GRID
            )
            item.add_asset(
                pol, pystac.Asset(str(path), media_type=pystac.MediaType.COG, roles=["data"])
            )
        found.append(item)
    return found


def by_odc(items, **options):
    from odc.stac import load

    options = options or {"crs": 32633, "resolution": 20, "x": BOUNDS[::2], "y": BOUNDS[1::2]}
    data = load(items, chunks={}, **options)
    return data, data.odc.geobox.transform


def by_odc_in_degrees(items):
    return by_odc(items, crs=4326, resolution=0.0002, bbox=items[0].bbox)


def by_stackstac(items, **options):
    import stackstac

    options |= {"epsg": 32633, "resolution": 20, "bounds": BOUNDS, "rescale": False}
    return stackstac.stack([item.to_dict() for item in items], **options), GRID


def by_stackstac_with_centres(items):
    return by_stackstac(items, xy_coords="center")


def result_for(scene, keeps_dates=True):
    values = scene.data[..., 0, 0].real
    values = values if keeps_dates or values.ndim == 2 else values[0]
    return dataset_on_grid_of(
        scene, {"labels": (("time", "y", "x")[-values.ndim :], values)}
    ).labels


@pytest.mark.parametrize(
    "load", [by_odc, by_odc_in_degrees, by_stackstac, by_stackstac_with_centres]
)
@pytest.mark.parametrize(
    "change",
    [lambda d: d, lambda d: d.isel(time=1), lambda d: d.mean("time", keep_attrs=False)],
    ids=["cube", "date", "mean"],
)
def test_results_have_the_coordinates_and_position_of_their_data(items, load, change):
    data, transform = load(items)
    data = change(data)
    vv = data.vv if isinstance(data, xr.Dataset) else data.sel(band="vv", drop=True)
    labels = result_for(open_scene(open_scene(data)))
    assert labels.dims == vv.dims
    for name, coord in vv.coords.items():
        assert labels[name].variable.equals(coord.variable)
    np.testing.assert_array_equal(labels, vv.astype("f4"))
    assert (
        vv.where(labels > 1).shape
        == xr.merge([vv.rename("vv"), labels], join="exact", compat="equals").vv.shape
        == vv.shape
    )
    expected = Georef(4326 if load is by_odc_in_degrees else 32633, transform)
    for result in (labels, xr.where(labels > 1, 1, labels), open_scene(data)):
        assert Georef.of(result).is_same_grid(expected)
    assert labels.rio.crs == expected.crs

    part = result_for(open_scene(data, subset="2:9,3:8"), keeps_dates=False)
    assert part.dims == vv.dims[-2:]
    xr.align(part, vv[..., 2:9, 3:8], join="exact")
    assert Georef.of(part).is_same_grid(expected.window(2, 3))


def test_one_date_of_a_cube_stays_as_a_coordinate(items):
    data, _ = by_odc(items)
    labels = result_for(open_scene(data.isel(time=[1]).rename(time="date")))
    assert (labels.dims, labels.date.values) == (("y", "x"), data.time.values[1])
    assert labels.odc.geobox == data.odc.geobox


def test_the_grid_mapping_keeps_its_name():
    data = Georef(32633, GRID).attach(xr.Dataset({"vv": (("y", "x"), scenes.powers()[0])}))
    data = data.drop_vars("spatial_ref").rio.write_crs(32633, grid_mapping_name="projection")
    labels = result_for(open_scene(data))
    xr.testing.assert_identical(labels.coords.to_dataset(), data.coords.to_dataset())
    assert labels.rio.grid_mapping == "projection"


def test_names_without_coordinates():
    named = xr.DataArray(scenes.matrices(), dims=("azimuth", "range", "p", "q"))
    assert result_for(open_scene(named)).dims == ("azimuth", "range")
    for bare in (scenes.matrices(), {"VV": scenes.powers()[0]}, scenes.matrices()[0]):
        assert result_for(open_scene(bare)).dims == ("y", "x")
