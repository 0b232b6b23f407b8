"""The VM step, the VE step's input and the bound, against the reference."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import digamma, softmax

from tests.kernels.harness import (
    C3,
    block_of,
    both_densities,
    every_layout,
    features_of,
    recipe_of,
    tiles_of,
)
from tests.reference import labels, scenes
from tests.reference.densities import trace
from tests.reference.variational import ClassPosterior, Model
from vbwmm_dask.kernels.ve_step.interface import Neighbourhood
from vbwmm_dask.kernels.ve_step.passes import Rule, block_outputs, block_sums
from vbwmm_dask.kernels.ve_step.sample import CarriedSample
from vbwmm_dask.model.looks import IGG
from vbwmm_dask.model.posterior import Posterior, Prior
from vbwmm_dask.model.wishart import Normaliser

ALPHA0, WINDOW = 0.3, 5
IGG_PRIOR = (4.0, 0.7, 2.0)
# Whether g is exact, and the prior of the looks.
LOOKS = {"exact": (True, IGG_PRIOR), "closed-form": (False, IGG_PRIOR), "fixed": (True, 5.5)}

every_looks_model = pytest.mark.parametrize("looks_model", LOOKS)
both_priors = pytest.mark.parametrize("spatial", [False, True], ids=["global", "spatial"])


def prior_of(layout, looks_model, spatial, texture, beta0=5.0):
    exact, looks = LOOKS[looks_model]
    looks = IGG(*looks) if isinstance(looks, tuple) else looks
    return Prior(Normaliser(layout, exact), looks, ALPHA0, beta0, spatial, texture is not None)


def rough_responsibilities(scene, n_classes):
    scores = np.random.default_rng(0).normal(size=(scene.valid.sum(), n_classes))
    return softmax(scores + 1.5 * np.eye(n_classes)[scene.truth[scene.valid]], axis=1)


def rough_start(scene, prior, n_classes):
    sums = rough_responsibilities(scene, n_classes).T @ features_of(scene.pixels, prior.layout)
    return Posterior.from_groups(prior, sums[None])


def assert_same_classes(posterior, classes):
    means = posterior.prior.layout.to_matrices(posterior.means[0].T)
    np.testing.assert_allclose(means, [own.mean for own in classes], 1e-5, 1e-5)
    np.testing.assert_allclose(posterior.looks.mean[0], [own.looks for own in classes], 5e-5)


@every_layout
@every_looks_model
@both_priors
@both_densities
def test_an_iteration_and_its_bound_agree_with_the_reference(layout, looks_model, spatial, texture):
    scene = scenes.fields((16, 21), 3, layout.dim, layout.has_phase, texture=texture, holes=0.1)
    pixels, prior = scene.pixels, prior_of(layout, looks_model, spatial, texture)
    model = Model(layout.dim, layout.has_phase, *LOOKS[looks_model], prior.beta0)

    start = rough_responsibilities(scene, 3)
    before = rough_start(scene, replace(prior, textured=False), 3)
    prior_means = [np.eye(layout.dim) * (r @ trace(pixels)) / r.sum() / layout.dim for r in start.T]
    old = [ClassPosterior(model, pixels, *own) for own in zip(start.T, prior_means, strict=True)]
    assert_same_classes(before, old)

    textures = [None] * 3
    if texture:
        before = replace(before, prior=prior, texture=np.array([[3.0, 8, 40]]))
        textures = [own.textures(pixels, t) for own, t in zip(old, before.texture[0], strict=True)]
    rule = Rule(before.coefficients(), Neighbourhood(2, ALPHA0) if spatial else None, 2 * spatial)
    block = block_of(scene.matrices, recipe_of(layout), rule.halo)
    found = block_outputs(block, rule, "probability")["probability"][:, scene.valid].T.astype(float)
    if not spatial:
        scores = expected_terms(old, pixels, textures, before.texture)
        scores += labels.expected_log_weights(ALPHA0 + start.sum(axis=0))
        np.testing.assert_allclose(found, softmax(scores, axis=1), atol=1e-4)

    sums = block_sums(block, rule)
    after = before.vm_step(sums)
    if texture:
        # The step also rescales each class's u. The bound holds for any scale.
        totals = zip(textures, found.T, after.statistics.texture[0], strict=True)
        textures = [replace(u, rate=u.rate * (r @ u.mean) / total) for u, r, total in totals]
        gaps = [r @ (u.mean - u.mean_log) / r.sum() for u, r in zip(textures, found.T, strict=True)]
        np.testing.assert_allclose(np.log(after.texture) - digamma(after.texture) + 1, [gaps], 1e-5)
    parts = zip(found.T, prior_means, textures, strict=True)
    new = [ClassPosterior(model, pixels, *own) for own in parts]
    assert_same_classes(after, new)

    gamma = labels.geometric_weights(scene.valid, WINDOW) if spatial else None
    expected = (
        (found * expected_terms(new, pixels, textures, after.texture)).sum()
        + sum(own.parameter_terms() for own in new)
        + labels.bound_terms(found, ALPHA0, gamma)
    )
    assert after.bound(sums) == pytest.approx(expected, abs=3e-5 * len(pixels))


def expected_terms(classes, pixels, textures, shapes):
    """What each pixel adds to the bound if it belongs to each class, its label aside."""
    return np.column_stack(
        [
            own.expected_log_likelihood(pixels, u) + (u.bound_terms(shapes[0, k]) if u else 0)
            for k, (own, u) in enumerate(zip(classes, textures, strict=True))
        ]
    )


def assert_never_falls(posterior, step, n_iterations=25):
    bounds = []
    for _ in range(n_iterations):
        sums = step(posterior.coefficients())
        posterior = posterior.vm_step(sums)
        bounds.append(posterior.bound(sums) / posterior.n_pixels)
    # In nats per pixel. Float32 leaves this much noise in the sums.
    assert np.diff(bounds).min() > -1e-5
    assert bounds[-1] > bounds[0] + 0.01


def iterate_whole(scene, prior, n_classes):
    block = block_of(scene.matrices, recipe_of(prior.layout))
    assert_never_falls(rough_start(scene, prior, n_classes), lambda c: block_sums(block, Rule(c)))


@every_layout
@every_looks_model
@both_densities
def test_the_bound_never_falls_without_the_spatial_prior(layout, looks_model, texture):
    scene = scenes.fields((40, 40), 3, layout.dim, layout.has_phase, texture=texture, contrast=4)
    iterate_whole(scene, prior_of(layout, looks_model, False, texture), 5)


@both_densities
@pytest.mark.parametrize("beta0", [1, 300])
@pytest.mark.parametrize("true_texture", [None, 1.5])
def test_the_bound_never_falls_when_the_model_is_wrong(texture, beta0, true_texture):
    scene = scenes.fields((40, 40), texture=true_texture, holes=0.1)
    iterate_whole(scene, prior_of(C3, "exact", False, texture, beta0), 4)


@every_layout
@every_looks_model
@both_densities
def test_the_bound_never_falls_with_carried_responsibilities(layout, looks_model, texture):
    scene = scenes.fields((60, 30), 3, layout.dim, layout.has_phase, texture=texture, holes=0.05)
    start = rough_start(scene, prior_of(layout, looks_model, True, texture), 5)
    sample = CarriedSample(tiles_of(scene, layout), Neighbourhood(2, ALPHA0))
    assert_never_falls(start, lambda c: sample.step(c, restart=False))
