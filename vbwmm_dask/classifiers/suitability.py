"""Whether a scene suits a fitted model, found out without computing the scene."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from vbwmm_dask.analysis import checks
from vbwmm_dask.analysis.multilook import multilook
from vbwmm_dask.analysis.preparation import unrepaired_features
from vbwmm_dask.analysis.samples import masked_planes
from vbwmm_dask.classifiers.fitted import Fitted, SceneFacts
from vbwmm_dask.core.layout import VALID
from vbwmm_dask.core.source import Source, sources_behind
from vbwmm_dask.engine.resources import scheduler
from vbwmm_dask.engine.sampling import TILE_SIDE, spread_corners
from vbwmm_dask.kernels.features.pipeline import Recipe
from vbwmm_dask.kernels.features.quality_mask import REACH
from vbwmm_dask.model.speckle import rough_looks

_SCENE_TILES = 12
_BLOCK_TILES = 4
_READING_THREADS = 8
# Looks further than this factor from those of the fitted scene come from other processing.
_OTHER_LOOKS = 1.5


@dataclass(frozen=True)
class Inspection:
    """The checks of a fit, and the model's looks, for tiles of matrices (y, x, i, j)."""

    claims: checks.Claims
    recipe: Recipe
    fitted_scene: SceneFacts

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """Check a block, of one date or of several, as it passes."""
        for date in block if block.ndim == 5 else [block]:
            corners = checks.varied_corners(date)[:_BLOCK_TILES, 1:]
            if len(corners):
                self.check([date[top:, left:][:TILE_SIDE, :TILE_SIDE] for top, left in corners])
        return block

    def check(self, tiles: Sequence[np.ndarray]) -> None:
        planes = self.planes(tiles)
        if not checks.check_scale(planes, self.claims):
            return
        features = self.features(planes)
        checks.check_hermitian(
            tiles[int(features[:, VALID].sum(axis=(1, 2)).argmax())], self.claims
        )
        if features[:, VALID].sum() < TILE_SIDE**2 / 2:
            return
        looks, known = rough_looks(features, self.recipe.layout), self.fitted_scene
        low, high = known.looks_range
        if not low / _OTHER_LOOKS <= looks <= high * _OTHER_LOOKS:
            checks.warn(
                f"{self.claims.name} has far {'fewer' if looks < low else 'more'} looks than the "
                f"{known.input_looks:.1f} that the model was fitted to, so its map may be poor. "
                "Multilook and filter both scenes alike, or fit a model to this one."
            )

    def planes(self, tiles: Sequence[np.ndarray]) -> np.ndarray:
        """(tile, plane, row, col), with a margin of NaN for the screen."""
        layout, side = self.claims.layout, TILE_SIDE + 2 * REACH
        planes = np.full((len(tiles), layout.n_planes, side, side), np.nan, np.float32)
        for own, tile in zip(planes, tiles, strict=True):
            own[:, REACH:, REACH:][:, : tile.shape[0], : tile.shape[1]] = layout.to_planes(tile)
        return planes

    def features(self, planes: np.ndarray) -> np.ndarray:
        cores, _ = masked_planes(planes, self.recipe.quality_mask, self.claims.layout)
        return unrepaired_features(cores, self.recipe)


def is_in_memory(source: Any) -> bool:
    """Whether an argument of `open_scene` leaves no work of the user's own to dask."""
    members = source.values() if isinstance(source, Mapping) else source
    members = members if isinstance(source, Mapping | list | tuple) else [source]
    return not any(map(dask.is_dask_collection, members))


def checked_matrices(
    scene: xr.DataArray, inspection: Inspection, in_memory: bool, dates_join: bool
) -> da.Array:
    """The scene's matrices: checked now if a few tiles can tell, and else block by block later.

    If the `dates_join` in one map, a pixel needs only one of them.
    """
    if in_memory or sources_behind(scene.data):
        dates, valid = _read_tiles(scene, _SCENE_TILES, in_memory), []
        n_pixels, shows_enough = scene.sizes["y"] * scene.sizes["x"], True
        for tiles in dates:
            planes = inspection.planes(tiles)
            if checks.shows_enough(planes, n_pixels):
                inspection.check(tiles)
            else:
                shows_enough = False
            valid.append(inspection.features(planes)[:, VALID] > 0)
        n_valid = (np.any(valid, axis=0) if dates_join else np.mean(valid, axis=0)).sum()
        # So few tiles cannot tell how much of an area of interest is masked.
        if checks.wanted_share(scene) == 1:
            checks.check_masked(
                n_valid, sum(t[..., 0, 0].size for t in dates[0]), inspection.claims
            )
        if shows_enough:
            return scene.data
    return scene.data.map_blocks(inspection, meta=scene.data._meta)


def with_multilook(
    fitted: Fitted, scene: xr.DataArray, inspection: Inspection, in_memory: bool
) -> xr.DataArray:
    """The scene multilooked as the fitted one was, unless its looks are nearer as they are."""
    cell = fitted.scene.multilook
    if cell == (1, 1) or "multilook" in scene.attrs or np.any(np.less(scene.shape[-4:-2], cell)):
        return scene

    def mismatch(candidate: xr.DataArray) -> float:
        count = -(-3 * _SCENE_TILES // candidate.sizes.get("time", 1))
        tiles = [tile for date in _read_tiles(candidate, count, in_memory) for tile in date]
        features = inspection.features(inspection.planes(tiles))
        if not features[:, VALID].any():
            return np.inf
        return abs(np.log(rough_looks(features, fitted.recipe.layout) / fitted.scene.input_looks))

    return min(multilook(scene, *cell).assign_attrs(multilook=list(cell)), scene, key=mismatch)


def _read_tiles(scene: xr.DataArray, count: int, in_memory: bool) -> list[list[np.ndarray]]:
    """The same tiles of each date."""
    windows = _windows(scene.shape, count)

    def read(source: Source) -> list[np.ndarray]:
        return [source.layout.to_matrices(source.read(*window)) for window in windows]

    if sources := sources_behind(scene.data):
        with ThreadPoolExecutor(_READING_THREADS) as pool:
            return list(pool.map(read, sources))
    cube = scene.data if scene.ndim == 5 else scene.data[None]
    tiles = (cube[:, *window] for window in windows)
    found = dask.compute(*tiles, scheduler=dask.get if in_memory else scheduler())
    return [list(date) for date in zip(*found, strict=True)]


def _windows(shape: tuple[int, ...], count: int) -> list[tuple[slice, slice]]:
    rows, cols = shape[-4:-2]
    return [
        (slice(top, min(top + TILE_SIDE, rows)), slice(left, min(left + TILE_SIDE, cols)))
        for top, left in spread_corners((rows, cols), count, seed=0).tolist()
    ]
