"""Water keeps a class however little there is, and a river keeps its pixels."""

from dataclasses import replace

import numpy as np
import pytest

import vbwmm_dask as vb
from benchmarks.suite import cover_scores, load

# VV and VH of water, bare soil, grass, a crop and forest.
DECIBELS = np.array([[-20.6, -27], [-14, -23], [-12, -19], [-9.5, -17], [-7.5, -13]])
ROWS, COLS = np.indices((440, 440))
LAND = 1 + (ROWS // 50 + COLS // 60) % 4
MEANDER = COLS - (20 * np.sin(ROWS / 70)).astype(int)


def scene_with(is_water):
    means = 10 ** (DECIBELS[np.where(is_water, 0, LAND)] / 10)
    powers = means * np.random.default_rng(0).gamma(4.4, 1 / 4.4, means.shape)
    return (powers[..., None] * np.eye(2)).astype(np.complex64)


def lake(radius):
    return np.hypot(ROWS - 120, COLS - 100) < radius


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("river", [False, True], ids=["lake", "lake and river"])
def test_water_that_the_sample_hardly_holds_keeps_a_class(river, seed):
    is_water = lake(9) | river & (np.abs(MEANDER - 300) <= 1) & (ROWS < 150)
    model = vb.VBWMM(random_state=seed, sample_size=40_000)
    labels = model.fit_predict(scene_with(is_water)).values
    assert model.n_classes_ == 5
    assert np.mean(labels[lake(9)] == 1) > 0.9
    assert np.mean(labels[~is_water] == 1) < 1e-3


def test_a_thin_river_stays_and_fields_are_no_noisier_for_it():
    river = (COLS > 170) & (MEANDER % 90 < 3)
    scene = scene_with(river | lake(40))
    model = vb.VBWMM().fit(scene)
    rule = model._result.rule
    first = replace(rule, prior=replace(rule.prior, keeps_lines=False))
    labels = model.predict(scene).values
    before = model._with(replace(model._result, rule=first)).predict(scene).values
    in_bare, is_land = river & (LAND == 1), ~(river | lake(40))
    assert np.mean(before[in_bare] == 1) < 0.2
    assert np.mean(labels[in_bare] == 1) > 0.8
    errors, errors_before = (np.sum((own != LAND + 1) & is_land) for own in (labels, before))
    assert errors < 1.05 * errors_before


@pytest.mark.parametrize("seed", range(3))
def test_a_river_mixed_with_its_banks_is_no_class(seed):
    river = (COLS > 170) & (MEANDER % 60 < 4)
    model = vb.VBWMM(random_state=seed)
    labels = model.fit_predict(scene_with(river | lake(40))).values
    assert model.n_classes_ == 5
    assert np.mean(labels[river] == 1) > 0.9


def test_a_real_lake_in_the_dark_tail_of_the_land_gets_a_class(data):
    scene, truth = load(data, "plain")
    recall, _, n_classes = cover_scores(vb.VBWMM().fit_predict(scene).values, truth)
    # A map without water scores 50.
    assert recall > 70
    assert n_classes <= 8
