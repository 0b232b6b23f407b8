"""Whether values that are taken for power look like decibels or amplitudes.

Tiles are (tile, row, col), of one channel. Only cells with speckle count, so fill has no say.
"""

from __future__ import annotations

import numpy as np

_CELL = 5
_LEAST_CELLS = 16
# No radar measures beyond these decibels, and its speckle spreads over this many.
_DECIBELS = 200.0
_SPREAD = (0.2, 8.0)
# As power, a smaller variation would take over 100 looks.
_TOO_EVEN = 0.1
_LARGEST_COUNT = 2**16


def speckled_cells(tiles: np.ndarray) -> np.ndarray:
    """Small cells (cell, pixel) that are finite, and in which most neighbours differ."""
    count, rows, cols = len(tiles), tiles.shape[1] // _CELL, tiles.shape[2] // _CELL
    cells = tiles[:, : rows * _CELL, : cols * _CELL].reshape(count, rows, _CELL, cols, _CELL)
    cells = cells.swapaxes(2, 3).reshape(-1, _CELL**2)
    cells = cells[np.isfinite(cells).all(axis=1)]
    return cells[np.mean(cells[:, 1:] == cells[:, :-1], axis=1) < 0.5].astype(float)


def varies(tiles: np.ndarray) -> np.ndarray:
    """Where a finite value differs from those before and above it."""
    before, above = np.roll(tiles, 1, -1), np.roll(tiles, 1, -2)
    return (tiles != before) & (tiles != above) & np.isfinite(tiles) & (tiles != 0)


def varied_values(tiles: np.ndarray) -> np.ndarray:
    """The values that vary, less the most common one, which may be scattered fill."""
    values = tiles[varies(tiles)]
    distinct, counts = np.unique(values, return_counts=True)
    return values[values != distinct[counts.argmax()]] if len(values) else values


def are_negative_decibels(values: np.ndarray) -> bool:
    """Noise removal leaves powers below zero too, but not most of them, and not so far."""
    negative = values[(values < -0.5) & (values > -_DECIBELS)]
    return len(negative) > len(values) / 2 and len(np.unique(negative)) > 4


def are_decibels(tiles: np.ndarray) -> bool:
    """Speckle has its long tail upward in power and in amplitude, and downward in decibels."""
    cells = speckled_cells(tiles)
    cells = cells[np.abs(cells).max(axis=1) < _DECIBELS]
    if len(cells) < _LEAST_CELLS:
        return False
    means, spreads = cells.mean(axis=1), cells.std(axis=1)
    if not _SPREAD[0] < np.median(spreads) < _SPREAD[1]:
        return False
    # Where filtering has evened the tails, speckle still does not grow with the level.
    darker, brighter = means <= np.quantile(means, 0.2), means >= np.quantile(means, 0.8)
    low, high = np.median(means[darker]), np.median(means[brighter])
    growth = np.median(spreads[brighter]) / np.median(spreads[darker])
    is_additive = high > 3 * np.median(spreads) + low and growth**2 * max(low, 0) < high
    skews = np.mean((cells - means[:, None]) ** 3, axis=1) / spreads**3
    error = 4 * skews.std() / np.sqrt(len(cells))
    # Powers of L looks have a skewness of twice their variation, and amplitudes of once.
    variation = np.median(spreads / np.maximum(means, spreads))
    is_even = variation < _TOO_EVEN or skews.mean() < variation / 2 - error
    return bool(skews.mean() < -error or (is_additive and is_even))


def are_counts(values: np.ndarray, n_averaged: int) -> bool:
    """Whether they are whole numbers of 16 bits, or means of `n_averaged` such."""
    values = values[values > 0].astype(float)
    if len(values) < _LEAST_CELLS * _CELL**2 or np.median(values) > _LARGEST_COUNT:
        return False
    sums = values * n_averaged
    is_whole = np.abs(sums - sums.round()) <= np.minimum(3e-7 * sums, 0.1)
    return bool(is_whole.mean() > 0.9)
