"""Count a map's pixels and hectares by date and label, as its blocks pass."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from vbwmm_dask.core.options import MAX_CLASSES
from vbwmm_dask.geo.ground import SQUARE_METRES_PER_HECTARE, PixelAreas

if TYPE_CHECKING:
    from vbwmm_dask.io.writers.stack import Block, Stack

# A block's date, and its pixels and square metres by label.
Count = tuple[int, np.ndarray, np.ndarray | None]


@dataclass(frozen=True, eq=False)
class Census:
    """Totals as (date, label), from label 0. Without a place on the Earth, hectares are NaN."""

    pixel_areas: PixelAreas | None
    pixels: np.ndarray
    square_metres: np.ndarray

    @property
    def hectares(self) -> np.ndarray:
        return self.square_metres / SQUARE_METRES_PER_HECTARE

    @classmethod
    def empty(cls, stack: Stack) -> Census:
        areas, shape = PixelAreas.of(stack.georef, stack.shape), (stack.n_dates, MAX_CLASSES + 1)
        return cls(areas, np.zeros(shape, np.int64), np.full(shape, 0.0 if areas else np.nan))

    def add(self, count: Count) -> None:
        date, pixels, square_metres = count
        self.pixels[date] += pixels
        if square_metres is not None:
            self.square_metres[date] += square_metres


def count_block(areas: PixelAreas | None, block: Block) -> Count:
    labels = block.layers["labels"]
    pixels = np.bincount(labels.ravel(), minlength=MAX_CLASSES + 1)
    sums = areas.sums(labels, block.rows.start, block.cols.start, pixels) if areas else None
    return block.date or 0, pixels, sums
