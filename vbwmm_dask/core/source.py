"""Scenes that can be read one window at a time, and the lazy arrays made from them."""

from __future__ import annotations

import weakref
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.base import tokenize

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
    source: Source

    def __call__(self, block_info: dict) -> np.ndarray:
        rows, cols = (slice(*span) for span in block_info[None]["array-location"][:2])
        return self.source.layout.to_matrices(self.source.read(rows, cols))


# An entry lives as long as some graph holds its reader.
_READERS: weakref.WeakValueDictionary[str, _MatrixReader] = weakref.WeakValueDictionary()


def lazy_matrices(source: Source, chunks: Chunks | None = None) -> da.Array:
    """Return the source as a complex64 dask array (y, x, i, j)."""
    dim = source.layout.dim
    grid = da.core.normalize_chunks(chunks or DEFAULT_CHUNK, source.shape)
    name = f"read-scene-{tokenize(source, grid)}"
    reader = _READERS.setdefault(name, _MatrixReader(source))
    array = da.map_blocks(
        reader,
        name=name,
        chunks=(*grid, (dim,), (dim,)),
        dtype=np.complex64,
        meta=np.empty((0, 0, 0, 0), np.complex64),
    )
    # Some versions of dask add a token of their own to the name.
    _READERS[array.name] = reader
    return array


def source_of(array: object) -> Source | None:
    """The source behind an array that `lazy_matrices` made and nobody has changed since.

    With it, a task reads a block together with its halo, and needs no neighbouring task.
    """
    reader = _READERS.get(array.name) if isinstance(array, da.Array) else None
    return reader.source if reader else None


@dataclass(frozen=True, eq=False)
class _CubeReader:
    sources: tuple[Source, ...]

    def __call__(self, block_info: dict) -> np.ndarray:
        (date, _), *spans = block_info[None]["array-location"][:3]
        source = self.sources[date]
        return source.layout.to_matrices(source.read(*(slice(*span) for span in spans)))[None]


_CUBE_READERS: weakref.WeakValueDictionary[str, _CubeReader] = weakref.WeakValueDictionary()


def lazy_cube(sources: Sequence[Source], chunks: Chunks | None = None) -> da.Array:
    """Return dates of one layout and shape as a complex64 dask array (time, y, x, i, j)."""
    dim = sources[0].layout.dim
    grid = da.core.normalize_chunks(chunks or DEFAULT_CHUNK, sources[0].shape)
    name = f"read-cube-{tokenize(*sources, grid)}"
    reader = _CUBE_READERS.setdefault(name, _CubeReader(tuple(sources)))
    array = da.map_blocks(
        reader,
        name=name,
        chunks=((1,) * len(sources), *grid, (dim,), (dim,)),
        dtype=np.complex64,
        meta=np.empty((0,) * 5, np.complex64),
    )
    _CUBE_READERS[array.name] = reader
    return array


def sources_of(array: object) -> tuple[Source, ...] | None:
    """The dates behind an array that `lazy_cube` made and nobody has changed since."""
    reader = _CUBE_READERS.get(array.name) if isinstance(array, da.Array) else None
    return reader.sources if reader else None


def sources_behind(array: object) -> tuple[Source, ...] | None:
    """The source of each date of a scene or a cube, if it still has them."""
    source = source_of(array)
    return (source,) if source else sources_of(array)


def lazy_dates(sources: Sequence[Source], chunks: Chunks | None, is_cube: bool) -> da.Array:
    """A cube of the sources, or the scene of the only one."""
    return lazy_cube(sources, chunks) if is_cube else lazy_matrices(sources[0], chunks)
