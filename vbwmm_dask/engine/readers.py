"""The two ways in which a task gets any window of a scene by itself.

Such a task needs no neighbouring task for its halo, so no pixels wait in the workers' memory.
"""

import math
import sys
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import methodcaller
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
from dask.core import get_dependencies
from dask.optimization import cull
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task, TaskRef

from vbwmm_dask.core.source import Source
from vbwmm_dask.engine import grid as grids
from vbwmm_dask.engine.boxes import Box, ChunkIndex, Piece
from vbwmm_dask.engine.resources import Graph

# Without stored chunks, starting a read costs about as much as this many rows and columns.
_READ_COST = (256, 256)
# Larger values in a graph are pixels, and smaller ones the loader's settings.
_LARGEST_SETTING = 2**16


@dataclass(frozen=True)
class FileReader:
    """Reads from a source for each date. `shared` is empty, as it needs no other task."""

    sources: tuple[Source, ...]
    shared: Graph = field(default_factory=dict)

    def windows(self, sides: Sequence[int], most_pixels: int) -> grids.Grid | None:
        """Windows of about these sides that split no stored chunk, if the files have chunks."""
        if not (stored := [source for source in self.sources if source.stored_chunks]):
            return None
        chunks = np.max([source.stored_chunks or (1, 1) for source in stored], axis=0).tolist()
        shape, origin = stored[0].shape, stored[0].stored_origin
        return grids.align_to_storage(shape, chunks, origin, sides, most_pixels)

    def for_boxes(self, boxes: Iterable[Box]) -> Any:
        """A task's argument: a `Read` for what lies in these boxes."""
        windows = [box.window for box in boxes]
        return partial(_read_files, [source.restricted(windows) for source in self.sources])


@dataclass(frozen=True)
class GraphReader:
    """Runs the part of someone else's graph that makes a chunk, inside the task that needs it.

    Loaders such as odc-stac and stackstac make each date and band of a chunk in a task of its own.
    Left to the scheduler, those results wait for each other and for their neighbours, and spill.

    `private` holds, for each chunk of `grid`, the tasks that only it needs, and `pieces` those that
    give its dates. What several chunks need, such as open files, stays in the outer graph as
    `shared`, whose task `inputs` gathers it. Dask holds back only tasks with few dependencies, and
    would otherwise read all chunks at once.
    """

    grid: grids.Grid
    depth: tuple[int, int]
    private: dict[Box, Graph]
    pieces: dict[Box, list[Task]]
    shared: Graph
    inputs: str

    @classmethod
    def of(cls, planes: da.Array, graph: Graph, pieces: dict[Box, list[Task]]) -> Self | None:
        """None if the pixels are in memory, or if chunks share pixels with a few of the others.

        The second is so after `map_overlap`, or where larger chunks were split.
        """
        if len(pieces) < 2 or _holds_pixels(planes):
            return None
        private, n_users = _private_tasks(graph, pieces)
        arrays = _numeric_arrays(planes)
        for key, count in n_users.items():
            if isinstance(key, tuple) and key[0] in arrays and 2 * count <= len(pieces):
                return None
        name, keys = f"inputs-{planes.name}", list(n_users)
        gather = Task(name, partial(_as_graph, keys), *map(TaskRef, keys))
        shared = cull(graph, keys)[0] | {name: gather}
        return cls(planes.chunks[2:], planes.shape[:2], private, pieces, shared, name)

    def windows(self, sides: Sequence[int], most_pixels: int) -> grids.Grid:
        """The chunks, or parts of those that are far too large. Each part computes all of it."""
        return grids.split_to(self.grid, 2 * most_pixels)

    def for_boxes(self, boxes: Iterable[Box]) -> Any:
        """As for `FileReader`. It carries only the tasks that these boxes need."""
        index = ChunkIndex(self.grid)
        chunks = {c: (self.private[c], self.pieces[c]) for b in boxes for c in index.overlapping(b)}
        return Task(None, partial, partial(_read_chunks, self.depth, chunks), TaskRef(self.inputs))


def _holds_pixels(array: da.Array) -> bool:
    """Whether it is made from chunks that are in memory, here or on the workers."""
    if (distributed := sys.modules.get("distributed")) and distributed.futures_of(array):
        return True
    layers = (layer for layer in array.dask.layers.values() if layer.is_materialized())
    values = (t() if isinstance(t, DataNode) else t for layer in layers for t in layer.values())
    return any(isinstance(v, np.ndarray) and v.nbytes > _LARGEST_SETTING for v in values)


def _numeric_arrays(array: da.Array) -> set[str]:
    """The names of the arrays of numbers that this one is made from."""
    notes = {name: layer.collection_annotations or {} for name, layer in array.dask.layers.items()}
    return {name for name in notes if np.dtype(notes[name].get("dtype", object)).kind in "biufc"}


def _private_tasks(graph: Graph, pieces: dict[Box, list[Task]]) -> tuple[dict[Box, Graph], Counter]:
    """For each chunk the tasks that only it needs, and how many chunks take each other input."""

    def reach(chunk: Box, ends: Container[Any]) -> set[Any]:
        """The keys that a chunk needs, up to and with `ends`."""
        found, stack = set(), [key for piece in pieces[chunk] for key in piece.dependencies]
        while stack:
            if (key := stack.pop()) not in found:
                found.add(key)
                stack += () if key in ends else get_dependencies(graph, key)
        return found

    seen, common = set[Any](), set[Any]()
    for chunk in pieces:
        common |= (keys := reach(chunk, seen)) & seen
        seen |= keys
    values = {key: t for key, t in graph.items() if isinstance(t, DataNode | np.ndarray)}
    settings = {key for key, value in values.items() if sizeof(value) <= _LARGEST_SETTING}
    outside = cull(graph, list(common))[0].keys() - settings
    needed = {chunk: reach(chunk, outside) for chunk in pieces}
    private = {chunk: {key: graph[key] for key in keys - outside} for chunk, keys in needed.items()}
    return private, Counter(key for keys in needed.values() for key in keys & outside)


def _as_graph(keys: list[Any], *values: Any) -> Graph:
    return {key: DataNode(key, value) for key, value in zip(keys, values, strict=True)}


def _read_chunks(
    depth: tuple[int, int], chunks: dict[Box, Any], inputs: Graph, boxes: Sequence[Box]
) -> list[Piece]:
    found = [Piece(np.empty((*depth, *box.shape), np.float32), box) for box in boxes]
    for chunk, (tasks, pieces) in chunks.items():
        if any((chunk & box).area for box in boxes):
            # Each date is copied as soon as it is made, and then freed.
            copy = methodcaller("copy_into", *found)
            copies = {("copy", n): Task(("copy", n), copy, own) for n, own in enumerate(pieces)}
            dask.get(cull(inputs | tasks | copies, list(copies))[0], list(copies), callbacks=[])
    return found


def _read_files(sources: Sequence[Source], boxes: Sequence[Box]) -> list[Piece]:
    """Read the boxes each on its own, or all in one window if that decodes fewer chunks."""
    if len(sources) == len(boxes) == 1:
        return [Piece(sources[0].read(*boxes[0].window)[None], boxes[0])]
    around, depth = Box.around(boxes), (len(sources), sources[0].layout.n_planes)
    found = [Piece(np.empty((*depth, *box.shape), np.float32), box) for box in boxes]
    for date, source in enumerate(sources):
        are_apart = sum(_n_chunks(source, box) for box in boxes) <= _n_chunks(source, around)
        for box in boxes if are_apart else [around]:
            Piece(source.read(*box.window)[None], box, date).copy_into(*found)
    return found


def _n_chunks(source: Source, box: Box) -> int:
    axes = zip(box.window, source.stored_chunks or _READ_COST, source.stored_origin, strict=True)
    return math.prod((s.stop - 1 - at) // size - (s.start - at) // size + 1 for s, size, at in axes)
