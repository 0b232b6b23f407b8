"""Give each block its halo through the graph, as `map_overlap` does.

One task fetches each chunk, a second cuts off the strips that neighbouring blocks need, and each
block's task pastes its pieces together. Unlike with `map_overlap`, blocks and chunks may differ,
and the halo is NaN beyond the scene.
"""

import sys
from collections.abc import Sequence
from contextlib import suppress
from operator import getitem
from threading import Lock
from typing import Any

from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from vbwmm_dask.engine import grid as grids
from vbwmm_dask.engine.boxes import Box, ChunkIndex, Piece, Read, boxes_of, in_rectangles, paste
from vbwmm_dask.engine.resources import Graph, Resources
from vbwmm_dask.engine.scene import Scene

# A block waits for the row of chunks below it, so about two rows are in memory.
_HELD_ROWS = 2
# A region of fewer blocks a side reads hardly less than blocks that read their own halos.
_NARROWEST_REGION = 3
_READING_AHEAD = Lock()


def padded_blocks(
    scene: Scene, grid: grids.Grid, halo: int, resources: Resources
) -> tuple[Graph, dict[Box, Task]]:
    """A graph, and a task on it for each block, which gives its planes with the halo.

    Where an exchange would spare little, as for uncompressed files, a block reads its own halo.
    """
    blocks, name = boxes_of(grid), tokenize(scene, grid, halo)
    if (reader := scene.reader) is None:
        graph, index = dict(scene.chunk_tasks[0]), ChunkIndex(scene.grid)
        return graph, _exchange(graph, name, blocks, halo, index, scene.chunk_tasks[1])

    sides, whole = grids.sides_of(grid), Box(0, 0, *scene.shape)
    graph, tasks = dict(reader.shared), {}
    stored = scene.read_grid(sides, resources.read_memory)
    side = _region_side(stored, sides, scene.pixel_bytes, resources) if stored else 0
    if stored is None or (scene.sources and side < _NARROWEST_REGION * sides[1]):
        for block in blocks:
            inside = block.padded(halo) & whole
            piece = Task(None, _read, reader.for_boxes([inside]), inside)
            tasks[block] = Task(None, paste, block.padded(halo), piece)
        return graph, tasks
    # A graph computes all of a chunk even for a halo, so its blocks never read their own.
    side, index = max(side, _NARROWEST_REGION * max(stored[1])), ChunkIndex(stored)

    # Regions share no task, which bounds what waits in memory however wide the scene is.
    for region in in_rectangles(blocks, *(-(-size // side) for size in scene.shape)):
        needed, pieces = Box.around(region).padded(halo), dict[Box, Any]()
        token = tokenize(name, stored, needed)
        for chunk, position in index.overlapping(needed).items():
            key = f"read-{token}", *position
            graph[key] = Task(key, _read_ahead, reader.for_boxes([chunk]), chunk & needed)
            pieces[chunk] = [TaskRef(key)]
        tasks |= _exchange(graph, token, region, halo, index, pieces)
    return graph, tasks


def _region_side(
    chunks: grids.Grid, sides: tuple[int, int], pixel_bytes: int, resources: Resources
) -> int:
    """The width, in pixels, at which the waiting rows of chunks fit in memory. 0 if none does."""
    rows, cols = (max(*sizes, side) for sizes, side in zip(chunks, sides, strict=True))
    room = max(resources.cache_memory, resources.thread_memory // 2)
    if sum(chunks[0]) * sum(chunks[1]) * pixel_bytes <= room:
        return sys.maxsize
    width = room / (_HELD_ROWS * rows * pixel_bytes)
    return int(width) if width >= cols else 0


def _exchange(
    graph: Graph,
    name: str,
    blocks: Sequence[Box],
    halo: int,
    index: ChunkIndex,
    pieces: dict[Box, list[Any]],
) -> dict[Box, Task]:
    """Add to `graph` the tasks that cut up chunks, and return those that paste the blocks.

    `pieces` has for each chunk the arguments that give its dates, each as a `Piece`.
    """
    cuts: dict[tuple[Box, int, Box | None], tuple[Any, list[Box]]] = {}
    tasks, needed = {}, Box.around(blocks).padded(halo)
    for block in blocks:
        padded, own = block.padded(halo), []
        for chunk in index.overlapping(padded):
            # A block that needs most of a chunk takes it whole.
            if 2 * (chunk & padded).area > (chunk & needed).area:
                own += pieces[chunk]
                continue
            for number in range(len(pieces[chunk])):
                # One task cuts all of a chunk's halo strips, which are small and travel together.
                group = chunk, number, block if (chunk & block).area else None
                key, parts = cuts.setdefault(group, ((f"cut-{name}", len(cuts)), []))
                own.append(Task(None, getitem, TaskRef(key), len(parts)))
                parts.append(padded)
        tasks[block] = Task(None, paste, padded, *own)
    for (chunk, number, _), (key, parts) in cuts.items():
        graph[key] = Task(key, Piece.cut, pieces[chunk][number], parts)
    return tasks


def _read(read: Read, box: Box) -> Piece:
    return read([box])[0]


def _read_ahead(read: Read, box: Box) -> Piece:
    """Read a box. On a worker, one read at a time secedes, so that the next task can start."""
    if not ((distributed := sys.modules.get("distributed")) and _READING_AHEAD.acquire(False)):
        return _read(read, box)
    try:
        with suppress(ValueError):  # This process is no worker.
            distributed.get_worker()
            distributed.secede()
        return _read(read, box)
    finally:
        _READING_AHEAD.release()
