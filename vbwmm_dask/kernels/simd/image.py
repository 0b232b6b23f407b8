"""Planes of pixels, laid out for the vector kernels, and their division into tiles."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from vbwmm_dask.kernels.simd.vector import LANES

Window = tuple[slice, slice]
_PAGE = 1024


def round_up(value: int, step: int) -> int:
    return -(-value // step) * step


def aligned_zeros(*shape: int) -> np.ndarray:
    """A float32 array that starts on a cache line."""
    size = math.prod(shape)
    memory = np.zeros(size + LANES, np.float32)
    start = -memory.ctypes.data // 4 % LANES
    return memory[start : start + size].reshape(shape)


def planes_of(n_planes: int, n_pixels: int) -> np.ndarray:
    """Zeroed planes of at least `n_pixels`, spaced so that they use different cache sets."""
    return aligned_zeros(n_planes, round_up(n_pixels, _PAGE) + 5 * LANES)


@dataclass(frozen=True)
class Image:
    """Flat float32 planes whose rows are padded to whole vectors, `pitch` values a row.

    `data` is (date, feature, pixel) for a block's features. The scratch images of one date's
    filters are (feature, pixel).
    """

    data: np.ndarray
    rows: int
    cols: int

    @classmethod
    def zeros(cls, planes: tuple[int, ...], rows: int, cols: int) -> Image:
        """`planes` is the shape of the axes before the pixels."""
        data = planes_of(math.prod(planes), rows * round_up(cols, LANES))
        return cls(data.reshape(*planes, -1), rows, cols)

    @property
    def pitch(self) -> int:
        return round_up(self.cols, LANES)

    @property
    def size(self) -> int:
        return self.rows * self.pitch

    def grid(self, flat: np.ndarray) -> np.ndarray:
        """View any array that is laid out like this image as (..., rows, cols)."""
        shape = (*flat.shape[:-1], self.rows, self.pitch)
        return flat[..., : self.size].reshape(shape)[..., : self.cols]

    @property
    def pixels(self) -> np.ndarray:
        return self.grid(self.data)

    @property
    def planes(self) -> np.ndarray:
        """The planes of all dates, one after another."""
        return self.data.reshape(-1, self.data.shape[-1])

    def inner(self, margin: int) -> tuple[int, int]:
        """The flat range of the rows that lie `margin` inside."""
        return margin * self.pitch, self.size - margin * self.pitch


class Strided(NamedTuple):
    """Raw planes as the kernels read them, from wherever they lie in a larger array."""

    values: np.ndarray
    n_planes: int
    rows: int
    cols: int
    plane_step: int
    row_step: int

    @classmethod
    def of(cls, planes: np.ndarray) -> Strided:
        """Rows that are narrower than a vector are filled up with NaN."""
        if (missing := LANES - planes.shape[2]) > 0:
            planes = np.pad(planes, [(0, 0), (0, 0), (0, missing)], constant_values=np.nan)
        is_plain = planes.dtype == np.float32 and planes.strides[2] == 4
        if not (is_plain and planes.flags.behaved and min(planes.strides) > 0):
            planes = planes.astype(np.float32, "C")
        steps = [stride // 4 for stride in planes.strides]
        size = 1 + sum((n - 1) * step for n, step in zip(planes.shape, steps, strict=True))
        return cls(as_strided(planes, (size * bool(planes.size),), (4,)), *planes.shape, *steps[:2])


def core_of(halo: int) -> Window:
    """The part of a padded array that is not halo."""
    return slice(halo, -halo or None), slice(halo, -halo or None)


def tiles(
    rows: int, cols: int, halo: int, width: int, height: int
) -> Iterator[tuple[Window, Window]]:
    """Cut a padded array into padded tiles whose cores are about this size, the largest first.

    Yield each tile's window in the padded array, and its core's window in the array's core.
    """
    rows, cols = rows - 2 * halo, cols - 2 * halo
    height = math.ceil(rows / math.ceil(rows / height))
    width = round_up(math.ceil(cols / math.ceil(cols / width)) + 2 * halo, LANES) - 2 * halo
    for top in range(0, rows, height):
        bottom = min(top + height, rows)
        for left in range(0, cols, width):
            right = min(left + width, cols)
            padded = slice(top, bottom + 2 * halo), slice(left, right + 2 * halo)
            yield padded, (slice(top, bottom), slice(left, right))
