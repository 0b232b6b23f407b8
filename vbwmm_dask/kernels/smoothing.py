"""Symmetric window sums, and the spatial prior that is made of them.

Images are flat, `pitch` values a row. A window sum wraps from the end of one row to the start
of the next, so an image needs a margin of masked or discarded columns. `taps[dy][dx]` is the
weight at offset (±dy, ±dx); its length fixes the radius when the kernel is compiled.
"""

from __future__ import annotations

import numpy as np

from vbwmm_dask.kernels.jit import inline, kernel
from vbwmm_dask.kernels.simd import (
    LANES,
    add_weighted,
    fma,
    load,
    log2,
    maximum,
    polynomial,
    splat,
    store,
    total,
    zeros_for,
)

Taps = tuple[tuple[np.float32, ...], ...]
_SPAN = 1024
_COLUMN_PITCH = _SPAN + 2 * LANES
# The pooled start takes five taps this far apart in each direction.
_POOL_STEP = 3
POOL_RADIUS = 2 * _POOL_STEP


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


@kernel
def add_neighbour_votes(
    scores: np.ndarray,
    n_classes: int,
    start: int,
    stop: int,
    pitch: int,
    taps: Taps,
    norm: np.ndarray,
    alpha0: np.float32,
    digamma: tuple,
    columns: np.ndarray,
    votes: np.ndarray,
    responsibilities: np.ndarray,
) -> None:
    """Replace r by score + Σₙ γₙₘ ψ(αₙ), in bits: the first half of a sweep.

    `norm` is 1/Σ taps over a valid pixel's valid neighbours, else 0. `digamma` is the polynomial
    for ψ(α0 + 1 + s) on 0 ≤ s ≤ 1.
    """
    width = scores.shape[1]
    bits_per_nat = np.float32(1 / np.log(2.0))
    for k in range(n_classes):
        for at in range(start, stop, _span(pitch)):
            count = min(_span(pitch), stop - at)
            _sum_columns(responsibilities, k * width + at, count, pitch, taps, columns)
            for i in range(0, count, LANES):
                scale = load(norm, at + i)
                share = _window(columns, i, taps) * scale
                store(votes, at + i, (polynomial(share, digamma) - 1 / (share + alpha0)) * scale)
        for at in range(start, stop, _span(pitch)):
            count = min(_span(pitch), stop - at)
            _sum_columns(votes, at, count, pitch, taps, columns)
            for i in range(0, count, LANES):
                here = k * width + at + i
                vote = _window(columns, i, taps)
                store(responsibilities, here, fma(vote, bits_per_nat, load(scores, here)))


@kernel
def dirichlet_sum(
    responsibilities: np.ndarray,
    n_classes: int,
    start: int,
    stop: int,
    pitch: int,
    taps: Taps,
    norm: np.ndarray,
    counted: np.ndarray,
    alpha0: np.float32,
    log_gamma: tuple,
    columns: np.ndarray,
) -> float:
    """Σ over classes and `counted` pixels of lnΓ(α0 + s) − lnΓ(α0), s being the window's share.

    `log_gamma` is the polynomial for lnΓ(α0 + 1 + s) − lnΓ(α0 + 1).
    """
    result = 0.0
    inverse, nats_per_bit = np.float32(1) / alpha0, np.float32(-np.log(2.0))
    for k in range(n_classes):
        for at in range(start, stop, _span(pitch)):
            count = min(_span(pitch), stop - at)
            _sum_columns(
                responsibilities, k * responsibilities.shape[1] + at, count, pitch, taps, columns
            )
            terms = splat(0)
            for i in range(0, count, LANES):
                share = _window(columns, i, taps) * load(norm, at + i)
                term = fma(log2(fma(share, inverse, 1)), nats_per_bit, polynomial(share, log_gamma))
                terms = fma(term, load(counted, at + i), terms)
            result += total(terms)
    return result


@inline
def _five_taps(image: np.ndarray, at: int, step: int) -> object:
    inner = load(image, at - step) + load(image, at) + load(image, at + step)
    return fma(load(image, at - 2 * step) + load(image, at + 2 * step), 0.75, inner)


@kernel
def pool_scores(
    scores: np.ndarray,
    n_classes: int,
    size: int,
    pitch: int,
    valid: np.ndarray,
    limit: np.float32,
    gain: np.float32,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write `gain` times the wide window mean of each class's lag behind the pixel's best.

    A lag counts up to `limit`, so that one bright pixel cannot claim its neighbourhood.
    `scratch` has three rows, each with room for the image and two margins.
    """
    width, margin = scores.shape[1], POOL_RADIUS * pitch
    best, lags, pooled = scratch[0], scratch[1], scratch[2]
    lags[:margin] = 0
    lags[margin + size : 2 * margin + size] = 0
    for i in range(0, size, LANES):
        peak = load(scores, i)
        for k in range(1, n_classes):
            peak = maximum(load(scores, k * width + i), peak)
        store(best, i, peak)
    scale = np.float32(gain / 4.5**2)
    for k in range(n_classes):
        for i in range(0, size, LANES):
            lag = maximum(load(scores, k * width + i) - load(best, i), -limit)
            store(lags, margin + i, lag * load(valid, i))
        for i in range(0, size, LANES):
            store(pooled, LANES + i, _five_taps(lags, margin + i, _POOL_STEP * pitch))
        store(pooled, LANES + size, splat(0))
        for i in range(0, size, LANES):
            store(out, k * width + i, _five_taps(pooled, LANES + i, _POOL_STEP) * scale)
