"""Scenes that can be read one window at a time, and the lazy arrays made from them."""

from __future__ import annotations

import weakref
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import Layout

DEFAULT_CHUNK = 1024
Chunks = int | tuple[int, int] | tuple[tuple[int, ...], tuple[int, ...]]


class Source(ABC):
    """A picklable recipe for any window of a scene. It holds paths, never open files."""

    layout: Layout
    shape: tuple[int, int]
    # The size of the pieces that are fetched and decoded whole, and the row and column of a
    # corner of one. None where any window costs only its own bytes.
    stored_chunks: tuple[int, int] | None = None
    stored_origin: tuple[int, int] = (0, 0)

    @abstractmethod
    def read(self, rows: slice, cols: slice) -> np.ndarray:
        """Return a new float32 array (planes, rows, cols), NaN where the file declares no data.

        The slices have explicit bounds inside the scene, and no step.
        """

    @abstractmethod
    def __dask_tokenize__(self) -> object:
        """What identifies the pixels, equal in every process: for a file, path, size and time."""


@dataclass(frozen=True, eq=False)
class _MatrixReader:
    sources: tuple[Source, ...]

    def __call__(self, block_info: dict) -> np.ndarray:
        *dates, rows, cols = (slice(*span) for span in block_info[None]["array-location"][:-2])
        source = self.sources[dates[0].start if dates else 0]
        matrices = source.layout.to_matrices(source.read(rows, cols))
        return matrices[None] if dates else matrices


# An entry lives as long as some graph holds its reader.
_READERS: weakref.WeakValueDictionary[str, _MatrixReader] = weakref.WeakValueDictionary()


def lazy_dates(sources: Sequence[Source], chunks: Chunks | None, is_cube: bool) -> da.Array:
    """A cube of the sources, or the scene of the only one."""
    dim, dates = sources[0].layout.dim, [(1,) * len(sources)] if is_cube else []
    grid = da.core.normalize_chunks(chunks or DEFAULT_CHUNK, sources[0].shape)
    name = f"read-{'cube' if is_cube else 'scene'}-{tokenize(*sources, grid)}"
    reader = _READERS.setdefault(name, _MatrixReader(tuple(sources)))
    array = da.map_blocks(
        reader,
        name=name,
        chunks=(*dates, *grid, (dim,), (dim,)),
        dtype=np.complex64,
        meta=np.empty((0,) * (4 + is_cube), np.complex64),
    )
    # Some versions of dask add a token of their own to the name.
    _READERS[array.name] = reader
    return array


def lazy_matrices(source: Source, chunks: Chunks | None = None) -> da.Array:
    """Return the source as a complex64 dask array (y, x, i, j)."""
    return lazy_dates([source], chunks, is_cube=False)


def lazy_cube(sources: Sequence[Source], chunks: Chunks | None = None) -> da.Array:
    """Return dates of one layout and shape as a complex64 dask array (time, y, x, i, j)."""
    return lazy_dates(sources, chunks, is_cube=True)


def sources_behind(array: object) -> tuple[Source, ...] | None:
    """The source of each date of an array that was made here, and that nobody has changed since.

    With them, a task reads a block together with its halo, and needs no neighbouring task.
    """
    reader = _READERS.get(array.name) if isinstance(array, da.Array) else None
    return reader.sources if reader else None


def source_of(array: Any) -> Source | None:
    """The source behind a scene of one date."""
    sources = sources_behind(array)
    return sources[0] if sources and array.ndim == 4 else None


def sources_of(array: Any) -> tuple[Source, ...] | None:
    """The dates behind a cube."""
    sources = sources_behind(array)
    return sources if sources and array.ndim == 5 else None


def check_dask() -> None:
    if dask.config.get("array.query-planning", None):
        raise InputError(
            "Dask's array.query-planning is on, and xarray cannot use its arrays. "
            "Turn it off, for example by unsetting DASK_ARRAY__QUERY_PLANNING."
        )
