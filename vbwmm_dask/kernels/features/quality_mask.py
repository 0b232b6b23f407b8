"""The quality mask: mask the pixels that measure nothing, and limit those that would bend a fit.

A *fill* is a value that stands for no data. A *wild* value is so far from the scene's typical power
that it must be corrupt. A *blank* pixel has no power in any channel.

What happens to a pixel follows from the `QualityMask` and the pixels within `REACH`, so it does not
depend on the blocks. Planes are (plane, row, col) of one date, and `powers` (channel, row, col).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.kernels.features.matrices import ABOVE_FILL, extremes
from vbwmm_dask.kernels.simd.image import Strided, core_of

# Speckle never repeats over a square of this side, even if resampled to a grid 4 times finer.
_FLAT_SIDE = 5
REACH = _FLAT_SIDE - 1
# The smallest patch: of sound pixels among wild ones, or of a bright cover.
_PATCH_SIDE = 3
# A bright patch may become a class, so it may exceed the cap this many times.
_PATCH_CAP = 100.0
# Next to a wild pixel, one this many times from the typical power is damaged too.
_SUSPECT = 30.0
# Of the typical power. A ship on a calm sea stays below the one, a fading swath above the other.
_HIGHEST, LOWEST = 1e8, 1e-10
# Of the typical power. Noise removal overshoots zero by less, and fills such as −1 by more.
_DEEPEST = 4.0
_LARGEST = float(np.finfo(np.float32).max)

Powers = tuple[float, ...]


@dataclass(frozen=True)
class Findings:
    """What was masked although it looked like data: the power of a fill, and wild values."""

    fill: float | None = None
    has_wild: bool = False

    def __add__(self, other: Findings) -> Findings:
        return Findings(self.fill or other.fill, self.has_wild or other.has_wild)


@dataclass(frozen=True)
class Masked:
    """Planes that are NaN where masked, and where their values were changed."""

    planes: np.ndarray
    changed: np.ndarray
    findings: Findings


@dataclass(frozen=True)
class QualityMask:
    """Limits in the scene's units. A `Powers` has a value for each channel.

    Attributes
    ----------
    typical
        The median power of a pixel's strongest channel. Pixels very far from it are wild.
    cap
        A brighter point is dimmed to this. It keeps a label, but cannot outweigh its class.
    fills
        Values that are masked wherever they occur.
    masks_flat, plateaus
        Whether squares of one value are masked, and the values at which real data is clipped.
    floors, imputed
        A power from its floor down to a little below zero is lost in noise, and is imputed.
    keeps_blank
        Whether that holds for a lone pixel with no power in any channel, too.
    """

    typical: float
    cap: float = _LARGEST
    fills: tuple[Powers, ...] = ()
    masks_flat: bool = True
    plateaus: tuple[Powers, ...] = ()
    floors: Powers = ()
    imputed: Powers = ()
    keeps_blank: bool = False

    @property
    def lowest(self) -> float:
        return LOWEST * self.typical

    @property
    def highest(self) -> float:
        return min(_HIGHEST * self.typical, _LARGEST)

    @property
    def deepest(self) -> float:
        return min(_DEEPEST * self.typical, _LARGEST)

    def apply(self, raw: np.ndarray, layout: Layout) -> Masked:
        """The result is smaller by `REACH` on every side. `raw` is left as it is."""
        core = (..., *core_of(REACH))
        if self._is_ordinary(raw, layout):
            return Masked(raw[core], np.zeros(raw[core].shape[1:], bool), Findings())
        powers, peak = raw[layout.diagonal], np.abs(raw).max(axis=0)
        is_finite, strongest = np.isfinite(peak), powers.max(axis=0)
        fill = holding(powers, self.fills)
        if self.masks_flat:
            fill |= flat_pixels(powers) & ~holding(powers, self.plateaus)
        wild = peak > self.highest
        if not self.keeps_blank:
            wild |= (peak < self.lowest) & (peak > ABOVE_FILL)
        wild &= is_finite & ~fill
        masked = fill | wild
        if wild.any():
            masked |= self._damaged(wild, peak)
        weak = powers <= _by_channel(self.floors or (-np.inf,), powers)
        if self.floors and weak.any():
            blank = strongest <= self.lowest
            masked |= blank & in_runs(blank | ~is_finite) if self.keeps_blank else blank
            masked |= powers.min(axis=0) < -self.deepest

        bright, caps = (peak > self.cap) & ~masked, np.array(self.cap)
        if bright.any():
            caps = caps * np.where(in_boxes(bright, _PATCH_SIDE, _PATCH_SIDE), _PATCH_CAP, 1)
            bright = peak > caps
        changed = ((weak.any(axis=0) | bright) & is_finite & ~masked)[core]
        planes, masked = raw[core], masked[core]
        if not (masked.any() or changed.any()):
            return Masked(planes, changed, Findings())
        planes = np.where(masked, np.float32(np.nan), planes)
        for plane, is_weak, value in zip(layout.diagonal, weak, self.imputed, strict=False):
            planes[plane][is_weak[core] & changed] = value
        if (dimmed := bright[core] & changed).any():
            planes[:, dimmed] *= caps[core][dimmed] / peak[core][dimmed]
        has_power = (is_finite & (strongest > ABOVE_FILL))[core]
        filled = strongest[core][fill[core] & has_power]
        first = float(filled[0]) if len(filled) else None
        return Masked(planes, changed, Findings(first, bool((wild[core] & has_power).any())))

    def apply_to_tiles(self, tiles: np.ndarray, layout: Layout) -> tuple[np.ndarray, Findings]:
        """The masked planes of tiles (tile, plane, row, col), and what was found in them."""
        results = [self.apply(tile, layout) for tile in tiles]
        findings = sum((result.findings for result in results), Findings())
        if all(np.may_share_memory(result.planes, tiles) for result in results):
            return tiles[..., *core_of(REACH)], findings
        return np.stack([result.planes for result in results]), findings

    def _is_ordinary(self, raw: np.ndarray, layout: Layout) -> bool:
        """A quick look that spares most tiles the rest."""
        floors = np.maximum(self.floors or (0,), self.lowest)
        lowest, largest = np.empty((2, len(raw)), np.float32)
        extremes(Strided.of(raw), lowest, largest)
        return not (
            max(largest.max(), -lowest.min()) > self.cap
            or any(lowest[plane] <= f for plane, f in zip(layout.diagonal, floors, strict=False))
            or any((raw[0] == np.float32(fill[0])).any() for fill in self.fills)
            or (self.masks_flat and flat_pixels(raw[:1]).any())
        )

    def _damaged(self, wild: np.ndarray, peak: np.ndarray) -> np.ndarray:
        """Random bytes are not all wild, but they lie among wild ones."""
        near = ~_box_corners(np.pad(~wild, _margins(wild, 2, 2), constant_values=True), 5, 5)
        odd = (peak > min(_SUSPECT * self.typical, _LARGEST)) | (peak < self.typical / _SUSPECT**2)
        return ~in_boxes(~(wild | near & odd), _PATCH_SIDE, _PATCH_SIDE)


def holding(powers: np.ndarray, values: tuple[Powers, ...]) -> np.ndarray:
    """The pixels that equal one of `values` in every channel."""
    found = np.zeros(powers.shape[1:], bool)
    for value in values:
        found |= (powers == _by_channel(value, powers)).all(axis=0)
    return found


def flat_pixels(powers: np.ndarray) -> np.ndarray:
    """The pixels of squares that hold one value in each channel."""
    across = (powers[..., 1:] == powers[..., :-1]).all(axis=0)
    if not across.any() or not (corners := _box_corners(across, _FLAT_SIDE, REACH)).any():
        return np.zeros(powers.shape[1:], bool)
    down = (powers[..., 1:, :-REACH] == powers[..., :-1, :-REACH]).all(axis=0)
    return _boxes_at(corners & _box_corners(down, REACH, 1), _FLAT_SIDE, _FLAT_SIDE)


def in_boxes(mask: np.ndarray, rows: int, cols: int) -> np.ndarray:
    """The part of `mask` that boxes of this size can cover from inside."""
    return _boxes_at(_box_corners(mask, rows, cols), rows, cols)


def in_runs(mask: np.ndarray) -> np.ndarray:
    """The part of `mask` that is not lone pixels: borders, patches and lost lines."""
    return in_boxes(mask, 1, _FLAT_SIDE) | in_boxes(mask, _FLAT_SIDE, 1)


def _box_corners(mask: np.ndarray, rows: int, cols: int) -> np.ndarray:
    """True at the top left corner of each box of this size that lies wholly in `mask`."""
    height, width = mask.shape[-2] - rows + 1, mask.shape[-1] - cols + 1
    mask = reduce(np.logical_and, (mask[..., top : top + height, :] for top in range(rows)))
    return reduce(np.logical_and, (mask[..., left : left + width] for left in range(cols)))


def _boxes_at(corners: np.ndarray, rows: int, cols: int) -> np.ndarray:
    """The pixels of the boxes of this size that start at `corners`."""
    return ~_box_corners(~np.pad(corners, _margins(corners, rows - 1, cols - 1)), rows, cols)


def _margins(mask: np.ndarray, rows: int, cols: int) -> list[tuple[int, int]]:
    return [(0, 0)] * (mask.ndim - 2) + [(rows, rows), (cols, cols)]


def _by_channel(values: Powers, powers: np.ndarray) -> np.ndarray:
    return np.array(values, np.float32).reshape(-1, *(1,) * (powers.ndim - 1))
