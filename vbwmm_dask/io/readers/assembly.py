"""Sources that put stored bands together as matrix planes."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from vbwmm_dask.core.source import Source
from vbwmm_dask.io.readers.band import Band, Mask
from vbwmm_dask.io.readers.recipe import PlaneRecipe, Term


class _BandSource(Source):
    def __init__(self, recipe: PlaneRecipe, bands: Mapping[str, Band], mask: Mask | None) -> None:
        self.layout = recipe.layout
        self.parts = [(term, bands[term.band]) for term in recipe.terms]
        self.shape = self.parts[0][1].shape
        self.mask = mask

    def __dask_tokenize__(self) -> object:
        return type(self).__name__, repr((self.layout, self.parts, self.mask))

    def _empty(self, rows: slice, cols: slice) -> np.ndarray:
        shape = (self.layout.n_planes, rows.stop - rows.start, cols.stop - cols.start)
        return np.empty(shape, np.float32)

    def _blank(self, planes: np.ndarray, gaps: list[np.ndarray], rows: slice, cols: slice) -> None:
        """A pixel that lacks one band loses them all."""
        if self.mask:
            gaps = [*gaps, self.mask.rejects(rows, cols)]
        if gaps := [gap for gap in gaps if gap.any()]:
            np.copyto(planes, np.float32(np.nan), where=np.logical_or.reduce(gaps))


def _decode(
    values: np.ndarray, band: Band, term: Term, gaps: list[np.ndarray], *, zero_is_data: bool
) -> None:
    """Make stored values physical, in place, and add the places of their fills to `gaps`."""
    fills = [fill for fill in band.coding.fills if fill or not zero_is_data]
    gaps.extend(values.real == np.float32(fill) for fill in fills)
    band.coding.decode(values)
    if term.weight != 1:
        values *= np.float32(term.weight)


class ElementSource(_BandSource):
    """Bands that hold matrix elements or intensities."""

    @np.errstate(over="ignore", invalid="ignore")
    def read(self, rows: slice, cols: slice) -> np.ndarray:
        planes, elements = self._empty(rows, cols), self.layout.elements
        gaps: list[np.ndarray] = []
        for term, band in self.parts:
            row, col = sorted((term.row, term.col))
            index = elements.index((row, col, term.part == "imag"))
            values = band.read(rows, cols) if band.is_complex else planes[index]
            if not band.is_complex:
                band.read_into(values, rows, cols)
            _decode(values, band, term, gaps, zero_is_data=row != col)
            if band.is_complex:
                planes[index] = values.real
                if row != col and term.part == "whole":
                    index += 1
                    planes[index] = values.imag
            if term.row > term.col and term.part != "real":
                planes[index] *= -1
        self._blank(planes, gaps, rows, cols)
        return planes


class ScatteringSource(_BandSource):
    """Single-look complex bands, read as the rank-one matrices k kᴴ."""

    @np.errstate(over="ignore", invalid="ignore")
    def read(self, rows: slice, cols: slice) -> np.ndarray:
        planes = self._empty(rows, cols)
        vector = np.zeros((self.layout.dim, *planes.shape[1:]), np.complex64)
        gaps: list[np.ndarray] = []
        for term, band in self.parts:
            values, component = band.read(rows, cols), vector[term.row]
            _decode(values, band, term, gaps, zero_is_data=True)
            target = {"whole": component, "real": component.real, "imag": component.imag}[term.part]
            target += values
        for index, (row, col, imaginary) in enumerate(self.layout.elements):
            if not imaginary:
                product = vector[row] * vector[col].conj()
            planes[index] = product.imag if imaginary else product.real
        self._blank(planes, gaps, rows, cols)
        return planes


def assemble(recipe: PlaneRecipe, bands: Mapping[str, Band], mask: Mask | None = None) -> Source:
    return (ScatteringSource if recipe.single_look else ElementSource)(recipe, bands, mask)
