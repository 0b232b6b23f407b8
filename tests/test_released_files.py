"""Files that earlier releases saved still open, whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import vbwmm_dask as vb

FOLDER = Path(__file__).parent / "fixtures" / "format-1"
NAMES = ["svvbwmm", "texture", "h-alpha"]


@pytest.fixture(scope="module")
def saved():
    """A simulated scene's matrices, and the map that each saved model gave it."""
    return np.load(FOLDER / "scene.npz")


@pytest.mark.parametrize("name", NAMES)
def test_a_saved_model_gives_the_map_and_the_classes_that_it_gave(name, saved):
    model, stored = (
        vb.load(FOLDER / f"{name}.json"),
        json.loads((FOLDER / f"{name}.json").read_text()),
    )
    assert np.mean(model.predict(saved["matrices"]).values == saved[name]) >= 0.999
    assert model.looks_.tolist() == stored["classes"]["looks"]
    assert model.lower_bounds_.tolist() == stored["history"]["lower_bounds"]
    assert stored["options"].items() <= model.get_params().items()


def test_a_saved_checkpoint_resumes(saved, tmp_path):
    folder = shutil.copytree(FOLDER / "checkpoint", tmp_path / "checkpoint")
    steps = []
    model = vb.VBWMM().fit(saved["matrices"], checkpoint=folder, progress=steps.append)
    assert "search" not in {step.stage for step in steps}
    assert min(step.iteration for step in steps if step.iteration) == 2
    assert np.mean(model.predict(saved["matrices"]).values == saved["svvbwmm"]) >= 0.999
