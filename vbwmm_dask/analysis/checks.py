"""What a sample tells of the scene: whether it can be used, and in which layout."""

from __future__ import annotations

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.engine.pixels import Pixels
from vbwmm_dask.engine.resources import scheduler
from vbwmm_dask.engine.sampling import TILE_SIDE, Sample, spread_corners
from vbwmm_dask.kernels.features import valid_pixels
from vbwmm_dask.model.conversion import plane_change, working_layout

_PROBED_TILES = 32
# Noise removal leaves some powers below zero, but never this share of a channel.
_NEGATIVE_SHARE = 0.5
_ASYMMETRY = 1e-3
# Float32 rounding leaves about this share of the power in a channel that should be empty.
_EMPTY_CHANNEL = 1e-5


def check_values(pixels: Pixels, sample: Sample, name: str) -> None:
    """Refuse decibels, matrices that are not Hermitian, and a scene without data."""
    planes = sample.thinned(_PROBED_TILES).planes
    if not len(planes):
        planes = pixels.squares(spread_corners(pixels.shape, _PROBED_TILES, 0), TILE_SIDE)
    for plane in pixels.layout.diagonal:
        powers = planes[:, plane][np.isfinite(planes[:, plane]) & (planes[:, plane] != 0)]
        # One repeated negative number is a fill value.
        negative = powers[powers < 0]
        if len(negative) > _NEGATIVE_SHARE * len(powers) and _varies(negative):
            remedy = "Pass --scale db (scale='db')."
            if pixels.layout.has_phase and pixels.layout.dim > 1:
                remedy = "Export the matrix as linear power."
            raise InputError(
                f"{name}: most values of {pixels.layout.plane_names[plane]} are negative, so "
                f"they look like decibels, not power. {remedy}"
            )
    if not len(sample.planes):
        raise InputError(
            f"{name} has no valid pixels: all are NaN, zero, negative or the fill value. "
            "Check the subset and the no-data value, and rescale powers outside 1e-25 to 1e36."
        )
    if pixels.source is None and pixels.layout.has_phase:
        _check_hermitian(pixels, sample, name)


def typical_power(planes: np.ndarray, layout: Layout) -> float:
    """The median power of a channel. Near float32's limits, pixels would be lost as no data."""
    power = float(np.median(planes[layout.diagonal].sum(axis=0, dtype=float))) / layout.dim
    if not 1e-25 < power < 1e36:
        raise InputError(
            f"Powers near {power:.0e} are beyond single precision. Rescale the scene to lie "
            "between 1e-25 and 1e36."
        )
    return power


def _varies(values: np.ndarray) -> bool:
    return bool(np.mean(values == np.median(values)) < 0.5)


def _check_hermitian(pixels: Pixels, sample: Sample, name: str) -> None:
    top, left = sample.corners[len(sample.corners) // 2]
    tile = pixels.matrices[top : top + TILE_SIDE, left : left + TILE_SIDE]
    tile = tile.compute(scheduler=scheduler())
    valid = valid_pixels(pixels.layout.to_planes(tile), pixels.layout)
    tile = tile[valid & np.isfinite(tile).all(axis=(2, 3))]
    asymmetry = np.abs(tile - tile.conj().swapaxes(1, 2)).max(axis=(1, 2))
    if np.any(asymmetry > _ASYMMETRY * np.abs(tile).max(axis=(1, 2))):
        raise InputError(
            f"{name}: the matrices are not Hermitian. Element (j, i) must be the conjugate of "
            "element (i, j), and the diagonal real. Fill both triangles, and pass covariance or "
            "coherency matrices, not scattering matrices."
        )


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
