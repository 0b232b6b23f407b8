"""Whether values that are taken for power look like decibels or amplitudes.

Tiles are (tile, row, col), of one channel. Only cells with speckle count, so fill has no say.
"""

import numpy as np

_CELL = 5
_LEAST_CELLS = 16
# No radar measures beyond these decibels, and its speckle spreads over this many.
_DECIBELS = 200.0
_SPREAD = (0.2, 8.0)
# Decibels that stay above zero reach less than this many times their median.
_NARROW = 2.3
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
    negative = values[(values < -0.5) & ((values > -_DECIBELS) | (values % 1 == 0))]
    return len(negative) > len(values) / 2 and len(np.unique(negative)) > 4


def were_power_already(values: np.ndarray) -> bool:
    """Backscatter lies between 0 and 1. Taken for decibels, it turns into 1 to 1.26."""
    if len(values) < _LEAST_CELLS * _CELL**2:
        return False
    low, middle = np.quantile(values, [0.01, 0.5])
    return bool(low > 0.99 and middle < 10**0.1)


def are_decibels(tiles: np.ndarray) -> bool:
    """Whether the values have both the range and the speckle of decibels."""
    cells = speckled_cells(tiles)
    cells = cells[np.abs(cells).max(axis=1) < _DECIBELS]
    if len(cells) < _LEAST_CELLS:
        return False
    means, spreads = cells.mean(axis=1), cells.std(axis=1)
    spread, (lowest, middle, highest) = np.median(spreads), np.quantile(cells, [0.001, 0.5, 0.999])
    is_narrow = highest < _NARROW * middle
    if not (_SPREAD[0] < spread < _SPREAD[1] and (is_narrow or lowest < -spread)):
        return False
    # Speckle has its long tail upward in power and in amplitude, and downward in decibels.
    skews = np.mean((cells - means[:, None]) ** 3, axis=1) / spreads**3
    if skews.mean() < -4 * skews.std() / np.sqrt(len(cells)):
        return True
    # Filtering evens the tails. Then covers differ by far more than the speckle, yet no power's
    # would be below zero, or so alike.
    low, high = np.quantile(means, [0.05, 0.95])
    return bool(high - low > 3 * spread and (low < -spread or (is_narrow and spread < middle / 10)))


def are_counts(values: np.ndarray, n_averaged: int) -> bool:
    """Whether they are whole numbers of 16 bits, or means of `n_averaged` such."""
    values = values[values > 0].astype(float)
    if len(values) < _LEAST_CELLS * _CELL**2 or np.median(values) > _LARGEST_COUNT:
        return False
    sums = values * n_averaged
    is_whole = np.abs(sums - sums.round()) <= np.minimum(3e-7 * sums, 0.1)
    return bool(is_whole.mean() > 0.9)
