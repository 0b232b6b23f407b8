"""The first classes, from the sample."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.model.grouping import group_segments, kmeans_labels
from vbwmm_dask.model.kmeans import group_sums
from vbwmm_dask.model.posterior import Prior
from vbwmm_dask.model.segments import cell_sums, join_cells, spread_of
from vbwmm_dask.model.wishart import divergence_weights, log_det, unit_size

_CLUSTERED_PIXELS = 8192
# Cells of n shuffled pixels keep about 1/n of the spread. Patches show as a multiple of that.
_STRUCTURED = 1.2
_LEAST_CELLS_PER_CLASS = 4
_UNEVEN = 0.015


@dataclass(frozen=True)
class Start:
    """Summed features by class, and the segments behind them if the sample has any."""

    groups: np.ndarray
    segments: np.ndarray | None = None

    def unevenness(self, layout: Layout, means: np.ndarray, any_power: bool) -> float:
        """The divergence of the median pixel's segment from its nearest class.

        It is near 0 where classes are as uniform as the model takes them to be.
        """
        if self.segments is None:
            return 0.0
        count = self.segments[:, -2]
        features = self.segments / count[:, None]
        features[:, -1] = log_det(layout, features[:, :-2])
        if any_power:
            features[:, :-2] = unit_size(layout, features[:, :-2])
            features[:, -1], means = 0, unit_size(layout, means)
        nearest = (features @ divergence_weights(layout, means).T).min(axis=1)
        return float(np.quantile(nearest, 0.5, weights=count, method="inverted_cdf"))


def kmeans_start(layout: Layout, tiles: np.ndarray, n_classes: int, seed: int) -> Start:
    """k-means on a random part of the pixels of features (tile, feature, row, col)."""
    random = np.random.default_rng(seed)
    valid = np.flatnonzero(tiles[:, -2])
    chosen = random.choice(valid, min(len(valid), _CLUSTERED_PIXELS), replace=False)
    tile, row, col = np.unravel_index(chosen, tiles[:, -2].shape)
    pixels = tiles[tile, :, row, col].astype(float)
    groups = group_sums(kmeans_labels(layout, pixels, n_classes, random), pixels)
    return Start(groups * len(valid) / len(chosen))


def segment_start(
    prior: Prior, tiles: np.ndarray, n_initial: int, fewest: int, detail: float, seed: int
) -> Start | None:
    """Covers from segments; None if the sample is too small, or its classes form no patches."""
    layout, cells = prior.layout, cell_sums(tiles)
    filled = cells[cells[..., -2] > 0]
    if len(filled) < _LEAST_CELLS_PER_CLASS * max(fewest, 4):
        return None
    total = spread_of(layout, filled.sum(axis=0))
    between = total - spread_of(layout, filled).sum()
    if between < _STRUCTURED * total * len(filled) / filled[:, -2].sum():
        return None
    segments = join_cells(layout, cells)
    random = np.random.default_rng(seed)
    group = partial(group_segments, layout, segments, n_initial, fewest, detail, prior.textured)
    start = Start(group(random), segments.sums)
    means = start.groups[:, :-2] / start.groups[:, -2:-1]
    # Segments choose better than pixels which real covers to join. Where covers are uniform, the
    # surplus groups are mixed cells instead, which pixels know to dissolve.
    if 1 < fewest < len(means) and start.unevenness(layout, means, prior.textured) > _UNEVEN:
        return Start(group(random, to_fewest=True), segments.sums)
    return start
