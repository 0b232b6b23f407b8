"""Responsibilities that carry over from step to step, on a sample of tiles."""

from dataclasses import replace

import numpy as np
import pytest

from tests.kernels.harness import C3, features_of, tiles_of, true_coefficients, true_scores
from tests.reference import labels, scenes
from vbwmm_dask.kernels.ve_step import solver
from vbwmm_dask.kernels.ve_step.interface import Neighbourhood
from vbwmm_dask.kernels.ve_step.sample import CarriedSample

SIDE = 60


def stacked_scene(n_tiles, n_classes=3):
    return scenes.fields((n_tiles * SIDE, SIDE), n_classes, contrast=1.2, holes=0.05)


def apart(scene):
    """The scene's validity, with its tiles too far apart to see each other."""
    return np.pad(scene.valid.reshape(-1, SIDE, SIDE), [(0, 0), (0, 8), (0, 0)]).reshape(-1, SIDE)


def assert_sums(sums, scene, responsibilities, gamma):
    expected = responsibilities.T @ features_of(scene.pixels, C3)
    slack = 2e-5 * len(responsibilities)
    np.testing.assert_allclose(sums.by_class[0], expected, 2e-5, slack)
    assert sums.entropy == pytest.approx(labels.entropy(responsibilities), abs=slack)
    dirichlet = labels.dirichlet_terms(responsibilities, gamma, 0.1)
    assert sums.dirichlet == pytest.approx(dirichlet, abs=slack)


def started(scene):
    return labels.pooled_start(
        true_scores(scene),
        apart(scene),
        solver.START_SCORE_RANGE,
        solver.START_GAIN,
        solver.START_MISFIT,
    )


@pytest.mark.parametrize(("n_tiles", "radius"), [(1, 1), (1, 2), (1, 3), (5, 2)])
def test_each_step_is_one_more_sweep_of_independent_tiles(n_tiles, radius):
    scene = stacked_scene(n_tiles)
    scores, gamma = true_scores(scene), labels.geometric_weights(apart(scene), 2 * radius + 1)
    expected = started(scene)
    sample = CarriedSample(tiles_of(scene, C3), Neighbourhood(radius, 0.1))
    for step in range(3):
        expected = labels.sweep(scores, expected, gamma, 0.1)
        sums = sample.step(true_coefficients(scene, C3), restart=step == 0)
        assert_sums(sums, scene, expected, gamma)


def test_dropping_an_empty_class_keeps_the_responsibilities_of_the_others():
    scene = stacked_scene(1, 4)
    means = np.insert(scene.means, 1, scene.means[0] * 1e6, axis=0)
    wider = replace(scene, means=means, looks=np.insert(scene.looks, 1, 9))
    gamma, kept = labels.geometric_weights(scene.valid, 5), np.array([0, 2, 3, 4])
    first = labels.sweep(true_scores(wider), started(wider), gamma, 0.1)
    sample = CarriedSample(tiles_of(scene, C3), Neighbourhood(2, 0.1))
    sample.step(true_coefficients(wider, C3), restart=True)
    sample.keep(kept)
    sums = sample.step(true_coefficients(scene, C3), restart=False)
    assert_sums(sums, scene, labels.sweep(true_scores(scene), first[:, kept], gamma, 0.1), gamma)


def test_the_number_of_threads_changes_nothing():
    scene, found = stacked_scene(10), []
    for n_threads in (1, 3):
        sample = CarriedSample(tiles_of(scene, C3), Neighbourhood(2, 0.1), n_threads)
        sums = [sample.step(true_coefficients(scene, C3), restart=False) for _ in range(2)][-1]
        found.append([*sums.by_class.ravel(), sums.entropy, sums.dirichlet])
    assert found[0] == found[1]
