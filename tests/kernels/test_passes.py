"""Scores, responsibilities and sums of a pass over a block."""

from dataclasses import replace

import numpy as np
import pytest

from tests.kernels.harness import (
    C3,
    block_of,
    both_densities,
    every_layout,
    features_of,
    recipe_of,
    responsibilities_of,
    sums_of,
    true_coefficients,
    true_scores,
)
from tests.reference import filters, labels, scenes
from tests.reference.densities import log_det
from vbwmm_dask.kernels.features.pipeline import compute_features
from vbwmm_dask.kernels.simd.image import planes_of
from vbwmm_dask.kernels.ve_step import mixture
from vbwmm_dask.kernels.ve_step.interface import Neighbourhood
from vbwmm_dask.kernels.ve_step.passes import (
    MAX_RADIUS,
    MAX_SWEEPS,
    Rule,
    block_labels,
    block_outputs,
    block_plain_sums,
    block_sums,
)

SPATIAL = Neighbourhood(2, 0.1)
both_priors = pytest.mark.parametrize("prior", [None, SPATIAL], ids=["global", "spatial"])


def assert_pass_agrees(scene, layout, prior=None, sweeps=0):
    rule = Rule(true_coefficients(scene, layout), prior, sweeps if prior else 0, dense=True)
    block, valid = block_of(scene.matrices, recipe_of(layout), rule.halo), scene.valid
    expected = responsibilities_of(true_scores(scene), valid, rule)

    outputs = block_outputs(block, rule, "confidence", "probability")
    probability = outputs["probability"][:, valid].T
    np.testing.assert_allclose(probability, expected, atol=3e-4)
    np.testing.assert_array_equal(outputs["labels"][valid], probability.argmax(axis=1) + 1)
    np.testing.assert_array_equal(outputs["confidence"][valid], probability.max(axis=1))
    assert not outputs["labels"][~valid].any()
    assert np.isnan(outputs["confidence"][~valid]).all()
    assert np.isnan(outputs["probability"][:, ~valid]).all()
    np.testing.assert_array_equal(block_labels(block, rule), outputs["labels"])

    sums, slack = block_sums(block, rule), 2e-5 * valid.sum()
    np.testing.assert_allclose(sums.by_class[0], sums_of(scene, layout, expected), 2e-5, slack)
    assert sums.entropy == pytest.approx(labels.entropy(expected), abs=slack)
    if prior:
        gamma = labels.geometric_weights(valid, 2 * prior.radius + 1)
        dirichlet = labels.dirichlet_terms(expected, gamma, prior.alpha0)
        assert sums.dirichlet == pytest.approx(dirichlet, abs=slack)


@every_layout
@both_densities
def test_scores_are_the_log_density(layout, texture):
    scene = scenes.fields((19, 31), 5, layout.dim, layout.has_phase, texture=texture, holes=0.1)
    image = block_of(scene.matrices, recipe_of(layout)).plain
    used, scores = true_coefficients(scene, layout), planes_of(8, image.size)
    mixture.score(image.planes, 0, image.size, used.packed(), scores)
    found = image.grid(scores)[:5, scene.valid].T * np.log(2)
    np.testing.assert_allclose(found, true_scores(scene), 1e-5, 1e-4)


@every_layout
@both_densities
@both_priors
def test_a_pass_agrees_with_the_reference(layout, texture, prior):
    scene = scenes.fields((29, 43), 5, layout.dim, layout.has_phase, texture=texture, holes=0.1)
    assert_pass_agrees(scene, layout, prior, 2)


def test_the_pass_of_the_first_models_agrees_with_the_reference():
    scene = scenes.fields((29, 43), 5, holes=0.1)
    assert_pass_agrees(scene, C3, replace(SPATIAL, keeps_lines=False), 2)


@both_densities
@both_priors
@pytest.mark.parametrize("n_classes", [1, 2, 4, 7, 16, 255])
def test_any_number_of_classes(n_classes, texture, prior):
    contrast = 10 ** (1 / n_classes)
    scene = scenes.fields((13, 22), n_classes, texture=texture, contrast=contrast, holes=0.1)
    assert_pass_agrees(scene, C3, prior, 1)


@both_priors
@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (50, 1), (16, 16), (5, 1100), (700, 7)])
def test_any_shape(shape, prior):
    assert_pass_agrees(scenes.fields(shape, holes=0.1 * (min(shape) > 1)), C3, prior, 2)


@both_densities
@both_priors
def test_a_block_of_several_tiles_one_of_them_empty(texture, prior):
    scene = scenes.fields((200, 210), 3, 2, texture=texture, holes=0.02)
    scene.matrices[:110, 90:] = np.nan
    assert_pass_agrees(scene, replace(C3, dim=2), prior, 1)


@pytest.mark.parametrize("radius", [1, 2, 3, MAX_RADIUS])
@pytest.mark.parametrize("sweeps", [0, 1, 3])
def test_any_window_and_number_of_sweeps(radius, sweeps):
    scene = scenes.fields((25, 38), 4, contrast=1.2, holes=0.1)
    assert_pass_agrees(scene, C3, Neighbourhood(radius, 0.1), sweeps)


def test_the_widest_halo():
    scene = scenes.fields((4, 530), 2, 1, contrast=4)
    assert_pass_agrees(scene, replace(C3, dim=1), Neighbourhood(MAX_RADIUS, 1.0), MAX_SWEEPS)


@pytest.mark.parametrize("alpha0", [1e-3, 0.02, 1, 1e3])
def test_any_concentration(alpha0):
    scene = scenes.fields((25, 38), 4, contrast=1.2, holes=0.1)
    assert_pass_agrees(scene, C3, Neighbourhood(2, alpha0), 1)


@both_densities
@both_priors
def test_outliers_get_a_class(texture, prior):
    scene = scenes.fields((20, 20), texture=texture)
    scene.matrices[3, 3] *= 1e12
    scene.matrices[12, 12] *= 1e-12
    rule = Rule(true_coefficients(scene, C3), prior, 2 if prior else 0)
    found = block_outputs(block_of(scene.matrices, recipe_of(C3), rule.halo), rule, "probability")
    expected = responsibilities_of(true_scores(scene), scene.valid, rule)
    np.testing.assert_allclose(found["probability"].reshape(3, -1).T, expected, atol=1e-3)


@both_densities
@both_priors
def test_a_block_without_data_adds_nothing(texture, prior):
    scene = scenes.fields((9, 20), texture=texture)
    rule = Rule(true_coefficients(scene, C3), prior, 2 if prior else 0)
    block = block_of(scene.matrices * np.nan, recipe_of(C3), rule.halo)
    sums = block_sums(block, rule)
    assert not sums.by_class.any()
    assert sums.entropy == sums.dirichlet == 0
    assert not block_labels(block, rule).any()


@both_densities
@pytest.mark.parametrize(("radius", "sweeps"), [(1, 1), (2, 2), (3, 1)])
def test_blocks_with_their_halos_give_the_whole_exactly(radius, sweeps, texture):
    scene = scenes.fields((45, 70), 4, contrast=1.1, texture=texture, holes=0.05)
    rule = Rule(true_coefficients(scene, C3), Neighbourhood(radius, 0.1), sweeps)
    halo, recipe = rule.halo, recipe_of(C3)
    whole = block_of(scene.matrices, recipe, halo)
    probability = block_outputs(whole, rule, "probability")["probability"]
    raw = np.pad(C3.to_planes(scene.matrices), [(0, 0), (halo, halo), (halo, halo)])
    parts = []
    for top, bottom in ((0, 22), (22, 23), (23, 45)):
        for left, right in ((0, 32), (32, 70)):
            padded = raw[None, :, top : bottom + 2 * halo, left : right + 2 * halo]
            block = compute_features(padded, recipe, halo)
            found = block_outputs(block, rule, "probability")["probability"]
            np.testing.assert_array_equal(found, probability[:, top:bottom, left:right])
            parts.append(block_sums(block, rule))
    total, expected = sum(parts[1:], parts[0]), block_sums(whole, rule)
    np.testing.assert_allclose(total.by_class, expected.by_class, 1e-5, 1e-3)
    assert total.entropy == pytest.approx(expected.entropy, rel=1e-5)
    assert total.dirichlet == pytest.approx(expected.dirichlet, rel=1e-5)


def test_too_small_a_halo_is_refused():
    scene = scenes.fields((9, 9))
    rule = Rule(true_coefficients(scene, C3), SPATIAL, 2)
    with pytest.raises(ValueError, match="halo"):
        block_sums(block_of(scene.matrices, recipe_of(C3), rule.halo - 1), rule)


@every_layout
@both_densities
@both_priors
def test_plain_sums_take_responsibilities_from_weighted_pixels(layout, texture, prior):
    scene = scenes.fields((12, 21), 3, layout.dim, layout.has_phase, texture=texture, holes=0.1)
    rule = Rule(true_coefficients(scene, layout), prior, 2 if prior else 0)
    weighted, log_dets = filters.similarity_means(scene.matrices, 3)
    # The mean of ln|C| stands in for the weighted matrix's own.
    shift = log_dets[scene.valid] - log_det(weighted[scene.valid])
    scores = true_scores(replace(scene, matrices=weighted)) + shift[:, None] * scene.looks
    plain = replace(scene, means=scene.means * 1.3, looks=scene.looks - 1)
    expected = sums_of(plain, layout, responsibilities_of(scores, scene.valid, rule))
    block = block_of(scene.matrices, recipe_of(layout, similarity_radius=1), rule.halo)
    found = block_plain_sums(block, rule, true_coefficients(plain, layout))
    np.testing.assert_allclose(found.by_class[0], expected, 2e-5, 5e-3)


def test_sums_of_a_large_block_keep_their_precision():
    scene = scenes.fields((32, 32), 1, 1)
    layout, matrices = replace(C3, dim=1), np.tile(scene.matrices, (48, 48, 1, 1))
    sums = block_sums(block_of(matrices, recipe_of(layout)), Rule(true_coefficients(scene, layout)))
    expected = features_of(scene.pixels, layout).sum(axis=0) * 48**2
    np.testing.assert_allclose(sums.by_class[0, 0], expected, 1e-6)
