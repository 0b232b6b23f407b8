"""Plain ways to form groups, for the start of a fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, issparse

from vbwmm_dask.kernels.groups import Rows

_CANDIDATES = 3
_ITERATIONS = 12
# k-means++ has 1 here, and spends its centres on outliers.
_SEEDING_POWER = 0.3
_SAME_POINT = 1e-8


def group_sums(labels: np.ndarray, values: np.ndarray, n_groups: int = 0) -> np.ndarray:
    """Add up the rows of `values` by label."""
    n = len(labels)
    members = csc_array((np.ones(n), labels, np.arange(n + 1)), (n_groups or labels.max() + 1, n))
    return (members @ values.reshape(n, -1)).reshape(-1, *values.shape[1:])


def chains_of(is_linked: np.ndarray) -> np.ndarray:
    """A number from 0 for each of a few things, shared by those that links (n, n) connect."""
    reach = is_linked | is_linked.T | np.eye(len(is_linked), dtype=bool)
    for _ in range(len(reach).bit_length()):
        reach = reach @ reach
    return np.unique(reach.argmax(axis=1), return_inverse=True)[1]


def kmeans(
    points: np.ndarray | csr_array,
    weights: np.ndarray,
    n_centres: int,
    random: np.random.Generator,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """A label from 0 for each point. Points that differ too little give fewer groups.

    The first centres are those of the labels `start`, and the others are drawn.
    """
    times, transposed_times = _multiplier(points), _multiplier(points.T)

    def centres_of(labels: np.ndarray) -> np.ndarray:
        masses = np.bincount(labels, weights)
        members, kept = np.zeros((len(labels), len(masses))), np.flatnonzero(masses)
        members[np.arange(len(labels)), labels] = weights
        return transposed_times(members).T[kept] / masses[kept, None]

    first = None if start is None else centres_of(start)
    centres, labels = _seeds(points, times, weights, n_centres, random, first), np.array([])
    for _ in range(_ITERATIONS):
        before, labels = labels, (times(-2 * centres.T) + (centres**2).sum(axis=1)).argmin(axis=1)
        if np.array_equal(before, labels):
            break
        centres = centres_of(labels)
    return np.unique(labels, return_inverse=True)[1]


def _multiplier(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    return Rows.of(matrix.tocsr()).times if issparse(matrix) else matrix.__matmul__


def _seeds(
    points: Any,
    times: Callable[[np.ndarray], np.ndarray],
    weights: np.ndarray,
    n_centres: int,
    random: np.random.Generator,
    centres: np.ndarray | None,
) -> np.ndarray:
    squares = (points * points).sum(axis=1)
    # A smaller squared distance is rounding, which must not steer the choice.
    least = max(_SAME_POINT, 100 * np.finfo(points.dtype).eps * squares.max())

    def draw(pulls: np.ndarray, count: int) -> np.ndarray:
        cumulative = np.cumsum(pulls)
        chosen = points[np.searchsorted(cumulative, random.random(count) * cumulative[-1])]
        return chosen.toarray() if issparse(chosen) else chosen

    def pulls_from(centres: np.ndarray) -> np.ndarray:
        distances = squares - 2 * times(centres.T).T + (centres**2).sum(axis=1, keepdims=True)
        return (distances > least) * np.abs(distances) ** _SEEDING_POWER * weights

    centres = draw(weights, 1) if centres is None else centres
    pulls = pulls_from(centres).min(axis=0)
    while len(centres) < n_centres and pulls.any():
        candidates = draw(pulls, _CANDIDATES)
        remaining = np.minimum(pulls, pulls_from(candidates))
        best = remaining.sum(axis=1).argmin()
        centres, pulls = np.vstack([centres, candidates[best]]), remaining[best]
    return centres
