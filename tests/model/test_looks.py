"""The IGG prior, the posterior of the looks, and the Wishart normaliser."""

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

from tests.kernels.harness import C3, every_layout, features_of
from tests.reference import densities, scenes
from vbwmm_dask.model.looks import IGG, looks_posterior
from vbwmm_dask.model.posterior import Posterior, Prior
from vbwmm_dask.model.wishart import Normaliser

both_posteriors = pytest.mark.parametrize("exact", [True, False], ids=["exact", "closed-form"])


def igg_moments(a, b, c):
    """ln Z, ⟨L⟩, ⟨1/L⟩ and ⟨ln L⟩, from Bessel functions."""

    def log_total(order):
        bessel = mpmath.besselk(order, 2 * mpmath.sqrt(mpmath.mpf(b) * c))
        return mpmath.log(2 * bessel) + order / 2 * mpmath.log(mpmath.mpf(c) / b)

    with mpmath.workdps(30):
        a, step = mpmath.mpf(a), mpmath.mpf("1e-8")
        ratios = (mpmath.exp(log_total(a + shift) - log_total(a)) for shift in (1, -1))
        slope = (log_total(a + step) - log_total(a - step)) / (2 * step)
        return [float(value) for value in (log_total(a), *ratios, slope)]


def moments_of(q):
    return [q.log_total, q.mean, q.expect(1 / q.points), q.expect(np.log(q.points))]


@pytest.mark.parametrize(
    "parameters",
    [(80, 5, 5), (4, 1, 1), (0.3, 1, 1), (-6.5, 2, 30), (0.5, 0.1, 0.1), (1500.5, 90, 1400)],
    ids=str,
)
def test_igg_moments_agree_with_mpmath(parameters):
    found = moments_of(IGG(*parameters).quadrature())
    np.testing.assert_allclose(found, igg_moments(*parameters), 1e-6, 1e-8)


def test_the_mean_logarithm_is_not_the_papers():
    assert moments_of(IGG(80, 5, 5).quadrature())[3] == pytest.approx(2.77, abs=0.005)


@pytest.mark.parametrize("mean", [0.1, 3, 18.5, 300])
@pytest.mark.parametrize(("b", "c"), [(1, 1), (5, 5), (1e-3, 1e-3), (1e-3, 10), (2, 1e-3)])
def test_the_prior_has_the_nominal_looks_as_its_mean(mean, b, c):
    assert igg_moments(IGG.with_mean(mean, b, c).a, b, c)[1] == pytest.approx(mean, rel=1e-3)


def test_the_credible_interval_holds_95_percent():
    a, b, c = np.array([[40.0, 3.0], [5, 1], [5, 1]])
    distribution = stats.geninvgauss(a, 2 * np.sqrt(b * c), scale=np.sqrt(c / b))
    found = distribution.cdf(IGG(a, b, c).quadrature().interval().T)
    np.testing.assert_allclose(found, [[0.025] * 2, [0.975] * 2], atol=0.002)


def precise_g(looks, layout):
    size = layout.dim if layout.has_phase else 1
    block = size * looks * (mpmath.log(looks) - 1) - size * (size - 1) * mpmath.log(mpmath.pi) / 2
    return layout.dim // size * (block - sum(mpmath.loggamma(looks - i) for i in range(size)))


@every_layout
@pytest.mark.parametrize("excess", [1e-3, 0.5, 7, 300, 9e4, 2e5, 1e12])
def test_the_normaliser_and_its_derivatives_agree_with_mpmath(layout, excess):
    g = Normaliser(layout)
    looks = np.array(g.least_looks + excess)
    with mpmath.workdps(60):
        expected = mpmath.diffs(lambda x: precise_g(x, layout), mpmath.mpf(float(looks)), 2)
        expected = [float(value) for value in expected]
    np.testing.assert_allclose([g(looks), g.slope(looks), g.curvature(looks)], expected, 1e-8)


@every_layout
def test_the_closed_form_uses_stirlings_series(layout):
    looks, g = np.array([0.5, 3, 40]), Normaliser(layout, exact=False)
    np.testing.assert_allclose(g(looks), densities.g(looks, layout.dim, layout.has_phase, False))
    assert g(np.array(1e3)) == pytest.approx(Normaliser(layout)(np.array(1e3)), abs=1e-4)


@pytest.mark.parametrize("texture", [None, 3.0])
def test_the_reference_density_integrates_to_one(texture):
    def density(power):
        return np.exp(densities.log_density(np.array([[power]]), np.array([[2.0]]), 3.5, texture))

    assert integrate.quad(density, 0, np.inf)[0] == pytest.approx(1)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_the_reference_density_is_that_of_the_reference_sampler(dim):
    """The mean of p(C | 7 looks) / p(C | 6 looks) over matrices of 6 looks is one."""
    random = np.random.default_rng(0)
    mean = scenes.random_means(random, 1, dim)[0]
    pixels = scenes.wishart(random, mean, 6, (20000,))
    ratios = densities.log_density(pixels, mean, 7) - densities.log_density(pixels, mean, 6)
    assert np.exp(ratios).mean() == pytest.approx(1, abs=0.015)


@every_layout
@pytest.mark.parametrize("count", [0, 1, 30, 1e4])
def test_the_exact_posterior_agrees_with_mpmath(layout, count):
    g, beta0, spread = Normaliser(layout), 5, count * layout.n_planes / 13
    q = looks_posterior(g, IGG(4, 1, 2), beta0, np.array([count]), np.array([spread]))

    def density(looks):
        evidence = count * precise_g(looks, layout) - looks * spread
        evidence += precise_g(beta0 * looks, layout) - precise_g((beta0 + count) * looks, layout)
        return mpmath.exp(evidence + 3 * mpmath.log(looks) - looks - 2 / looks - q.log_total[0])

    near = q.mean[0] * (1 + np.array([-8, 0, 8]) / np.sqrt(count + 4000))
    edges = [g.least_looks, *near, 200]
    total, first = (
        mpmath.fp.quad(lambda x, n=n: float(x**n * density(mpmath.mpf(x))), edges) for n in (0, 1)
    )
    assert np.log(total) == pytest.approx(igg_moments(4, 1, 2)[0], abs=1e-5)
    assert q.mean[0] == pytest.approx(first / total, rel=1e-5)


@every_layout
@both_posteriors
@pytest.mark.parametrize("excess", [0.05, 1, 17.5, 1000])
def test_the_posterior_narrows_on_the_truth_up_to_ten_billion_pixels(layout, exact, excess):
    g, count = Normaliser(layout, exact), 10.0 ** np.arange(11)
    looks = g.block_size - 1 + excess
    spread = count * densities.g_slope(looks, layout.dim, layout.has_phase, exact)
    q = looks_posterior(g, IGG(8, 1, 1), 1, count, spread)
    assert np.isfinite(moments_of(q)).all()
    assert q.mean[-1] == pytest.approx(looks, rel=1e-6)
    # The Fisher information of a pixel is −g″.
    deviation = 1 / np.sqrt(-count[-1] * g.curvature(np.array(looks)))
    assert np.diff(q.interval()[-1]) == pytest.approx(2 * 1.96 * deviation, rel=0.02)


@pytest.mark.parametrize(
    ("looks", "closed_form", "exact"),
    [
        (3, 2.46, 3.00),
        (4, 3.63, 3.99),
        (6, 5.77, 5.99),
        (9, 8.84, 8.99),
        (18, 17.89, 17.96),
        (40, 39.91, 39.95),
    ],
)
def test_stirlings_series_is_poor_at_few_looks(looks, closed_form, exact):
    random = np.random.default_rng(0)
    pixels = scenes.wishart(random, scenes.random_means(random, 1, 3)[0], looks, (60_000,))
    sums = features_of(pixels, C3).sum(axis=0)[None, None]
    for is_exact, expected in ((False, closed_form), (True, exact)):
        prior = Prior(Normaliser(C3, is_exact), IGG.with_mean(looks, 1, 1), 0.1, 1)
        assert Posterior.from_groups(prior, sums).looks.mean == pytest.approx(expected, rel=0.006)


@every_layout
def test_best_looks_maximise_the_likelihood(layout):
    g = Normaliser(layout)
    looks = g.least_looks + np.array([0.05, 0.5, 3, 100, 5000])
    spread = densities.g_slope(looks, layout.dim, layout.has_phase)
    np.testing.assert_allclose(g.best_looks(spread), looks, 1e-6)
