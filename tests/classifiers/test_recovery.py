"""A fit finds the parameters that a scene was drawn with."""

from functools import cache

import numpy as np
import pytest

import vbwmm_dask as vb
from tests.classifiers.harness import accuracy, array_of, easy_scene, fitted
from tests.kernels.harness import every_layout
from tests.reference.densities import log_density, trace

both_priors = pytest.mark.parametrize("spatial", [False, True], ids=["global", "spatial"])


@cache
def scene_of_mixed_looks(layout):
    """From d looks to 100. Chance moves each estimate by about √(2 / (pixels · planes))."""
    side = {1: 170, 2: 120, 3: 100}.get(layout.n_planes, 80)
    looks = [layout.dim, layout.dim + 1.4, 17.5, 100]
    shape = 2 * side, 2 * side
    return easy_scene(shape, 4, layout.dim, layout.has_phase, looks=looks, side=side, contrast=12)


@every_layout
@both_priors
def test_looks_from_d_to_100_come_back_within_3_percent(layout, spatial):
    scene = scene_of_mixed_looks(layout)
    model = fitted(scene, spatial=spatial, filter="none")
    assert model.n_classes_ == 4
    np.testing.assert_allclose(model.looks_, scene.looks, 0.03)
    errors = np.abs(model.means_ - scene.means).max(axis=(1, 2)) / trace(scene.means)
    assert errors.max() < 0.03
    np.testing.assert_allclose(model.shares_, 0.25, atol=0.01)
    low, high = model.looks_interval_.T
    assert np.all((low < model.looks_) & (model.looks_ < high))
    assert np.all(np.abs(model.looks_ - scene.looks) < high - low)


@pytest.mark.parametrize(("dim", "looks"), [(2, 2), (3, 3), (4, 4), (3, 3.3), (1, 2.5), (3, 100)])
def test_the_default_filter_leaves_full_rank_data_alone(dim, looks):
    model = fitted(easy_scene((160, 160), 2, dim, looks=looks, side=80))
    assert (model.filter_, model.n_classes_) == ("none", 2)
    np.testing.assert_allclose(model.looks_, looks, 0.03)


@every_layout
@both_priors
def test_looks_are_those_of_unweighted_pixels_under_covariance_similarity(layout, spatial):
    scene = scene_of_mixed_looks(layout)
    model = fitted(scene, spatial=spatial, filter="none", covariance_similarity=True, n_classes=4)
    np.testing.assert_allclose(model.looks_, scene.looks, 0.03)


@both_priors
def test_covariance_similarity_finds_the_true_count(spatial):
    scene = easy_scene((160, 160), 4, side=80)
    model = fitted(scene, spatial=spatial, covariance_similarity=True)
    assert model.n_classes_ == 4
    # A pixel whose window crosses a border is a mix of two fields, so either label is fair.
    inner = np.abs(np.indices((160, 160)) - 79.5).min(axis=0) > 2
    labels = model.predict(array_of(scene)).values
    assert np.mean(labels[inner] == scene.truth[inner] + 1) > 0.999


@pytest.mark.parametrize(("dim", "phase"), [(2, True), (3, True), (4, True), (3, False)])
@both_priors
def test_textured_scenes_give_their_count_looks_and_texture(dim, phase, spatial):
    options = {"looks": [5, 8.5, 16], "texture": [10, 2.5, 5], "side": 60, "contrast": 10}
    scene = easy_scene((180, 180), 3, dim, phase, **options)
    model = fitted(scene, texture=True, spatial=spatial)
    assert model.n_classes_ == 3
    np.testing.assert_allclose(model.looks_, scene.looks, 0.05)
    np.testing.assert_allclose(model.texture_, scene.texture, 0.15)
    assert accuracy(model.predict(array_of(scene)).values, scene) > (0.99 if spatial else 0.95)


def test_texture_is_that_of_unweighted_pixels_under_covariance_similarity():
    scene = easy_scene((180, 180), looks=[5, 8.5, 16], texture=[10, 2.5, 5], side=60)
    model = fitted(scene, texture=True, covariance_similarity=True, n_classes=3)
    np.testing.assert_allclose(model.looks_, scene.looks, 0.05)
    np.testing.assert_allclose(model.texture_, scene.texture, 0.15)


@both_priors
@pytest.mark.parametrize(("dim", "phase"), [(2, True), (3, True), (2, False)])
def test_the_textured_model_gives_the_wishart_map_of_an_untextured_scene(dim, phase, spatial):
    scene = easy_scene((120, 160), 4, dim, phase, side=40)
    plain, textured = (fitted(scene, texture=t, spatial=spatial) for t in (False, True))
    assert plain.texture_ is None
    same = plain.predict(array_of(scene)) == textured.predict(array_of(scene))
    assert same.values.mean() >= 0.99
    np.testing.assert_allclose(textured.looks_, plain.looks_, 0.05)


@both_priors
@pytest.mark.parametrize("options", [{}, {"texture": True}, {"merge": False}], ids=str)
@pytest.mark.parametrize("n_classes", [1, 2, 3, 4, 9])
def test_asking_for_n_classes_gives_exactly_n(scene, n_classes, spatial, options):
    model = fitted(scene, n_classes=n_classes, spatial=spatial, **options)
    labels = model.predict(array_of(scene)).values
    assert model.n_classes_ == n_classes
    assert np.unique(labels[scene.valid]).tolist() == list(range(1, n_classes + 1))
    assert np.all(np.diff(trace(model.means_)) >= 0)
    if n_classes == 3:
        assert accuracy(labels, scene) > 0.99


def test_a_stronger_prior_prunes_more_classes(scene):
    options = {"merge": False, "spatial": False, "initial_classes": 12}
    weak, strong = (fitted(scene, beta0=beta0, **options) for beta0 in (1, 100))
    assert 12 >= weak.n_classes_ > strong.n_classes_ == 3
    assert accuracy(strong.predict(array_of(scene)).values, scene) > 0.99


@pytest.mark.parametrize("texture", [False, True])
@both_priors
def test_the_reported_bounds_rise_where_they_must(scene, spatial, texture):
    model = fitted(scene, merge=False, spatial=spatial, texture=texture, initial_classes=6)
    assert np.diff(model.sample_bounds_).min() > -1e-5
    assert len(model.lower_bounds_) == model.n_iter_
    if not spatial:
        assert np.diff(model.lower_bounds_).min() > -1e-5


def test_the_bound_of_one_class_is_close_to_its_true_log_likelihood():
    scene = easy_scene(n_classes=1)
    expected = log_density(scene.pixels * 1e3, scene.means[0] * 1e3, 8).mean()
    for spatial in (False, True):
        model = vb.VBWMM(spatial=spatial).fit(scene.matrices * 1e3)
        assert expected - 0.02 < model.lower_bounds_[-1] < expected


def test_fixed_looks_are_given_to_every_class(scene):
    model = fitted(scene, fixed_looks=6.5)
    assert model.looks_.tolist() == [6.5] * 3
    assert model.looks_interval_ is None


def test_the_closed_form_has_the_bias_of_stirlings_series():
    model = fitted(easy_scene(n_classes=1, looks=4), looks_posterior="closed-form")
    assert model.looks_ == pytest.approx([3.63], rel=0.015)


def test_covariance_similarity_keeps_close_covers_apart():
    rows, cols = np.indices((240, 240))
    covers = (rows // 60 + cols // 60) % 3
    powers = np.array([[1, 1], [1.4, 0.7], [0.7, 1.4]])[covers]
    powers *= np.random.default_rng(0).gamma(3, 1 / 3, powers.shape)
    scene = (powers[..., None] * np.eye(2)).astype(np.float32)
    labels = vb.VBWMM(covariance_similarity=True).fit_predict(scene)
    assert labels.max() == 3
    assert vb.evaluate(labels, covers + 1).accuracy > 0.9
