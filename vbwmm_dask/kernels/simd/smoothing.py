"""Symmetric window sums.

Images are flat, `pitch` values a row. A window sum wraps from the end of one row to the start
of the next, so an image needs a margin of masked or discarded columns. `taps[dy][dx]` is the
weight at offset (±dy, ±dx); its length fixes the radius when the kernel is compiled.
"""

from __future__ import annotations

import numpy as np

from vbwmm_dask.kernels.jit import inline, kernel
from vbwmm_dask.kernels.simd.vector import LANES, add_weighted, load, splat, store, zeros_for

Taps = tuple[tuple[np.float32, ...], ...]
_SPAN = 1024
_COLUMN_PITCH = _SPAN + 2 * LANES


def column_scratch(taps: Taps) -> np.ndarray:
    return np.zeros((len(taps), _COLUMN_PITCH), np.float32)


@inline
def _span(pitch: int) -> int:
    """Whole rows that fit the scratch, so that no window of a kept pixel is cut."""
    return _SPAN // pitch * pitch


@inline
def _sum_columns(
    image: np.ndarray, at: int, count: int, pitch: int, taps: Taps, columns: np.ndarray
) -> None:
    for i in range(0, count, LANES):
        sums = add_weighted(zeros_for(taps[0]), taps[0], load(image, at + i))
        for dy in range(1, len(taps)):
            pair = load(image, at + i - dy * pitch) + load(image, at + i + dy * pitch)
            sums = add_weighted(sums, taps[dy], pair)
        for dx in range(len(taps)):
            store(columns, dx * _COLUMN_PITCH + LANES + i, sums[dx])
    for dx in range(len(taps)):
        store(columns, dx * _COLUMN_PITCH + LANES + count, splat(0))


@inline
def _window(columns: np.ndarray, i: int, taps: Taps) -> object:
    value = load(columns, LANES + i)
    for dx in range(1, len(taps)):
        at = dx * _COLUMN_PITCH + LANES + i
        value += load(columns, at - dx) + load(columns, at + dx)
    return value


@kernel
def window_sums(
    images: np.ndarray,
    start: int,
    stop: int,
    pitch: int,
    taps: Taps,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the weighted window sum of each image, for pixels from `start` to `stop`."""
    for plane in range(images.shape[0]):
        for at in range(start, stop, _span(pitch)):
            count = min(_span(pitch), stop - at)
            _sum_columns(images, plane * images.shape[1] + at, count, pitch, taps, columns)
            for i in range(0, count, LANES):
                store(out, plane * out.shape[1] + at + i, _window(columns, i, taps))
