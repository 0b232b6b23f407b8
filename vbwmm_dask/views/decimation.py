"""Shrink an image of any size to what a screen can show, block by block."""

import math
from collections.abc import Callable
from functools import partial

import dask.array as da
import numpy as np

from vbwmm_dask.engine.reduction import reduce_chunks
from vbwmm_dask.engine.resources import scheduler
from vbwmm_dask.kernels.simd.image import Window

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
    image: da.Array, step: int, measure: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Sum over each cell what `measure` makes of a chunk (..., y, x): float32 (depth, y, x).

    A cell that straddles chunks is summed in parts, so that no pixels move between workers.
    """
    parts = reduce_chunks(partial(_chunk_sums, step, measure), [image])
    sums = np.zeros(
        (len(parts[0][0]), *(-(-size // step) for size in image.shape[-2:])), np.float32
    )
    for part, top, left in parts:
        sums[:, top:, left:][:, : part.shape[1], : part.shape[2]] += part
    return sums


def _chunk_sums(
    step: int, measure: Callable[[np.ndarray], np.ndarray], window: Window, chunk: np.ndarray
) -> list[tuple[np.ndarray, int, int]]:
    """The sums of the cells that a chunk touches, and the row and column of the first."""
    sums = measure(chunk)
    for axis, span in enumerate(window, 1):
        starts = np.unique(np.arange(span.start, span.stop) // step, return_index=True)[1]
        sums = np.add.reduceat(sums, starts, axis) if step > 1 else sums
    return [(sums, window[0].start // step, window[1].start // step)]
