"""Tasks that deliver a scene's raw planes: blocks with a halo, or scattered windows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.source import DEFAULT_CHUNK, Source, source_of
from vbwmm_dask.engine.grid import Grid, windows
from vbwmm_dask.engine.resources import scheduler
from vbwmm_dask.kernels.image import Window

# More windows than this in one block are read together: a compressed chunk is then decoded once.
_SEPARATE_READS = 3


@dataclass(frozen=True, eq=False)
class Pixels:
    """A scene's matrices (y, x, i, j), and the file source behind them if there is one.

    With a source, a task reads its own halo. Without, neighbouring tasks exchange halos.
    """

    matrices: da.Array
    layout: Layout
    source: Source | None

    @classmethod
    def of(cls, data: Any, layout: Layout) -> Pixels:
        source = source_of(data)
        if not isinstance(data, da.Array):
            data = da.from_array(data, (DEFAULT_CHUNK, DEFAULT_CHUNK, -1, -1), name=False)
        whole = data.rechunk({2: -1, 3: -1})
        return cls(whole, layout, source if source and source.layout == layout else None)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrices.shape[:2]

    @property
    def grid(self) -> Grid:
        return self.matrices.chunks[:2]

    def padded_blocks(self, grid: Grid, halo: int) -> tuple[dict[Any, Any], list[Task]]:
        """A graph, and for each block a task on it that gives planes, NaN outside the scene.

        No block of `grid` may be thinner than the halo, unless it fills its axis.
        """
        if self.source:
            return {}, [Task(None, _read_padded, self.source, w, halo) for w in windows(grid)]
        planes = self._planes(self.matrices.rechunk((*grid, -1, -1)))
        depth = {axis + 1: halo * (len(sizes) > 1) for axis, sizes in enumerate(grid)}
        blocks = da.overlap.overlap(planes, depth, "none", allow_rechunk=False) if halo else planes
        (blocks,) = dask.optimize(blocks)
        keys = [key for row in blocks.__dask_keys__()[0] for key in row]
        return dict(blocks.__dask_graph__()), [
            Task(None, _pad, TaskRef(key), _outside(window, halo, self.shape))
            for key, window in zip(keys, windows(grid), strict=True)
        ]

    def squares(self, corners: np.ndarray, side: int) -> np.ndarray:
        """Fetch planes (square, plane, row, col), NaN outside the scene. Mind their total size."""
        found = np.full((len(corners), self.layout.n_planes, side, side), np.nan, np.float32)
        edges = [np.cumsum((0, *sizes)) for sizes in self.grid]
        wanted: dict[tuple[int, int], list[Window]] = defaultdict(list)
        targets = defaultdict(list)
        for number, (top, left) in enumerate(corners.tolist()):
            for (i, rows), (j, cols) in product(
                _cuts(top, side, edges[0]), _cuts(left, side, edges[1])
            ):
                wanted[i, j].append((rows, cols))
                targets[i, j].append(found[number, :, *_relative((rows, cols), top, left)])
        if self.source:
            read = dask.delayed(_read_windows, traverse=False)
            tasks = [read(self.source, _Windows(own)) for own in wanted.values()]
        else:
            blocks, cut = self._planes(self.matrices).to_delayed()[0], dask.delayed(_cut)
            tasks = [
                cut(blocks[i, j], _Windows([_relative(w, edges[0][i], edges[1][j]) for w in own]))
                for (i, j), own in wanted.items()
            ]
        fetched = dask.compute(*tasks, scheduler=scheduler())
        for pieces, places in zip(fetched, targets.values(), strict=True):
            for piece, place in zip(pieces, places, strict=True):
                place[...] = piece
        return found

    def __dask_tokenize__(self) -> str:
        return tokenize(self.source or self.matrices.name, self.layout)

    def _planes(self, matrices: da.Array) -> da.Array:
        return da.blockwise(
            self.layout.to_planes,
            "pyx",
            matrices,
            "yxij",
            new_axes={"p": self.layout.n_planes},
            concatenate=True,
            meta=np.empty((0, 0, 0), np.float32),
        )


class _Windows:
    """A list that dask passes on as it is, without searching it for collections."""

    def __init__(self, items: Sequence[Window]) -> None:
        self.items = items


def _cuts(start: int, side: int, edges: np.ndarray) -> list[tuple[int, slice]]:
    """The blocks along one axis that a span meets, each with its part of the span."""
    first = max(int(np.searchsorted(edges, start, "right")) - 1, 0)
    last = min(int(np.searchsorted(edges, start + side)), len(edges) - 1)
    return [
        (block, slice(max(start, int(edges[block])), min(start + side, int(edges[block + 1]))))
        for block in range(first, last)
    ]


def _relative(window: Window, top: int, left: int) -> Window:
    rows, cols = window
    return slice(rows.start - top, rows.stop - top), slice(cols.start - left, cols.stop - left)


def _cut(planes: np.ndarray, wanted: _Windows) -> list[np.ndarray]:
    return [planes[:, *window].copy() for window in wanted.items]


def _read_windows(source: Source, wanted: _Windows) -> list[np.ndarray]:
    if len(wanted.items) <= _SEPARATE_READS:
        return [source.read(*window) for window in wanted.items]
    rows, cols = (
        slice(min(span.start for span in spans), max(span.stop for span in spans))
        for spans in zip(*wanted.items, strict=True)
    )
    inside = [_relative(window, rows.start, cols.start) for window in wanted.items]
    return _cut(source.read(rows, cols), _Windows(inside))


def _outside(window: Window, halo: int, shape: tuple[int, int]) -> np.ndarray:
    """How far the padded window reaches beyond the scene, before and after each axis."""
    reach = [(halo - s.start, s.stop + halo - n) for s, n in zip(window, shape, strict=True)]
    return np.maximum(reach, 0)


def _pad(planes: np.ndarray, outside: np.ndarray) -> np.ndarray:
    return np.pad(planes, [(0, 0), *outside], constant_values=np.nan) if outside.any() else planes


def _read_padded(source: Source, window: Window, halo: int) -> np.ndarray:
    rows, cols = (
        slice(max(span.start - halo, 0), min(span.stop + halo, size))
        for span, size in zip(window, source.shape, strict=True)
    )
    return _pad(source.read(rows, cols), _outside(window, halo, source.shape))
