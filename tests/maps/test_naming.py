import dask.array as da
import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import vbwmm_dask as vb
from tests.expected import MULTILOOKED, input_warning
from vbwmm_dask.geo.georef import ControlPoint, Georef
from vbwmm_dask.io.tables.examples import in_pixels, read_examples
from vbwmm_dask.io.tables.label_map import LabelMap
from vbwmm_dask.maps.naming import assign
from vbwmm_dask.maps.votes import Votes, collect_votes

# The second and the third stripe have no example.
PIXELS = pd.DataFrame({"name": ["terre ferme", "eau"], "row": [30, 20], "col": [110, 10]})
X, Y = 500_005.0 + 10 * PIXELS.col, 5_799_995.0 - 10 * PIXELS.row
LON, LAT = pyproj.Transformer.from_crs(32631, 4326, always_xy=True).transform(X, Y)
POINTS = geopandas.GeoDataFrame(PIXELS[["name"]], geometry=shapely.points(X, Y), crs=32631)


def saved(path, table, **options):
    (table.to_csv if path.suffix == ".csv" else table.to_file)(path, index=False, **options)
    return path


def names_by_stripe(named, stripes):
    return list(named.class_table().name[named.predict(stripes).values[30, 15::30]])


@pytest.mark.parametrize(
    "make",
    [
        lambda folder: PIXELS,
        lambda folder: PIXELS.to_dict("records"),
        lambda folder: {"Name": PIXELS.name, "x": X, "y": Y},
        lambda folder: POINTS.to_crs(3857),
        lambda folder: saved(folder / "a.csv", PIXELS),
        lambda folder: saved(
            folder / "a.csv", PIXELS[["name"]].assign(Latitude=LAT, lon=LON), sep=";", decimal=","
        ),
        lambda folder: saved(folder / "a.gpkg", POINTS),
        lambda folder: saved(folder / "a.geojson", POINTS.to_crs(4326)),
        lambda folder: saved(folder / "a.shp", POINTS.rename(columns={"name": "NAME"})),
    ],
)
def test_every_form_of_examples_finds_its_pixels(make, stripes, tmp_path):
    examples = read_examples(make(tmp_path))
    placed = in_pixels(examples, Georef.of(stripes), (60, 120))
    assert [example.name for example in examples] == list(PIXELS.name)
    found = shapely.get_coordinates(placed)
    np.testing.assert_allclose(found, PIXELS[["col", "row"]] + 0.5, atol=1e-4)


def test_rival_names_keep_their_component_and_its_kin_from_a_third():
    alike = np.array([[1, 0.95, 0.8], [0.95, 1, 0.8], [0.8, 0.8, 1]])
    under = np.eye(3)[[0, 0, 2, 2, 2]]
    votes, ballots = Votes([], under, under, np.ones(5)), np.eye(3)[[0, 1, 2, 2, 2]].T
    first, kin, other = assign(ballots, votes, alike, np.full(3, 1 / 3))
    assert {first, kin} <= {0, 1}
    assert other == 2


def test_control_points_and_longitudes_to_360_place_examples():
    points = [ControlPoint(r, c, 350 + c / 100, 50 - r / 100) for r in (0, 60) for c in (0, 120)]
    examples = read_examples({"name": ["a", "b"], "lon": [-9.5, 350.105], "lat": [49.9, 49.5]})
    placed = in_pixels(examples, Georef("EPSG:4326", gcps=points), (60, 120))
    found = shapely.get_coordinates(placed)
    np.testing.assert_allclose(found, [[50, 10], [10.5, 50]], atol=1e-4)


@pytest.mark.parametrize("radius", [0, 2, 70])
def test_components_without_an_example_join_their_kin(model, stripes, radius):
    shapes = POINTS.set_geometry(POINTS.buffer(radius)) if radius else POINTS
    named = model.name_from(stripes, shapes)
    assert list(named.class_table().name) == ["eau", "terre ferme"]
    assert names_by_stripe(named, stripes) == ["eau", "eau", "terre ferme", "terre ferme"]
    kept = ["share", "looks", "power_db"]
    pd.testing.assert_frame_equal(named.component_table()[kept], model.component_table()[kept])


def test_examples_outrank_the_levels(model, stripes):
    examples = {"name": ["a", "b", "b", "a"], "row": [30] * 4, "col": [15, 45, 75, 105]}
    assert names_by_stripe(model.cut(2).name_from(stripes, examples), stripes) == examples["name"]


def test_examples_outside_or_on_no_data_are_reported(model, stripes):
    strays = pd.DataFrame({"name": ["eau", "eau", "ville"], "row": [-1, 0, 5], "col": [9, 9, 120]})
    message = r"3 of 5 examples lie outside .* example 2 \(eau\).* No example is left of ville"
    with pytest.warns(vb.InputWarning, match=message):
        named = model.name_from(stripes, pd.concat([PIXELS, strays], ignore_index=True))
    assert names_by_stripe(named, stripes) == ["eau", "eau", "terre ferme", "terre ferme"]


def test_a_contradiction_is_outvoted_and_reported(model, stripes):
    more = pd.DataFrame({"name": ["eau", "terre ferme"], "row": [40, 50], "col": [12, 14]})
    message = r"1 of 4 examples contradict .* example 3 \(terre ferme\) is mapped as eau"
    with pytest.warns(vb.InputWarning, match=message):
        named = model.name_from(stripes, pd.concat([PIXELS, more], ignore_index=True))
    assert names_by_stripe(named, stripes)[0] == "eau"


def test_only_blocks_near_examples_are_read(model, stripes):
    read = set()

    def tile(block_id):
        read.add(block_id[:2])
        return stripes.values

    chunks = ((60,) * 30, (120,) * 30, (2,), (2,))
    data = da.map_blocks(tile, chunks=chunks, meta=np.empty((0,) * 4, np.complex64))
    large = xr.DataArray(data, dims=stripes.dims, attrs=stripes.attrs)
    assert model.name_from(large, PIXELS).n_classes_ == 2
    assert 0 < len(read) < 900 / 15


@pytest.mark.parametrize(
    ("examples", "message"),
    [
        (PIXELS[:1], "only the name 'terre ferme'"),
        (PIXELS.drop(columns="row"), "have the columns name, col"),
        (PIXELS.assign(row=[1, None]), "example 1 lacks"),
        (PIXELS.assign(row=["1,200", 2]), "row is '1,200'"),
        ({"name": PIXELS.name, "lon": LAT, "lat": LON}, "2 of 2 examples lie outside"),
        ({"name": PIXELS.name, "lon": X, "lat": Y}, "2 of 2 examples lie outside"),
        ("absent.gpkg", "does not exist"),
        (__file__, "Cannot read examples"),
        (3, "no table"),
    ],
)
def test_useless_examples_are_refused(model, stripes, examples, message):
    with pytest.raises(vb.InputError, match=message):
        model.name_from(stripes, examples)


def test_a_scene_without_a_crs_needs_rows_and_columns(model, stripes):
    with pytest.raises(vb.InputError, match=r"no CRS\. Give the examples as name,row,col"):
        model.name_from(Georef().attach(stripes), POINTS)


def test_rows_count_the_given_scene_though_the_model_multilooks_it(stripes):
    model = vb.VBWMM(n_classes=4).fit(vb.multilook(stripes, 2, 3))
    with input_warning(MULTILOOKED):
        labels = model.name_from(stripes, PIXELS).predict(stripes)
    assert list(labels.values[15, 5::10]) == [1, 1, 2, 2]


def test_names_that_differ_by_their_case_are_reported():
    with pytest.warns(vb.InputWarning, match="'eau' and 'Eau' are two classes"):
        read_examples(PIXELS.assign(name=["eau", "Eau"]))


def test_a_dated_example_holds_on_its_date():
    times = np.array(["2020-01-01", "2020-01-13"], "datetime64[ns]")
    flood = xr.DataArray([[[2, 2]], [[1, 2]]], {"time": times}, ("time", "y", "x"))
    table = {"name": ["water", "land"], "row": [0, 0], "col": [0, 0], "date": ["2020-01-12", None]}
    with pytest.warns(vb.InputWarning, match="nearest is read.*2020-01-12.* on 2020-01-13"):
        votes = collect_votes(LabelMap.of(flood), 2, read_examples(table))
    np.testing.assert_array_equal(votes.under, [[1, 0], [0.5, 0.5]])


def assigned(names, under, around):
    """For three components in a row, of which the first two are much alike."""
    votes = Votes([], np.eye(3)[under], np.array(around), np.ones(len(names)))
    alike = np.array([[1, 0.9, 0.1], [0.9, 1, 0.1], [0.1, 0.1, 1]])
    return list(assign(np.eye(max(names) + 1)[names].T, votes, alike, np.full(3, 1 / 3)))


def test_a_point_in_a_small_field_names_it():
    around = [[1, 0, 0]] * 4 + [[0, 0, 1], [0.3, 0.4, 0.3]]
    assert assigned([0, 0, 0, 0, 1, 1], [0, 0, 0, 0, 2, 1], around) == [0, 1, 1]


def test_a_point_on_a_speck_is_overruled_unless_it_is_its_names_last():
    around = [[1, 0, 0]] * 4 + [[0, 0, 1]]
    speck, patch, under = [0.6, 0.4, 0], [0, 1, 0], [0, 0, 0, 0, 2, 1]
    assert assigned([0, 0, 0, 0, 1, 1], under, [*around, speck]) == [0, 0, 1]
    assert assigned([0, 0, 0, 0, 1, 1], under, [*around, patch]) == [0, 1, 1]
    assert assigned([0, 0, 0, 0, 1, 2], under, [*around, speck]) == [0, 2, 1]
