"""Seeded, weighted k-means, for the start of a fit."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csc_array

_CANDIDATES = 3
_ITERATIONS = 12
# k-means++ has 1 here, and spends its centres on outliers.
_SEEDING_POWER = 0.3
# A smaller squared distance is rounding, which must not steer the choice.
_SAME_POINT = 1e-8


def group_sums(labels: np.ndarray, values: np.ndarray, n_groups: int = 0) -> np.ndarray:
    """Add up the rows of `values` by label."""
    n = len(labels)
    members = csc_array((np.ones(n), labels, np.arange(n + 1)), (n_groups or labels.max() + 1, n))
    return (members @ values.reshape(n, -1)).reshape(-1, *values.shape[1:])


def kmeans(
    points: np.ndarray, weights: np.ndarray, n_centres: int, random: np.random.Generator
) -> np.ndarray:
    """A label from 0 for each point. Points that differ too little give fewer groups."""
    points = np.ascontiguousarray(points)
    centres = _seeds(points, weights, n_centres, random)
    weighted = np.column_stack([points * weights[:, None], weights])
    for _ in range(_ITERATIONS):
        labels = (points @ (-2 * centres.T) + (centres**2).sum(axis=1)).argmin(axis=1)
        sums = group_sums(labels, weighted)
        sums = sums[sums[:, -1] > 0]
        centres = sums[:, :-1] / sums[:, -1:]
    return np.unique(labels, return_inverse=True)[1]


def _seeds(
    points: np.ndarray, weights: np.ndarray, n_centres: int, random: np.random.Generator
) -> np.ndarray:
    squares = (points**2).sum(axis=1)

    def draw(pulls: np.ndarray, count: int) -> np.ndarray:
        cumulative = np.cumsum(pulls)
        return np.searchsorted(cumulative, random.random(count) * cumulative[-1])

    def pulls_from(chosen: np.ndarray) -> np.ndarray:
        distances = squares - 2 * points[chosen] @ points.T + squares[chosen, None]
        return (distances > _SAME_POINT) * np.abs(distances) ** _SEEDING_POWER * weights

    chosen = list(draw(weights, 1))
    pulls = pulls_from(np.array(chosen))[0]
    while len(chosen) < n_centres and pulls.any():
        candidates = draw(pulls, _CANDIDATES)
        remaining = np.minimum(pulls, pulls_from(candidates))
        best = remaining.sum(axis=1).argmin()
        chosen.append(candidates[best])
        pulls = remaining[best]
    return points[chosen]
