"""A bounded sample of tiles. The seed and the pixels choose it; chunking has no say."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.engine.blocks import feature_blocks
from vbwmm_dask.engine.pixels import Pixels
from vbwmm_dask.kernels.features.pipeline import Recipe, valid_pixels
from vbwmm_dask.kernels.places import valid_cells
from vbwmm_dask.kernels.simd.image import core_of

# Whole cells, which with the gutter between tiles just fit four vectors.
TILE_SIDE = 55
_NEARLY_ALL = 0.8
_TOO_FEW = 0.2
# A pixel with more features than this, over all its dates, counts as more than one.
_MOST_FEATURES = 36
# A scene with more pixels is searched whole only if one of this many tiles holds data.
_LARGEST_SEARCHED = 10**9
_PROBED_TILES, _PROBED_AT_ONCE = 300, 50


@dataclass(frozen=True)
class Sample:
    """Raw planes (tile, plane, row, col) with a halo, and where each tile's core starts.

    The planes of a series are (tile, date, plane, row, col).
    """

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
    used = np.array([valid_pixels(np.moveaxis(c, -3, 0), pixels.layout).any() for c in cores], bool)
    return Sample(planes if used.all() else planes[used], corners[used], halo)


def draw_samples(scenes: Sequence[Pixels], n_pixels: int, halo: int, seed: int) -> list[Sample]:
    """A sample of each scene, by its size but of at least a tile: about `n_pixels` in all."""
    areas = [math.prod(pixels.shape) for pixels in scenes]
    return [
        draw_sample(pixels, math.ceil(n_pixels * area / sum(areas)), halo, seed + number)
        for number, (pixels, area) in enumerate(zip(scenes, areas, strict=True))
    ]


def draw_sample(pixels: Pixels, n_pixels: int, halo: int, seed: int) -> Sample:
    """About `n_pixels`, spread over the valid part of the scene. It is empty if there is none.

    A long series gives fewer pixels, so that its sample is no larger than that of a short one.
    """
    n_features = (pixels.layout.n_planes + 2) * pixels.n_dates
    wanted = math.ceil(n_pixels * min(_MOST_FEATURES / n_features, 1) / TILE_SIDE**2)
    corners = spread_corners(pixels.shape, wanted, seed)
    sample = tiles_at(pixels, corners, halo)
    share = len(sample.corners) / wanted
    if share >= _NEARLY_ALL or len(corners) == math.prod(_cells(pixels.shape)):
        return sample
    if share >= _TOO_FEW:
        return tiles_at(pixels, spread_corners(pixels.shape, int(wanted / share), seed), halo)
    if not share and math.prod(pixels.shape) > _LARGEST_SEARCHED:
        _require_some_data(pixels, wanted, seed)
    layout = pixels.layout
    with feature_blocks(
        pixels, Recipe(layout, layout, np.eye(layout.n_planes)), keep=False
    ) as all_:
        places = all_.reduce(valid_cells, TILE_SIDE, wanted, seed)
    return tiles_at(pixels, places.positions * TILE_SIDE, halo)


def _require_some_data(pixels: Pixels, n_tried: int, seed: int) -> None:
    """A small file can claim a scene that would take hours to search."""
    for attempt, _ in enumerate(range(n_tried, _PROBED_TILES, _PROBED_AT_ONCE), 1):
        corners = spread_corners(pixels.shape, _PROBED_AT_ONCE, seed + attempt)
        if len(tiles_at(pixels, corners, 0).corners):
            return
    rows, cols = pixels.shape
    raise InputError(
        f"There are no valid pixels in any of {max(n_tried, _PROBED_TILES)} places spread over "
        f"this scene of {rows:,} × {cols:,} pixels. If a small part of it holds data, choose that "
        "part with --subset (subset=)."
    )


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
