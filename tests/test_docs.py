"""The manual builds, and the code in it and in the docstrings runs."""

import doctest
import importlib
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rasterio
from PIL import Image

import vbwmm_dask as vb
from vbwmm_dask.cli.main import run

ROOT = Path(__file__).parents[1]
MODULES_WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "vbwmm_dask").rglob("*.py")
    if ">>> " in path.read_text()
)


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


def snippets(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S))


def test_the_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr


def test_the_map_of_the_code_has_every_layer_and_only_real_files():
    page = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)/` \|.*\| `(\S+)` \|$", page, re.M)
    layers = {path.parent.name for path in ROOT.glob("vbwmm_dask/*/__init__.py")}
    assert {folder for folder, _ in rows} == layers - {"api"}
    for folder, start in rows:
        assert (ROOT / "vbwmm_dask" / folder / start).is_file()


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/outputs.md",
        "docs/validation.md",
        "docs/pictures.md",
        "docs/comparison.md",
    ],
)
def test_the_python_snippets_of_a_page_run_in_order(page, empty_folder):
    code = snippets(page, "python")
    assert code, "the page has no Python"
    assert "://" not in code, "a tested snippet must not need a network"
    # A simulated scene stands in wherever the page opens a folder.
    for path in set(re.findall(r'open_scene\("([^"]+)"', code)):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        vb.write_scene(vb.simulate(128, n_classes=4)[0], path)
    exec(compile(code, page, "exec"), {})


@pytest.mark.filterwarnings("ignore:.* examples contradict others")
def test_getting_started_maps_the_flood(data, empty_folder):
    page, folder = "docs/getting-started.md", data / "sentinel1-floods"
    shutil.copy(folder / "spain.tif", "spain.tif")
    # This copy holds power, and the download decibels.
    with rasterio.open("spain.tif", "r+") as chip:
        chip.write(10 * np.log10(chip.read()))
    with Image.open(folder / "spain-truth.png") as image:
        truth = np.array(["", "land", "water"])[np.array(image)]
    for line in re.findall(r"^vbwmm (.*(?:spain|flood).*)", snippets(page, "sh"), re.M):
        words = shlex.split(line)
        assert run(words) == 0
        if words[0] in ("suggest", "sample"):
            points = pd.read_csv(path := words[words.index("-o") + 1])
            points.assign(name=truth[points.row, points.col]).to_csv(path, index=False)
    variables = {}
    exec(compile(snippets(page, "python"), page, "exec"), variables)
    assert vb.evaluate(variables["labels"], folder / "spain-truth.png").accuracy > 0.84
    polygons = geopandas.read_file("polygons.gpkg", layer="classes")
    assert polygons.hectares.min() >= 0.5
    water = vb.evaluate("flood.tif", "check.csv").estimates.set_index("name").loc["water"]
    assert polygons.hectares[polygons.name == "water"].sum() == pytest.approx(water.mapped_hectares)
    # The data set's labels give 550 ha.
    assert abs(water.hectares - 550) < water.hectares_margin < 100


@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_docstring_examples(module, empty_folder):
    assert doctest.testmod(importlib.import_module(module), verbose=False).failed == 0


def test_the_pictures_are_small():
    sizes = [path.stat().st_size for path in (ROOT / "docs" / "images").iterdir()]
    assert max(sizes) < 300_000
