import numpy as np
import pytest
from scipy import stats

from tests.reference.draws import SIGMA, features_of, wishart
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.model.goodness_of_fit import log_cumulant, wishart_p_value
from vbwmm_dask.model.wishart import Normaliser

QUAD = Normaliser(Layout("covariance", 3))


@pytest.mark.parametrize("order", [2, 3])
def test_log_cumulants_are_those_of_a_large_sample(order):
    log_dets = features_of(wishart(np.random.default_rng(0), (200_000,), 4))[:, -1]
    assert log_cumulant(QUAD, order, 4) == pytest.approx(stats.kstat(log_dets, order), rel=0.05)


@pytest.mark.parametrize(("basis", "dim", "looks"), [("covariance", 3, 6), ("intensity", 2, 4)])
def test_true_samples_are_rejected_at_the_nominal_rate(basis, dim, looks):
    n_samples, size = 1000, 400
    sigma = SIGMA if basis == "covariance" else np.diag([2.0, 0.5])
    samples = features_of(wishart(np.random.default_rng(1), (n_samples, size), looks, sigma), basis)
    g = Normaliser(Layout(basis, dim))
    for given in (None, looks):
        p = np.array([wishart_p_value(g, sample, np.ones(size), given) for sample in samples])
        for level in (0.05, 0.2, 0.5):
            assert stats.binomtest(np.sum(p < level), n_samples, level).pvalue > 0.001


def test_a_mixture_a_texture_and_wrong_looks_are_rejected():
    random, weights = np.random.default_rng(2), np.ones(1000)
    pure = wishart(random, (1000,), 8)
    mixed = pure * np.repeat([1, 2.5], 500)[:, None, None]
    textured = pure / random.gamma(8, 1 / 8, (1000, 1, 1))
    assert wishart_p_value(QUAD, features_of(pure), weights, 8) > 0.01
    assert wishart_p_value(QUAD, features_of(pure), weights, 9) < 1e-6
    assert wishart_p_value(QUAD, features_of(mixed), weights) < 1e-6
    assert wishart_p_value(QUAD, features_of(textured), weights) < 1e-6


def test_pixels_without_weight_do_not_count():
    features = features_of(wishart(np.random.default_rng(3), (600,), 8))
    features[300:] *= 3
    weighted = wishart_p_value(QUAD, features, np.repeat([1.0, 0.0], 300))
    assert weighted == pytest.approx(wishart_p_value(QUAD, features[:300], np.ones(300)))
