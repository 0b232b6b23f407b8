"""A task for each block, which gets its halo from the tasks that fetch the chunks around it."""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import getitem
from typing import Any

import numpy as np
from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from vbwmm_dask.engine import grid as grids
from vbwmm_dask.engine.pieces import Box, Cells, Piece, paste
from vbwmm_dask.engine.pixels import Graph, Pixels, cut_chunk, read_box
from vbwmm_dask.engine.resources import Resources

# A chunk's key, its box and its first date.
_Chunk = tuple[Any, Box, int]
# A block waits for the row of chunks below it, so about two rows are in memory.
_HELD_ROWS = 2
# A panel of fewer blocks a side reads hardly less than blocks that read their own halos.
_NARROWEST_PANEL = 3


def padded_blocks(
    pixels: Pixels, grid: grids.Grid, halo: int, resources: Resources
) -> tuple[Graph, list[Task]]:
    """A graph, and for each block a task on it that gives planes (date, plane, row, col)."""
    blocks, name = [Box.of(w) for w in grids.windows(grid)], tokenize(pixels, grid, halo)
    if not pixels.sources:
        (graph, keys), cells = pixels.chunk_tasks(), Cells(pixels.grid)

        def computed(box: Box) -> list[_Chunk]:
            places = cells.meeting(box).items()
            return [(key, cell, date) for cell, place in places for key, date in keys[place]]

        return graph, _exchange(graph, name, blocks, halo, computed)

    sides, whole = (max(grid[0]), max(grid[1])), Box(0, 0, *pixels.shape)
    stored = pixels.stored_cells(sides, resources.cell_memory)
    panel = _panel_side(stored, sides, pixels.pixel_bytes, resources) if stored else 0
    if stored is None or panel < _NARROWEST_PANEL * sides[1]:
        padded = [block.padded(halo) for block in blocks]
        return {}, [Task(None, _read_padded, pixels.sources, box, box & whole) for box in padded]

    # Panels share nothing, which bounds what waits in memory however wide the scene is.
    graph, cells, panels = {}, Cells(stored), defaultdict(list)
    tasks: dict[Box, Task] = {}
    n_panels = [-(-size // panel) for size in pixels.shape]
    for block in blocks:
        place = block.top * n_panels[0] // whole.bottom, block.left * n_panels[1] // whole.right
        panels[place].append(block)
    name = tokenize(name, stored, n_panels)
    for place, own in panels.items():
        needed = Box.around(own).padded(halo)
        reads = {cell: (f"read-{name}", *place, *at) for cell, at in cells.meeting(needed).items()}
        graph |= {k: Task(k, read_box, pixels.sources, c & needed) for c, k in reads.items()}

        def read(box: Box, reads: dict[Box, Any] = reads, needed: Box = needed) -> list[_Chunk]:
            return [(reads[cell], cell & needed, 0) for cell in cells.meeting(box)]

        tasks |= zip(own, _exchange(graph, name, own, halo, read), strict=True)
    return graph, [tasks[block] for block in blocks]


def _panel_side(
    cells: grids.Grid, sides: tuple[int, int], pixel_bytes: int, resources: Resources
) -> int:
    """In pixels. It is 0 if not even the cells of one block fit."""
    rows, cols = (max(*sizes, side) for sizes, side in zip(cells, sides, strict=True))
    room = max(resources.room, resources.thread_memory // 2)
    if sum(cells[0]) * sum(cells[1]) * pixel_bytes <= room:
        return sys.maxsize
    width = room / (_HELD_ROWS * rows * pixel_bytes)
    return int(width) if width >= cols else 0


def _exchange(
    graph: Graph,
    name: str,
    blocks: Sequence[Box],
    halo: int,
    chunks_of: Callable[[Box], list[_Chunk]],
) -> list[Task]:
    """Add the tasks that cut up chunks, and return those that paste the blocks."""
    cuts: dict[tuple[_Chunk, Box | None], tuple[Any, list[Box]]] = {}
    tasks, n_earlier = [], len(graph)
    for block in blocks:
        padded, pieces = block.padded(halo), []
        for chunk in chunks_of(padded):
            key, cell, date = chunk
            if 2 * (cell & padded).area > cell.area:
                pieces.append(Task(None, Piece, TaskRef(key), cell, date))
                continue
            # One task cuts all of a chunk's rims, which are small enough to travel together.
            group = chunk, block if (cell & block).area else None
            cut, boxes = cuts.setdefault(group, ((f"cut-{name}", n_earlier + len(cuts)), []))
            pieces.append(Task(None, getitem, TaskRef(cut), len(boxes)))
            boxes.append(padded)
        tasks.append(Task(None, _paste, padded, *pieces))
    for ((key, cell, date), _), (cut, boxes) in cuts.items():
        graph[cut] = Task(cut, cut_chunk, TaskRef(key), cell, boxes, date)
    return tasks


def _paste(box: Box, *pieces: Piece) -> np.ndarray:
    return paste(box, pieces)


def _read_padded(sources: Any, padded: Box, inside: Box) -> np.ndarray:
    return paste(padded, [Piece(read_box(sources, inside), inside)])
