"""Group segments into covers: a Gaussian mixture on their log matrices, merged pair by pair.

Speckle hides from single pixels how tightly a cover's fields cluster. Segments show it, so two
close crops stay apart while scattered leftovers are pooled.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.model.wishart import log_coordinates
from vbwmm_dask.search.kmeans import group_sums, kmeans
from vbwmm_dask.search.segments import Segments

# Fields of one cover differ more in power than in shape, so the start gives power less say.
_POWER_WEIGHT = 0.7
# No cover counts as tighter than these variances, in squared nepers per coordinate.
_SIZE_FLOOR = 0.05
_SHAPE_FLOOR = 0.025
# Merging stops when it would lose `limit` nats per pixel. A soft border divides that loss by up
# to exp(`softness_gain`): only a textured class can hold a cover that fades from dark to bright.
_WISHART = {"limit": 0.045, "softness_gain": 1.0}
_TEXTURED = {"limit": 0.03, "softness_gain": 7.0}
_FIRST_ITERATIONS = 15
_ITERATIONS_PER_MERGE = 3
# A cheaper merge changes too little to iterate after it.
_SLIGHT_COST = 0.003
_STARTS = 2


def kmeans_labels(
    layout: Layout, sums: np.ndarray, n_groups: int, random: np.random.Generator
) -> np.ndarray:
    """Group rows of summed features by their log matrices."""
    size, shape = log_coordinates(layout, sums[:, :-2] / sums[:, -2:-1])
    return _kmeans(size, shape, sums, n_groups, random)


def _kmeans(
    size: np.ndarray, shape: np.ndarray, sums: np.ndarray, n: int, random: np.random.Generator
) -> np.ndarray:
    return kmeans(np.column_stack([_POWER_WEIGHT * size, shape]), sums[:, -2], n, random)


@dataclass(frozen=True)
class _Gaussians:
    """Works on moments (..., m): weight, size, size², |shape|², then shape."""

    n_shapes: int
    size_floor: float
    shape_floor: float

    def variances(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = moments / moments[..., :1]
        size = means[..., 2] - means[..., 1] ** 2
        shape = (means[..., 3] - (means[..., 4:] ** 2).sum(axis=-1)) / max(self.n_shapes, 1)
        return np.maximum(size, 0) + self.size_floor, np.maximum(shape, 0) + self.shape_floor

    def loss(self, moments: np.ndarray) -> np.ndarray:
        size, shape = self.variances(moments)
        return moments[..., 0] * (np.log(size) + self.n_shapes * np.log(shape)) / 2

    def responsibilities(self, moments: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(group, point). Each point is blurred by the floors, which draws near twins together."""
        means, (size, shape) = moments / moments[:, :1], self.variances(moments)
        constant = np.log(size) + (means[:, 1] ** 2 + self.size_floor) / size
        constant += self.n_shapes * (np.log(shape) + self.shape_floor / shape)
        constant += (means[:, 4:] ** 2).sum(axis=1) / shape
        factors = [constant, -2 * means[:, 1] / size, 1 / size, 1 / shape]
        scores = np.column_stack([*factors, -2 * means[:, 4:] / shape[:, None]]) / -2 @ points.T
        scores -= scores.max(axis=0)
        shares = np.exp(np.maximum(scores, -40, out=scores), out=scores)
        return np.divide(shares, shares.sum(axis=0), out=shares)


@dataclass(frozen=True)
class _Grouping:
    """A mixture's points, with their weights and their borders."""

    model: _Gaussians
    segments: Segments
    points: np.ndarray
    weighted: np.ndarray
    softness_gain: float

    def merged(self, labels: np.ndarray, fewest: int, limit: float) -> np.ndarray:
        """The moments of the groups that are left when no pair costs less than `limit`."""
        moments, iterations = group_sums(labels, self.weighted), _FIRST_ITERATIONS
        while True:
            for _ in range(iterations):
                responsibilities = self.model.responsibilities(moments, self.points)
                moments = responsibilities @ self.weighted
            if iterations:
                labels = responsibilities.argmax(axis=0)
            own = self.model.loss(moments)
            costs = self.model.loss(moments[:, None] + moments) - own[:, None] - own
            costs *= np.exp(-self.softness_gain * self._softness(moments, labels))
            # Twins cost only rounding, which must not choose between them.
            costs = np.maximum(costs, 1e-7)
            costs[np.tril_indices(len(costs))] = np.inf
            if len(moments) <= fewest or costs.min() > limit:
                return moments
            kept, gone = np.unravel_index(costs.argmin(), costs.shape)
            moments[kept] += moments[gone]
            moments = np.delete(moments, gone, axis=0)
            labels[labels == gone] = kept
            labels[labels > gone] -= 1
            iterations = _ITERATIONS_PER_MERGE if costs.min() > _SLIGHT_COST else 0

    def _softness(self, moments: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The share of two groups' borders on which one fades into the other without a step."""
        n, first, second = len(moments), self.segments.first, self.segments.second
        is_between = labels[first] != labels[second]
        first, second = first[is_between], second[is_between]
        coordinates = [1, *range(4, moments.shape[1])]
        centres, points = (moments / moments[:, :1])[:, coordinates], self.points[:, coordinates]
        gaps = centres[labels[first]] - centres[labels[second]]
        steps = ((points[first] - points[second]) * gaps).sum(axis=1)
        pairs = labels[first] * n + labels[second]
        fading = 1 - steps / np.maximum((gaps**2).sum(axis=1), 1e-9)
        soft, length = (np.bincount(pairs, w, n * n).reshape(n, n) for w in (fading, None))
        total = (length + length.T).sum(axis=1) + 1
        return np.maximum(soft + soft.T, 0) / np.sqrt(total[:, None] * total)


def group_segments(
    layout: Layout,
    segments: Segments,
    n_initial: int,
    fewest: int,
    detail: float,
    textured: bool,
    random: np.random.Generator,
    *,
    to_fewest: bool = False,
) -> np.ndarray:
    """The summed features of each cover, of which there are at least `fewest` if the start has."""
    sums, rule = segments.sums, _TEXTURED if textured else _WISHART
    limit = rule["limit"] / detail
    size, shape = log_coordinates(layout, sums[:, :-2] / sums[:, -2:-1])
    points = np.column_stack([np.ones_like(size), size, size**2, (shape**2).sum(axis=1), shape])
    model = _Gaussians(layout.n_planes - 1, _SIZE_FLOOR / detail, _SHAPE_FLOOR / detail)
    weighted = points * sums[:, -2:-1] / sums[:, -2].sum()
    grouping = _Grouping(model, segments, points, weighted, rule["softness_gain"])
    starts = (_kmeans(size, shape, sums, n_initial, random) for _ in range(_STARTS))
    best = min(
        (grouping.merged(labels, fewest, np.inf if to_fewest else limit) for labels in starts),
        key=lambda moments: model.loss(moments).sum() + limit * len(moments),
    )
    return model.responsibilities(best, points) @ sums
