"""Shrink an image of any size to what a screen can show, block by block."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import dask.array as da
import numpy as np

from vbwmm_dask.engine.resources import scheduler

MAX_SIDE = 1400


def step_for(shape: tuple[int, ...]) -> int:
    """The side of the square cells that become one pixel each."""
    return math.ceil(max(shape[:2]) / MAX_SIDE)


def picked(image: np.ndarray | da.Array, step: int) -> np.ndarray:
    """The first pixel of each cell."""
    small = image[::step, ::step]
    if isinstance(small, da.Array):
        # A view would keep its whole block in memory until all are done.
        return da.map_blocks(np.copy, small).compute(scheduler=scheduler())
    return small


def cell_sums(
    image: da.Array, step: int, measure: Callable[[np.ndarray], np.ndarray], depth: int
) -> np.ndarray:
    """Sum over each cell what `measure` makes of a block: float32 (rows, cols, depth).

    A cell that straddles blocks is summed in parts, so that no pixels move between workers.
    """
    pieces = [_cell_pieces(sizes, step) for sizes in image.chunks[:2]]
    parts = da.map_blocks(
        partial(_block_sums, step=step, measure=measure),
        image,
        chunks=(*(counts for counts, _ in pieces), (depth,)),
        drop_axis=list(range(3, image.ndim)),
        meta=np.empty((0, 0, 0), np.float32),
    )
    sums = parts.compute(scheduler=scheduler())
    for axis, (_, cells) in enumerate(pieces):
        sums = _sum_runs(sums, cells, axis)
    return sums


def _cell_pieces(sizes: tuple[int, ...], step: int) -> tuple[tuple[int, ...], np.ndarray]:
    """Along one axis: how many cells each block meets, and which they are."""
    ends = np.cumsum(sizes)
    met = [np.unique(np.arange(end - n, end) // step) for n, end in zip(sizes, ends, strict=True)]
    return tuple(map(len, met)), np.concatenate(met)


def _block_sums(
    block: np.ndarray, step: int, measure: Callable[[np.ndarray], np.ndarray], block_info: dict
) -> np.ndarray:
    sums = measure(block)
    for axis, span in enumerate(block_info[0]["array-location"][:2]):
        sums = _sum_runs(sums, np.arange(*span) // step, axis)
    return sums


def _sum_runs(values: np.ndarray, cells: np.ndarray, axis: int) -> np.ndarray:
    starts = np.unique(cells, return_index=True)[1]
    return values if len(starts) == len(cells) else np.add.reduceat(values, starts, axis)
