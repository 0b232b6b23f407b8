"""Models (format 2) and checkpoints (format 3) that release fb190f8 wrote, most of them of series.

Each folder has the checkpoint after one iteration, the model of the fit that resumed from it, that
model cut and named, and in `results.npz` what that release read from the two models.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import vbwmm_dask as vb

FIXTURES = Path(__file__).parent / "fixtures"
FOLDER = FIXTURES / "0.1.0-fb190f8"
DATES = np.array(["2020-01-01", "2020-02-01", "2020-03-01"], "datetime64[ns]")
# For each folder: its scene, and the options that it was fitted with.
CASES = {
    "one-date": ("one date", {"n_classes": 3}),
    "together": ("matrices", {"initial_classes": 6}),
    "apart": ("intensities", {"dates": "apart"}),
    "together-cut": ("intensities", {"n_classes": 2}),
    "together-texture": ("intensities", {"texture": True}),
    "together-non-spatial": ("intensities", {"spatial": False}),
    "together-no-merge": ("intensities", {"merge": False, "initial_classes": 5}),
}
ATTRIBUTES = ["shares_", "means_", "dated_means_", "looks_", "looks_interval_", "texture_"]
ATTRIBUTES += ["lower_bounds_", "n_iter_"]
every_case = pytest.mark.parametrize("case", CASES)
both_models = pytest.mark.parametrize("name", ["model", "named"])


def scene_of(case):
    """Half of a series' last date is blank, so that some histories lack it."""
    kind, matrices = CASES[case][0], np.load(FIXTURES / "format-1" / "scene.npz")["matrices"]
    if kind == "one date":
        return np.vstack([matrices * np.float32(3**n) for n in range(2)])
    cube = np.stack([matrices, 2 * matrices[::-1], matrices / 2])
    cube[2, :, :24] = np.nan
    if kind == "intensities":
        cube = (cube * np.eye(3, dtype=np.float32))[..., :2, :2]
    return xr.DataArray(cube, {"time": DATES}, ("time", "y", "x", "i", "j"))


def parameters_of(model):
    found = {name: getattr(model, name) for name in ATTRIBUTES}
    return {name: value for name, value in found.items() if value is not None}


def cuts_of(model):
    """The coarsest level, the components, and bands of power beyond them."""
    return {f"cut {n}": model.cut(n) for n in (2, model.n_components_, model.n_components_ + 1)}


def results_of(case, name):
    with np.load(FOLDER / case / "results.npz") as results:
        return {key.split(":")[1]: results[key] for key in results if key.startswith(f"{name}:")}


def assert_same_map(labels, expected):
    assert labels.shape == expected.shape
    assert np.mean(labels.values == expected) >= 0.999


def assert_same_parameters(model, expected, rtol):
    found = parameters_of(model)
    assert found.keys() == expected.keys() & ATTRIBUTES
    for name, value in found.items():
        # Entries off the diagonal may be near zero.
        atol = rtol * np.nanmedian(np.abs(expected[name]))
        np.testing.assert_allclose(value, expected[name], rtol, atol, err_msg=name, strict=True)


def without_newer_keys(new, old):
    if not (isinstance(new, dict) and isinstance(old, dict)):
        return new
    return {key: without_newer_keys(new[key], old[key]) for key in old.keys() & new.keys()}


@every_case
@both_models
def test_a_model_gives_its_map_and_its_classes(case, name):
    model, expected = vb.load(FOLDER / case / f"{name}.json"), results_of(case, name)
    scene = scene_of(case)
    assert_same_map(model.predict(scene), expected["labels"])
    assert model.score(scene) == pytest.approx(expected["score"], abs=1e-4)
    assert_same_parameters(model, expected, 1e-9)
    assert CASES[case][1].items() <= model.get_params().items()
    days = ("2020-01-01", "2020-02-01", "2020-03-01")
    assert model.dates_ == (days if case.startswith("together") else None)


@every_case
def test_a_named_model_keeps_its_names_and_colours(case):
    table = vb.load(FOLDER / case / "named.json").class_table()
    assert table["name"].tolist() == ["open water", "forêt"]
    assert table["colour"].tolist() == ["#123456", "#228b22"]


@every_case
def test_a_model_is_cut_as_it_was(case):
    scene = scene_of(case)
    for name, model in cuts_of(vb.load(FOLDER / case / "model.json")).items():
        expected = results_of(case, name)
        assert_same_map(model.predict(scene), expected["labels"])
        assert_same_parameters(model, expected, 1e-6)


@every_case
@both_models
def test_a_model_loses_nothing_when_saved_again(case, name, tmp_path):
    vb.load(path := FOLDER / case / f"{name}.json").save(tmp_path / "again.json")
    old, new = (json.loads(own.read_text()) for own in (path, tmp_path / "again.json"))
    del old["written_by"]
    assert without_newer_keys(new, old) == old


@every_case
def test_a_checkpoint_resumes_to_its_model(case, tmp_path):
    shutil.copy(FOLDER / case / "checkpoint.json", tmp_path)
    scene, steps, expected = scene_of(case), [], results_of(case, "model")
    model = vb.VBWMM(**CASES[case][1]).fit(scene, checkpoint=tmp_path, progress=steps.append)
    assert "search" not in {step.stage for step in steps}
    assert min(step.iteration for step in steps if step.iteration) == 2
    assert_same_map(model.predict(scene), expected["labels"])
    # The passes add up in float32, in an order that depends on the processor.
    assert_same_parameters(model, expected, 1e-3)
