"""Sources that crop or convert another source."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.source import Source
from vbwmm_dask.io.readers.recipe import Scale


@dataclass
class Cropped(Source):
    inner: Source
    rows: slice
    cols: slice

    def __post_init__(self) -> None:
        self.layout = self.inner.layout
        self.shape = (self.rows.stop - self.rows.start, self.cols.stop - self.cols.start)

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        top, left = self.rows.start, self.cols.start
        return self.inner.read(
            slice(top + rows.start, top + rows.stop), slice(left + cols.start, left + cols.stop)
        )

    def __dask_tokenize__(self) -> object:
        return "cropped", self.inner.__dask_tokenize__(), repr((self.rows, self.cols))


@dataclass
class AsPower(Source):
    """Intensities that are stored as decibels or amplitudes."""

    inner: Source
    scale: Scale

    def __post_init__(self) -> None:
        self.layout, self.shape = self.inner.layout, self.inner.shape

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        return to_power(self.inner.read(rows, cols), self.scale)

    def __dask_tokenize__(self) -> object:
        return "power", self.inner.__dask_tokenize__(), self.scale


def check_scale(scale: Scale, layout: Layout, origin: object) -> None:
    if scale != "power" and layout.has_phase:
        raise InputError(
            f"{origin} holds {layout.name} matrices, and the scale '{scale}' applies only to "
            "intensities. Export the matrices as linear power, or pick the diagonal with the "
            "bands option."
        )


@np.errstate(over="ignore")
def to_power(planes: np.ndarray, scale: Scale) -> np.ndarray:
    """Convert intensity planes in place, without turning undeclared borders into data."""
    if scale == "db":
        planes[:, (np.abs(planes) < 1e-29).all(axis=0)] = np.nan
        planes *= np.float32(np.log(10) / 10)
        np.exp(planes, out=planes)
    elif scale == "amplitude":
        planes[:, (planes < 0).any(axis=0)] = np.nan
        np.square(planes, out=planes)
    return planes
