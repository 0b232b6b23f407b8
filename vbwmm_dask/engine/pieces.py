"""Rectangles of a scene, and how the pieces of some make up another."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate, product
from typing import NamedTuple

import numpy as np

from vbwmm_dask.kernels.simd.image import Window


class Box(NamedTuple):
    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def of(cls, window: Window) -> Box:
        return cls(window[0].start, window[1].start, window[0].stop, window[1].stop)

    @classmethod
    def around(cls, boxes: Iterable[Box]) -> Box:
        tops, lefts, bottoms, rights = zip(*boxes, strict=True)
        return cls(min(tops), min(lefts), max(bottoms), max(rights))

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def area(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def window(self) -> Window:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def within(self, outer: Box) -> Window:
        """This box's window in an array that holds `outer`."""
        rows = slice(self.top - outer.top, self.bottom - outer.top)
        return rows, slice(self.left - outer.left, self.right - outer.left)

    def padded(self, halo: int) -> Box:
        return Box(self.top - halo, self.left - halo, self.bottom + halo, self.right + halo)

    def __and__(self, other: Box) -> Box:
        start = max(self.top, other.top), max(self.left, other.left)
        return Box(*start, min(self.bottom, other.bottom), min(self.right, other.right))


class Cells:
    """The boxes of a grid, in which pixels are fetched."""

    def __init__(self, grid: Sequence[Sequence[int]]) -> None:
        self._rows, self._cols = (list(accumulate(sizes, initial=0)) for sizes in grid)

    def meeting(self, box: Box) -> dict[Box, tuple[int, int]]:
        """The cells that overlap a box, each with its place in the grid."""
        rows, cols = self._rows, self._cols
        places = product(_between(rows, box.top, box.bottom), _between(cols, box.left, box.right))
        return {Box(rows[i], cols[j], rows[i + 1], cols[j + 1]): (i, j) for i, j in places}


def _between(edges: list[int], start: int, stop: int) -> range:
    return range(
        max(bisect_right(edges, start) - 1, 0), min(bisect_left(edges, stop), len(edges) - 1)
    )


class Piece(NamedTuple):
    """Planes (date, plane, row, col) of a box, from one date on."""

    planes: np.ndarray
    box: Box
    first_date: int = 0

    def part(self, wanted: Box) -> Piece:
        """A view of what overlaps a box."""
        box = self.box & wanted
        return Piece(self.planes[..., *box.within(self.box)], box, self.first_date)

    def copy(self) -> Piece:
        return self._replace(planes=self.planes.copy())

    def write_to(self, planes: np.ndarray, box: Box) -> None:
        """Into the planes of all dates of a box that holds this piece."""
        dates = slice(self.first_date, self.first_date + len(self.planes))
        planes[dates, :, *self.box.within(box)] = self.planes


def paste(box: Box, pieces: Sequence[Piece]) -> np.ndarray:
    """The planes (date, plane, row, col) of a box, NaN where no piece has them."""
    parts = [piece.part(box) for piece in pieces]
    if len(parts) == 1 and parts[0].box == box:
        return parts[0].planes
    n_dates = max(part.first_date + len(part.planes) for part in parts)
    found = np.empty((n_dates, parts[0].planes.shape[1], *box.shape), np.float32)
    if sum(part.box.area * len(part.planes) for part in parts) < box.area * n_dates:
        found[...] = np.nan
    for part in parts:
        part.write_to(found, box)
    return found
