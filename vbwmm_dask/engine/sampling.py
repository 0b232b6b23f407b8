"""A bounded sample of tiles. The seed and the pixels choose it; chunking has no say."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vbwmm_dask.engine.blocks import feature_blocks
from vbwmm_dask.engine.pixels import Pixels
from vbwmm_dask.kernels.features import Recipe, valid_pixels
from vbwmm_dask.kernels.image import core_of
from vbwmm_dask.kernels.places import valid_cells

# Whole cells, which with the gutter between tiles just fit four vectors.
TILE_SIDE = 55
_NEARLY_ALL = 0.8
_TOO_FEW = 0.2


@dataclass(frozen=True)
class Sample:
    """Raw planes (tile, plane, row, col) with a halo, and where each tile's core starts."""

    planes: np.ndarray
    corners: np.ndarray
    halo: int

    @property
    def cores(self) -> np.ndarray:
        return self.planes[..., *core_of(self.halo)]

    def thinned(self, n_tiles: int) -> Sample:
        """At most `n_tiles`, evenly spread."""
        kept = np.linspace(0, len(self.corners), min(n_tiles, len(self.corners)), False, dtype=int)
        return Sample(self.planes[kept], self.corners[kept], self.halo)


def tiles_at(pixels: Pixels, corners: np.ndarray, halo: int) -> Sample:
    """The tiles at these corners that hold a valid pixel."""
    planes = pixels.squares(corners - halo, TILE_SIDE + 2 * halo)
    cores = planes[..., *core_of(halo)]
    used = valid_pixels(cores.swapaxes(0, 1), pixels.layout).any(axis=(1, 2))
    return Sample(planes if used.all() else planes[used], corners[used], halo)


def draw_sample(pixels: Pixels, n_pixels: int, halo: int, seed: int) -> Sample:
    """About `n_pixels`, spread over the valid part of the scene. It is empty if there is none."""
    wanted = math.ceil(n_pixels / TILE_SIDE**2)
    corners = spread_corners(pixels.shape, wanted, seed)
    sample = tiles_at(pixels, corners, halo)
    share = len(sample.corners) / wanted
    if share >= _NEARLY_ALL or len(corners) == math.prod(_cells(pixels.shape)):
        return sample
    if share >= _TOO_FEW:
        return tiles_at(pixels, spread_corners(pixels.shape, int(wanted / share), seed), halo)
    layout = pixels.layout
    with feature_blocks(
        pixels, Recipe(layout, layout, np.eye(layout.n_planes)), keep=False
    ) as all_:
        places = all_.reduce(valid_cells, TILE_SIDE, wanted, seed)
    return tiles_at(pixels, places.positions * TILE_SIDE, halo)


def _cells(shape: tuple[int, int]) -> tuple[int, ...]:
    return tuple(math.ceil(size / TILE_SIDE) for size in shape)


def spread_corners(shape: tuple[int, int], wanted: int, seed: int) -> np.ndarray:
    """A random tile from each of about `wanted` rectangles; every tile if there are no more."""
    cells = _cells(shape)
    short = int(cells[1] < cells[0])
    strata = [0, 0]
    strata[short] = min(
        max(round(math.sqrt(wanted * cells[short] / cells[1 - short])), 1), cells[short]
    )
    strata[1 - short] = min(math.ceil(wanted / strata[short]), cells[1 - short])
    if math.prod(cells) <= wanted:
        strata = list(cells)
    index = np.indices(strata).reshape(2, -1).T
    low, high = index * cells // strata, (index + 1) * cells // strata
    return np.random.default_rng(seed).integers(low, high) * TILE_SIDE
