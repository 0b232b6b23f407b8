"""Pick pixels or cells of a scene: a bounded, seeded sample that does not depend on the blocks.

Each place gets a hash of its position, and those with the smallest hashes are kept. Merging the
blocks' samples in any order then gives the same result (bottom-k reservoir sampling).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from vbwmm_dask.kernels.features.pipeline import Features
from vbwmm_dask.kernels.simd.image import core_of
from vbwmm_dask.kernels.ve_step.interface import Coefficients, least_distances

_GOLDEN = 0x9E3779B97F4A7C15


@dataclass(frozen=True)
class Reservoir:
    """At most `limit` of the `count` places that were found among `n_valid` pixels.

    `positions` is (place, 2), as row and column, and `scenes` (place,) has the number of each one's
    scene. `values` (place, ...) carries any features along, so that they need no second read.
    """

    positions: np.ndarray
    scenes: np.ndarray
    values: np.ndarray
    count: int
    n_valid: int
    limit: int
    seed: int

    @classmethod
    def in_block(cls, block: Features, positions: np.ndarray, limit: int, seed: int) -> Reservoir:
        scenes = np.full(len(positions), block.scene)
        nothing = np.empty((len(positions), 0))
        return cls(positions, scenes, nothing, len(positions), block.n_valid, limit, seed)._chosen()

    def __add__(self, other: Reservoir) -> Reservoir:
        return replace(
            self,
            positions=np.concatenate([self.positions, other.positions]),
            scenes=np.concatenate([self.scenes, other.scenes]),
            values=np.concatenate([self.values, other.values]),
            count=self.count + other.count,
            n_valid=self.n_valid + other.n_valid,
        )._chosen()

    def _chosen(self) -> Reservoir:
        hashes = place_hashes(self.positions, self.seed, self.scenes)
        kept = np.unique(hashes, return_index=True)[1][: self.limit]
        positions, scenes, values = self.positions[kept], self.scenes[kept], self.values[kept]
        return replace(self, positions=positions, scenes=scenes, values=values)


def place_hashes(positions: np.ndarray, seed: int, scenes: np.ndarray | None = None) -> np.ndarray:
    """SplitMix64's finaliser. It is one-to-one, so distinct places of a scene never collide."""
    rows, cols = positions.astype(np.uint64).T
    value = (rows << np.uint64(32) | cols) + np.uint64(seed * _GOLDEN % 2**64)
    if scenes is not None:
        value += scenes.astype(np.uint64) * np.uint64(_GOLDEN)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        value = (value ^ value >> np.uint64(shift)) * np.uint64(factor)
    return value ^ value >> np.uint64(31)


def valid_cells(block: Features, side: int, limit: int, seed: int) -> Reservoir:
    """Square cells of the scene that hold a valid pixel."""
    valid = block.valid_core
    indices = []
    for axis, start in enumerate(block.origin):
        cells, firsts = np.unique((start + np.arange(valid.shape[axis])) // side, return_index=True)
        valid = np.logical_or.reduceat(valid, firsts, axis)
        indices.append(cells)
    rows, cols = np.nonzero(valid)
    found = np.column_stack([indices[0][rows], indices[1][cols]])
    return Reservoir.in_block(block, found, limit, seed)


def find_outliers(
    block: Features, distances: Coefficients, threshold: float, limit: int, seed: int
) -> Reservoir:
    """Pixels that no class explains, with their features.

    They lie beyond `threshold` from every class on some date, by the scores of `distances`. Given a
    halo, so must two thirds of their 3×3 window.
    """
    radius = min(block.halo, 1)
    far = (least_distances(block.plain, distances) > threshold)[core_of(block.halo - radius)]
    (rows, cols), side = block.core_shape, 2 * radius + 1
    columns = reduce(add, (far[dy : dy + rows].view(np.uint8) for dy in range(side)))
    n_far = reduce(add, (columns[:, dx : dx + cols] for dx in range(side)))
    mask = far[core_of(radius)] & (3 * n_far >= 2 * side**2)
    # This is ten times as fast as `argwhere`.
    found = np.column_stack(np.divmod(np.flatnonzero(mask), mask.shape[1]))
    places = Reservoir.in_block(block, found + block.origin, limit, seed)
    rows, cols = (places.positions - block.origin + block.halo).T
    return replace(places, values=np.moveaxis(block.plain.pixels[..., rows, cols], -1, 0))
