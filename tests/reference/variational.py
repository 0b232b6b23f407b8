"""One class's variational posterior, and its terms of the bound, expectation by expectation."""

from dataclasses import dataclass

import mpmath
import numpy as np
from scipy.special import digamma, gammaln, logsumexp

from tests.reference import densities
from tests.reference.densities import log_det, trace_ratio


@dataclass(frozen=True)
class Model:
    """`looks` is the IGG prior's (a0, b0, c0), or a number that fixes them."""

    dim: int
    phase: bool
    exact: bool
    looks: tuple | float
    beta0: float

    @property
    def power(self):
        """The exponent of 1/|C| in the density."""
        return self.dim if self.phase else 1

    def g(self, looks):
        return densities.g(looks, self.dim, self.phase, self.exact)

    def g_slope(self, looks):
        return densities.g_slope(looks, self.dim, self.phase, self.exact)

    def log_prior(self, looks):
        a, b, c = self.looks
        total = 2 * mpmath.power(c / b, a / 2) * mpmath.besselk(a, 2 * mpmath.sqrt(b * c))
        return (a - 1) * np.log(looks) - b * looks - c / looks - float(mpmath.log(total))


@dataclass(frozen=True)
class Textures:
    """q(u) = Gamma(shape, rate) of each pixel, given that it belongs to one class."""

    shape: float
    rate: np.ndarray

    @property
    def mean(self):
        return self.shape / self.rate

    @property
    def mean_log(self):
        return digamma(self.shape) - np.log(self.rate)

    def bound_terms(self, texture):
        """⟨ln p(u | λ)⟩ − ⟨ln q(u)⟩ of each pixel."""

        def expected_log_gamma(shape, rate):
            normaliser = shape * np.log(rate) - gammaln(shape)
            return normaliser + (shape - 1) * self.mean_log - rate * self.mean

        return expected_log_gamma(texture, texture) - expected_log_gamma(self.shape, self.rate)


class ClassPosterior:
    """The VM step of one class. q(L) is held on a fine grid."""

    def __init__(self, model, pixels, weights, prior_mean, textures=None):
        self.model, self.prior_mean = model, prior_mean
        u, log_u = (textures.mean, textures.mean_log) if textures else (1, 0)
        count = weights.sum()
        self.beta = model.beta0 + count
        self.mean = (model.beta0 * prior_mean + np.tensordot(weights * u, pixels, 1)) / self.beta
        spread = self.beta * log_det(self.mean) - model.beta0 * log_det(prior_mean)
        spread -= weights @ (log_det(pixels) + model.dim * log_u)
        if not isinstance(model.looks, tuple):
            self.points, self.mass, self.looks_terms = np.array([model.looks]), np.ones(1), 0
            return
        logs, step = np.linspace(-12, 8, 20001, retstep=True)
        self.points = looks = (model.power - 1) * model.exact + np.exp(logs)
        log_prior = model.log_prior(looks)
        log_q = log_prior + count * model.g(looks) - looks * spread
        log_q += model.g(model.beta0 * looks) - model.g(self.beta * looks)
        log_q -= logsumexp(log_q + logs) + np.log(step)
        self.mass = np.exp(log_q + logs) * step
        self.looks_terms = self.mass @ (log_prior - log_q)

    @property
    def looks(self):
        return self.mass @ self.points

    @property
    def _log_det_precision(self):
        """⟨ln|Σ⁻¹|⟩ given each L."""
        return -log_det(self.mean) - self.model.g_slope(self.beta * self.points)

    def textures(self, pixels, texture):
        rate = texture + self.looks * trace_ratio(self.mean, pixels)
        return Textures(texture + self.model.dim * self.looks, rate)

    def expected_log_likelihood(self, pixels, textures=None):
        model, own = self.model, log_det(pixels)
        u, log_u = (textures.mean, textures.mean_log) if textures else (1, 0)
        shared = self.mass @ (model.g(self.points) + self.points * self._log_det_precision)
        fit = model.dim * (1 + log_u) + own - u * trace_ratio(self.mean, pixels)
        return shared + self.looks * fit - model.power * own

    def parameter_terms(self):
        """⟨ln p(Σ⁻¹ | L)⟩ − ⟨ln q(Σ⁻¹ | L)⟩ + ⟨ln p(L)⟩ − ⟨ln q(L)⟩."""
        model, precision = self.model, self._log_det_precision

        def expected_log_wishart(beta, inverse_mean):
            looks = beta * self.points
            fit = precision + log_det(inverse_mean) - trace_ratio(self.mean, inverse_mean)
            return self.mass @ (
                model.g(looks) + looks * (model.dim + fit) - model.power * precision
            )

        prior = expected_log_wishart(model.beta0, self.prior_mean)
        return prior - expected_log_wishart(self.beta, self.mean) + self.looks_terms
