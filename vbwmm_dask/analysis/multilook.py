"""`multilook`: average cells of pixels into a smaller scene with more looks."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise, product
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.options import is_whole
from vbwmm_dask.core.source import DEFAULT_CHUNK, Source
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.attributes import keeping_crop, unpacked
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.kernels.features.pipeline import valid_pixels

Pair = tuple[int, int]


def multilook(scene: Any, rows: int, cols: int) -> xr.DataArray:
    """Average the valid pixels of each cell of `rows` by `cols` into one pixel, lazily.

    A cell with no valid pixel stays invalid. Rows and columns beyond the last whole cell are
    dropped. The transform or control points follow the new grid.

    Parameters
    ----------
    scene : DataArray, or anything that `open_scene` takes
    rows, cols : int
        The size of a cell: usually the looks in azimuth and in range.

    Returns
    -------
    xarray.DataArray
        Lazy matrices as `open_scene` gives them. The attribute `multilook` holds the rows and
        columns of the product that one pixel stands for.

    Examples
    --------
    >>> import vbwmm_dask as vb
    >>> scene, _ = vb.simulate((100, 61), looks=1)
    >>> multilook(scene, 4, 2).shape
    (25, 30, 3, 3)
    """
    scene = open_scene(scene)
    cell = _checked_cell(rows, cols, scene.data.shape[-4:-2])
    earlier = scene.attrs.get("multilook", (1, 1))
    attrs = scene.attrs | {"multilook": [int(earlier[0]) * cell[0], int(earlier[1]) * cell[1]]}
    if cell == (1, 1):
        return scene.assign_attrs(attrs)
    fine = unpacked(scene)
    if fine.sources:
        coarse = [Multilooked(source, cell) for source in fine.sources]
        data = Scene.from_sources(coarse, scene.data.chunksize[-4:-2]).array
    else:
        dates = [_multilook_blocks(date.array, fine.layout, cell) for date in fine.each_date()]
        data = da.stack(dates) if len(dates) > 1 else dates[0]
    if "nominal_looks" in attrs:
        attrs["nominal_looks"] = attrs["nominal_looks"] * cell[0] * cell[1]
    result = xr.DataArray(data, _coarse_coords(scene, cell), scene.dims, scene.name, attrs)
    result.encoding, georef = dict(scene.encoding), Georef.of(scene)
    return keeping_crop(georef.scaled(*cell).attach(result) if georef else result)


@dataclass
class Multilooked(Source):
    """Averages another source over cells of pixels as it is read."""

    inner: Source
    cell: Pair

    def __post_init__(self) -> None:
        self.layout = self.inner.layout
        self.shape = (self.inner.shape[0] // self.cell[0], self.inner.shape[1] // self.cell[1])
        if chunks := self.inner.stored_chunks:
            (height, width), (top, left) = self.cell, self.inner.stored_origin
            self.stored_chunks = (-(-chunks[0] // height), -(-chunks[1] // width))
            self.stored_origin = (top // height, left // width)

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        shape = (rows.stop - rows.start, cols.stop - cols.start)
        totals = np.zeros((self.layout.n_planes, *shape), np.float32)
        firsts, counts = np.empty_like(totals), np.zeros(shape, np.float32)
        # Piece by piece, so that memory does not grow with the cell.
        for piece in product(self._pieces(rows, 0), self._pieces(cols, 1)):
            fine = self.inner.read(*piece)
            overhang = [(s.start % n, -s.stop % n) for s, n in zip(piece, self.cell, strict=True)]
            if np.any(overhang):
                fine = np.pad(fine, [(0, 0), *overhang], constant_values=np.nan)
            cells = tuple(
                slice(part.start // n - whole.start, -(-part.stop // n) - whole.start)
                for whole, part, n in zip((rows, cols), piece, self.cell, strict=True)
            )
            sums, count = _cell_sums(fine, valid_pixels(fine, self.layout), self.cell)
            totals[:, *cells] += sums
            counts[cells] += count
            begun = np.s_[:, bool(overhang[0][0]) :, bool(overhang[1][0]) :]
            firsts[:, *cells][begun] = fine[:, :: self.cell[0], :: self.cell[1]][begun]
        return np.divide(totals, counts, out=firsts, where=counts > 0)

    def is_empty(self, rows: slice, cols: slice) -> bool:
        return self.inner.is_empty(*self._inner_window(rows, cols))

    def restricted(self, windows: Iterable[tuple[slice, slice]]) -> Source:
        inner = self.inner.restricted(self._inner_window(*window) for window in windows)
        return Multilooked(inner, self.cell)

    def _inner_window(self, rows: slice, cols: slice) -> tuple[slice, slice]:
        down, across = self.cell
        return np.s_[rows.start * down : rows.stop * down, cols.start * across : cols.stop * across]

    def _pieces(self, span: slice, axis: int) -> list[slice]:
        """Spans of the inner source that split none of its stored chunks, or else no cell."""
        height, width = self.inner.stored_chunks or self.cell
        across = width * max(DEFAULT_CHUNK // width, 1)
        down = height * max(DEFAULT_CHUNK**2 // max(across, DEFAULT_CHUNK) // height, 1)
        side, origin = (down, across)[axis], self.inner.stored_origin[axis]
        start, stop = span.start * self.cell[axis], span.stop * self.cell[axis]
        inner = range(start + (origin - start - 1) % side + 1, stop, side)
        return [slice(*ends) for ends in pairwise([start, *inner, stop])]

    def __dask_tokenize__(self) -> object:
        return "multilooked", self.inner.__dask_tokenize__(), self.cell


def _cell_sums(images: np.ndarray, valid: np.ndarray, cell: Pair) -> tuple[np.ndarray, np.ndarray]:
    """Sum images (..., row, col) over the valid pixels of each cell, and count those."""

    def sums(values: np.ndarray) -> np.ndarray:
        by_rows = values.reshape(*values.shape[:-2], -1, cell[0], values.shape[-1]).sum(axis=-2)
        return reduce(np.add, (by_rows[..., first :: cell[1]] for first in range(cell[1])))

    kept = images if valid.all() else np.where(valid, images, 0)
    return sums(kept), sums(valid.astype(np.float32))


def _multilook_blocks(matrices: da.Array, layout: Layout, cell: Pair) -> da.Array:
    shape = [size // factor for size, factor in zip(matrices.shape, cell, strict=False)]
    sides = [max(side // factor, 1) for side, factor in zip(matrices.chunksize, cell, strict=False)]
    grid = da.core.normalize_chunks(tuple(sides), tuple(shape))
    fine = [tuple(n * factor for n in sizes) for sizes, factor in zip(grid, cell, strict=True)]
    whole_cells = matrices[: sum(fine[0]), : sum(fine[1])].rechunk((*fine, -1, -1))
    chunks, meta = (*grid, *whole_cells.chunks[2:]), np.empty((0, 0, 0, 0), np.complex64)
    return da.map_blocks(_multilook_block, whole_cells, layout, cell, chunks=chunks, meta=meta)


def _multilook_block(matrices: np.ndarray, layout: Layout, cell: Pair) -> np.ndarray:
    # Both triangles are averaged, so that a fit still notices matrices that are not Hermitian.
    images, valid = matrices.transpose(2, 3, 0, 1), valid_pixels(layout.to_planes(matrices), layout)
    totals, counts = _cell_sums(images, valid, cell)
    # An empty cell keeps its first value, so that a fit can still tell decibels from no data.
    means = matrices[:: cell[0], :: cell[1]].copy()
    np.divide(totals, counts, out=means.transpose(2, 3, 0, 1), where=counts > 0)
    return means


def _coarse_coords(scene: xr.DataArray, cell: Pair) -> dict[Any, xr.Variable]:
    """The cells' centres, and the coordinates that do not vary from pixel to pixel."""
    coords = {name: c.variable for name, c in scene.coords.items() if not {"y", "x"} & {*c.dims}}
    for dim, factor in zip("yx", cell, strict=True):
        if dim in scene.coords and scene[dim].dtype.kind in "iufM":
            coords[dim] = scene[dim].coarsen({dim: factor}, boundary="trim").mean().variable
    return coords


def _checked_cell(rows: int, cols: int, shape: Pair) -> Pair:
    if not (is_whole(rows) and is_whole(cols) and 1 <= rows <= shape[0] and 1 <= cols <= shape[1]):
        raise InputError(
            f"multilook by {rows!r},{cols!r} does not suit a scene of {shape[0]} by {shape[1]} "
            "pixels. Give rows and columns as whole numbers from 1 to the scene's size."
        )
    return int(rows), int(cols)
