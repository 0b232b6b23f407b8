"""The variational posterior of the classes: the VM step, the VE step's input, and the bound."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import digamma, gammaln

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.kernels.tile import Coefficients, Sums
from vbwmm_dask.model import texture as g0
from vbwmm_dask.model.looks import IGG, Quadrature, looks_posterior
from vbwmm_dask.model.statistics import Statistics
from vbwmm_dask.model.wishart import Normaliser, isotropic, log_det, trace_weights

_FIRST_TEXTURE = 20.0


@dataclass(frozen=True)
class Prior:
    """The hyperparameters that all classes share, and the choice of model."""

    g: Normaliser
    looks: IGG | float  # A number fixes every class's looks.
    alpha0: float
    beta0: float
    spatial: bool = False
    textured: bool = False

    @property
    def layout(self) -> Layout:
        return self.g.layout


@dataclass(frozen=True)
class Posterior:
    """q(Σ, L) of every class, with the statistics and prior means M0 that it follows from."""

    prior: Prior
    prior_means: np.ndarray
    statistics: Statistics
    means: np.ndarray
    looks: Quadrature
    texture: np.ndarray | None

    @classmethod
    def of(
        cls, prior: Prior, statistics: Statistics, prior_means: np.ndarray | None = None
    ) -> Posterior:
        """The VM step. New classes take I · tr/d of their own mean as M0."""
        layout, beta0 = prior.layout, prior.beta0
        if prior_means is None:
            prior_means = isotropic(layout, statistics.means)
        beta = beta0 + statistics.count
        means = (beta0 * prior_means + statistics.planes) / beta[:, None]
        spread = (
            beta * log_det(layout, means)
            - beta0 * log_det(layout, prior_means)
            - (statistics.log_det + layout.dim * statistics.log_texture)
        )
        looks = looks_posterior(
            prior.g, prior.looks, beta0, statistics.count, np.maximum(spread, 0)
        )
        texture = g0.best_texture(statistics) if prior.textured else None
        return cls(prior, prior_means, statistics, means, looks, texture)

    @classmethod
    def from_groups(cls, prior: Prior, sums: np.ndarray) -> Posterior:
        """Classes from rows of summed features. With texture, all start with a mild one."""
        statistics = Statistics.untextured(sums)
        if prior.textured:
            statistics = replace(statistics, log_texture=-statistics.count / (2 * _FIRST_TEXTURE))
        return cls.of(prior, statistics)

    @property
    def n_classes(self) -> int:
        return len(self.means)

    @property
    def n_pixels(self) -> float:
        return float(self.statistics.count.sum())

    @property
    def mean_looks(self) -> float:
        return float(np.average(self.looks.mean, weights=self.statistics.count))

    def select(self, classes: np.ndarray) -> Posterior:
        return self.of(self.prior, self.statistics[classes], self.prior_means[classes])

    def updated(self, sums: Sums) -> Posterior:
        """The VM step, from the sums of a pass that used this posterior's coefficients."""
        return self.of(self.prior, self.statistics_of(sums), self.prior_means)

    def statistics_of(self, sums: Sums) -> Statistics:
        if self.texture is None:
            return Statistics.untextured(sums.by_class)
        used, layout = self.coefficients(), self.prior.layout
        assert used.tail is not None
        statistics = g0.statistics_from(sums.by_class, used.linear, used.tail, self.texture)
        strength = self.prior.beta0 * self.looks.mean
        pull = strength * (trace_weights(layout, self.means) * self.prior_means).sum(axis=1)
        divisor = g0.best_divisor(statistics, self.texture, pull, strength * layout.dim)
        return g0.rescaled(statistics, divisor)

    def coefficients(self) -> Coefficients:
        """The expected log-likelihood of each class as a function of a pixel's features.

        Without the spatial prior it includes ⟨ln π⟩.
        """
        prior, q, count = self.prior, self.looks, self.statistics.count
        layout, looks = prior.layout, q.mean
        beta = (prior.beta0 + count)[:, None]
        constant = q.expect(prior.g(q.points) - q.points * prior.g.slope(beta * q.points))
        constant += looks * (layout.dim - log_det(layout, self.means))
        if not prior.spatial:
            constant += digamma(prior.alpha0 + count) - digamma((prior.alpha0 + count).sum())
        weights = looks[:, None] * trace_weights(layout, self.means)
        if self.texture is None:
            return Coefficients(np.column_stack([-weights, constant, looks]))
        texture, tail = self.texture, self.texture + layout.dim * looks
        constant += gammaln(tail) - gammaln(texture) - layout.dim * looks * np.log(texture)
        return Coefficients(np.column_stack([weights / texture[:, None], constant, looks]), tail)

    def bound(self, sums: Sums) -> float:
        """The lower bound, given the sums that this posterior was updated from."""
        prior, statistics = self.prior, self.statistics
        total = self.looks.log_total.sum() - prior.g.block_size * statistics.log_det.sum()
        if self.texture is not None:
            total += g0.bound_terms(statistics, self.texture).sum()
        concentration = prior.alpha0 * self.n_classes
        if prior.spatial:
            # Every pixel's α sums to Kα0 + 1, and Γ(x + 1) = x Γ(x).
            total += sums.dirichlet - self.n_pixels * np.log(concentration)
        else:
            total += (gammaln(prior.alpha0 + statistics.count) - gammaln(prior.alpha0)).sum()
            total -= gammaln(concentration + self.n_pixels) - gammaln(concentration)
        return float(total + sums.entropy)
