import numpy as np
import pandas as pd
import pytest

import vbwmm_dask as vb
from vbwmm_dask.io.tables.flags import Flags
from vbwmm_dask.io.tables.legend_file import LegendFile, read_legend
from vbwmm_dask.maps.colours import TYPICAL
from vbwmm_dask.maps.legend import relabelled

LEGEND = "label,name,colour\n1,eau libre,#0000ff\n2,eau libre,\n4,forêt,green\n"


def test_one_name_is_one_class(model, stripes):
    named = model.relabel({1: "water", 3: "forest", 4: " water "})
    assert list(named.class_table().name) == ["water", "class 2", "forest"]
    before = model.predict_dataset(stripes, probability=True).compute()
    after = named.predict_dataset(stripes, probability=True).compute()
    assert np.mean(after.labels == np.array([0, 1, 2, 3, 1])[before.labels]) > 0.999
    np.testing.assert_allclose(
        after.probability[0], sum(before.probability.values[[0, 3]]), atol=1e-6
    )
    assert named.shares_[0] == pytest.approx(model.shares_[[0, 3]].sum())
    assert list(named.class_table().colour) == [*model.class_table().colour[:2], TYPICAL["volume"]]
    assert "name" not in model.class_table()


def test_names_and_colours_are_saved_and_can_be_changed(model, stripes, tmp_path):
    names = ["007", "NA", "<i>río & 水", "=1+1"]
    named = model.relabel(dict(enumerate(names, 1)), {"NA": "navy", 4: "#ABC"})
    named.save(tmp_path / "model.json")
    loaded = vb.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.class_table(), named.class_table())
    assert list(loaded.class_table().colour[[2, 4]]) == ["#000080", "#aabbcc"]
    assert list(vb.areas(loaded.predict(stripes)).name) == names
    assert "&lt;i&gt;río" in loaded._repr_html_()
    assert list(loaded.relabel({"NA": "007"}).class_table().name) == [names[0], *names[2:]]


def test_joined_water_stays_blue_beside_a_rare_darker_class():
    old = Flags((1, 2, 3), colours={1: "#885533", 2: TYPICAL["surface"], 3: "#eecc66"})
    assert relabelled(old, {1: "water", 2: "water"}, {})[2] == [TYPICAL["surface"], "#eecc66"]


def test_a_given_colour_is_not_shared(model):
    taken = model.class_table().colour[2]
    colours = model.relabel({1: "water"}, {1: taken}).class_table().colour
    assert colours[1] == taken
    assert colours.is_unique


def test_a_legend_may_be_of_another_level(model, tmp_path):
    (tmp_path / "legend.csv").write_text("label,name,level\n1,dark,2\n2,bright,2\n")
    table = model.relabel(tmp_path / "legend.csv").class_table()
    assert list(table.name) == ["dark", "bright"]
    np.testing.assert_allclose(table.share, model.cut(2).shares_)


def test_a_legend_of_the_models_own_level_keeps_its_classes(model):
    odd = model.relabel({1: "a", 2: "b", 3: "b", 4: "a"})
    named = odd.relabel(pd.DataFrame({"label": [1, 2], "name": ["x", "y"], "level": 2}))
    assert list(named.classes_[named.component_labels_ - 1]) == [*"xyyx"]


def test_a_legend_with_components_names_just_those_or_is_refused(model):
    legend = pd.DataFrame({"label": [1, 2], "name": [*"xy"], "level": 2})
    named = model.relabel(legend.assign(components=["1 4", "2 3"]))
    assert list(named.classes_[named.component_labels_ - 1]) == [*"xyyx"]
    with pytest.raises(vb.InputError, match="not this model's"):
        model.relabel(legend.assign(components=["1 4", "2 3 5"]))


def test_a_whole_legend_of_fewer_classes_is_doubted(model):
    with pytest.warns(vb.InputWarning, match="add --classes 2"):
        model.relabel(model.cut(2).class_table().assign(name=["water", "land"]))


@pytest.mark.parametrize(
    ("names", "colours", "message"),
    [
        ({5: "water"}, None, "no class 5"),
        ({0: "water"}, None, "no class 0"),
        ({"lake": "water"}, None, "no class 'lake'"),
        ({1: " "}, None, "is no name"),
        ({1: 2}, None, "is no name"),
        ({1: "water"}, {"water": "bleu"}, "no colour"),
        (["water"], None, "no dict"),
    ],
)
def test_bad_names_are_refused(model, names, colours, message):
    with pytest.raises(vb.InputError, match=message):
        model.relabel(names, colours)


@pytest.mark.parametrize(
    "content",
    [
        LEGEND.encode(),
        LEGEND.replace("\n", "\r\n").encode("utf-8-sig"),
        LEGEND.replace(",", "\t").encode("utf-16"),
        ("sep=;\n" + LEGEND.replace(",", ";") + ";;\n").encode(),
        ("My legend,,\n\n" + LEGEND.replace("label,name,colour", "Label, Name, Color")).encode(),
        LEGEND.replace("4,", "4.0,").replace("eau libre", '"eau\xa0libre "').encode(),
        LEGEND.partition("\n")[2].encode(),
    ],
)
def test_a_legend_as_spreadsheets_save_it(content, tmp_path):
    (tmp_path / "legend.csv").write_bytes(content)
    names, colours = {1: "eau libre", 2: "eau libre", 4: "forêt"}, {1: "#0000ff", 4: "#008000"}
    assert read_legend(tmp_path / "legend.csv") == LegendFile(names, colours, None)


def test_a_code_page_is_a_guess_and_text_stays_text(tmp_path):
    path = tmp_path / "legend.csv"
    path.write_bytes("label,name\n1,forêt\n2,007\n3,NA\n4,'=1+1\n5,'tis\n".encode("cp1252"))
    with pytest.warns(vb.InputWarning, match="Windows-1252, which gives 'forêt'"):
        assert [*read_legend(path).names.values()] == ["forêt", "007", "NA", "=1+1", "'tis"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no line that names its columns"),
        ("label,name\n", "names no class"),
        ("label,name\n1,a\n1,b\n", "line 3 names label 1 'b'"),
        ("label,name\none,a\n", "line 2: label is 'one'"),
        ("label,name\n1.5,a\n", "whole number"),
        ("label,name\n1,wet, bare\n", "Quote names with commas"),
        ('label,name\n1,"wet\n2,dry\n', "Check its quotes"),
        ("label,name,colour\n1,a,#12\n", "line 2: '#12' is no colour"),
    ],
)
def test_a_faulty_legend_names_its_line(text, message, tmp_path):
    (tmp_path / "legend.csv").write_text(text)
    with pytest.raises(vb.InputError, match=message):
        read_legend(tmp_path / "legend.csv")
