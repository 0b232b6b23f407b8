"""Files that earlier releases saved still open, whole."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import vbwmm_dask as vb
from vbwmm_dask.classifiers.methods import make_classifier

FOLDER = Path(__file__).parent / "fixtures" / "format-1"
NAMES = ["svvbwmm", "texture", "h-alpha"]
RELEASED_METHODS = ["svvbwmm", "vbwmm", "svwmm", "wmm", "h-alpha-wishart", "h-a-alpha-wishart"]
RELEASED_METHODS += ["standard-wishart", "relaxed-wishart"]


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


# For each folder in methods/: its scene, its method, and the options that it was fitted with.
CASES = {method: ("quad", method, {}) for method in RELEASED_METHODS} | {
    "texture": ("quad", "svvbwmm", {"texture": True}),
    "intensities": ("intensities", "svvbwmm", {}),
    "textured-intensities": ("intensities", "svvbwmm", {"texture": True}),
    "five-classes": ("quad", "svvbwmm", {"n_classes": 5}),
    "filtered": ("quad", "svvbwmm", {"filter": "refined-lee:5", "covariance_similarity": True}),
    "no-merge": ("quad", "vbwmm", {"merge": False, "initial_classes": 5}),
    "sampled": ("tiled", "svvbwmm", {"sample_size": 12000}),
}


def scene_of(case, saved):
    matrices = saved["matrices"]
    return {
        "quad": matrices,
        "intensities": (matrices * np.eye(3))[..., :2, :2].astype(np.complex64),
        "tiled": np.tile(matrices, (4, 4, 1, 1)),
    }[CASES[case][0]]


def assert_gives_the_saved_map(model, case, saved):
    expected = np.load(FOLDER / "methods" / "maps.npz")[case]
    assert np.mean(model.predict(scene_of(case, saved)).values == expected) >= 0.999


@pytest.mark.parametrize("case", CASES)
def test_the_model_of_every_method_gives_its_map_also_when_saved_again(case, saved, tmp_path):
    model = vb.load(FOLDER / "methods" / case / "model.json")
    assert_gives_the_saved_map(model, case, saved)
    model.save(tmp_path / "again.json")
    assert_gives_the_saved_map(vb.load(tmp_path / "again.json"), case, saved)


@pytest.mark.parametrize("case", CASES)
def test_the_checkpoint_of_every_method_resumes_to_its_map(case, saved, tmp_path):
    folder = shutil.copytree(FOLDER / "methods" / case, tmp_path / case)
    _, method, options = CASES[case]
    model, steps = make_classifier(method, **options), []
    model.fit(scene_of(case, saved), checkpoint=folder, progress=steps.append)
    assert any("Resuming" in (step.note or "") for step in steps)
    assert_gives_the_saved_map(model, case, saved)


FORMAT_2 = {
    "shaded": vb.VBWMM,
    "named": vb.VBWMM,
    "texture": partial(vb.VBWMM, texture=True),
    "together": vb.VBWMM,
    "apart": partial(vb.VBWMM, dates="apart"),
    "h-alpha": vb.HAlphaWishart,
}


def format_2_case(name, saved):
    """The shaded scene has more components than classes."""
    matrices = saved["matrices"]
    if name in ("together", "apart"):
        dates = {"time": np.array(["2020-01-01", "2020-02-01"], "datetime64[ns]")}
        cube = np.stack([matrices, matrices[::-1]])
        return FORMAT_2[name], xr.DataArray(cube, dates, ("time", "y", "x", "i", "j"))
    if name == "shaded":
        return FORMAT_2[name], np.vstack([matrices * np.float32(1.25**n) for n in range(4)])
    return FORMAT_2[name], matrices


def test_a_finished_checkpoint_of_format_3_stays_finished(saved, tmp_path):
    folder = shutil.copytree(FOLDER.with_name("format-3"), tmp_path / "checkpoint")
    state = json.loads((folder / "checkpoint.json").read_text())["state"]
    # Only the shift says that it has converged.
    tol = (state["shift"] * abs(state["bounds"][1] - state["bounds"][0])) ** 0.5
    assert state["shift"] < tol
    scene = format_2_case("shaded", saved)[1]
    model = vb.VBWMM(tol=tol).fit(scene, checkpoint=folder)
    assert model.n_iter_ == 2
    assert np.mean(model.predict(scene).values == np.load(folder / "map.npz")["labels"]) >= 0.999


@pytest.mark.parametrize("name", FORMAT_2)
def test_the_files_of_format_2_give_their_maps(name, saved, tmp_path):
    folder = shutil.copytree(FOLDER.with_name("format-2") / name, tmp_path / name)
    expected = np.load(FOLDER.with_name("format-2") / "maps.npz")[name]
    (make, scene), models = format_2_case(name, saved), [vb.load(folder / "model.json")]
    if name == "named":
        assert models[0].class_table()["name"].tolist() == ["open water", "forêt"]
    else:
        steps = []
        models.append(make().fit(scene, checkpoint=folder, progress=steps.append))
        assert any("Resuming" in (step.note or "") for step in steps)
    for model in models:
        assert np.mean(model.predict(scene).values == expected) >= 0.999


def test_a_model_of_format_3_keeps_its_river(tmp_path):
    folder = FOLDER.with_name("model-format-3")
    model, stored = vb.load(folder / "model.json"), np.load(folder / "scene.npz")
    assert np.mean(model.predict(stored["matrices"]).values == stored["labels"]) >= 0.999
    model.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text())["format_version"] == 3


def test_a_checkpoint_of_format_4_resumes_to_its_map(saved, tmp_path):
    folder, steps = shutil.copytree(FOLDER.with_name("format-4"), tmp_path / "checkpoint"), []
    scene = format_2_case("shaded", saved)[1]
    model = vb.VBWMM().fit(scene, checkpoint=folder, progress=steps.append)
    assert any("Resuming after 1" in (step.note or "") for step in steps)
    assert np.mean(model.predict(scene).values == np.load(folder / "map.npz")["labels"]) >= 0.999
    assert json.loads((folder / "checkpoint.json").read_text())["state"]["first_rules"] is False
