"""From a fit to named classes, hectares and polygons."""

from pathlib import Path

import geopandas
import numpy as np
import pytest
import xarray as xr

import vbwmm_dask as vb
from vbwmm_dask.cli.summary import area_lines, area_records
from vbwmm_dask.io.tables.label_map import LabelMap


@pytest.fixture(scope="module")
def saved(fields, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.json"
    vb.VBWMM(n_classes=3).fit(fields).save(path)
    return path


@pytest.mark.parametrize("name", ["map.tif", "map.zarr"])
def test_a_legend_joins_classes_and_the_areas_are_the_maps(vbwmm, saved, fields, truth, read, name):
    Path("legend.csv").write_text("label,name\n1,open water\n2,007\n3,open water\n")
    result = vbwmm("predict", saved, fields, "-o", name, "--legend", "legend.csv", "--json")
    labels = np.asarray(LabelMap.of(name).data)
    assert np.mean(labels == np.array([0, 1, 2, 1])[read(truth)]) > 0.99
    pixels = np.bincount(labels.flat)
    assert result.json["classes"] == [
        {"label": n, "name": text, "pixels": pixels[n], "hectares": pytest.approx(pixels[n] / 100)}
        for n, text in [(1, "open water"), (2, "007")]
    ]
    assert (result.json["n_classes"], result.json["method"]) == (2, "svvbwmm")
    assert f"open water {pixels[1]:,} {pixels[1] / 100:.0f}" in " ".join(result.err.split())
    assert vbwmm("evaluate", name, truth, "--json").json["n_clusters"] == 2


def test_predict_cuts_another_level(vbwmm, saved, fields, read):
    vbwmm("predict", saved, fields, "-o", "map.tif", "--classes", 2)
    np.testing.assert_array_equal(read("map.tif"), vb.load(saved).cut(2).predict(fields))


def test_examples_name_the_model_the_report_and_the_polygons(vbwmm, fields, truth, read):
    true = read(truth)
    places = [np.argwhere(true[10::20, 10::20] == label)[0] * 20 + 10 for label in (1, 2, 3)]
    lines = [f"{name},{row},{col}" for name, (row, col) in zip("abb", places, strict=True)]
    Path("points.csv").write_text("\n".join(["name,row,col", *lines]))
    outputs = ("-o", "map.gpkg", "--save-model", "m.json", "--report", "r.html", "--min-area", 0.5)
    classes = vbwmm("classify", fields, "--examples", "points.csv", "--json", *outputs).json[
        "classes"
    ]
    polygons = geopandas.read_file("map.gpkg", layer="classes")
    assert polygons.hectares.min() >= 0.5
    hectares = {entry["name"]: entry["hectares"] for entry in classes}
    assert hectares == pytest.approx(polygons.groupby("name").hectares.sum().to_dict())
    assert hectares["a"] == pytest.approx((true == 1).sum() / 100, rel=0.02)
    assert list(vb.load("m.json").class_table().name) == ["a", "b"]
    assert 'value="b"' in Path("r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["points.csv", "points.gpkg"])
def test_suggested_points_name_the_map(vbwmm, saved, fields, truth, read, name):
    vbwmm("suggest", saved, fields, "-o", name, "-n", 9)
    points = geopandas.read_file(name)
    covers = read(truth)[points["row"].astype(int), points["col"].astype(int)]
    points.assign(Crop=[f"crop {cover}" for cover in covers]).pipe(
        lambda table: (
            table.to_csv(name) if name.endswith("csv") else table.to_file(name, layer="points")
        )
    )
    vbwmm("predict", saved, fields, "-o", "map.tif", "--examples", name, "--name-field", "Crop")
    assert list(vb.areas("map.tif").name) == ["crop 1", "crop 2", "crop 3"]
    assert np.mean(read("map.tif") == read(truth)) > 0.99
    scores = vbwmm("evaluate", "map.tif", name, "--name-field", "Crop", "--json").json
    assert scores["accuracy"] == 1
    assert "--overwrite" in vbwmm.refuses("suggest", saved, fields, "-o", name)


def test_hectares_are_null_without_a_crs(vbwmm, saved, fields):
    vb.write_scene(vb.open_scene(fields).drop_vars(["spatial_ref", "x", "y"]), "bare")
    classes = vbwmm("predict", saved, "bare", "-o", "map.nc", "--json").json["classes"]
    assert [entry["hectares"] for entry in classes] == [None] * 3
    line = vbwmm.refuses("classify", "bare", "-o", "map.gpkg", "--min-area", 1)
    assert line == "Error: --min-area needs a CRS, and this map has none. Use --min-pixels."


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--legend far.csv", "has the columns name, lon, lat"),
        ("--examples far.csv", "2 of 2 examples lie outside"),
        ("--legend level.csv --classes 3", "Leave out --classes"),
        ("--legend level.csv --examples far.csv", "Give one of them"),
        ("--legend level.csv --report level.csv --overwrite", "would write over --legend"),
    ],
)
def test_bad_names_stop_a_command_before_its_fit(vbwmm, fields, options, message):
    Path("far.csv").write_text("name,lon,lat\na,50,3\nb,51,3\n")
    Path("level.csv").write_text("label,name,level\n1,a,2\n")
    assert message in vbwmm.refuses("classify", fields, "-o", "map.tif", *options.split())
    assert not Path("map.tif").exists()


def test_the_version_serves_a_bug_report(vbwmm):
    first, python, *packages = vbwmm("--version").out.splitlines()
    assert first == f"vbwmm-dask {vb.__version__}"
    assert python.startswith("Python 3.")
    assert f"numpy {np.__version__}" in packages


def test_the_areas_of_several_dates_are_a_line_a_date():
    times = np.array(["2020-01-01", "2020-02-01"], "datetime64[ns]")
    labels = xr.DataArray([[[1, 1, 0]], [[1, 2, 2]]], {"time": times}, ("time", "y", "x"))
    areas = vb.areas(labels.assign_attrs(flag_meanings="land water"))
    assert [line.split() for line in area_lines(areas).splitlines()] == [
        ["Pixels", "land", "water"],
        ["2020-01-01", "2", "0"],
        ["2020-02-01", "1", "2"],
    ]
    last = area_records(areas)["classes"][-1]
    assert (last["time"], last["name"], last["pixels"]) == ("2020-02-01", "water", 2)
