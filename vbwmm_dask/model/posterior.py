"""The variational posterior of the classes: the VM step, the VE step's input, and the bound."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import digamma, gammaln

from vbwmm_dask.core.layout import VALID, Layout
from vbwmm_dask.kernels.ve_step.tile import Coefficients, Sums
from vbwmm_dask.model import texture as g0
from vbwmm_dask.model.looks import IGG, Quadrature, looks_posterior
from vbwmm_dask.model.pooling import power_bands
from vbwmm_dask.model.statistics import Statistics
from vbwmm_dask.model.wishart import (
    Normaliser,
    divergence_weights,
    isotropic,
    log_det,
    trace_weights,
)

_FIRST_TEXTURE = 20.0
_TELLING_PIXELS = 50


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
    """q(Σ, L) of every class, with the statistics and prior means M0 that it follows from.

    For a series, a class has one such row for each date, all classes of a date together, and
    `pixels` counts its pixels.
    """

    prior: Prior
    prior_means: np.ndarray
    statistics: Statistics
    means: np.ndarray
    looks: Quadrature
    texture: np.ndarray | None
    pixels: np.ndarray | None
    beta0: np.ndarray

    @classmethod
    def of(
        cls,
        prior: Prior,
        statistics: Statistics,
        prior_means: np.ndarray | None = None,
        pixels: np.ndarray | None = None,
        beta0: np.ndarray | None = None,
    ) -> Posterior:
        """The VM step. New classes take I · tr/d of their own mean as M0, and the common β0."""
        layout = prior.layout
        if beta0 is None:
            beta0 = np.full(len(statistics.count), float(prior.beta0))
        if prior_means is None:
            prior_means = isotropic(layout, statistics.means)
        beta = beta0 + statistics.count
        means = (beta0[:, None] * prior_means + statistics.planes) / beta[:, None]
        spread = (
            beta * log_det(layout, means)
            - beta0 * log_det(layout, prior_means)
            - (statistics.log_det + layout.dim * statistics.log_texture)
        )
        looks = looks_posterior(
            prior.g, prior.looks, beta0, statistics.count, np.maximum(spread, 0)
        )
        texture = g0.best_texture(statistics) if prior.textured else None
        return cls(prior, prior_means, statistics, means, looks, texture, pixels, beta0)

    @classmethod
    def from_groups(cls, prior: Prior, sums: np.ndarray) -> Posterior:
        """Classes from summed features (class, feature), or (class, date, feature).

        With texture, all start with a mild one.
        """
        pixels = None
        if sums.ndim == 3:
            pixels = sums[..., VALID].max(axis=1)
            sums = _rows(sums.swapaxes(0, 1), sums.mean(axis=1))
        statistics = Statistics.untextured(sums)
        if prior.textured:
            statistics = replace(statistics, log_texture=-statistics.count / (2 * _FIRST_TEXTURE))
        return cls.of(prior, statistics, pixels=pixels)

    @property
    def counts(self) -> np.ndarray:
        return self.statistics.count if self.pixels is None else self.pixels

    @property
    def n_classes(self) -> int:
        return len(self.counts)

    @property
    def n_pixels(self) -> float:
        return float(self.counts.sum())

    def by_date(self, rows: np.ndarray) -> np.ndarray:
        """For a series, (date, class, ...). Otherwise as they are."""
        return rows if self.pixels is None else rows.reshape(-1, self.n_classes, *rows.shape[1:])

    @property
    def dated_means(self) -> np.ndarray:
        """(class, date, planes), with one date where there is no series.

        NaN on a date of which a class has too few pixels to outweigh its prior.
        """
        counts = self.statistics.count.reshape(-1, self.n_classes, 1)
        is_known = counts >= np.minimum(counts.max(axis=0) / 2, _TELLING_PIXELS)
        return np.where(is_known, self.means.reshape(*counts.shape[:2], -1), np.nan).swapaxes(0, 1)

    def divergences(self, means: np.ndarray) -> np.ndarray:
        """Of planes (n, date, planes) from each class, in nats per look and shared date.

        Texture forgives much of a difference in power.
        """
        layout, shape = self.prior.layout, (means.shape[1], self.n_classes)
        has = ~np.isnan(means[..., :1])
        shared = has & ~np.isnan(self.dated_means[..., 0].T)
        means = np.where(has, means, self.means[0])
        weights = trace_weights(layout, self.means).reshape(*shape, -1)
        excess = np.einsum("ndp,dkp->ndk", means, weights) - layout.dim
        if self.texture is not None:
            tail = (self.texture / self.looks.mean + layout.dim).reshape(shape)
            excess = tail * np.log1p(excess / tail)
        sizes = log_det(layout, means)[..., None] - log_det(layout, self.means).reshape(shape)
        total, n_shared = ((excess - sizes) * shared).sum(axis=1), shared.sum(axis=1)
        return np.divide(total, n_shared, out=np.full_like(total, np.inf), where=n_shared > 0)

    @property
    def scatter(self) -> np.ndarray:
        """The mean divergence of each class's pixels from it: its speckle, and any texture."""
        sums = self.statistics
        total = sums.count * self.prior.g.slope(self.looks.mean)
        total += self.prior.layout.dim * (sums.texture - sums.log_texture - sums.count)
        total, count = (rows.reshape(-1, self.n_classes).sum(0) for rows in (total, sums.count))
        return total / count

    @property
    def usual_scatter(self) -> float:
        return float(np.average(self.scatter, weights=self.counts))

    def select(self, classes: np.ndarray) -> Posterior:
        rows = np.arange(len(self.means)).reshape(-1, self.n_classes)[:, classes].ravel()
        pixels = None if self.pixels is None else self.pixels[classes]
        return self.of(
            self.prior, self.statistics[rows], self.prior_means[rows], pixels, self.beta0[rows]
        )

    def anchored(self, strength: float) -> Posterior:
        """With its present means as the prior's, at `strength` times the weight of its pixels."""
        beta0 = self.prior.beta0 + strength * self.statistics.count
        return self.of(self.prior, self.statistics, self.means, self.pixels, beta0)

    def unanchored(self) -> Posterior:
        """With the means of its own pixels."""
        return self.of(self.prior, self.statistics, None, self.pixels)

    def pooled(self, owners: np.ndarray) -> Posterior:
        """With one class for each owner, counted from 0."""
        return self._combined(np.eye(owners.max() + 1)[owners].T)

    def banded(self, n_bands: int) -> Posterior:
        """With the largest classes cut into bands of power."""
        dim, looks = self.prior.layout.dim, self.looks.mean.reshape(-1, self.n_classes).sum(axis=0)
        parents, shift = power_bands(self.counts, dim * looks, n_bands, self.prior.spatial)
        cut = self._combined((np.eye(self.n_classes) / np.bincount(parents))[parents])
        sums, shift = cut.statistics, np.resize(shift, len(cut.means))
        planes, log_dets = sums.planes * np.exp(shift)[:, None], dim * shift * sums.count
        sums = replace(sums, planes=planes, log_det=sums.log_det + log_dets)
        return self.of(self.prior, sums, None, cut.pixels)

    def _combined(self, members: np.ndarray) -> Posterior:
        rows = np.kron(np.eye(len(self.means) // self.n_classes), members)
        statistics = Statistics(*(rows @ column for column in vars(self.statistics).values()))
        pixels = None if self.pixels is None else members @ self.pixels
        return self.of(self.prior, statistics, None, pixels)

    def followed_by(self, other: Posterior) -> Posterior:
        own, new = np.split(np.arange(len(self.means) + len(other.means)), [len(self.means)])
        rows = np.hstack([self.by_date(own), other.by_date(new)]).ravel()
        statistics = self.statistics.followed_by(other.statistics)[rows]
        pixels = None if self.pixels is None else np.append(self.counts, other.counts)
        prior_means = np.vstack([self.prior_means, other.prior_means])[rows]
        return self.of(
            self.prior, statistics, prior_means, pixels, np.append(self.beta0, other.beta0)[rows]
        )

    def without_empty(self, sums: Sums, fewest: int) -> tuple[Posterior, Sums, np.ndarray]:
        """Drop classes that a pass left less than a pixel, down to `fewest`. Say which stay."""
        count = sums.pixels
        kept = np.sort(np.argsort(-count, kind="stable")[: max(np.sum(count > 0.5), fewest)])
        if len(kept) == self.n_classes:
            return self, sums, kept
        counts = None if sums.counts is None else count[kept]
        sums = replace(sums, by_class=sums.by_class[..., kept, :], counts=counts)
        return self.select(kept), sums, kept

    def updated(self, sums: Sums) -> Posterior:
        """The VM step, from the sums of a pass that used this posterior's coefficients."""
        return self.of(
            self.prior, self.statistics_of(sums), self.prior_means, sums.counts, self.beta0
        )

    def ahead_of(self, old: Posterior) -> tuple[Posterior, float]:
        """With λ taken further the way it went from `old`; and how far that is, on average."""
        if self.texture is None or old.texture is None:
            return self, 0.0
        shape = self.prior.layout.dim * old.looks.mean
        new = g0.extrapolated(old.texture, self.texture, shape)
        # The variance of a pixel's log power is about 1/λ + 1/dL.
        moved = np.abs(1 / new - 1 / old.texture) / (1 / old.texture + 1 / shape)
        return replace(self, texture=new), float(np.average(moved, weights=self.statistics.count))

    def shift_from(self, old: Posterior) -> float:
        """The divergence of the classes' densities from their earlier ones, per pixel and date."""
        g, new_looks, old_looks = self.prior.g, self.looks.mean, old.looks.mean
        layout = self.prior.layout
        own = np.column_stack([self.means, np.ones(len(self.means)), log_det(layout, self.means)])
        apart = (divergence_weights(layout, old.means) * own).sum(axis=1)
        shift = old_looks * apart + g.divergence(new_looks, old_looks)
        if self.texture is not None and old.texture is not None:
            # The density of u is that of one intensity, with λ looks.
            shift += Normaliser(Layout("intensity", 1)).divergence(self.texture, old.texture)
        return float(np.average(np.maximum(shift, 0), weights=self.statistics.count))

    def statistics_of(self, sums: Sums) -> Statistics:
        rows = sums.by_class if self.pixels is None else _rows(sums.by_class, sums.by_class.mean(0))
        if self.texture is None:
            return Statistics.untextured(rows)
        used, layout = self.coefficients(), self.prior.layout
        assert used.tail is not None
        statistics = g0.statistics_from(
            rows, used.linear.reshape(len(rows), -1), used.tail.ravel(), self.texture
        )
        strength = self.beta0 * self.looks.mean
        pull = strength * (trace_weights(layout, self.means) * self.prior_means).sum(axis=1)
        divisor = g0.best_divisor(statistics, self.texture, pull, strength * layout.dim)
        return g0.rescaled(statistics, divisor)

    def coefficients(self) -> Coefficients:
        """The expected log-likelihood of each class as a function of a pixel's features.

        Without the spatial prior it includes ⟨ln π⟩.
        """
        prior, q, count = self.prior, self.looks, self.statistics.count
        layout, looks = prior.layout, q.mean
        beta = (self.beta0 + count)[:, None]
        constant = q.expect(prior.g(q.points) - q.points * prior.g.slope(beta * q.points))
        constant += looks * (layout.dim - log_det(layout, self.means))
        alpha = prior.alpha0 + self.counts
        offset = None if prior.spatial else digamma(alpha) - digamma(alpha.sum())
        if offset is not None and self.pixels is None:
            constant, offset = constant + offset, None
        weights = looks[:, None] * trace_weights(layout, self.means)
        if self.texture is None:
            return Coefficients(
                self.by_date(np.column_stack([-weights, constant, looks])), None, offset
            )
        texture, tail = self.texture, self.texture + layout.dim * looks
        constant += gammaln(tail) - gammaln(texture) - layout.dim * looks * np.log(texture)
        linear = np.column_stack([weights / texture[:, None], constant, looks])
        return Coefficients(self.by_date(linear), self.by_date(tail), offset)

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
            total += (gammaln(prior.alpha0 + self.counts) - gammaln(prior.alpha0)).sum()
            total -= gammaln(concentration + self.n_pixels) - gammaln(concentration)
        return float(total + sums.entropy)


def _rows(by_date: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """A date that a class lacks takes a trace of its other dates, and so has a mean."""
    return (by_date + 1e-12 * typical).reshape(-1, by_date.shape[-1])
