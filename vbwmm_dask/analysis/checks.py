"""What a sample tells of the scene: whether it can be used, and in which layout."""

from __future__ import annotations

import inspect
import sys
import warnings
from dataclasses import dataclass

import dask
import numpy as np
import xarray as xr

from vbwmm_dask.analysis import scale_hints
from vbwmm_dask.core.errors import InputError, InputWarning
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.engine.grid import windows
from vbwmm_dask.engine.pixels import Pixels
from vbwmm_dask.engine.resources import scheduler
from vbwmm_dask.engine.sampling import TILE_SIDE, Sample
from vbwmm_dask.io.scene import layout_of
from vbwmm_dask.kernels.features.pipeline import valid_pixels
from vbwmm_dask.kernels.features.quality_mask import Findings, QualityMask, flat_pixels
from vbwmm_dask.kernels.simd.image import Window
from vbwmm_dask.maps.scene_labels import crop_behind
from vbwmm_dask.model.conversion import plane_change, working_layout

_PROBED_TILES = 32
_ENOUGH_PIXELS = 2000
_ASYMMETRY = 1e-3
# Float32 rounding leaves about this share of the power in a channel that should be empty.
_EMPTY_CHANNEL = 1e-5
# The empty corners around a geocoded swath take less.
_MUCH_MASKED = 0.4


@dataclass(frozen=True)
class Claims:
    """What a scene says of itself, for its values to be held against."""

    name: str
    layout: Layout
    scale_stated: bool
    basis_guessed: bool
    multilook: tuple[int, int]

    @classmethod
    def of(cls, scene: xr.DataArray) -> Claims:
        attrs = scene.attrs
        cell = np.ravel(attrs.get("multilook", ()))
        is_cell = cell.size == 2 and cell.dtype.kind in "iu" and cell.min() > 0
        return cls(
            attrs.get("source", "The scene"),
            layout_of(scene),
            bool(attrs.get("scale_stated")),
            bool(attrs.get("basis_guessed")) or "basis" not in attrs,
            (int(cell[0]), int(cell[1])) if is_cell else (1, 1),
        )


def warn(message: str) -> None:
    """Warn at the caller's own line; from a worker, on its clients too.

    Messages hold no counts, so that what several blocks or steps find is shown once.
    """
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("vbwmm_dask."):
        frame, level = frame.f_back, level + 1
    sys.modules.get("distributed", warnings).warn(message, InputWarning, stacklevel=level)


def telling_tiles(pixels: Pixels, sample: Sample) -> np.ndarray:
    """Tiles of one date in which the values vary: the sample's, or else the whole scene's best."""
    varied = scale_hints.varies(sample.cores[:, 0]).any(axis=(1, 2))
    planes = sample.cores[np.flatnonzero(varied)[:: max(varied.sum() // _PROBED_TILES, 1)]]
    is_enough = shows_enough(planes, pixels.shape[0] * pixels.shape[1])
    return planes if is_enough else _most_varied_tiles(pixels)


def check_values(pixels: Pixels, sample: Sample, telling: np.ndarray, claims: Claims) -> bool:
    """Refuse decibels, and matrices that are not Hermitian. False after a warning."""
    is_power = check_scale(telling, claims)
    if len(sample.corners) and pixels.source is None and pixels.layout.has_phase:
        top, left = sample.corners[len(sample.corners) // 2]
        tile = pixels.matrices[top : top + TILE_SIDE, left : left + TILE_SIDE]
        check_hermitian(tile.compute(scheduler=scheduler()), claims)
    return is_power


def no_valid_pixels(claims: Claims) -> InputError:
    return InputError(
        f"{claims.name} has no valid pixels: all are NaN, zero, negative or the fill value. "
        "Check the subset and the no-data value, and rescale powers outside 1e-25 to 1e36."
    )


def shows_enough(planes: np.ndarray, n_pixels: int) -> bool:
    """Whether tiles (tile, plane, row, col) hold enough besides fill, for a scene this large."""
    return bool(scale_hints.varies(planes[:, 0]).sum() >= min(_ENOUGH_PIXELS, n_pixels / 2))


def _most_varied_tiles(pixels: Pixels) -> np.ndarray:
    """Search the whole scene for what its fill hides from a sample."""
    blocks = zip(pixels.matrices.to_delayed().ravel(), windows(pixels.grid), strict=True)
    tasks = [dask.delayed(varied_corners)(*block) for block in blocks]
    found = np.concatenate(dask.compute(*tasks, scheduler=scheduler()))
    return pixels.squares(_richest(found)[:, 1:], TILE_SIDE)


def varied_corners(matrices: np.ndarray, place: Window | None = None) -> np.ndarray:
    """Rows of (count, top, left) for the tiles of a block in which most pixels vary, best first."""
    counts = scale_hints.varies(matrices[..., 0, 0].real)
    for axis, size in enumerate(counts.shape):
        counts = np.add.reduceat(counts, np.arange(0, size, TILE_SIDE), axis, int)
    corners = np.argwhere(counts) * TILE_SIDE + ([span.start for span in place] if place else 0)
    return _richest(np.column_stack([counts[counts > 0], corners]))


def _richest(tiles: np.ndarray) -> np.ndarray:
    return tiles[np.argsort(-tiles[:, 0], kind="stable")[:_PROBED_TILES]]


def check_scale(planes: np.ndarray, claims: Claims) -> bool:
    """Whether tiles (tile, plane, row, col) pass for power. If not, warn, or refuse where sure."""
    layout = claims.layout
    off_diagonal = np.delete(planes, layout.diagonal, axis=1)
    is_diagonal = not (np.abs(off_diagonal) > 0).any()

    def remedy(scale: str) -> str:
        if not layout.has_phase:
            return f"pass --scale {scale} (scale='{scale}')"
        if is_diagonal and claims.basis_guessed:
            return f"pass scale='{scale}' and basis='intensity'"
        return "export the matrix as linear power"

    values = [scale_hints.varied_values(planes[:, plane]) for plane in layout.diagonal]
    for plane, own in zip(layout.diagonal, values, strict=True):
        if scale_hints.are_negative_decibels(own):
            raise InputError(
                f"{claims.name}: most values of {layout.plane_names[plane]} are negative, so "
                f"they look like decibels, not power. {remedy('db').capitalize()}."
            )
    if not layout.has_phase and all(map(scale_hints.were_power_already, values)):
        warn(
            f"{claims.name} has next to no speckle, and its powers start at 1, as when linear "
            "power is read as decibels. If so, the map is wrong: pass --scale power "
            "(scale='power')."
        )
        return False
    if claims.scale_stated or not is_diagonal:
        return True
    n_averaged = claims.multilook[0] * claims.multilook[1]
    if any(scale_hints.are_decibels(planes[:, plane]) for plane in layout.diagonal):
        sign, scale = "has the speckle of decibels", "db"
    elif all(scale_hints.are_counts(own, n_averaged) for own in values):
        sign, scale = "holds whole numbers, as amplitudes do", "amplitude"
    else:
        return True
    warn(
        f"{claims.name} {sign}, but states no scale and is read as power. If that is wrong, so is "
        f"the map: {remedy(scale)}."
    )
    return False


def check_hermitian(tile: np.ndarray, claims: Claims) -> None:
    if not claims.layout.has_phase:
        return
    valid = valid_pixels(claims.layout.to_planes(tile), claims.layout)
    # A fill value may have an imaginary part, or stand in one triangle only.
    valid &= np.isfinite(tile).all(axis=(2, 3)) & (tile != np.roll(tile, 1, 1)).any(axis=(2, 3))
    tile = tile[valid].astype(complex)
    asymmetry = np.abs(tile - tile.conj().swapaxes(1, 2)).max(axis=(1, 2))
    if np.sum(asymmetry > _ASYMMETRY * np.abs(tile).max(axis=(1, 2))) > len(tile) / 2:
        raise InputError(
            f"{claims.name}: the matrices are not Hermitian. Element (j, i) must be the conjugate "
            "of element (i, j), and the diagonal real. Fill both triangles, and pass covariance "
            "or coherency matrices, not scattering matrices."
        )


def wanted_share(scene: xr.DataArray) -> float:
    """The share of the pixels that lie inside the area of interest, if there is one."""
    cut = crop_behind(scene)
    if cut is None or cut.outline is None:
        return 1.0
    import shapely

    frame = shapely.box(cut.cols.start, cut.rows.start, cut.cols.stop, cut.rows.stop)
    return shapely.from_wkb(cut.outline.wkb).intersection(frame).area / frame.area


def check_masked(n_valid: float, n_pixels: float, claims: Claims) -> None:
    if n_valid < (1 - _MUCH_MASKED) * n_pixels:
        warn(
            f"{claims.name}: over {_MUCH_MASKED:.0%} of the pixels are masked as no data, and get "
            "the label 0. If you expected fewer, check the no-data value and the scale."
        )


def check_empty_channels(planes: np.ndarray, quality_mask: QualityMask, claims: Claims) -> None:
    """Scattered zeros come from noise removal. Whole patches may be that, or a channel's border."""
    if not quality_mask.floors:
        return
    powers = planes[claims.layout.diagonal]
    is_lit = np.isfinite(powers).all(axis=0) & (powers.max(axis=0) > quality_mask.lowest)
    for channel in powers:
        if (empty := is_lit & (channel == 0)).any() and (flat_pixels(channel[None]) & empty).any():
            warn(
                f"{claims.name}: one channel is 0 over whole patches, which are classified as "
                "dark ground. If 0 means no data there, pass --nodata 0 (nodata=0)."
            )
            return


def report(findings: Findings, quality_mask: QualityMask, name: str) -> None:
    """Say what the screen masked on its own judgement."""
    if findings.fill:
        warn(
            f"{name}: pixels with the constant power {findings.fill:.3g} are masked as fill. "
            "Declare the stored value with --nodata to confirm it."
        )
    if findings.has_wild:
        warn(
            f"{name}: pixels with wild powers, outside {quality_mask.lowest:.0e} to "
            f"{quality_mask.highest:.0e}, are masked. Check that the scene is whole, and its units."
        )


def typical_power(planes: np.ndarray, layout: Layout) -> float:
    """The median power of a channel. Near float32's limits, pixels would be lost as no data."""
    power = float(np.median(planes[layout.diagonal].sum(axis=0, dtype=float))) / layout.dim
    if not 1e-25 < power < 1e36:
        raise InputError(
            f"Powers near {power:.0e} are beyond single precision. Rescale the scene to lie "
            "between 1e-25 and 1e36."
        )
    return power


def effective_layout(planes: np.ndarray, layout: Layout) -> tuple[Layout, str | None]:
    """The layout that holds what the pixels really measure, and why if it is smaller."""
    off_diagonal = np.delete(planes, layout.diagonal, axis=0)
    if layout.basis == "covariance" and layout.dim > 1 and not off_diagonal.any():
        return Layout("intensity", layout.dim), "All off-diagonals are zero: using intensities."
    working = working_layout(layout)
    if working == Layout("coherency", 4):
        powers = plane_change(layout, working)[working.diagonal] @ planes
        if np.quantile(np.abs(powers[-1]) / powers.sum(axis=0), 0.99) < _EMPTY_CHANNEL:
            return Layout("coherency", 3), "HV equals VH: using 3×3 matrices."
    return working, None
