"""A filter blends covers at their borders. Without one, what looks like a blend is a cover."""

import numpy as np
import pytest

import vbwmm_dask as vb
from tests.reference.scenes import wishart

SURFACE, DOUBLE_BOUNCE = np.diag([1, 0.01, 0.01]), np.diag([0.01, 2, 0.01])
BLEND, VOLUME = (SURFACE + DOUBLE_BOUNCE) / 2, np.diag([0.5, 0.5, 3])


def mapped(rare, **options):
    """Two halves, and if asked a patch in the first that is too small for the sample."""
    truth = np.tile(np.arange(300) // 150, (300, 1))
    if rare is not None:
        truth[20:36, 20:36] = 2
    means = np.array([SURFACE, DOUBLE_BOUNCE, SURFACE if rare is None else rare])
    scene = wishart(np.random.default_rng(0), means[truth], 8, truth.shape)
    model = vb.VBWMM(sample_size=12_000, **options).fit(scene)
    return model, vb.evaluate(model.predict(scene), truth + 1)


def test_without_a_filter_a_rare_cover_may_be_the_average_of_two_others():
    model, scores = mapped(BLEND, filter="none")
    assert model.n_classes_ == 3
    assert min(scores.class_accuracy.values()) > 0.98


def test_the_border_that_a_filter_blends_is_no_rare_cover():
    model, scores = mapped(None, filter="boxcar:3")
    assert (model.n_classes_, model.n_components_) == (2, 2)
    assert scores.accuracy > 0.98


def test_with_a_filter_a_rare_cover_that_is_no_blend_keeps_its_class():
    model, scores = mapped(VOLUME, filter="boxcar:3")
    assert model.n_classes_ == 3
    assert min(scores.class_accuracy.values()) > 0.98


def test_a_rare_cover_of_the_last_iteration_is_not_counted_twice():
    truth = np.tile(np.arange(300) // 150, (300, 1))
    truth[20:36, 20:36] = 2
    means = np.array([SURFACE, DOUBLE_BOUNCE, VOLUME])
    scene = wishart(np.random.default_rng(0), means[truth], 8, truth.shape)
    scene[-10:] = np.nan
    with pytest.warns(vb.ConvergenceWarning):
        model = vb.VBWMM(sample_size=12_000, max_iter=1).fit(scene)
    assert model.n_classes_ == 3
    assert model.pixel_counts_["valid"] == 290 * 300
