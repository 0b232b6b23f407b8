"""The scene object that goes from the readers to the engine."""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate
from operator import call, getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import DataNode, Task, TaskRef

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.gdal_cache import limit_gdal_cache
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.metadata import Metadata
from vbwmm_dask.core.source import DEFAULT_CHUNK, Chunks, Source
from vbwmm_dask.core.threads import thread_map
from vbwmm_dask.engine import grid as grids
from vbwmm_dask.engine.boxes import Box, ChunkIndex, Piece
from vbwmm_dask.engine.readers import FileReader, GraphReader
from vbwmm_dask.engine.reduction import compute_each
from vbwmm_dask.engine.resources import Graph, scheduler
from vbwmm_dask.kernels.simd.image import Window

_READING_THREADS = 8


@dataclass(frozen=True, eq=False)
class Scene:
    """The matrices of one or more dates on one grid, and the way to get any window of them.

    Windows come from `sources` if the array is still as `from_sources` made it. A task then reads
    a block together with its halo, and needs no neighbouring task. Any other array, be it
    someone else's or one that was changed or persisted, is computed through its own graph: inside
    the same task where `reader` can, and else chunk by chunk.

    `array` is what users hold: (time, y, x, i, j), or (y, x, i, j) for one date. Everything else
    here has a date axis, of length one for a single image.
    """

    array: da.Array
    metadata: Metadata

    @classmethod
    def from_sources(cls, sources: Sequence[Source], chunks: Chunks | None = None) -> Scene:
        """A lazy scene with one source for each date. They share their layout and shape."""
        sources, layout = tuple(sources), sources[0].layout
        grid = da.core.normalize_chunks(chunks or DEFAULT_CHUNK, sources[0].shape)
        dates = [(1,) * len(sources)] if len(sources) > 1 else []
        array = da.map_blocks(
            partial(_read_matrices, sources),
            name=f"read-scene-{tokenize(*sources, grid)}",
            chunks=(*dates, *grid, (layout.dim,), (layout.dim,)),
            meta=np.empty((0,) * (4 + len(dates)), np.complex64),
        )
        # No task depends on this layer, so `persist` drops it. Arithmetic renames the array.
        key = _sources_key(array)
        graph = HighLevelGraph(
            {**array.dask.layers, key: {key: DataNode(key, sources)}},
            {**array.dask.dependencies, key: set()},
        )
        return cls(da.Array(graph, array.name, array.chunks, meta=array), Metadata(layout))

    @classmethod
    def of(cls, data: Any, metadata: Metadata | Layout) -> Scene:
        """Any array of matrices, in chunks that the engine can work with."""
        check_dask()
        if not isinstance(data, da.Array):
            chunks = (1, DEFAULT_CHUNK, DEFAULT_CHUNK, -1, -1)[-data.ndim :]
            data = da.from_array(data, chunks, name=False)
        scene = cls(data, Metadata(metadata) if isinstance(metadata, Layout) else metadata)
        return scene.rechunk(grids.merge_tiny_blocks(scene.grid))

    @classmethod
    def stack(cls, dates: Sequence[Scene]) -> Scene:
        """Single dates of one shape as one series, in the chunks of the first."""
        first = dates[0]
        if all(date.sources and date.layout == first.layout for date in dates):
            return cls.from_sources([date.sources[0] for date in dates], first.grid)
        arrays = [date.array.rechunk(first.array.chunks) for date in dates]
        return cls(da.stack(arrays), Metadata(first.layout))

    @cached_property
    def sources(self) -> tuple[Source, ...]:
        """One for each date, or none if the array has to be computed."""
        key = _sources_key(self.array)
        layer = self.array.dask.layers.get(key)
        sources = layer[key]() if layer else ()
        # The user may have declared another basis since.
        return sources if all(source.layout == self.layout for source in sources) else ()

    @property
    def matrices(self) -> da.Array:
        """(time, y, x, i, j)."""
        return self.array if self.array.ndim == 5 else self.array[None]

    @property
    def layout(self) -> Layout:
        return self.metadata.layout

    @property
    def n_dates(self) -> int:
        return len(self.array) if self.array.ndim == 5 else 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[-4:-2]

    @property
    def n_pixels(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def grid(self) -> grids.Grid:
        """The chunks' heights and widths."""
        return self.array.chunks[-4:-2]

    @property
    def pixel_bytes(self) -> int:
        """Of one pixel's planes, on all dates."""
        return 4 * self.layout.n_planes * self.n_dates

    def rechunk(self, grid: grids.Grid) -> Scene:
        if not self.sources:
            return replace(self, array=self.array.rechunk((*self.array.chunks[:-4], *grid, -1, -1)))
        return self if grid == self.grid else self._reading(self.sources, grid)

    def select_dates(self, numbers: Sequence[int]) -> Scene:
        """The dates at these positions, in this order."""
        numbers, is_all = list(numbers), list(numbers) == list(range(self.n_dates))
        if self.sources:
            return self if is_all else self._reading([self.sources[n] for n in numbers], self.grid)
        if len(numbers) == 1:
            return self if self.array.ndim == 4 else replace(self, array=self.array[numbers[0]])
        return replace(self, array=(self.array if is_all else self.array[numbers]).rechunk({0: 1}))

    def each_date(self) -> list[Scene]:
        """Every date as a scene of its own."""
        if self.n_dates == 1:
            return [self]
        if self.sources:
            arrays = [self.from_sources([source], self.grid).array for source in self.sources]
        else:
            arrays = _split_dates(self.array)
        dates = self.metadata.dates
        return [
            Scene(array, replace(self.metadata, dates=dates[number : number + 1] or ("0",)))
            for number, array in enumerate(arrays)
        ]

    @cached_property
    def reader(self) -> FileReader | GraphReader | None:
        """How a task gets windows by itself. None if chunks must come as tasks of their own."""
        if self.sources:
            return FileReader(self.sources)
        return GraphReader.of(self.planes(), *self.chunk_tasks)

    def read_grid(self, sides: Sequence[int], most_bytes: int) -> grids.Grid | None:
        """The windows in which `reader` reads best. None if any will do."""
        return self.reader.windows(sides, most_bytes // self.pixel_bytes) if self.reader else None

    def is_empty(self, box: Box) -> bool:
        """Whether a box is known to hold no data on any date, as between a mosaic's tiles."""
        return bool(self.sources) and all(source.is_empty(*box.window) for source in self.sources)

    def planes(self) -> da.Array:
        """The matrices as lazy float32 planes (date, plane, y, x)."""
        meta = np.empty((0, 0, 0, 0), np.float32)
        if self.sources:
            chunks = (1,) * self.n_dates, (self.layout.n_planes,), *self.grid
            name = f"read-planes-{tokenize(self, chunks)}"
            read = partial(_read_planes, self.sources)
            return da.map_blocks(read, name=name, chunks=chunks, meta=meta)
        return da.blockwise(
            _to_planes,
            "tpyx",
            self.matrices.rechunk({3: -1, 4: -1}),
            "tyxij",
            new_axes={"p": self.layout.n_planes},
            meta=meta,
            layout=self.layout,
        )

    @cached_property
    def chunk_tasks(self) -> tuple[Graph, dict[Box, list[Task]]]:
        """The graph of `planes`, and for each chunk the tasks on it that give its dates' pieces."""
        (planes,) = dask.optimize(self.planes())
        dates = list(enumerate(accumulate(planes.chunks[0][:-1], initial=0)))
        return dict(planes.__dask_graph__()), {
            box: [Task(None, Piece, TaskRef((planes.name, n, 0, *at)), box, d) for n, d in dates]
            for box, at in ChunkIndex(self.grid).overlapping(Box(0, 0, *self.shape)).items()
        }

    def read_squares(self, corners: np.ndarray, side: int) -> np.ndarray:
        """Planes (square, date, plane, row, col) at these top left corners, NaN outside the scene.

        The workers fetch them, with one task for each chunk that they touch.
        """
        shape = len(corners), self.n_dates, self.layout.n_planes, side, side
        found = np.full(shape, np.nan, np.float32)
        # A task reads one date at a time.
        most_bytes = self.pixel_bytes * 4 * DEFAULT_CHUNK**2
        stored = self.sources and self.read_grid((DEFAULT_CHUNK,) * 2, most_bytes)
        index, squares = ChunkIndex(stored or self.grid), defaultdict(list)
        for planes, (top, left) in zip(found, corners.tolist(), strict=True):
            for chunk in index.overlapping(box := Box(top, left, top + side, left + side)):
                squares[chunk].append(Piece(planes, box))
        tasks, targets = list[Task](), list[list[Piece]]()
        for chunk, own in squares.items():
            parts = [square.box & chunk for square in own]
            if self.reader:
                tasks.append(Task(None, call, self.reader.for_boxes([Box.around(parts)]), parts))
            else:
                tasks += [Task(None, Piece.cut, one, parts) for one in self.chunk_tasks[1][chunk]]
            targets += [own] * (len(tasks) - len(targets))
        graph = self.reader.shared if self.reader else self.chunk_tasks[0]
        for pieces, own in zip(compute_each(graph, tasks), targets, strict=True):
            for piece, square in zip(pieces, own, strict=True):
                piece.copy_into(square)
        return found

    def read_matrices(self, windows: Sequence[Window], get: Any = None) -> list[list[np.ndarray]]:
        """For each date, the matrices (row, col, i, j) of a few small windows.

        Files are read in this process. A graph is computed with `get`, or the active scheduler.
        """

        def read(source: Source) -> list[np.ndarray]:
            return [source.layout.to_matrices(source.read(*window)) for window in windows]

        if self.sources:
            return thread_map(read, self.sources, _READING_THREADS)
        tiles = (self.matrices[:, *window] for window in windows)
        found = dask.compute(*tiles, scheduler=get or scheduler())
        return [list(date) for date in zip(*found, strict=True)]

    def _reading(self, sources: Sequence[Source], grid: grids.Grid) -> Scene:
        return replace(self, array=self.from_sources(sources, grid).array)

    def __dask_tokenize__(self) -> str:
        return tokenize(self.sources or self.array.name, self.layout)


def check_dask() -> None:
    if dask.config.get("array.query-planning", None):
        raise InputError(
            "Dask's array.query-planning is on, and xarray cannot use its arrays. "
            "Turn it off, for example by unsetting DASK_ARRAY__QUERY_PLANNING."
        )


def _sources_key(array: da.Array) -> str:
    return f"sources-of-{array.name}"


def _read_matrices(sources: Sequence[Source], block_info: dict) -> np.ndarray:
    *dates, rows, cols = (slice(*span) for span in block_info[None]["array-location"][:-2])
    source = sources[dates[0].start if dates else 0]
    matrices = source.layout.to_matrices(source.read(rows, cols))
    return matrices[None] if dates else matrices


def _read_planes(sources: Sequence[Source], block_info: dict) -> np.ndarray:
    dates, _, rows, cols = (slice(*span) for span in block_info[None]["array-location"])
    return sources[dates.start].read(rows, cols)[None]


def _to_planes(chunks: list[list[np.ndarray]], layout: Layout) -> np.ndarray:
    # A loader such as odc-stac has read these through GDAL.
    if "rasterio" in sys.modules:
        limit_gdal_cache()
    return layout.to_planes(chunks[0][0]).swapaxes(0, 1)


def _split_dates(cube: da.Array) -> list[da.Array]:
    """Each date with a graph of its own tasks only.

    A slice would carry the graph of all dates, at a cost that grows with their square.
    """
    (whole,) = dask.optimize(cube.rechunk({0: 1}))
    # Optimising drops a cluster's futures, which are all that a persisted cube has.
    graph, dates = dict(whole.__dask_graph__()) or dict(cube.__dask_graph__()), []
    for date in range(len(whole)):
        name = f"date-{date}-{cube.name}"
        keys = {(whole.name, date, *at): (name, *at) for at in np.ndindex(whole.numblocks[1:])}
        own = {key: Task(key, getitem, TaskRef(block), 0) for block, key in keys.items()}
        dates.append(da.Array(cull(graph, list(keys))[0] | own, name, whole.chunks[1:], cube.dtype))
    return dates
