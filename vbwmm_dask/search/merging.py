"""Merge and split classes. Costs are in nats per look."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri, zeta

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.model.posterior import Posterior
from vbwmm_dask.model.wishart import log_det, unit_size

# Real classes merge below this cost, per pixel of an average class.
MERGE_LIMIT = 0.1
_DISTINCT_PER_LIMIT = 7.5
_LEAST_COVER = 10
# How much of a pixel's noise is left in the neighbourhood that decides its label.
_POOLED_DEVIATION = 0.25
# Gradients and texture move a cover's power far more than its shape.
_POWER_WEIGHT = 0.5
# Power is judged as at this many looks, so that a filter does not change what texture forgives.
_PLAIN_LOOKS = 3.0


def merge_costs(posterior: Posterior) -> np.ndarray:
    """The log-likelihood that each pair would lose; infinite on the diagonal.

    Dividing by the looks makes it a property of the covers, not of the speckle.
    """
    layout, count, means = posterior.prior.layout, posterior.statistics.count, posterior.means
    if posterior.texture is None:
        costs = _pooling_loss(layout, count, means)
    else:
        costs = _pooling_loss(layout, count, unit_size(layout, means))
        centre = posterior.statistics.log_det / (count * layout.dim)
        variance = zeta(2, posterior.texture) + zeta(2, layout.dim * _PLAIN_LOOKS)
        costs += _POWER_WEIGHT * _normal_pooling_loss(count, centre, variance) / _PLAIN_LOOKS
    np.fill_diagonal(costs, np.inf)
    return costs


def cheapest_pair(posterior: Posterior) -> tuple[int, int]:
    return _least(merge_costs(posterior))


def cheap_pair(posterior: Posterior, limit: float, noise: float = 0) -> tuple[int, int] | None:
    """The pair that lies furthest below the limit, if any. Small but distinct classes are spared.

    The limit is per pixel of an average class, so it depends neither on the scene's size nor on
    how many other covers it has. It is never below `noise` nats, at the pair's looks.
    """
    count, looks = posterior.statistics.count, posterior.looks.mean
    costs = merge_costs(posterior) / np.maximum(limit, noise / np.maximum(looks[:, None], looks))
    smaller = np.minimum(count[:, None], count)
    costs[(costs > _DISTINCT_PER_LIMIT * smaller) & (smaller >= _LEAST_COVER)] = np.inf
    return _least(costs) if costs.min() < count.mean() else None


def _least(costs: np.ndarray) -> tuple[int, int]:
    first, second = sorted(map(int, np.unravel_index(costs.argmin(), costs.shape)))
    return first, second


def is_distinct(posterior: Posterior) -> np.ndarray:
    """Which classes are unlike all others, however small they are."""
    count, limit = posterior.statistics.count, _DISTINCT_PER_LIMIT * MERGE_LIMIT
    return (merge_costs(posterior).min(axis=1) > limit * count) & (count >= _LEAST_COVER)


def merged(posterior: Posterior, first: int, second: int) -> Posterior:
    members = np.eye(posterior.n_classes)
    members[first, second] = 1
    return Posterior.of(
        posterior.prior, posterior.statistics.combined(np.delete(members, second, 0))
    )


def with_new_classes(posterior: Posterior, groups: np.ndarray, most: float = np.inf) -> Posterior:
    """Add classes from rows of summed features, then merge until there are at most `most`."""
    if len(groups):
        added = Posterior.from_groups(posterior.prior, groups).statistics
        posterior = Posterior.of(posterior.prior, posterior.statistics.followed_by(added))
    while posterior.n_classes > most:
        posterior = merged(
            posterior, *(cheap_pair(posterior, MERGE_LIMIT) or cheapest_pair(posterior))
        )
    return posterior


def split_up_to(posterior: Posterior, n_classes: int) -> Posterior:
    """Cut the largest classes into equal bands of power, each of which would win some pixels."""
    statistics, prior, dim = posterior.statistics, posterior.prior, posterior.prior.layout.dim
    parts = np.ones(posterior.n_classes, int)
    for _ in range(n_classes - posterior.n_classes):
        parts[(statistics.count / parts).argmax()] += 1
    parents = np.repeat(np.arange(posterior.n_classes), parts)
    bands = statistics.combined((np.eye(posterior.n_classes) / parts)[parents])
    deviation = (_POOLED_DEVIATION if prior.spatial else 1) / np.sqrt(dim * posterior.looks.mean)
    shift = np.concatenate([ndtri((np.arange(n) + 0.5) / n) for n in parts]) * deviation[parents]
    planes = bands.planes * np.exp(shift)[:, None]
    log_dets = bands.log_det + dim * shift * bands.count
    return Posterior.of(prior, replace(bands, planes=planes, log_det=log_dets))


def _pooling_loss(layout: Layout, count: np.ndarray, means: np.ndarray) -> np.ndarray:
    sums, own = count[:, None] * means, count * log_det(layout, means)
    both = count[:, None] + count
    pooled = (sums[:, None] + sums) / both[..., None]
    return both * log_det(layout, pooled) - own[:, None] - own


def _normal_pooling_loss(count: np.ndarray, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
    both, own = count[:, None] + count, count * np.log(variance)
    share = count[:, None] / both
    pooled = share * variance[:, None] + (1 - share) * variance
    pooled += share * (1 - share) * (centre[:, None] - centre) ** 2
    return (both * np.log(pooled) - own[:, None] - own) / 2
