"""Outliers become a component only if they are one tight cover."""

from dataclasses import replace

import numpy as np

from tests.kernels.harness import C3, features_of
from tests.model.test_posterior import posterior_of
from tests.reference import scenes
from vbwmm_dask.model.posterior import Posterior
from vbwmm_dask.search.rare import rare_covers
from vbwmm_dask.search.redundant import distinct

SCENE = scenes.fields((60, 60), looks=8)
POSTERIOR = posterior_of(SCENE, SCENE.truth)
SHIP = np.diag([30.0, 300, 3])


def widened(means):
    pixels = scenes.wishart(np.random.default_rng(0), means, 8, (len(means),))
    return rare_covers(POSTERIOR, features_of(pixels, C3)[:, None], 0.02, 0)


def scattered(count):
    return np.eye(3) * 10 ** np.random.default_rng(1).uniform(1.5, 5, (count, 3, 1))


def test_unrelated_outliers_form_no_class():
    assert widened(scattered(60)).n_classes == 3


def test_a_cover_is_found_among_outliers():
    found = widened(np.concatenate([scattered(40), [SHIP] * 40]))
    assert found.n_classes == 4
    np.testing.assert_allclose(found.statistics.means[0, 3, C3.diagonal], SHIP.diagonal(), 0.2)


def test_the_pixels_of_a_known_cover_form_no_second_class():
    assert widened(np.array([1.3 * SCENE.means[2]] * 60)).n_classes == 3


def test_a_few_pixels_of_a_polarised_cover_are_no_rare_cover():
    pixels = scenes.wishart(np.random.default_rng(0), np.diag([8, 24, 0.3]), 8, (5000,))
    parts = np.split(features_of(pixels, C3), [13])
    prior = replace(POSTERIOR.prior, looks=8.0)
    duplicates = Posterior.from_groups(prior, np.array([part.sum(axis=0) for part in parts])[None])
    assert not len(distinct(duplicates.unanchored()))
