"""A colour that is given by label goes to the class that had this label before any were joined."""

import pytest

NAMES = {1: "water", 2: "water", 3: "crop", 4: "town"}


@pytest.mark.parametrize(("label", "name"), NAMES.items())
def test_a_colour_follows_its_old_label(model, label, name):
    table = model.relabel(NAMES, {label: "#123456"}).class_table()
    assert table["name"][table["colour"] == "#123456"].tolist() == [name]


def test_the_colours_of_a_legend_follow_their_rows(model, tmp_path):
    rows = ["label,name,colour", "1,water,", "2,water,#0000ff", "3,crop,#00ff00", "4,town,#ff0000"]
    (tmp_path / "legend.csv").write_text("\n".join(rows))
    table = model.relabel(tmp_path / "legend.csv").class_table()
    assert table["name"].tolist() == ["water", "crop", "town"]
    assert table["colour"].tolist() == ["#0000ff", "#00ff00", "#ff0000"]
