"""Find places in a scene: a bounded, seeded choice that does not depend on the blocks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from vbwmm_dask.kernels.features import Features
from vbwmm_dask.kernels.image import Image, core_of, tiles
from vbwmm_dask.kernels.mixture import VALID
from vbwmm_dask.kernels.tile import Coefficients, Workspace, best_class


@dataclass(frozen=True)
class Places:
    """The (row, col) of the at most `limit` places whose hashes are smallest.

    They are some of `count` places, which were found among `n_valid` pixels.
    """

    positions: np.ndarray
    count: int
    n_valid: int
    limit: int
    seed: int

    @classmethod
    def among(
        cls, positions: np.ndarray, count: int, n_valid: int, limit: int, seed: int
    ) -> Places:
        _, order = np.unique(place_hashes(positions, seed), return_index=True)
        return cls(positions[order[:limit]], count, n_valid, limit, seed)

    def __add__(self, other: Places) -> Places:
        both = np.concatenate([self.positions, other.positions])
        return self.among(
            both, self.count + other.count, self.n_valid + other.n_valid, self.limit, self.seed
        )


def place_hashes(positions: np.ndarray, seed: int) -> np.ndarray:
    """SplitMix64's finaliser. It is one-to-one, so distinct places never collide."""
    rows, cols = positions.astype(np.uint64).T
    value = (rows << np.uint64(32) | cols) + np.uint64(seed * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        value = (value ^ value >> np.uint64(shift)) * np.uint64(factor)
    return value ^ value >> np.uint64(31)


def valid_cells(block: Features, side: int, limit: int, seed: int) -> Places:
    """Square cells of the scene that hold a valid pixel."""
    valid = block.plain.pixels[VALID][core_of(block.halo)] > 0
    indices = []
    for axis, start in enumerate(block.origin):
        cells, firsts = np.unique((start + np.arange(valid.shape[axis])) // side, return_index=True)
        valid = np.logical_or.reduceat(valid, firsts, axis)
        indices.append(cells)
    rows, cols = np.nonzero(valid)
    found = np.column_stack([indices[0][rows], indices[1][cols]])
    return Places.among(found, len(found), block.n_valid, limit, seed)


def misfit_mask(image: Image, distances: Coefficients, threshold: float, radius: int) -> np.ndarray:
    """Where the distance to the nearest class exceeds `threshold` all over a small window.

    `distances` scores minus the distance. The mask is smaller by `radius` on every side.
    """
    far = np.empty((image.rows, image.cols), bool)
    windows = list(tiles(image.rows, image.cols, 0, 96))
    tile = Image.zeros(len(image.data), *image.pixels[0][windows[0][0]].shape)
    space = Workspace(distances, tile.size)
    for window, _ in windows:
        tile = tile.refill(image.pixels[:, *window])
        space.score(tile)
        _, peaks = best_class(tile, space.scores[: distances.n_classes])
        far[window] = tile.grid(peaks) * np.log(2) < -threshold
    rows, cols, side = image.rows - 2 * radius, image.cols - 2 * radius, 2 * radius + 1
    columns = reduce(add, (far[dy : dy + rows].view(np.uint8) for dy in range(side)))
    votes = reduce(add, (columns[:, dx : dx + cols] for dx in range(side)))
    return far[core_of(radius)] & (3 * votes >= 2 * side**2)


def misfits(
    block: Features, distances: Coefficients, threshold: float, limit: int, seed: int
) -> Places:
    """Pixels that no class explains. Where the block has a halo, lone pixels do not count."""
    radius = min(block.halo, 1)
    mask = misfit_mask(block.plain, distances, threshold, radius)[core_of(block.halo - radius)]
    found = np.argwhere(mask) + block.origin
    return Places.among(found, len(found), block.n_valid, limit, seed)
