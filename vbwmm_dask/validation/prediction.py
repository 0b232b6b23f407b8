"""Whether a scene suits a fitted model, found out without computing the scene."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.layout import VALID
from vbwmm_dask.core.metadata import Metadata
from vbwmm_dask.engine.boxes import Box
from vbwmm_dask.engine.sampling import TILE_SIDE, spread_corners
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.kernels.features.pipeline import Recipe
from vbwmm_dask.kernels.features.quality_mask import REACH
from vbwmm_dask.kernels.simd.image import core_of
from vbwmm_dask.model.enl.rough import rough_looks
from vbwmm_dask.validation import channels, values
from vbwmm_dask.validation.scenes import channels_differ, date_names, unrepaired_features

_SCENE_TILES = 12
_BLOCK_TILES = 4
# Looks further than this factor from those of the fitted scene come from other processing.
_OTHER_LOOKS = 1.5


def check_same_kind(fitted: Recipe, fitted_channels: Sequence[str], scene: Metadata) -> None:
    """Refuse a scene of other matrices or channels than those that the model was fitted to."""
    if scene.layout.dim not in (fitted.source_layout.dim, fitted.layout.dim):
        raise InputError(
            f"The model was fitted to {fitted.source_layout.name} matrices, and this scene holds "
            f"{scene.layout.name}: another dimension. Fit a model to a scene of this type."
        )
    if channels_differ(fitted.layout, fitted_channels, scene.channels):
        raise InputError(
            f"The model was fitted to the channels {', '.join(fitted_channels)}, and this scene "
            f"holds {', '.join(scene.channels)}. Fit a model to a scene with these channels."
        )


def check_basis(fitted: Recipe, scene: Metadata) -> None:
    if scene.basis_guessed and fitted.source_layout.basis == "coherency":
        warn(
            f"{scene.name} does not state its basis and is read as covariance, but the model was "
            "fitted to coherency matrices. Pass basis='coherency' or basis='covariance'."
        )


def is_in_memory(source: Any) -> bool:
    """Whether an argument of `open_scene` leaves no work of the user's own to dask."""
    members = source.values() if isinstance(source, Mapping) else source
    members = members if isinstance(source, Mapping | list | tuple) else [source]
    return not any(map(dask.is_dask_collection, members))


@dataclass(frozen=True)
class Inspection:
    """Applies a fit's checks to tiles of matrices (y, x, i, j), and compares their looks.

    `looks` and `looks_range` are those of the fitted scene. A scene that is `in_memory` can be
    read at once, as files can.
    """

    metadata: Metadata
    recipe: Recipe
    looks: float
    looks_range: tuple[float, float]
    in_memory: bool

    def checked(self, scene: Scene, one_map: bool) -> Scene:
        """The scene: checked now if a few tiles can tell, and else as its blocks are computed.

        If all dates make `one_map`, a pixel needs only one of them.
        """
        if self.in_memory or scene.sources:
            dates, valid, lacking, shows_enough = self._read(scene, _SCENE_TILES), [], {}, True
            for number, tiles in enumerate(dates):
                if fault := self._empty_channels(planes := self._planes(tiles)):
                    lacking[number] = fault
                elif values.shows_enough(planes, scene.n_pixels):
                    self._check(tiles)
                else:
                    shows_enough = False
                valid.append(self._features(planes)[:, VALID] > 0)
            if len(lacking) == len(dates):
                raise InputError(f"{self.metadata.name} has no valid pixels: {lacking[0]}")
            for number, fault in lacking.items():
                warn(f"{date_names(self.metadata)[number]} is left out: {fault}")
            scene = channels.without_dates(scene, lacking.keys())
            n_valid = (np.any(valid, axis=0) if one_map else np.mean(valid, axis=0)).sum()
            # So few tiles cannot tell how much of an area of interest is masked.
            if self.metadata.aoi_share == 1:
                n_pixels = sum(tile[..., 0, 0].size for tile in dates[0])
                values.check_masked(n_valid, n_pixels, self.metadata)
            if shows_enough:
                return scene
        return replace(scene, array=scene.array.map_blocks(self._passing, meta=scene.array._meta))

    def looks_mismatch(self, scene: Scene) -> float:
        """How far the scene's looks lie from the fitted scene's, as the log of their ratio."""
        dates = self._read(scene, -(-3 * _SCENE_TILES // scene.n_dates))
        features = self._features(self._planes([tile for date in dates for tile in date]))
        if not features[:, VALID].any():
            return np.inf
        return abs(np.log(rough_looks(features, self.recipe.layout) / self.looks))

    def _passing(self, block: np.ndarray, block_info: Any = None) -> np.ndarray:
        """Check a block of one date or of several, and blank the dates that lack a channel."""
        first = block_info[0]["array-location"][0][0] if block.ndim == 5 else 0
        dates = block.reshape(-1, *block.shape[-4:])
        for number, date in enumerate(dates):
            if not len(corners := values.varied_corners(date[..., 0, 0].real)[:_BLOCK_TILES, 1:]):
                continue
            tiles = [date[top:, left:][:TILE_SIDE, :TILE_SIDE] for top, left in corners]
            # The tiles are quick to judge, but they may all lie on a calm sea.
            if self._empty_channels(self._planes(tiles)) and (
                fault := self._empty_channels(self.metadata.layout.to_planes(date)[None])
            ):
                warn(f"{date_names(self.metadata)[first + number]} is left out: {fault}")
                dates = dates.copy()
                dates[number] = np.nan
            else:
                self._check(tiles)
        return dates.reshape(block.shape)

    def _empty_channels(self, planes: np.ndarray) -> str:
        """A model without floors was fitted to an empty channel, or before there were any."""
        mask = self.recipe.quality_mask
        return channels.lack_of(planes, self.metadata) if mask and mask.floors else ""

    def _check(self, tiles: Sequence[np.ndarray]) -> None:
        planes = self._planes(tiles)
        if not values.check_scale(planes, self.metadata):
            return
        features = self._features(planes)
        fullest = int(features[:, VALID].sum(axis=(1, 2)).argmax())
        values.check_hermitian(tiles[fullest], self.metadata)
        if features[:, VALID].sum() < TILE_SIDE**2 / 2:
            return
        looks, (low, high) = rough_looks(features, self.recipe.layout), self.looks_range
        if not low / _OTHER_LOOKS <= looks <= high * _OTHER_LOOKS:
            warn(
                f"{self.metadata.name} has far {'fewer' if looks < low else 'more'} looks than the "
                f"{self.looks:.1f} that the model was fitted to, so its map may be poor. "
                "Multilook and filter both scenes alike, or fit a model to this one."
            )

    def _read(self, scene: Scene, count: int) -> list[list[np.ndarray]]:
        """The same tiles of each date."""
        whole = Box(0, 0, *scene.shape)
        # A mosaic may be mostly empty.
        for n_tried in (count, 8 * count, 64 * count, 512 * count):
            corners = spread_corners(scene.shape, n_tried, seed=0).tolist()
            boxes = [Box(y, x, y + TILE_SIDE, x + TILE_SIDE) & whole for y, x in corners]
            windows = [box.window for box in boxes if not scene.is_empty(box)] or [boxes[0].window]
            if 2 * len(windows) >= count or len(windows) == len(boxes):
                break
        return scene.read_matrices(windows, dask.get if self.in_memory else None)

    def _planes(self, tiles: Sequence[np.ndarray]) -> np.ndarray:
        """(tile, plane, row, col), with a margin of NaN that the quality mask uses up."""
        layout, side = self.metadata.layout, TILE_SIDE + 2 * REACH
        planes = np.full((len(tiles), layout.n_planes, side, side), np.nan, np.float32)
        for padded, tile in zip(planes, tiles, strict=True):
            padded[:, REACH:, REACH:][:, : tile.shape[0], : tile.shape[1]] = layout.to_planes(tile)
        return planes

    def _features(self, planes: np.ndarray) -> np.ndarray:
        mask, layout = self.recipe.quality_mask, self.metadata.layout
        cores = mask.apply_to_tiles(planes, layout)[0] if mask else planes[..., *core_of(REACH)]
        return unrepaired_features(cores, self.recipe)
