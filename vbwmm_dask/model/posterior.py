"""The variational posterior of the classes, and the driver's half of each iteration.

`coefficients` is the input of the VE step, `vm_step` is the VM step, and `bound` the lower bound.
The other methods serve the search. A "class" here is one density, as in the paper; the maps group
these components into classes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import digamma, gammaln

from vbwmm_dask.core.layout import VALID, Layout
from vbwmm_dask.kernels.ve_step.interface import Coefficients, Sums
from vbwmm_dask.model import texture as g0
from vbwmm_dask.model.looks import IGG, Quadrature, looks_posterior
from vbwmm_dask.model.pooling import power_bands
from vbwmm_dask.model.statistics import Statistics
from vbwmm_dask.model.wishart import (
    Normaliser,
    as_features,
    divergence_weights,
    isotropic,
    log_det,
    score_coefficients,
    trace_weights,
)

_FIRST_TEXTURE = 20.0
_TELLING_PIXELS = 50


@dataclass(frozen=True)
class Prior:
    """The hyperparameters of Eq. (17), which all classes share, and the choice of model."""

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
    """q(Σ, L) of every class on every date, and what it follows from.

    `means` is the paper's Ω⁻¹ and `prior_means` its prior value M0, both (date, class, plane).
    `looks` is q(L). `texture` (λ) and `beta0` are (date, class). `counts` (class,) is N, over the
    pixels that have any date.
    """

    prior: Prior
    prior_means: np.ndarray
    statistics: Statistics
    means: np.ndarray
    looks: Quadrature
    texture: np.ndarray | None
    counts: np.ndarray
    beta0: np.ndarray

    @classmethod
    def from_statistics(
        cls,
        prior: Prior,
        statistics: Statistics,
        counts: np.ndarray,
        prior_means: np.ndarray | None = None,
        beta0: np.ndarray | None = None,
    ) -> Posterior:
        """The formulas of the VM step: Eqs. (33), (34) and (37) to (39).

        On features weighted by the covariance similarity, they are Eqs. (42) to (46). By default M0
        is I · tr/d of the class's own mean. Algorithm 1 gives that value to Ω0 = M0⁻¹, in the wrong
        units.
        """
        layout = prior.layout
        if len(statistics.count) == 1:
            # With one date these are the same sum, and must not differ by rounding.
            counts = statistics.count[0]
        if beta0 is None:
            beta0 = np.full(statistics.count.shape, float(prior.beta0))
        if prior_means is None:
            prior_means = isotropic(layout, statistics.means)
        beta = beta0 + statistics.count  # Eq. (33)
        means = (beta0[..., None] * prior_means + statistics.planes) / beta[..., None]  # Eq. (34)
        # D = b − b0 of Eq. (38), without its last term, which would make b negative.
        spread = (
            beta * log_det(layout, means)
            - beta0 * log_det(layout, prior_means)
            - (statistics.log_det + layout.dim * statistics.log_texture)
        )
        looks = looks_posterior(
            prior.g, prior.looks, beta0, statistics.count, np.maximum(spread, 0)
        )
        texture = g0.best_texture(statistics) if prior.textured else None
        return cls(prior, prior_means, statistics, means, looks, texture, counts, beta0)

    def vm_step(self, sums: Sums) -> Posterior:
        """The VM step, from the sums of a VE step that used this posterior's `coefficients`."""
        statistics, counts = self._statistics_of(sums), sums.counts
        return self.from_statistics(self.prior, statistics, counts, self.prior_means, self.beta0)

    @classmethod
    def from_groups(cls, prior: Prior, sums: np.ndarray) -> Posterior:
        """The first VM step, from the summed features (date, class, feature) of groups of pixels.

        With texture, all classes start with a mild one.
        """
        statistics = Statistics.untextured(_without_empty_dates(sums))
        if prior.textured:
            statistics = replace(statistics, log_texture=-statistics.count / (2 * _FIRST_TEXTURE))
        return cls.from_statistics(prior, statistics, sums[..., VALID].max(axis=0))

    @property
    def n_classes(self) -> int:
        return len(self.counts)

    @property
    def n_pixels(self) -> float:
        return float(self.counts.sum())

    @property
    def known_means(self) -> np.ndarray:
        """`means`, but NaN on a date of which a class has too few pixels to outweigh its prior."""
        counts = self.statistics.count[..., None]
        is_known = counts >= np.minimum(counts.max(axis=0) / 2, _TELLING_PIXELS)
        return np.where(is_known, self.means, np.nan)

    def divergences(self, means: np.ndarray, furthest: bool = False) -> np.ndarray:
        """The revised Wishart distances (n, class) of `means` (date, n, plane) from each class.

        They are in nats per look, averaged over the dates on which neither is NaN, or on the
        `furthest` of those. Texture forgives much of a difference in power.
        """
        layout, has_date = self.prior.layout, ~np.isnan(means[..., :1])
        shared = has_date & ~np.isnan(self.known_means[:, None, :, 0])
        means = np.where(has_date, means, self.means[0, 0])
        excess = np.einsum("dnp,dkp->dnk", means, trace_weights(layout, self.means)) - layout.dim
        if self.texture is not None:
            tail = (self.texture / self.looks.mean + layout.dim)[:, None]
            excess = tail * np.log1p(excess / tail)
        sizes = log_det(layout, means)[..., None] - log_det(layout, self.means)[:, None]
        apart = np.ma.array(excess - sizes, mask=~shared)
        return (apart.max(axis=0) if furthest else apart.mean(axis=0)).filled(np.inf)

    @property
    def scatter(self) -> np.ndarray:
        """(class,): the mean distance of a class's pixels from it, from speckle and any texture."""
        sums = self.statistics
        total = sums.count * self.prior.g.slope(self.looks.mean)
        total += self.prior.layout.dim * (sums.texture - sums.log_texture - sums.count)
        return total.sum(axis=0) / sums.count.sum(axis=0)

    @property
    def usual_scatter(self) -> float:
        return float(np.average(self.scatter, weights=self.counts))

    def select(self, classes: np.ndarray) -> Posterior:
        """With only these classes, in this order."""
        take = partial(np.take, indices=classes, axis=1)
        statistics, prior = self.statistics.map(take), map(take, (self.prior_means, self.beta0))
        return self.from_statistics(self.prior, statistics, self.counts[classes], *prior)

    def anchored(self, strength: float, means: np.ndarray | None = None) -> Posterior:
        """With `means`, or its own, as the prior's, at `strength` times the weight of its pixels.

        Later VM steps then move the means only part of the way.
        """
        beta0 = self.prior.beta0 + strength * self.statistics.count
        means = self.means if means is None else means
        return self.from_statistics(self.prior, self.statistics, self.counts, means, beta0)

    def unanchored(self) -> Posterior:
        """With the means of its own pixels."""
        return self.from_statistics(self.prior, self.statistics, self.counts)

    def pooled(self, assignments: np.ndarray) -> Posterior:
        """With the classes merged that share a number in `assignments` (class,), counted from 0."""
        return self._combined(np.eye(assignments.max() + 1)[assignments].T)

    def banded(self, n_bands: int) -> Posterior:
        """With the largest classes split by power, to make `n_bands` classes in all."""
        dim, looks = self.prior.layout.dim, self.looks.mean.sum(axis=0)
        parents, shift = power_bands(self.counts, dim * looks, n_bands, self.prior.spatial)
        cut = self._combined((np.eye(self.n_classes) / np.bincount(parents))[parents])
        sums = cut.statistics
        planes, log_dets = sums.planes * np.exp(shift)[:, None], dim * shift * sums.count
        sums = replace(sums, planes=planes, log_det=sums.log_det + log_dets)
        return self.from_statistics(self.prior, sums, cut.counts)

    def _combined(self, members: np.ndarray) -> Posterior:
        """With new classes that take the parts `members` (new class, class) of the present ones."""
        statistics = self.statistics.map(partial(np.einsum, "nk,dk...->dn...", members))
        return self.from_statistics(self.prior, statistics, members @ self.counts)

    def followed_by(self, other: Posterior) -> Posterior:
        """With the classes of `other` after its own, which give up as many pixels."""
        join, kept = partial(np.append, axis=1), 1 - other.n_pixels / self.n_pixels
        statistics = self.statistics.map(lambda sums: kept * sums).map(join, other.statistics)
        counts = np.append(kept * self.counts, other.counts)
        prior = join(self.prior_means, other.prior_means), join(self.beta0, other.beta0)
        return self.from_statistics(self.prior, statistics, counts, *prior)

    def without_empty(self, sums: Sums, fewest: int) -> tuple[Posterior, Sums, np.ndarray]:
        """Drop classes that a pass left less than a pixel, down to `fewest`. Say which stay."""
        count = sums.counts
        kept = np.sort(np.argsort(-count, kind="stable")[: max(np.sum(count > 0.5), fewest)])
        if len(kept) == self.n_classes:
            return self, sums, kept
        sums = replace(sums, by_class=sums.by_class[:, kept], counts=count[kept])
        return self.select(kept), sums, kept

    def ahead_of(self, old: Posterior) -> tuple[Posterior, float]:
        """Speed up the texture: take λ further the way it went from `old`.

        Also return the mean relative change that this makes to the variance of a pixel's log power.
        """
        if self.texture is None or old.texture is None:
            return self, 0.0
        shape = self.prior.layout.dim * old.looks.mean
        new = g0.extrapolated(old.texture, self.texture, shape)
        # The variance of a pixel's log power is about 1/λ + 1/dL.
        moved = np.abs(1 / new - 1 / old.texture) / (1 / old.texture + 1 / shape)
        return replace(self, texture=new), float(np.average(moved, weights=self.statistics.count))

    def shift_from(self, old: Posterior) -> float:
        """The Kullback–Leibler divergence of the densities from the `old`, per pixel and date."""
        layout, new_looks, old_looks = self.prior.layout, self.looks.mean, old.looks.mean
        own = as_features(self.means, np.ones_like(new_looks), log_det(layout, self.means))
        apart = (divergence_weights(layout, old.means) * own).sum(axis=-1)
        shift = old_looks * apart + self.prior.g.divergence(new_looks, old_looks)
        if self.texture is not None and old.texture is not None:
            # The density of u is that of one intensity, with λ looks.
            shift += Normaliser(Layout("intensity", 1)).divergence(self.texture, old.texture)
        return float(np.average(np.maximum(shift, 0), weights=self.statistics.count))

    def _statistics_of(self, sums: Sums) -> Statistics:
        """The sufficient statistics in a VE step's sums. With texture, they depend on q(u)."""
        by_class = _without_empty_dates(sums.by_class)
        if self.texture is None:
            return Statistics.untextured(by_class)
        used, layout = self.coefficients(), self.prior.layout
        assert used.tail is not None
        statistics = g0.statistics_from(by_class, used.linear, used.tail, self.texture)
        strength = self.beta0 * self.looks.mean
        pull = strength * (trace_weights(layout, self.means) * self.prior_means).sum(axis=-1)
        divisor = g0.best_divisor(statistics, self.texture, pull, strength * layout.dim)
        return g0.rescaled(statistics, divisor)

    def coefficients(self) -> Coefficients:
        """The input of the VE step: Eq. (26), with Eq. (27), as a function of a pixel's features.

        The paper expands the expectations over L by Stirling's series. Here they are taken by
        quadrature. Under the spatial prior each pixel has its own ⟨ln π⟩, which the pass adds.
        """
        prior, q = self.prior, self.looks
        beta = (self.beta0 + self.statistics.count)[..., None]
        mean_g = q.expect(prior.g(q.points) - q.points * prior.g.slope(beta * q.points))
        # Eqs. (29) and (30), with α0 counted once for the scene.
        alpha = prior.alpha0 + self.counts
        log_pi = None if prior.spatial else digamma(alpha) - digamma(alpha.sum())
        return score_coefficients(prior.layout, self.means, q.mean, mean_g, self.texture, log_pi)

    def bound(self, sums: Sums) -> float:
        """The lower bound of Eq. (40), given the sums of the VM step that made this posterior.

        Right after a VM step, Eqs. (55) to (57) collapse to the classes' evidences ln Z, the
        Dirichlet terms and the entropy. See docs/model.md, "One iteration".
        """
        prior, statistics = self.prior, self.statistics
        total = self.looks.log_total.sum() - prior.g.block_size * statistics.log_det.sum()
        if self.texture is not None:
            total += g0.bound_terms(statistics, self.texture).sum()
        concentration = prior.alpha0 * self.n_classes
        if prior.spatial:
            # Every pixel's α sums to Kα0 + 1, and Γ(x + 1) = x Γ(x).
            total += sums.dirichlet - self.n_pixels * np.log(concentration)
        else:
            total += (gammaln(prior.alpha0 + self.counts) - gammaln(prior.alpha0)).sum()
            total -= gammaln(concentration + self.n_pixels) - gammaln(concentration)
        return float(total + sums.entropy)


def _without_empty_dates(sums: np.ndarray) -> np.ndarray:
    """Give each date of `sums` (date, class, column) a tiny part of the class's other dates.

    A class then has a mean on a date that it lacks. It cannot lack the only date.
    """
    return np.ascontiguousarray(sums + 1e-12 * sums.mean(axis=0)) if len(sums) > 1 else sums
