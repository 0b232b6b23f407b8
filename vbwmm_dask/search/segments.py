"""Join a sample's small cells into segments: patches of one cover, nearly free of speckle.

A cell or a segment is a row of summed features: planes, then the pixel count, then Σ ln|C|.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.model.wishart import log_det

CELL_SIDE = 5
# Neighbours join while that costs less than this many times the median between two cells.
_JOIN_LIMIT = 5.0
_ROUNDS = 40


@dataclass(frozen=True)
class Segments:
    """Summed features (n, feature), and the tile of each.

    `first` and `second` are the sides of each stretch of border, one cell long. `noise` is what
    speckle alone adds to n times the divergence of a segment of n pixels.
    """

    sums: np.ndarray
    tiles: np.ndarray
    first: np.ndarray
    second: np.ndarray
    noise: float

    def only(self, kept: np.ndarray) -> Segments:
        numbers, inside = np.cumsum(kept) - 1, kept[self.first] & kept[self.second]
        first, second = numbers[self.first[inside]], numbers[self.second[inside]]
        return Segments(self.sums[kept], self.tiles[kept], first, second, self.noise)


def cell_sums(tiles: np.ndarray) -> np.ndarray:
    """Turn features (tile, feature, row, col) into cells (tile, row, col, feature)."""
    rows = reduce(add, (tiles[:, :, i::CELL_SIDE] for i in range(CELL_SIDE)))
    cells = reduce(add, (rows[..., j::CELL_SIDE].astype(float) for j in range(CELL_SIDE)))
    return np.moveaxis(cells, 1, -1)


def spread_of(layout: Layout, sums: np.ndarray) -> np.ndarray:
    """N · ln|mean C| − Σ ln|C|, which grows with all that differs within a row."""
    count = sums[..., -2]
    return count * log_det(layout, sums[..., :-2] / count[..., None]) - sums[..., -1]


def join_cells(layout: Layout, cells: np.ndarray) -> Segments:
    """In each round, neighbours that are each other's best join."""
    index = np.arange(cells[..., 0].size).reshape(cells.shape[:-1])
    sums = cells.reshape(index.size, -1).copy()
    first = np.concatenate([index[:, :-1].ravel(), index[:, :, :-1].ravel()])
    second = np.concatenate([index[:, 1:].ravel(), index[:, :, 1:].ravel()])
    alive = sums[:, -2] > 0
    first, second = (ends[alive[first] & alive[second]] for ends in (first, second))
    sides, spreads = np.stack([first, second]), np.zeros(len(sums))
    spreads[alive] = spread_of(layout, sums[alive])

    def join_costs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return spread_of(layout, sums[first] + sums[second]) - spreads[first] - spreads[second]

    costs = join_costs(first, second)
    noise = float(np.median(costs)) if len(costs) else 0.0
    for _ in range(_ROUNDS):
        joins = _mutual_best(first, second, costs, _JOIN_LIMIT * noise, len(sums))
        if not len(joins):
            break
        kept, gone = first[joins], second[joins]
        sums[kept] += sums[gone]
        spreads[kept] += spreads[gone] + costs[joins]
        alive[gone] = False
        owner, grown = np.arange(len(sums)), np.zeros(len(sums), bool)
        owner[gone], grown[kept] = kept, True
        first, second, sides = owner[first], owner[second], owner[sides]
        stale = grown[first] | grown[second]
        low, high = np.sort([first[stale], second[stale]], axis=0)
        low, high = np.divmod(np.unique((low * len(sums) + high)[low != high]), len(sums))
        first, second = np.concatenate([first[~stale], low]), np.concatenate([second[~stale], high])
        costs = np.concatenate([costs[~stale], join_costs(low, high)])
    first, second = sides[:, sides[0] != sides[1]]
    return Segments(sums, index.ravel() // index[0].size, first, second, noise).only(alive)


def _mutual_best(
    first: np.ndarray, second: np.ndarray, costs: np.ndarray, limit: float, n_cells: int
) -> np.ndarray:
    """The borders below `limit` that are cheapest for both their sides. No two share a side."""
    borders = np.flatnonzero(costs < limit)
    for values in (costs, np.arange(len(costs), dtype=float)):  # The second pass breaks ties.
        own, ends = values[borders], (first[borders], second[borders])
        best = np.full(n_cells, np.inf)
        for end in ends:
            np.minimum.at(best, end, own)
        borders = borders[(best[ends[0]] == own) & (best[ends[1]] == own)]
    return borders
