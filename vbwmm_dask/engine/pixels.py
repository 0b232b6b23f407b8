"""A scene's raw planes, wherever they come from."""

from __future__ import annotations

import math
import uuid
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.source import (
    DEFAULT_CHUNK,
    Source,
    check_dask,
    lazy_cube,
    lazy_matrices,
    source_of,
    sources_of,
)
from vbwmm_dask.engine import grid as grids
from vbwmm_dask.engine.pieces import Box, Cells, Piece
from vbwmm_dask.engine.resources import scheduler

Graph = dict[Any, Any]
# Without stored chunks, starting a read costs about as much as this many rows and columns.
_READ_COST = (256, 256)


@dataclass(frozen=True, eq=False)
class Pixels:
    """A scene's matrices, and the file source behind each date if there are such.

    The matrices are (y, x, i, j), or (time, y, x, i, j) for a series whose dates count together.
    """

    matrices: da.Array
    layout: Layout
    sources: tuple[Source, ...] = ()

    @classmethod
    def of(cls, data: Any, layout: Layout) -> Pixels:
        """Take any array of matrices, in any chunks. Swarms of tiny chunks are joined."""
        check_dask()
        found = sources_of(data) or (source_of(data),)
        sources = tuple(source for source in found if source and source.layout == layout)
        if not isinstance(data, da.Array):
            chunks = (1, DEFAULT_CHUNK, DEFAULT_CHUNK, -1, -1)[-data.ndim :]
            data = da.from_array(data, chunks, name=False)
        grid = grids.without_swarms(data.chunks[-4:-2])
        if len(sources) < len(found):
            return cls(data.rechunk((*data.chunks[:-4], *grid, -1, -1)), layout)
        if grid != data.chunks[-4:-2]:
            data = lazy_cube(sources, grid) if data.ndim == 5 else lazy_matrices(sources[0], grid)
        return cls(data, layout, sources)

    @property
    def source(self) -> Source | None:
        """That of the first date."""
        return self.sources[0] if self.sources else None

    @property
    def is_dated(self) -> bool:
        return self.matrices.ndim == 5

    @property
    def n_dates(self) -> int:
        return len(self.matrices) if self.is_dated else 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrices.shape[-4:-2]

    @property
    def grid(self) -> grids.Grid:
        return self.matrices.chunks[-4:-2]

    @property
    def pixel_bytes(self) -> int:
        return 4 * self.layout.n_planes * self.n_dates

    def apart(self) -> list[Pixels]:
        """Each date as a scene of its own."""
        if not self.is_dated:
            return [self]
        dates = [lazy_matrices(source, self.grid) for source in self.sources] or self.matrices
        return [Pixels.of(date, self.layout) for date in dates]

    def stored_cells(self, sides: Sequence[int], most_bytes: int) -> grids.Grid | None:
        """Cells of about these sides that hold whole stored chunks, if the files have such."""
        stored = [source for source in self.sources if source.stored_chunks]
        if not stored:
            return None
        chunks = np.max([source.stored_chunks or (1, 1) for source in stored], axis=0).tolist()
        most = most_bytes // self.pixel_bytes
        return grids.aligned(self.shape, chunks, stored[0].stored_origin, sides, most)

    def chunk_tasks(self) -> tuple[Graph, dict[tuple[int, int], list[tuple[Any, int]]]]:
        """A graph of planes. For each place in the grid: its keys, each with its first date."""
        series = self.matrices if self.is_dated else self.matrices[None]
        planes = da.blockwise(
            _to_planes,
            "tpyx",
            series,
            "tyxij",
            new_axes={"p": self.layout.n_planes},
            concatenate=True,
            meta=np.empty((0, 0, 0, 0), np.float32),
            layout=self.layout,
        )
        (planes,) = dask.optimize(planes)
        firsts = list(accumulate(planes.chunks[0][:-1], initial=0))
        return dict(planes.__dask_graph__()), {
            (i, j): [((planes.name, t, 0, i, j), first) for t, first in enumerate(firsts)]
            for i, j in np.ndindex(planes.numblocks[2:])
        }

    def squares(self, corners: np.ndarray, side: int) -> np.ndarray:
        """Fetch planes (square, plane, row, col), NaN outside the scene. Mind their total size.

        Those of a series are (square, date, plane, row, col).
        """
        shape = len(corners), self.n_dates, self.layout.n_planes, side, side
        found = np.full(shape, np.nan, np.float32)
        boxes = [Box(top, left, top + side, left + side) for top, left in corners.tolist()]
        # A task reads one date at a time.
        stored = self.stored_cells((DEFAULT_CHUNK,) * 2, self.pixel_bytes * 4 * DEFAULT_CHUNK**2)
        cells, wanted = Cells(stored or self.grid), defaultdict(list)
        for number, box in enumerate(boxes):
            for cell, place in cells.meeting(box).items():
                wanted[cell, place].append(number)
        graph, chunks = ({}, {}) if self.sources else self.chunk_tasks()
        tasks: list[tuple[list[int], tuple[Any, ...]]] = []
        for (cell, place), numbers in wanted.items():
            own = [boxes[number] & cell for number in numbers]
            if self.sources:
                tasks.append((numbers, (_read_boxes, self.sources, own)))
            for chunk, date in chunks.get(place, ()):
                tasks.append((numbers, (cut_chunk, TaskRef(chunk), cell, own, date)))
        name = f"squares-{uuid.uuid4().hex}"
        keys = [(name, number) for number in range(len(tasks))]
        graph |= {key: Task(key, *call) for key, (_, call) in zip(keys, tasks, strict=True)}
        for pieces, (numbers, _) in zip(scheduler()(graph, keys), tasks, strict=True):
            for piece, number in zip(pieces, numbers, strict=True):
                piece.write_to(found[number], boxes[number])
        return found if self.is_dated else found[:, 0]

    def __dask_tokenize__(self) -> str:
        return tokenize(self.sources or self.matrices.name, self.layout, self.is_dated)


def read_box(sources: Sequence[Source], box: Box) -> np.ndarray:
    """Planes (date, plane, row, col)."""
    if len(sources) == 1:
        return sources[0].read(*box.window)[None]
    planes = np.empty((len(sources), sources[0].layout.n_planes, *box.shape), np.float32)
    for date, source in enumerate(sources):
        planes[date] = source.read(*box.window)
    return planes


def cut_chunk(planes: np.ndarray, cell: Box, boxes: Sequence[Box], date: int = 0) -> list[Piece]:
    """Copies, which let the chunk go."""
    return [Piece(planes, cell, date).part(box).copy() for box in boxes]


def _to_planes(matrices: np.ndarray, layout: Layout) -> np.ndarray:
    return layout.to_planes(matrices).swapaxes(0, 1)


def _read_boxes(sources: Sequence[Source], boxes: Sequence[Box]) -> list[Piece]:
    """Read each on its own, or all in one go if that decodes fewer chunks."""
    around, dates = Box.around(boxes), []
    for source in sources:
        if sum(_n_chunks(source, box) for box in boxes) <= _n_chunks(source, around):
            dates.append([source.read(*box.window) for box in boxes])
        else:
            planes = source.read(*around.window)
            dates.append([planes[:, *box.within(around)].copy() for box in boxes])
    return [Piece(np.stack(own), box) for box, *own in zip(boxes, *dates, strict=True)]


def _n_chunks(source: Source, box: Box) -> int:
    axes = zip(box.window, source.stored_chunks or _READ_COST, source.stored_origin, strict=True)
    return math.prod((s.stop - 1 - at) // size - (s.start - at) // size + 1 for s, size, at in axes)
