"""The default spatial pass skips what is negligible. The dense pass is its reference."""

from dataclasses import replace

import numpy as np
import pytest

import vbwmm_dask as vb
from tests.kernels.harness import C3, block_of, both_densities, recipe_of, true_coefficients
from tests.reference import scenes
from vbwmm_dask.io.attributes import layout_of
from vbwmm_dask.kernels.features.pipeline import compute_features
from vbwmm_dask.kernels.ve_step.interface import Neighbourhood
from vbwmm_dask.kernels.ve_step.passes import Rule, block_labels, block_outputs, block_sums

SPATIAL = Neighbourhood(2, 0.1)


def crowded(shape, texture=None, n_classes=32):
    return scenes.fields(shape, n_classes, contrast=1.05, side=14, texture=texture, holes=0.03)


def assert_near_the_dense_pass(block, rule):
    dense = replace(rule, dense=True)
    found, expected = (block_outputs(block, r, "probability") for r in (rule, dense))
    assert np.mean(found["labels"] == expected["labels"]) >= 0.999
    assert np.nanmean(found["probability"] == 0) > 0.5
    assert np.nanmean(np.abs(found["probability"] - expected["probability"]).sum(axis=0)) < 5e-3
    found, expected = block_sums(block, rule), block_sums(block, dense)
    assert np.abs(found.counts - expected.counts).sum() < 2e-3 * block.n_valid
    bounds = [
        sums.log_likelihood(rule.coefficients) + sums.dirichlet / block.n_valid
        for sums in (found, expected)
    ]
    assert bounds[0] == pytest.approx(bounds[1], abs=3e-3)


@both_densities
@pytest.mark.parametrize(("alpha0", "sweeps"), [(0.1, 2), (0.1, 8), (0.01, 2), (3.0, 2)])
def test_similar_classes_keep_their_labels(texture, alpha0, sweeps):
    scene = crowded((120, 130), texture)
    rule = Rule(true_coefficients(scene, C3), Neighbourhood(2, alpha0), sweeps)
    assert_near_the_dense_pass(block_of(scene.matrices, recipe_of(C3), rule.halo), rule)


@pytest.mark.parametrize(
    ("name", "looks"),
    [("flevoland/T3", 3), ("san-francisco/T3", 20), ("sentinel1-floods/spain.tif", 4)],
)
def test_real_scenes_keep_their_labels(data, name, looks):
    opened = vb.open_scene(data / name, subset="200:456,200:456")
    layout, matrices = layout_of(opened), opened.values.astype(complex)
    # Patches of a few fields, so that several components compete in each.
    corners = np.random.default_rng(0).integers(0, 245, (32, 2))
    means = np.array([np.nanmean(matrices[y : y + 11, x : x + 11], (0, 1)) for y, x in corners])
    model = scenes.Scene(matrices, None, means, np.full(32, looks), None, layout.has_phase)
    rule = Rule(true_coefficients(model, layout), SPATIAL, 2)
    assert_near_the_dense_pass(block_of(matrices, recipe_of(layout), rule.halo), rule)


@pytest.mark.parametrize(("radius", "n_classes"), [(2, 32), (1, 70)])
def test_no_cut_into_blocks_changes_a_bit(radius, n_classes):
    scene = crowded((50, 310), n_classes=n_classes)
    rule = Rule(true_coefficients(scene, C3), Neighbourhood(radius, 0.1), 2)
    halo, recipe = rule.halo, recipe_of(C3)
    whole = block_outputs(block_of(scene.matrices, recipe, halo), rule, "probability")[
        "probability"
    ]
    raw = np.pad(C3.to_planes(scene.matrices), [(0, 0), (halo, halo), (halo, halo)])
    for top, bottom in ((0, 23), (23, 50)):
        for left, right in ((0, 1), (1, 38), (38, 101), (101, 310)):
            padded = raw[None, :, top : bottom + 2 * halo, left : right + 2 * halo]
            found = block_outputs(compute_features(padded, recipe, halo), rule, "probability")
            np.testing.assert_array_equal(found["probability"], whole[:, top:bottom, left:right])


@pytest.mark.parametrize("prior", [None, SPATIAL], ids=["global", "spatial"])
def test_a_class_has_the_responsibilities_of_its_components(prior):
    scene, assignments = crowded((40, 45)), np.arange(32) * 7 % 5
    rule = Rule(true_coefficients(scene, C3), prior, 2 if prior else 0)
    block = block_of(scene.matrices, recipe_of(C3), rule.halo)
    own = block_outputs(block, rule, "probability")["probability"]
    grouped = replace(rule, assignments=tuple(assignments))
    found = block_outputs(block, grouped, "confidence", "probability", "components")
    np.testing.assert_array_equal(found["components"], (own.argmax(axis=0) + 1) * scene.valid)
    expected = [own[assignments == owner].sum(axis=0) for owner in range(5)]
    np.testing.assert_allclose(found["probability"], expected, atol=1e-6)
    np.testing.assert_array_equal(found["confidence"], found["probability"].max(axis=0))
    labels = (found["probability"].argmax(axis=0) + 1) * scene.valid
    np.testing.assert_array_equal(block_labels(block, grouped), labels)


def test_a_class_that_no_pixel_keeps_still_has_a_mean():
    scene = crowded((30, 30))
    scene.means[5] *= 1e9
    rule = Rule(true_coefficients(scene, C3), SPATIAL, 2)
    sums = block_sums(block_of(scene.matrices, recipe_of(C3), rule.halo), rule)
    assert 0 < sums.counts[5] < 1e-9
