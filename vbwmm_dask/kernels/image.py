"""Planes of pixels, laid out for the vector kernels, and their division into tiles."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vbwmm_dask.kernels.simd import LANES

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
    """Flat planes whose rows are padded to whole vectors.

    `data` is (plane, pixel), or (date, plane, pixel) for a series.
    """

    data: np.ndarray
    rows: int
    cols: int

    @classmethod
    def zeros(cls, n_planes: int, rows: int, cols: int) -> Image:
        return cls(planes_of(n_planes, rows * round_up(cols, LANES)), rows, cols)

    @classmethod
    def shaped(cls, planes: tuple[int, ...], rows: int, cols: int) -> Image:
        """Zeros, with any axes before the pixels."""
        return cls(cls.zeros(math.prod(planes), rows, cols).data.reshape(*planes, -1), rows, cols)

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

    def refill(self, pixels: np.ndarray) -> Image:
        """Reuse this image's memory for a copy of `pixels`, which must fit."""
        image = Image(self.data, *pixels.shape[1:])
        padded = self.data[:, : image.size].reshape(-1, image.rows, image.pitch)
        padded[:, :, : image.cols] = pixels
        padded[:, :, image.cols :] = 0
        return image


def core_of(halo: int) -> Window:
    """The part of a padded array that is not halo."""
    return slice(halo, -halo or None), slice(halo, -halo or None)


def tiles(
    rows: int, cols: int, halo: int, side: int, tallness: float = 1
) -> Iterator[tuple[Window, Window]]:
    """Cut a padded array into padded tiles of about `side`, the largest first.

    Yield each tile's window in the padded array, and its core's window in the array's core.
    Tiles may be `tallness` times as tall.
    """
    rows, cols = rows - 2 * halo, cols - 2 * halo
    height = math.ceil(rows / math.ceil(rows / (side * tallness)))
    width = round_up(math.ceil(cols / math.ceil(cols / side)) + 2 * halo, LANES) - 2 * halo
    for top in range(0, rows, height):
        bottom = min(top + height, rows)
        for left in range(0, cols, width):
            right = min(left + width, cols)
            padded = slice(top, bottom + 2 * halo), slice(left, right + 2 * halo)
            yield padded, (slice(top, bottom), slice(left, right))
