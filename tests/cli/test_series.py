"""Several dates, and many scenes, through the commands."""

import re

import fsspec
import numpy as np
import pytest
import rasterio
import xarray as xr

import vbwmm_dask as vb
from tests.classifiers.cubes import DATES, fields, histories, powers, share_right, write_dates
from tests.io.deliveries import tiff

TRUTH = fields()
COVERS = np.array([[[0.004, 0.001], [0.06, 0.012], [0.3, 0.03]]])


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    return write_dates(tmp_path_factory.mktemp("stack"), powers(histories(), TRUTH))[0].parent


def test_a_folder_gives_one_map_and_its_model_takes_some_of_the_dates(vbwmm, stack, read, tmp_path):
    outputs = ["-o", "map.tif", "--save-model", "model.json", "--report", "report.html"]
    found = vbwmm("classify", stack, *outputs, "--json").json
    assert found["dates"] == [str(date) for date in DATES[:4]]
    assert share_right(read("map.tif"), TRUTH) > 0.98
    assert "mean of 4 dates" in (tmp_path / "report.html").read_text()
    vbwmm("predict", "model.json", stack, "--time", f"/{DATES[1]}", "-o", "early.tif")
    assert np.mean((read("early.tif") == 1) == (TRUTH == 0)) > 0.97


def test_dates_apart_give_a_band_or_a_time_step_each(vbwmm, tmp_path):
    flooded = np.array([TRUTH, np.where(TRUTH == 1, 0, TRUTH)])
    paths = write_dates(tmp_path / "stack", powers(COVERS.repeat(2, axis=0), flooded, 5))
    (tmp_path / "points.csv").write_text(
        f"name,row,col,time\nwater,15,15,\nfield,15,45,{DATES[0]}\nwood,15,75,\n"
    )
    options = ["--dates", "apart", "--examples", "points.csv", "--save-model", "model.json"]
    found = vbwmm("classify", *paths, "-o", "map.tif", *options, "--json").json
    with rasterio.open("map.tif") as raster:
        assert share_right(raster.read(), flooded) > 0.98
    water = [row["hectares"] for row in found["classes"] if row["name"] == "water"]
    assert water == pytest.approx([36, 72], rel=0.03)
    vbwmm("predict", "model.json", "stack", "-o", "map.nc", "--probabilities", "--report", "r.html")
    with xr.open_dataset("map.nc") as saved:
        np.testing.assert_array_equal(saved.time, DATES[:2])
        assert share_right(saved.labels, flooded) > 0.98


def test_fit_gives_one_legend_to_scenes_that_classify_refuses(vbwmm, read, tmp_path):
    truths = fields((90, 120), 2), fields((60, 90), 2) + 1
    a, b = (
        write_dates(tmp_path / f"{n}", powers(COVERS, truth, 5), west=500_000 + 5 * n)[0]
        for n, truth in enumerate(truths)
    )
    assert "Align the dates" in vbwmm.refuses("classify", a, b, "-o", "map.tif")
    assert "would write over" in vbwmm.refuses("fit", a, b, "-o", b, "--overwrite")
    url = f"memory://{tmp_path.name}/model.json"
    assert vbwmm("fit", a, b, "-o", url, "--json").json["n_classes"] == 3
    assert "exists" in vbwmm.refuses("fit", a, b, "-o", url)
    vbwmm("predict", url, b, "-o", "map.tif", "--save-model", f"{url}.copy")
    assert share_right(read("map.tif"), truths[1]) > 0.98
    files = fsspec.filesystem("memory")
    assert files.cat(url) == files.cat(f"{url}.copy")


@pytest.mark.parametrize("command", ["enl", "compare"])
def test_commands_for_one_date_name_the_flag_that_chooses_it(vbwmm, stack, command):
    assert "takes one date" in (line := vbwmm.refuses(command, stack))
    assert "--time" in line


def test_the_summary_says_what_was_joined_and_what_was_not_seen(vbwmm, tmp_path):
    values = powers(COVERS.repeat(2, axis=0), TRUTH, 5).transpose(0, 3, 1, 2)
    tiff(tmp_path / "in/20210401T054211_ASC.tif", values[0, :, :50])
    tiff(tmp_path / "in/20210401T054236_ASC.tif", values[0, :, 50:], top=50)
    tiff(tmp_path / "in/20210413T054211_ASC.tif", values[1, :, :60])
    tiff(tmp_path / "in/20210414T174211_DESC.tif", values[1])
    options = ["--dates", "apart", "--orbit", "ascending", "--json"]
    result = vbwmm("classify", "in", "-o", "map.tif", *options)
    assert "Joined 3 slices or tiles into 2 dates of 90 by 120 pixels." in result.err
    assert re.search(r"Hectares +no data .*\n\S+ +0.00 .*\n\S+ +36.0 ", result.err)
    assert [row["hectares"] for row in result.json["no_data"]] == [0, 36]
    assert list(vb.areas("map.tif", no_data=True).query("label == 0").pixels) == [0, 3600]
    assert "not on the grid" in vbwmm.refuses("info", "in", "--no-mosaic")
