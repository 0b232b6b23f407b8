"""The first classes, from the sample."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.model.posterior import Prior
from vbwmm_dask.search import uniformity
from vbwmm_dask.search.grouping import group_segments, kmeans_labels
from vbwmm_dask.search.kmeans import group_sums
from vbwmm_dask.search.segments import CELL_SIDE, cell_sums, join_cells, spread_of

_CLUSTERED_PIXELS = 8192
_SHUFFLED_CELLS = 3000
_LEAST_CELLS_PER_CLASS = 4
# Where fields differ only by speckle, covers are told apart this much more finely.
_UNIFORM_DETAIL = 8.0
# There, smaller segments are mostly cells that straddle a border.
_PURE_SEGMENT = 4 * CELL_SIDE**2
# Real covers have at least this unevenness.
UNEVEN = 0.015


@dataclass(frozen=True)
class Start:
    """Summed features by class, and of the segments behind them if the sample has any."""

    groups: np.ndarray
    segments: np.ndarray | None = None

    def unevenness(self, prior: Prior, means: np.ndarray) -> float:
        if self.segments is None:
            return 0.0
        return uniformity.unevenness(prior.layout, self.segments, means, prior.textured)


def kmeans_start(layout: Layout, tiles: np.ndarray, n_classes: int, seed: int) -> Start:
    """k-means on a random part of the pixels of features (tile, feature, row, col)."""
    random = np.random.default_rng(seed)
    pixels = _random_pixels(tiles, _CLUSTERED_PIXELS, random)
    groups = group_sums(kmeans_labels(layout, pixels, n_classes, random), pixels)
    return Start(groups * np.count_nonzero(tiles[:, -2]) / len(pixels))


def segment_start(
    prior: Prior, tiles: np.ndarray, n_initial: int, fewest: int, detail: float, seed: int
) -> Start | None:
    """Covers from segments; None if the sample is too small, or its classes form no patches."""
    layout, cells = prior.layout, cell_sums(tiles)
    filled = cells[cells[..., -2] > 0]
    is_small = len(filled) < _LEAST_CELLS_PER_CLASS * max(fewest, 4)
    if is_small or not _has_patches(layout, tiles, filled, seed):
        return None
    segments = join_cells(layout, cells)
    if uniformity.is_uniform(layout, segments, np.random.default_rng([seed, 1])):
        detail *= _UNIFORM_DETAIL
        count = segments.sums[:, -2]
        if count[count >= _PURE_SEGMENT].sum() > count.sum() / 2:
            segments = segments.only(count >= _PURE_SEGMENT)
    random = np.random.default_rng(seed)
    group = partial(group_segments, layout, segments, n_initial, fewest, detail, prior.textured)
    start = Start(group(random), segments.sums)
    means = start.groups[:, :-2] / start.groups[:, -2:-1]
    # Segments choose better than pixels which real covers to join. Where covers are even, the
    # surplus groups are mixed cells instead, which pixels know to dissolve.
    if 1 < fewest < len(means) and start.unevenness(prior, means) > UNEVEN:
        return Start(group(random, to_fewest=True), segments.sums)
    return start


def _random_pixels(tiles: np.ndarray, most: int, random: np.random.Generator) -> np.ndarray:
    """Features (pixel, feature) of valid pixels."""
    valid = np.flatnonzero(tiles[:, -2])
    chosen = random.choice(valid, min(len(valid), most), replace=False)
    tile, row, col = np.unravel_index(chosen, tiles[:, -2].shape)
    return tiles[tile, :, row, col].astype(float)


def _has_patches(layout: Layout, tiles: np.ndarray, cells: np.ndarray, seed: int) -> bool:
    """Whether cells differ more than cells of shuffled pixels do."""
    size = CELL_SIDE**2
    pixels = _random_pixels(tiles, _SHUFFLED_CELLS * size, np.random.default_rng([seed, 2]))
    shuffled = pixels[: len(pixels) // size * size].reshape(-1, size, pixels.shape[1]).sum(axis=1)
    if len(shuffled) < 2:
        return False
    found, by_chance = (
        (spread_of(layout, own.sum(axis=0)) - spread_of(layout, own).sum()) / (len(own) - 1)
        for own in (cells, shuffled)
    )
    error = np.sqrt(2 / layout.n_planes * (1 / len(cells) + 1 / len(shuffled)))
    return bool(found > by_chance * (1 + 4 * error))
