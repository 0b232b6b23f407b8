"""No output replaces a file of the input."""

import warnings
from functools import partial

import geopandas
import numpy as np
import pytest
import rasterio.shutil
import shapely
import xarray as xr

import vbwmm_dask as vb
from tests.io.readers import scenes
from tests.io.writers.samples import contents
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.io.storage.clashes import check_clashes, inputs_of
from vbwmm_dask.io.tables.points import point_table, write_points
from vbwmm_dask.io.writers import write_map, write_scene
from vbwmm_dask.io.writers.images import dataset_on_grid_of, write_images
from vbwmm_dask.io.writers.output import Output


def write(path):
    return scenes.write_raster(path, scenes.powers(), ["VV", "VH"], **scenes.UTM)


def map_of(scene):
    ones = np.ones(scenes.SHAPE, "u1")
    return dataset_on_grid_of(
        scene, {"labels": (("y", "x"), ones), "confidence": (("y", "x"), ones)}
    )


@pytest.mark.parametrize("listed", [False, True])
def test_dates_that_are_left_out_are_still_input(tmp_path, listed):
    paths = [write(tmp_path / f"2020010{day}.tif") for day in (1, 2, 3)]
    inputs = inputs_of([], open_scene(paths if listed else tmp_path, time="2020-01-02"))
    for path in paths:
        with pytest.raises(InputError, match="would write over the scene"):
            check_clashes([("--output", path)], inputs)
    check_clashes([("--output", tmp_path / "map.tif")], inputs)


def test_product_folders_that_are_left_out_are_still_input(tmp_path):
    for day in (1, 2):
        scenes.write_folder(tmp_path / f"2020010{day}/T3", scenes.elements(scenes.matrices()))
    inputs = inputs_of([], open_scene(tmp_path, time="2020-01-02"))
    with pytest.raises(InputError, match="would write over the scene"):
        check_clashes([("--report", tmp_path / "20200101/T3/config.txt")], inputs)


def test_a_map_does_not_replace_its_scene(tmp_path):
    path = write(tmp_path / "a_confidence.tif")
    before, result = path.read_bytes(), map_of(open_scene(path))
    masked = result.labels.where(result.labels > 0)
    for labels, target in [(result.labels, path), (masked, path), (result, tmp_path / "a.tif")]:
        with pytest.raises(InputError, match="would write over the scene"):
            write_map(labels, target, overwrite=True)
    assert path.read_bytes() == before
    write_map(result.labels, tmp_path / "a.tif")


def test_a_scene_does_not_replace_itself(tmp_path):
    folder = scenes.write_folder(tmp_path / "T3", scenes.elements(scenes.matrices()))
    write_scene(open_scene(folder), store := tmp_path / "a.zarr")
    for source, target in [(folder, folder), (store, store), (xr.open_zarr(store), store)]:
        with pytest.raises(InputError, match="would write over the scene"):
            write_scene(open_scene(source, subset="0:5,0:5"), target, overwrite=True)
        scenes.assert_holds(open_scene(target), scenes.matrices())
    write_scene(open_scene(folder), tmp_path)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_the_paths_stay_out_of_what_xarray_saves(tmp_path):
    result = map_of(open_scene(write(tmp_path / "private.tif")))
    result.to_netcdf(tmp_path / "a.nc")
    result.to_zarr(tmp_path / "a.zarr")
    assert b"private" not in (tmp_path / "a.nc").read_bytes()
    assert "private" not in (tmp_path / "a.zarr/zarr.json").read_text()


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A folder of inputs, and a model that was fitted, named and saved there."""
    folder, (scene, truth) = tmp_path_factory.mktemp("project"), vb.simulate(32, n_classes=2)
    powers = [scene.values[..., n, n].real for n in (0, 1)]
    scenes.write_raster(folder / "fitted.tif", powers, ["VV", "VH"], **scenes.UTM)
    opened = open_scene(folder / "fitted.tif")
    fields = geopandas.GeoDataFrame(
        {"name": ["water", "land"]},
        geometry=[shapely.Point(opened.x[n], opened.y[n]) for n in (2, 29)],
        crs=opened.rio.crs,
    )
    fields.to_file(folder / "fields.shp")
    fields.to_file(folder / "fields.gpkg", layer="classes")
    fields.buffer(1e4).to_file(folder / "area.geojson")
    (folder / "legend.csv").write_text("label,name\n1,sea\n")
    write_map(truth, folder / "truth.tif")
    model = vb.VBWMM(n_classes=2).fit(folder / "fitted.tif", aoi=folder / "area.geojson")
    with warnings.catch_warnings(action="ignore", category=vb.InputWarning):
        for name in ("fields.shp", "fields.gpkg"):
            model = model.name_from(scene_in_memory := opened.drop_encoding(), folder / name)
    return folder, model.relabel(folder / "legend.csv").cut(2), scene_in_memory


def test_nothing_that_a_model_comes_from_is_replaced_from_python(project):
    folder, model, scene = project
    labels, before = model.predict(scene), contents(folder)
    for path in (path for path in before if not path.name.startswith("truth")):
        writes = [model.save, partial(vb.write_report, model=model, scene=scene)]
        for write in writes + [partial(write_map, labels)] * (path.suffix in (".tif", ".gpkg")):
            with pytest.raises(InputError, match=f"{path.name} would write over"):
                write(path, overwrite=True)
    with pytest.raises(InputError, match="would write over"):
        vb.write_report(folder / "truth.tif", model, scene, folder / "truth.tif", overwrite=True)
    assert contents(folder) == before


def test_a_loaded_model_may_be_saved_again_but_not_replaced_by_its_report(project, tmp_path):
    project[1].save(path := tmp_path / "model.json")
    (model := vb.load(path)).save(path, overwrite=True)
    with pytest.raises(InputError, match="would write over"):
        vb.write_report(path, model.cut(2), project[2], overwrite=True)
    model.cut(2).save(path, overwrite=True)


@pytest.mark.parametrize(
    ("output", "other"),
    [
        ("a.DBF", "a.shp"),
        ("a.tif", "a.tif.msk"),
        ("a.tif.aux.xml", "a.tif"),
        ("a.gpkg-wal", "a.gpkg"),
    ],
)
def test_side_files_belong_to_their_file(output, other):
    with pytest.raises(InputError, match="would write over"):
        check_clashes([("--output", output)], [("--examples", other)])
    with pytest.raises(InputError, match="clashes"):
        check_clashes([("--output", output), ("--report", other)])
    check_clashes([("--output", f"b{output}")], [("--examples", other)])


def test_a_geopackage_with_other_layers_stays(project, tmp_path):
    (folder, _, scene), path = project, tmp_path / "a.gpkg"
    labels = map_of(open_scene(write(tmp_path / "a.tif"))).labels
    write_map(labels, path)
    write_map(labels, path, overwrite=True)
    geopandas.read_file(folder / "fields.shp").to_file(path, layer="roads")
    before, points = contents(tmp_path), point_table(np.arange(2), np.arange(2), Georef())
    with pytest.raises(InputError, match=r"holds other layers \(roads\)"):
        write_map(labels, path, overwrite=True)
    with pytest.raises(InputError, match="holds other layers"):
        write_points(points, path, Georef(), overwrite=True)
    with pytest.raises(InputError, match="does not exist"):
        open_scene(scene, aoi=f"GPKG:{path}")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("place", [scenes.UTM, {}], ids=["placed", "without coordinates"])
def test_a_changed_scene_is_still_input(tmp_path, place):
    path = scenes.write_raster(tmp_path / "a.tif", scenes.powers(), ["VV", "VH"], **place)
    scene = open_scene(path, chunks=16)
    changes = [scene * 2, scene.where(scene.real > 0), scene.fillna(0), scene.astype("c16")]
    changes.append(scene.coarsen(x=2, y=2, boundary="trim").mean())
    for changed in changes + ([scene.compute() * 2] if place else []):
        opened = open_scene(changed)
        ones = np.ones(opened.shape[:2], "u1")
        labels = dataset_on_grid_of(opened, {"labels": (("y", "x"), ones)}).labels
        with pytest.raises(InputError, match="would write over the scene"):
            write_map(labels, path, overwrite=True)


def test_the_source_of_a_nested_vrt_is_input(tmp_path):
    rasterio.shutil.copy(path := write(tmp_path / "a.tif"), tmp_path / "b.vrt", driver="VRT")
    (tmp_path / "c.vrt").write_text((tmp_path / "b.vrt").read_text().replace("a.tif", "b.vrt"))
    with pytest.raises(InputError, match="would write over the scene"):
        write_map(map_of(open_scene(tmp_path / "c.vrt")).labels, path, overwrite=True)


def test_images_leave_the_layers_of_a_map_of_their_name(tmp_path):
    result = map_of(open_scene(write(tmp_path / "a.tif")))
    write_map(result, path := tmp_path / "m.tif")
    images = result[["confidence"]].rename(confidence="ml").astype("f4").chunk()
    write_images(images, Output(str(path), overwrite=True))
    assert {p.name for p in tmp_path.glob("m*.tif")} == {"m.tif", "m_confidence.tif", "m_ml.tif"}


@pytest.mark.parametrize("name", ["new!a.gpkg", "!work/a.gpkg", "a.gpkg;2.gpkg", "~a.gpkg"])
def test_paths_are_literal(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "!work").mkdir()
    geopandas.GeoSeries([shapely.box(0, 0, 1, 1)], crs=4326).to_file(other := tmp_path / "a.gpkg")
    before, scene = other.read_bytes(), open_scene(write(tmp_path / "a.tif"))
    write_map(map_of(scene).labels, name)
    assert open_scene(scene, aoi=name).shape == scene.shape
    assert other.read_bytes() == before


@pytest.mark.parametrize(
    ("target", "message"), [("a.tif", "leads in a circle"), ("gone/a.tif", "gone does not exist")]
)
def test_a_link_that_leads_nowhere_is_explained(tmp_path, target, message):
    (tmp_path / "a.tif").symlink_to(target)
    with pytest.raises(InputError, match=message):
        write_map(xr.DataArray(np.ones((2, 2), "u1")), tmp_path / "a.tif", overwrite=True)
