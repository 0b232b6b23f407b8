"""Pooling classes, and the matrix helpers that it rests on."""

import numpy as np

from tests.kernels.harness import C3, every_layout, features_of
from tests.reference import densities, scenes
from vbwmm_dask.kernels.ve_step.interface import Sums
from vbwmm_dask.model import wishart
from vbwmm_dask.model.looks import IGG
from vbwmm_dask.model.posterior import Posterior, Prior

PRIOR = Prior(wishart.Normaliser(C3), IGG(6, 1, 1), 0.1, 1)


def posterior_of(scene, labels):
    members = np.eye(labels.max() + 1)[labels.ravel()]
    return Posterior.from_groups(PRIOR, members.T @ features_of(scene.pixels, C3)[None])


@every_layout
def test_matrix_helpers_agree_with_lapack(layout):
    pixels = scenes.fields((1, 30), 3, layout.dim, layout.has_phase).pixels
    features, means = features_of(pixels, layout), pixels[:4]
    planes = features[:, :-2]
    ratios = densities.trace_ratio(means[:, None], pixels)
    np.testing.assert_allclose(wishart.log_det(layout, planes), features[:, -1])
    np.testing.assert_allclose(wishart.trace_weights(layout, planes[:4]) @ planes.T, ratios)
    divergences = ratios - features[:, -1] + features[:4, -1:] - layout.dim
    found = wishart.divergence_weights(layout, planes[:4]) @ features.T
    np.testing.assert_allclose(found, divergences, atol=1e-10)


def test_pooling_equals_fitting_the_pooled_pixels():
    scene = scenes.fields((30, 30))
    found = posterior_of(scene, scene.truth).pooled(np.array([0, 1, 0]))
    expected = posterior_of(scene, scene.truth % 2)
    np.testing.assert_allclose(found.means, expected.means)
    np.testing.assert_allclose(found.looks.log_total, expected.looks.log_total)


def test_an_anchor_holds_a_mean_in_proportion_to_its_weight():
    first, second = (scenes.fields((30, 30), seed=seed) for seed in (0, 1))
    old, new = (posterior_of(scene, scene.truth) for scene in (first, second))
    sums = np.eye(3)[second.truth.ravel()].T @ features_of(second.pixels, C3)
    moved = old.anchored(3).vm_step(Sums(sums[None], sums[:, -2]))
    np.testing.assert_allclose(moved.means, (3 * old.means + new.means) / 4, atol=0.01)
    np.testing.assert_allclose(moved.unanchored().means, new.means)
