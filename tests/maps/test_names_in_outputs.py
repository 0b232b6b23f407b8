"""Names and their colours reach the model, the probabilities and the polygons' style."""

import sqlite3
from contextlib import closing
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import xarray as xr

import vbwmm_dask as vb
from vbwmm_dask.maps.colours import named_colours

BLUE, GREEN = "#3377dd", "#339944"


def test_the_model_and_its_probabilities_have_the_names(model, stripes, tmp_path):
    assert list(model.classes_) == [1, 2, 3, 4]
    named = model.cut(2).relabel({1: "open water", 2: "río"})
    assert list(named.classes_) == ["open water", "río"]
    assert list(named.predict_proba(stripes).class_name.values) == ["open water", "río"]
    vb.write_map(named.predict_dataset(stripes, probability=True), tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map_probability.tif") as raster:
        assert raster.descriptions == ("open water", "río")


def test_water_is_blue_and_forest_green_unless_the_user_says(model, stripes):
    names = {1: "sand", 2: "Forest", 3: "town", 4: "open water"}
    examples = {"name": [*names.values()], "row": [30] * 4, "col": [15, 45, 75, 105]}
    for named in (model.relabel(names), model.name_from(stripes, examples)):
        colours = named.class_table().colour
        assert (colours[2], colours[4]) == (GREEN, BLUE)
        assert colours.is_unique
    pink = model.relabel(names, {"open water": "pink"})
    for later in (pink, pink.relabel({1: "beach"}), pink.name_from(stripes, examples)):
        assert later.class_table().colour[4] == "#ffc0cb"


@pytest.mark.parametrize(
    ("name", "colour"),
    [("Water bodies", BLUE), ("lake_2", BLUE), ("flooded forest", GREEN)]
    + [(name, "#000000") for name in ("not water", "non-forest", "sea ice", "street")],
)
def test_the_last_noun_of_a_name_counts(name, colour):
    assert named_colours([name], {0: "#000000"}, {}) == [colour]


def test_a_class_that_examples_leave_alone_keeps_its_hint_and_colour():
    cover = np.digitize(np.mgrid[:60, :120][1], [30, 105])
    means = {"VV": np.array([0.022, 0.12, 1.2]), "VH": np.array([0.004, 0.024, 0.06])}
    rng = np.random.default_rng(0)
    bands = {k: (("y", "x"), v[cover] * rng.gamma(20, 0.05, cover.shape)) for k, v in means.items()}
    model = vb.VBWMM(n_classes=3).fit(scene := xr.Dataset(bands))
    named = model.name_from(scene, {"name": [*"abb"], "row": [30] * 3, "col": [15, 60, 112]})
    assert list(named.class_table().loc[1, ["hint", "colour"]]) == ["surface", BLUE]
    assert named.class_table().colour[2] == GREEN


def test_a_geopackage_carries_its_style(model, stripes, tmp_path):
    name = '<b>\'); DROP TABLE classes; -- & "río"'
    named = model.cut(2).relabel({1: "water", 2: name}, {2: "#010203"})
    vb.write_map(named.predict(stripes), tmp_path / "map.gpkg")
    with closing(sqlite3.connect(tmp_path / "map.gpkg")) as database:
        ((text,),) = database.execute(
            "SELECT styleQML FROM layer_styles JOIN gpkg_geometry_columns "
            "ON f_table_name = table_name AND f_geometry_column = column_name WHERE useAsDefault"
        )
    style = ElementTree.fromstring(text).find("renderer-v2[@attr='label']")
    fill = ".//symbol[@name='{}']//Option[@name='color']"
    assert [
        (
            own.get("value"),
            own.get("label"),
            style.find(fill.format(own.get("symbol"))).get("value"),
        )
        for own in style.iter("category")
    ] == [("1", "water", "51,119,221,255"), ("2", name, "1,2,3,255")]
