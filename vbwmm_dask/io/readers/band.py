"""One stored image of a product, whatever holds it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Coding:
    """How stored numbers become physical ones, and which of them mean no data."""

    fills: tuple[float, ...] = ()
    gain: float = 1.0
    offset: float = 0.0
    log10: bool = False

    @np.errstate(over="ignore")
    def gaps_in(self, diagonal: np.ndarray) -> np.ndarray:
        """The pixels of float32 planes (d, rows, cols) where any holds a fill."""
        return np.asarray(np.isin(diagonal, np.array(self.fills, np.float32)).any(axis=0))

    def decode(self, values: np.ndarray) -> None:
        """Convert floating-point values in place."""
        if self.gain != 1:
            values *= self.gain
        if self.offset:
            values += self.offset
        if self.log10:
            np.power(10, values, out=values)


def declared_fills(*values: float | None) -> tuple[float, ...]:
    """The fills that need looking for: NaN is no data without being declared."""
    return tuple(float(value) for value in values if value is not None and not np.isnan(value))


@dataclass(frozen=True, kw_only=True)
class Band(ABC):
    """A picklable recipe for windows of one real or complex image. Its repr identifies it."""

    shape: tuple[int, int]
    is_complex: bool = False
    coding: Coding = Coding()

    @abstractmethod
    def read_into(self, out: np.ndarray, rows: slice, cols: slice) -> None:
        """Copy stored values into a contiguous float32 or complex64 array."""

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        shape = (rows.stop - rows.start, cols.stop - cols.start)
        values = np.empty(shape, np.complex64 if self.is_complex else np.float32)
        self.read_into(values, rows, cols)
        return values


@dataclass(frozen=True)
class Mask:
    """A band whose values from `lowest` to `highest` mark good pixels."""

    band: Band
    lowest: float
    highest: float

    def rejects(self, rows: slice, cols: slice) -> np.ndarray:
        values = self.band.read(rows, cols)
        return ~((values >= self.lowest) & (values <= self.highest))
