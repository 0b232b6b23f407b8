"""A name takes its colour along, and a report's legend fits only its own fit."""

import geopandas
import pandas as pd
import pytest

import vbwmm_dask as vb
from vbwmm_dask.io.tables.examples import read_examples
from vbwmm_dask.io.tables.legend_file import fit_mark


@pytest.fixture(scope="module")
def two_fits():
    scenes = (vb.simulate(96, n_classes=3, field_size=24, random_state=n)[0] for n in (0, 1))
    return [vb.VBWMM(n_classes=3).fit(scene) for scene in scenes]


def test_swapped_names_keep_their_colours(two_fits):
    named = two_fits[0].relabel({1: "water", 3: "forest"})
    before, after = (
        model.class_table().set_index("name").colour
        for model in (named, named.relabel({1: "forest", 3: "water"}))
    )
    assert dict(before) == dict(after)


def test_a_legend_of_another_fit_is_refused(two_fits):
    mark = fit_mark(two_fits[0].component_table()["share"])
    legend = pd.DataFrame({"label": [1], "name": ["water"], "fit": [mark]})
    assert two_fits[0].relabel(legend).classes_[0] == "water"
    with pytest.raises(vb.InputError, match="another fit"):
        two_fits[1].relabel(legend)


def test_a_blank_name_field_gives_way_to_a_class_field(tmp_path):
    points = geopandas.points_from_xy([1, 2], [3, 4], crs=4326)
    table = geopandas.GeoDataFrame({"name": "", "class": ["water", "land"]}, geometry=points)
    table.to_file(path := tmp_path / "points.gpkg")
    assert [example.name for example in read_examples(path)] == ["water", "land"]
