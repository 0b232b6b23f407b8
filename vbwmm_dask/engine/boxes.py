"""Rectangles of a scene, and how to assemble one from the pieces of others."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, product
from typing import NamedTuple

import numpy as np

from vbwmm_dask.engine.grid import Grid, windows
from vbwmm_dask.kernels.simd.image import Window


class Box(NamedTuple):
    """A rectangle of pixels. The bottom row and the right column are not part of it."""

    top: int
    left: int
    bottom: int
    right: int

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


class ChunkIndex:
    """Finds the chunks of a grid that a box overlaps."""

    def __init__(self, grid: Sequence[Sequence[int]]) -> None:
        self._rows, self._cols = (list(accumulate(sizes, initial=0)) for sizes in grid)

    def overlapping(self, box: Box) -> dict[Box, tuple[int, int]]:
        """The chunks' boxes, each with its row and column in the grid."""
        rows, cols = self._rows, self._cols
        positions = product(
            _between(rows, box.top, box.bottom), _between(cols, box.left, box.right)
        )
        return {Box(rows[i], cols[j], rows[i + 1], cols[j + 1]): (i, j) for i, j in positions}


def _between(edges: list[int], start: int, stop: int) -> range:
    return range(
        max(bisect_right(edges, start) - 1, 0), min(bisect_left(edges, stop), len(edges) - 1)
    )


class Piece(NamedTuple):
    """The planes (date, plane, row, col) of a box, for the dates from `first_date` on."""

    planes: np.ndarray
    box: Box
    first_date: int = 0

    def part(self, wanted: Box) -> Piece:
        """A view of what overlaps a box."""
        box = self.box & wanted
        return Piece(self.planes[..., *box.within(self.box)], box, self.first_date)

    def cut(self, boxes: Iterable[Box]) -> list[Piece]:
        """Its part of each box. These are copies, so that the whole can be freed."""
        return [part._replace(planes=part.planes.copy()) for part in map(self.part, boxes)]

    def copy_into(self, *targets: Piece) -> None:
        """Write to pieces that hold all dates, wherever they overlap this one."""
        dates = slice(self.first_date, self.first_date + len(self.planes))
        for planes, box, _ in targets:
            if (part := self.part(box)).box.area:
                planes[dates, :, *part.box.within(box)] = part.planes


# Gives all dates of each of some boxes inside the scene.
Read = Callable[[Sequence[Box]], list[Piece]]


def boxes_of(grid: Grid) -> list[Box]:
    """The blocks of a grid, row by row."""
    return [Box(rows.start, cols.start, rows.stop, cols.stop) for rows, cols in windows(grid)]


def in_rectangles(blocks: Sequence[Box], n_down: int, n_across: int) -> list[list[Box]]:
    """The blocks of a grid in so many rows and columns of nearly equal groups."""
    tops, lefts = sorted({box.top for box in blocks}), sorted({box.left for box in blocks})
    groups = defaultdict(list)
    for box in blocks:
        row, col = bisect_left(tops, box.top), bisect_left(lefts, box.left)
        groups[row * n_down // len(tops), col * n_across // len(lefts)].append(box)
    return list(groups.values())


def paste(box: Box, *pieces: Piece) -> np.ndarray:
    """The planes (date, plane, row, col) of a box, NaN where no piece has them."""
    parts = [piece.part(box) for piece in pieces]
    if len(parts) == 1 and parts[0].box == box:
        return parts[0].planes
    n_dates = max(part.first_date + len(part.planes) for part in parts)
    found = np.empty((n_dates, parts[0].planes.shape[1], *box.shape), np.float32)
    if sum(part.box.area * len(part.planes) for part in parts) < box.area * n_dates:
        found[...] = np.nan
    for part in parts:
        part.copy_into(Piece(found, box))
    return found
