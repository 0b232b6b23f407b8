"""The notebooks run in a real kernel, and get the answers that their text promises."""

import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"
# Run in each notebook's kernel, after its last cell.
CHECKS = {
    "quick_start": """
assert model.n_classes_ == 5 and vb.evaluate("map.tif", truth).accuracy > 0.98
""",
    "fit_once_predict_many": """
assert list(model.class_table().hint) == ["surface", "surface", "volume", "double bounce"]
assert hectares.april[3] < hectares.june[3] < hectares.august[3]
""",
    "object_storage": """
assert model.n_classes_ == 5 and pixels[0] == 0
assert abs(pixels[1:] / 512**2 - model.shares_).max() < 0.005
""",
    "sentinel1_stac": """
import numpy as np
import rioxarray

assert cube.sizes["time"] == 12 and not hectares["no data"].any()
assert list(hectares.index.strftime("%m-%d")) == ["09-05", "09-17", "09-29", "10-11"]
with rioxarray.open_rasterio("flood.tif") as written:
    assert written.odc.geobox == cube.odc.geobox
    found = written.values
rows, cols = local_catalogue.GRID.overlap_roi(cube.odc.geobox)
for date, labels in zip(hectares.index, found):
    covers = local_catalogue.covers(local_catalogue.PASSES[f"{date:%F}"][1])[rows, cols]
    truth = np.array([1, 2, 2, 3])[covers]
    assert (labels == truth).mean() > 0.98
    assert abs(hectares.water[date] / (0.01 * (truth == 1).sum()) - 1) < 0.05
""",
}


def test_every_notebook_is_checked_and_stored_without_outputs():
    assert {path.stem for path in EXAMPLES.glob("*.ipynb")} == set(CHECKS)
    for path in EXAMPLES.glob("*.ipynb"):
        assert not any(cell.get("outputs") for cell in nbformat.read(path, 4).cells), path


@pytest.mark.parametrize("name", CHECKS)
def test_notebook(name, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    shutil.copy(EXAMPLES / "local_catalogue.py", tmp_path)
    notebook = nbformat.read(EXAMPLES / f"{name}.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[name]))
    NotebookClient(
        notebook, timeout=600, startup_timeout=180, skip_cells_with_tag="public-catalogue"
    ).execute(cwd=tmp_path)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output.get("data", {}) for output in outputs]
    assert any("image/png" in data for data in shown)
    assert any("95% interval" in data.get("text/html", "") for data in shown)
    printed = "".join(output.get("text", "") for output in outputs)
    assert "Traceback" not in printed
    assert ("\rFitting: iteration 1" in printed) == ("ProgressDisplay" in str(notebook.cells))


def test_the_demo_finds_as_many_classes_as_it_simulates(tmp_path):
    command = [sys.executable, "-m", "vbwmm_dask.cli.main", "demo", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "Simulated 6 classes, and found 6." in done.stdout, done.stderr
