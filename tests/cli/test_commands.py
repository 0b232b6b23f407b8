"""predict, info, evaluate, simulate and demo."""

import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import vbwmm_dask as vb


def test_predict_applies_a_model_to_another_part_of_the_scene(vbwmm, fields, truth, read):
    vb.VBWMM().fit(fields).save("model.json")
    part = ("--subset", "30:90,50:150")
    result = vbwmm("predict", "model.json", fields, "-o", "map.tif", "--confidence", *part)
    assert (read("map.tif") == read(truth)[30:90, 50:]).mean() > 0.99
    assert np.median(read("map_confidence.tif")) > 0.9
    assert result.err.endswith("Wrote map.tif, with 3 classes.\n")


@pytest.mark.filterwarnings("default::vbwmm_dask.InputWarning")
def test_predict_says_when_it_multilooks_and_leaves_the_choice(vbwmm, fields, read):
    vbwmm("fit", fields, "-o", "model.json", "--multilook", "2,3")
    command = ("predict", "model.json", fields, "-o", "map.tif", "--overwrite", "-q")
    (line,) = vbwmm(*command).err.splitlines()
    assert re.match("Warning: .*C3 is multilooked by 2,3 .* --multilook", line)
    assert read("map.tif").shape == (60, 50)
    assert vbwmm(*command, "--multilook", "2,3").err == ""
    assert "is multilooked" not in vbwmm(*command, "--multilook", "1,1").err
    assert read("map.tif").shape == (120, 150)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        ('{"format": "vbwmm-mo', "damaged"),
        ('{"format": "vbwmm-model", "format_version": 99}', "newer"),
    ],
)
def test_predict_refuses_a_bad_model(vbwmm, fields, content, cause):
    if content:
        Path("model.json").write_text(content)
    line = vbwmm.refuses("predict", "model.json", fields, "-o", "map.tif")
    assert "model.json" in line
    assert cause in line


def test_info_as_text_and_json(vbwmm, fields):
    text = dict(re.split(r"  +", line) for line in vbwmm("info", fields).out.splitlines())
    assert text["Format"] == "PolSARpro folder"
    assert text["Size"] == "120 rows, 150 columns"
    assert text["Matrix"].startswith("C3 (covariance)")
    assert text["CRS"] == "EPSG:32631"
    assert text["Position"] == "pixels of 10 by 10 from 500000, 5800000"
    assert text["Shares from"] == "all 18,000 pixels"
    facts = vbwmm("info", fields, "--json", "--bands", "C11,C22", "--multilook", 2).json
    assert (facts["shape"], facts["matrix"], facts["sampled"]) == ([60, 75], "I2", False)


def test_info_says_when_it_saw_a_sample(vbwmm):
    vbwmm("simulate", "-o", "large", "--size", "1100,1200", "--dim", 1)
    assert "a sample of" in vbwmm("info", "large").out


def test_evaluate_agrees_with_a_count_by_hand(vbwmm):
    np.save("map.npy", [[2, 2, 2, 1], [2, 1, 1, 3]])
    np.save("truth.npy", [[9, 9, 9, 9], [5, 5, 5, 7], [5, 5, 7, 7]])
    command = ("evaluate", "map.npy", "truth.npy")
    assert "subset" in vbwmm.refuses(*command)
    scores = vbwmm(*command, "--subset", "1:3,0:4", "--json").json
    assert (scores["accuracy"], scores["purity"], scores["n_clusters"]) == (6 / 8, 7 / 8, 3)
    assert scores["confusion"] == [[1, 4, 0], [2, 0, 1]]

    lines = [line.split() for line in vbwmm(*command, "--subset", "1:3,0:4").out.splitlines()]
    assert lines[:4] == [
        ["Accuracy", "75.00%"],
        ["Kappa", f"{(48 - 29) / (64 - 29):.4f}"],
        ["Purity", "87.50%"],
        ["Clusters", "3"],
    ]
    assert ["5", "2", "80.00%"] in lines
    assert lines[-3:] == [["1", "2", "3"], ["5", "1", "4", "0"], ["7", "2", "0", "1"]]


@pytest.mark.parametrize("name", ["sim", "sim.zarr"])
def test_simulate_writes_what_the_library_simulates(vbwmm, read, name):
    flags = "--size 50,70 --looks 3,4.5,9 --texture 5 --dim 2 --field-size 20 --rare-share 0.05"
    vbwmm("simulate", "-o", name, "--seed", 3, "--chunks", 32, *flags.split())
    scene, truth = vb.simulate(
        (50, 70),
        looks=[3, 4.5, 9],
        texture=5,
        dim=2,
        field_size=20,
        rare_share=0.05,
        random_state=3,
    )
    np.testing.assert_array_equal(vb.open_scene(name), scene)
    np.testing.assert_array_equal(read("sim_truth.tif"), truth)
    assert "--overwrite" in vbwmm.refuses("simulate", "-o", name)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--output=", "the path is empty"),
        ("--size 0", "--size"),
        ("--size 9999999", "disk has"),
        ("--looks many", "--looks"),
        ("--looks 1.5", "--looks 1.5"),
        ("--classes 300", "--classes is 300"),
        ("--dim 5", "--dim is 5"),
        ("--truth truth.png", "truth.png"),
        ("--truth sim.zarr", "clashes"),
    ],
)
def test_simulate_refuses_before_it_writes(vbwmm, flags, cause):
    assert cause in vbwmm.refuses("simulate", "-o", "sim.zarr", *flags.split())
    assert not any(Path().iterdir())


def test_demo_prints_the_accuracy_of_the_map_it_wrote(vbwmm, read):
    result = vbwmm("demo")
    accuracy = (read("demo/map.tif") == read("demo/truth.tif")).mean()
    assert accuracy > 0.99
    assert f"Accuracy: {accuracy:.2%}" in result.out
    with Image.open("demo/overview.png") as picture:
        assert picture.width > picture.height > 300
    assert "--overwrite" in vbwmm.refuses("demo")
    assert "cannot be made" in vbwmm.refuses("demo", "demo/map.tif")
