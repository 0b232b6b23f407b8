"""A bounded sample of tiles. The seed and the pixels choose it; chunking has no say."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.engine.blocks import feature_blocks
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.kernels.features.pipeline import Recipe, valid_pixels
from vbwmm_dask.kernels.reservoir import valid_cells
from vbwmm_dask.kernels.simd.image import core_of

# Eleven of the search's 5×5 cells, which with the gap between tiles just fit four SIMD vectors.
TILE_SIDE = 55
# Shares of the drawn tiles that hold data: above the first the draw stands, and below the second
# the whole scene is searched for data.
_NEARLY_ALL, _TOO_FEW = 0.8, 0.2
# A pixel with more features than this, over all its dates, counts as more than one.
_MOST_FEATURES = 36
# A scene with more pixels is searched whole only if one of this many tiles holds data.
_LARGEST_SEARCHED = 10**9
_PROBED_TILES, _PROBED_AT_ONCE = 300, 50
# Most files are stored in chunks of this side or a multiple. A pair's tiles share one.
_USUAL_CHUNK, _PAIR_DISTANCE = 512, 3 * TILE_SIDE


@dataclass(frozen=True)
class Sample:
    """Raw planes (tile, date, plane, row, col) with a halo, and where each tile's core starts."""

    planes: np.ndarray
    corners: np.ndarray
    halo: int

    @property
    def cores(self) -> np.ndarray:
        return self.planes[..., *core_of(self.halo)]

    def __getitem__(self, tiles: np.ndarray) -> Sample:
        return Sample(self.planes[tiles], self.corners[tiles], self.halo)

    def on_date(self, date: int) -> Sample:
        return Sample(self.planes[:, date : date + 1], self.corners, self.halo)

    def thinned(self, n_tiles: int) -> Sample:
        """At most `n_tiles`, evenly spread."""
        kept = np.linspace(0, len(self.corners), min(n_tiles, len(self.corners)), False, dtype=int)
        return self[kept]


def tiles_at(scene: Scene, corners: np.ndarray, halo: int) -> Sample:
    """The tiles at these corners that hold a valid pixel."""
    planes = scene.read_squares(corners - halo, TILE_SIDE + 2 * halo)
    cores = planes[..., *core_of(halo)]
    used = np.array([valid_pixels(c.swapaxes(0, 1), scene.layout).any() for c in cores], bool)
    return Sample(planes if used.all() else planes[used], corners[used], halo)


def sample_sizes(scenes: Sequence[Scene], n_pixels: int) -> list[int]:
    """Each scene's part of about `n_pixels`, by its area."""
    total = sum(scene.n_pixels for scene in scenes)
    return [math.ceil(n_pixels * scene.n_pixels / total) for scene in scenes]


def draw_samples(
    scenes: Sequence[Scene], n_pixels: int, halo: int, seed: int, in_pairs: bool = False
) -> list[Sample]:
    """A sample of each scene, of at least a tile: about `n_pixels` in all."""
    sizes = enumerate(sample_sizes(scenes, n_pixels))
    return [draw_sample(scenes[n], size, halo, seed + n, in_pairs) for n, size in sizes]


def draw_sample(
    scene: Scene, n_pixels: int, halo: int, seed: int, in_pairs: bool = False
) -> Sample:
    """About `n_pixels`, spread over the valid part of the scene. It is empty if there is none.

    A long series gives fewer pixels, so that its sample is no larger than that of a short one.
    With `in_pairs`, a large scene's tiles come two to a stored chunk, so that fewer are decoded.
    """
    n_features = (scene.layout.n_planes + 2) * scene.n_dates
    wanted = math.ceil(n_pixels * min(_MOST_FEATURES / n_features, 1) / TILE_SIDE**2)
    in_pairs &= scene.n_pixels > wanted * _USUAL_CHUNK**2
    corners = (paired_corners if in_pairs else spread_corners)(scene.shape, wanted, seed)
    sample = tiles_at(scene, corners, halo)
    share = len(sample.corners) / wanted
    if share >= _NEARLY_ALL or len(corners) == math.prod(_tile_counts(scene.shape)):
        return sample
    if share >= _TOO_FEW and in_pairs:
        corners = paired_corners(scene.shape, int(wanted / share) - wanted, seed + 1)
        is_new = (corners[:, None] != sample.corners).any(axis=2).all(axis=1)
        more = tiles_at(scene, corners[is_new], halo)
        planes = np.concatenate([sample.planes, more.planes])
        return Sample(planes, np.concatenate([sample.corners, more.corners]), halo)
    if share >= _TOO_FEW:
        return tiles_at(scene, spread_corners(scene.shape, int(wanted / share), seed), halo)
    if not share and scene.n_pixels > _LARGEST_SEARCHED:
        _require_some_data(scene, wanted, seed)
    layout = scene.layout
    with feature_blocks(scene, Recipe(layout, layout, np.eye(layout.n_planes))) as blocks:
        places = blocks.reduce(valid_cells, TILE_SIDE, wanted, seed)
    return tiles_at(scene, places.positions * TILE_SIDE, halo)


def _require_some_data(scene: Scene, n_tried: int, seed: int) -> None:
    """A small file can claim a scene that would take hours to search."""
    for attempt, _ in enumerate(range(n_tried, _PROBED_TILES, _PROBED_AT_ONCE), 1):
        corners = spread_corners(scene.shape, _PROBED_AT_ONCE, seed + attempt)
        if len(tiles_at(scene, corners, 0).corners):
            return
    rows, cols = scene.shape
    raise InputError(
        f"There are no valid pixels in any of {max(n_tried, _PROBED_TILES)} places spread over "
        f"this scene of {rows:,} × {cols:,} pixels. If a small part of it holds data, choose that "
        "part with --subset (subset=)."
    )


def _tile_counts(shape: tuple[int, int]) -> tuple[int, int]:
    return math.ceil(shape[0] / TILE_SIDE), math.ceil(shape[1] / TILE_SIDE)


def spread_corners(shape: tuple[int, int], wanted: int, seed: int) -> np.ndarray:
    """The corners of a stratified random sample of about `wanted` tiles, or of all if fewer."""
    cells = _tile_counts(shape)
    across = min(max(round(math.sqrt(wanted * min(cells) / max(cells))), 1), min(cells))
    along = min(math.ceil(wanted / across), max(cells))
    strata = (along, across) if cells[1] < cells[0] else (across, along)
    if math.prod(cells) <= wanted:
        strata = cells
    index = np.indices(strata).reshape(2, -1).T
    low, high = index * cells // strata, (index + 1) * cells // strata
    return np.random.default_rng(seed).integers(low, high) * TILE_SIDE


def paired_corners(shape: tuple[int, int], wanted: int, seed: int) -> np.ndarray:
    """`spread_corners` for half of the tiles, each with a second towards its chunk's middle."""
    first = spread_corners(shape, math.ceil(wanted / 2), seed)
    steps = np.where((first + TILE_SIDE // 2) % _USUAL_CHUNK < _USUAL_CHUNK // 2, 1, -1)
    last = np.subtract(_tile_counts(shape), 1) * TILE_SIDE
    second = (first + steps * _PAIR_DISTANCE).clip(0, last)
    return np.unique(np.concatenate([first, second]), axis=0)
