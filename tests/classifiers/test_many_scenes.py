"""One legend for scenes on different grids."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import vbwmm_dask as vb
from tests.classifiers.cubes import (
    DATES,
    cube_of,
    fields,
    histories,
    powers,
    share_right,
    write_dates,
)
from tests.reference.draws import wishart
from vbwmm_dask.analysis.preparation import prepare
from vbwmm_dask.core.layout import PAULI_FROM_LEXICOGRAPHIC
from vbwmm_dask.engine.sampling import TILE_SIDE
from vbwmm_dask.io.attributes import as_scene

MEANS = np.array([[[0.004, 0.001], [0.06, 0.012], [0.3, 0.03]]])
# Only the middle cover is in both.
TRUTHS = fields((90, 120), 2), fields((60, 90), 2) + 1
SCENES = [cube_of(powers(MEANS, truth, 5, n), None) for n, truth in enumerate(TRUTHS)]


def test_each_scene_brings_its_covers_and_all_pixels_count():
    model = vb.VBWMM().fit(SCENES)
    assert model.n_classes_ == 3
    for scene, truth in zip(SCENES, TRUTHS, strict=True):
        assert share_right(model.predict(scene), truth) > 0.98
    counts = np.bincount(np.concatenate([truth.ravel() for truth in TRUTHS]))
    assert model.pixel_counts_["valid"] == counts.sum()
    np.testing.assert_allclose(model.shares_, counts / counts.sum(), atol=0.005)


def test_tiles_of_different_scenes_are_no_neighbours():
    prepared = prepare([as_scene(scene) for scene in SCENES])
    first, second = np.split(prepared.corners, [len(prepared.sample.corners)])
    assert np.abs(first[:, None] - second).max(axis=2).min() > TILE_SIDE


def test_a_rare_cover_outside_the_sample_is_fetched_from_its_own_scene():
    truth = np.ones((200, 330), int)
    truth[100:112, 200:212] = 2
    scenes = [SCENES[0], cube_of(powers(MEANS * [[1], [1], [10]], truth, 5), None)]
    model = vb.VBWMM(sample_size=12_000).fit(scenes)
    assert np.mean(model.predict(scenes[1]).values[truth == 2] == 3) > 0.8


def test_covariance_and_coherency_matrices_share_their_classes():
    random, pauli = np.random.default_rng(0), PAULI_FROM_LEXICOGRAPHIC[3]
    truths = fields((60, 90), 2), fields((90, 60), 2)
    first, second = (wishart(random, t.shape, 6) * 4.0 ** t[..., None, None] for t in truths)
    scenes = [
        xr.DataArray(first, dims=[*"yxij"], attrs={"basis": "covariance"}),
        xr.DataArray(pauli @ second @ pauli.conj().T, dims=[*"yxij"], attrs={"basis": "coherency"}),
    ]
    model = vb.VBWMM().fit(scenes)
    np.testing.assert_allclose(model.looks_, [6, 6], rtol=0.05)
    assert share_right(model.predict(scenes[1]), truths[1]) > 0.98


def test_scenes_of_another_kind_are_refused():
    with pytest.raises(vb.InputError, match=r"Scene 2 holds C3.*I2"):
        vb.VBWMM().fit([SCENES[0], vb.simulate(64)[0]])
    with pytest.raises(vb.InputError, match=r"HH, HV.*VV, VH"):
        vb.VBWMM().fit([SCENES[0], SCENES[1].assign_attrs(channels="HH HV")])


def test_scenes_of_unlike_looks_are_warned_of():
    with pytest.warns(vb.InputWarning, match="Multilook and filter all scenes alike"):
        vb.VBWMM().fit([SCENES[0], cube_of(powers(MEANS, TRUTHS[1], 30), None)])


def test_places_with_the_same_dates_share_their_histories(tmp_path):
    folders, truths = [tmp_path / "a", tmp_path / "b"], (fields((60, 90)), fields((90, 60)))
    for number, (folder, truth) in enumerate(zip(folders, truths, strict=True)):
        write_dates(folder, powers(histories(), truth, seed=number), 500_000 + 9000 * number)
    model = vb.VBWMM().fit(folders)
    assert model.dates_ == tuple(map(str, DATES[:4]))
    assert share_right(model.predict(folders[1]), truths[1]) > 0.97
    cubes = [vb.open_scene(folders[0]), vb.open_scene(folders[1])[1:]]
    with pytest.raises(vb.InputError, match="do not share their dates"):
        vb.VBWMM().fit(cubes)
    assert vb.VBWMM(dates="apart").fit(cubes).pixel_counts_["valid"] == 7 * 60 * 90


def test_the_example_maps_each_scene_and_adds_up_their_areas(tmp_path):
    values = (powers(MEANS, truth, 5) for truth in TRUTHS)
    paths = [write_dates(tmp_path / f"{n}", own)[0] for n, own in enumerate(values)]
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "map_scenes.py"))
    areas = example["map_scenes"](paths, tmp_path / "maps", 3)
    assert len(list(tmp_path.glob("maps/*.tif"))) == 2
    np.testing.assert_allclose(areas["hectares"], [54, 81, 27], rtol=0.12)
    assert areas["hectares"].sum() == pytest.approx(162, rel=0.002)
