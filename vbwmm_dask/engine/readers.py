"""The two ways in which a task gets any window of a scene by itself.

Such a task needs no neighbouring task for its halo, so no pixels wait in the workers' memory.
"""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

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
from vbwmm_dask.engine.reading import read_box, read_boxes
from vbwmm_dask.engine.resources import Graph

Position = tuple[int, int]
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
        """A task's argument: a function that gives the planes (date, plane, row, col) of a box."""
        windows = [box.window for box in boxes]
        return partial(read_box, [source.restricted(windows) for source in self.sources])

    def pieces(self, boxes: Sequence[Box]) -> tuple[Any, ...]:
        """A function and its arguments, for a task that gives a `Piece` for each small box."""
        windows = [Box.around(boxes).window]
        return read_boxes, [source.restricted(windows) for source in self.sources], boxes


@dataclass(frozen=True)
class GraphReader:
    """Runs the part of someone else's graph that makes a chunk, inside the task that needs it.

    Loaders such as odc-stac and stackstac make each date and band of a chunk in a task of its own.
    Left to the scheduler, those results wait for each other and for their neighbours, and spill.

    `private` holds, for each chunk of `grid`, the tasks that only it needs, and `outputs` the keys
    of its planes with their first dates. What several chunks need, such as open files, stays in
    the outer graph as `shared`, whose task `inputs` gathers it. Dask holds back only tasks with few
    dependencies, and would otherwise read all chunks at once.
    """

    grid: grids.Grid
    depth: tuple[int, int]
    private: dict[Position, Graph]
    outputs: dict[Position, list[tuple[Any, int]]]
    shared: Graph
    inputs: str

    @classmethod
    def of(
        cls, planes: da.Array, graph: Graph, outputs: dict[Position, list[tuple[Any, int]]]
    ) -> GraphReader | None:
        """None if the pixels are in memory, or if chunks share pixels with a few of the others.

        The second is so after `map_overlap`, or where larger chunks were split.
        """
        if len(outputs) < 2 or _holds_pixels(planes):
            return None
        private, inputs = _private_tasks(graph, outputs)
        n_users, arrays = Counter(chain(*inputs.values())), _numeric_arrays(planes)
        for key, count in n_users.items():
            if isinstance(key, tuple) and key[0] in arrays and 2 * count <= len(outputs):
                return None
        name, keys = f"inputs-{planes.name}", list(n_users)
        gather = Task(name, partial(_as_graph, keys), *map(TaskRef, keys))
        shared = cull(graph, keys)[0] | {name: gather}
        return cls(planes.chunks[2:], planes.shape[:2], private, outputs, shared, name)

    def windows(self, sides: Sequence[int], most_pixels: int) -> grids.Grid:
        """The chunks, or parts of those that are far too large. Each part computes all of it."""
        return grids.split_to(self.grid, 2 * most_pixels)

    def for_boxes(self, boxes: Iterable[Box]) -> Any:
        """As for `FileReader`. It carries only the tasks that these boxes need."""
        return Task(None, partial, _read_box, self._reading(boxes), TaskRef(self.inputs))

    def pieces(self, boxes: Sequence[Box]) -> tuple[Any, ...]:
        """As for `FileReader`."""
        return self._reading(boxes), TaskRef(self.inputs), boxes

    def _reading(self, boxes: Iterable[Box]) -> Callable[[Graph, Sequence[Box]], list[Piece]]:
        index = ChunkIndex(self.grid)
        found = {chunk: at for box in boxes for chunk, at in index.overlapping(box).items()}
        chunks = {chunk: (self.private[at], self.outputs[at]) for chunk, at in found.items()}
        return partial(_read_pieces, self.depth, chunks)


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


def _private_tasks(
    graph: Graph, outputs: dict[Position, list[tuple[Any, int]]]
) -> tuple[dict[Position, Graph], dict[Position, set[Any]]]:
    """For each chunk: the tasks that only it needs, and the keys of their other inputs."""
    user: dict[Any, Position] = {}
    outside = set[Any]()
    values = {key: t for key, t in graph.items() if isinstance(t, DataNode | np.ndarray)}
    settings = {key for key, value in values.items() if sizeof(value) <= _LARGEST_SETTING}
    for position, keys in outputs.items():
        stack = [key for key, _ in keys]
        while stack:
            if (key := stack.pop()) not in user:
                user[key] = position
                stack += get_dependencies(graph, key)
            elif user[key] != position:
                outside.add(key)
    outside = cull(graph, list(outside))[0].keys() - settings
    private: dict[Position, Graph] = {position: {} for position in outputs}
    inputs: dict[Position, set[Any]] = {position: set() for position in outputs}
    for position, tasks in private.items():
        stack = [key for key, _ in outputs[position]]
        while stack:
            if (key := stack.pop()) in outside:
                inputs[position].add(key)
            elif key not in tasks:
                tasks[key] = graph[key]
                stack += get_dependencies(graph, key)
    return private, inputs


def _as_graph(keys: list[Any], *values: Any) -> Graph:
    return {key: DataNode(key, value) for key, value in zip(keys, values, strict=True)}


def _read_box(read: Callable, inputs: Graph, box: Box) -> np.ndarray:
    return read(inputs, [box])[0].planes


def _read_pieces(
    depth: tuple[int, int], chunks: dict[Box, Any], inputs: Graph, boxes: Sequence[Box]
) -> list[Piece]:
    pieces = [Piece(np.empty((*depth, *box.shape), np.float32), box) for box in boxes]
    for chunk, (tasks, outputs) in chunks.items():
        if touched := [piece for piece in pieces if (chunk & piece.box).area]:
            # Each date is copied as soon as it is made, and then freed.
            copy = partial(_copy_into, touched, chunk)
            copies = {("copy", d): Task(("copy", d), copy, TaskRef(k), d) for k, d in outputs}
            dask.get(cull(inputs | tasks | copies, list(copies))[0], list(copies), callbacks=[])
    return pieces


def _copy_into(pieces: list[Piece], chunk: Box, values: np.ndarray, date: int) -> None:
    for planes, box, _ in pieces:
        Piece(values, chunk, date).part(box).write_to(planes, box)
