"""Read a window of stored bands, and convert it to the real planes of polarimetric matrices."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.source import Source
from vbwmm_dask.core.threads import thread_map
from vbwmm_dask.engine.boxes import Box
from vbwmm_dask.io.readers.bands.band_sets import PlaneRecipe, Term
from vbwmm_dask.io.readers.bands.decibels import scaled_decibels_advice
from vbwmm_dask.io.readers.bands.product import Band

_ENOUGH_PIXELS = 500


@dataclass
class BandSource(Source):
    """One date of a scene, read from `bands`: one for each term of the recipe, then masks.

    A pixel that is no data in one band, or that a mask rejects, is NaN in all planes.
    """

    recipe: PlaneRecipe
    bands: tuple[Band, ...]

    def __post_init__(self) -> None:
        self.layout, self.shape = self.recipe.layout, self.bands[0].shape
        if chunks := [b.store.chunks for b in self.bands if b.store.chunks and not b.mask]:
            self.stored_chunks = max(rows for rows, _ in chunks), max(cols for _, cols in chunks)

    def __dask_tokenize__(self) -> object:
        return repr(self)

    @np.errstate(over="ignore", invalid="ignore")
    def read(self, rows: slice, cols: slice) -> np.ndarray:
        """float32 (planes, rows, cols) in linear power, in the order of `Layout.elements`."""
        box, terms = Box(rows.start, cols.start, rows.stop, cols.stop), self.recipe.terms
        planes = np.empty((self.layout.n_planes, *box.shape), np.float32)
        # A band that is a plane already is read into its place.
        images = [
            np.empty(box.shape, np.complex64 if band.is_complex else np.float32)
            if band.mask or band.is_complex or self.recipe.single_look
            else planes[self._plane_indexes[n]]
            for n, band in enumerate(self.bands)
        ]
        _fetch(self.bands, images, box)
        gaps, absent = [], []
        for band, values in zip(self.bands, images, strict=True):
            if band.coding.hides_zeros:
                values[np.isnan(values)] = 0
            if band.mask:
                gaps.append(band.mask.rejects(values))
        images = images[: len(terms)]
        for term, band, values in zip(terms, self.bands, images, strict=False):
            gaps += (own := [values.real == np.float32(fill) for fill in band.coding.fills])
            absent.append(any(gap.all() for gap in own))
            band.coding.decode(values)
            is_stored = term.scale == "db" and band.coding.gain == 1
            if is_stored and (advice := scaled_decibels_advice(values.real)):
                name = band.store.file or "The scene"
                raise InputError(f"{name}: {term.band} is far beyond the range of dB. {advice}.")
        if any(absent) and not all(absent) and not self.layout.has_phase:
            self._report_absent(absent.index(True), images[absent.index(False)])
        gaps += _to_power(terms, images)
        (self._outer_product if self.recipe.single_look else self._copy_elements)(images, planes)
        if gaps := [gap for gap in gaps if gap.any()]:
            np.copyto(planes, np.float32(np.nan), where=np.logical_or.reduce(gaps))
        return planes

    def _report_absent(self, number: int, other: np.ndarray) -> None:
        """A band's no-data hides the others, so no later check can tell that they had data."""
        if np.sum(np.abs(np.diff(other)) > 0) >= _ENOUGH_PIXELS:
            name = self.bands[number].store.file or "The scene"
            warn(
                f"{name}: a date or slice is left out where {self.recipe.terms[number].band} has "
                "no data. To use it, take its other channels alone, with --bands."
            )

    @cached_property
    def _plane_indexes(self) -> list[int]:
        """For each term, the index of its plane. A complex element takes the next one too."""
        elements = self.layout.elements
        corners = [
            (min(t.row, t.col), max(t.row, t.col), t.part == "imag") for t in self.recipe.terms
        ]
        return [elements.index(corner) for corner in corners]

    def _copy_elements(self, images: Sequence[np.ndarray], planes: np.ndarray) -> None:
        """Weight the elements and copy them to their planes. Lower-triangle ones are conjugated."""
        for term, plane, values in zip(self.recipe.terms, self._plane_indexes, images, strict=True):
            if term.weight != 1:
                values *= np.float32(term.weight)
            if np.iscomplexobj(values):
                planes[plane] = values.real
                if term.row != term.col and term.part == "whole":
                    plane += 1
                    planes[plane] = values.imag
            if term.row > term.col and term.part != "real":
                planes[plane] *= -1

    def _outer_product(self, images: Sequence[np.ndarray], planes: np.ndarray) -> None:
        """Form the scattering vector k from single-look bands, and fill the planes with k kᴴ."""
        vector = np.zeros((self.layout.dim, *planes.shape[1:]), np.complex64)
        for number, (term, values) in enumerate(zip(self.recipe.terms, images, strict=True)):
            component = vector[term.row]
            if term.part == "phase":
                values = images[number - 1] * (np.cos(values) + 1j * np.sin(values))
            if term.part != "modulus":
                target = {"real": component.real, "imag": component.imag}.get(term.part, component)
                target += values if term.weight == 1 else values * np.float32(term.weight)
        for plane, (row, col, imaginary) in enumerate(self.layout.elements):
            if not imaginary:
                product = vector[row] * vector[col].conj()
            planes[plane] = product.imag if imaginary else product.real


def _fetch(bands: Sequence[Band], images: Sequence[np.ndarray], box: Box) -> None:
    """Fill each image with its band's window, in one read for each store."""

    def fetch(group: list[tuple[Band, np.ndarray]]) -> None:
        store, (own, outs) = group[0][0].store, zip(*group, strict=True)
        part = partial(store.damaged_part, own, box)
        with store.file.reading(part) if store.file else nullcontext():
            store.read(own, outs, box)

    groups, file = defaultdict(list), bands[0].store.file
    for band, image in zip(bands, images, strict=True):
        groups[id(band.store)].append((band, image))
    # Remote files are asked for all at once, to wait for the network only once.
    thread_map(fetch, [*groups.values()], len(groups) if file and file.is_remote else 1)


def _to_power(terms: Sequence[Term], images: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Convert decibels and amplitudes to power, in place, and return masks of undeclared no-data.

    That is a negative amplitude, or 0 dB in every band. Both would look valid once converted.
    """
    borders, are_zero = [], []
    for term, image in zip(terms, images, strict=True):
        values = image.real
        if term.scale == "amplitude":
            borders.append(values < 0)
            np.square(values, out=values)
        elif term.scale == "db":
            are_zero.append(np.abs(values) < 1e-29)
            values *= np.float32(np.log(10) / 10)
            np.exp(values, out=values)
    return [*borders, np.logical_and.reduce(are_zero)] if are_zero else borders
