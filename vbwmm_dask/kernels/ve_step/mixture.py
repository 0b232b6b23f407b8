"""The per-pixel arithmetic of the VE step: scores, and the running sums.

Features are (date · feature, pixel), and scores (class, pixel), all float32
and contiguous. Scores are in bits, since 2ˣ is cheaper than eˣ. Classes are padded to a multiple of
four, which share each load of a feature.
"""

from typing import Any, NamedTuple

import numpy as np

from vbwmm_dask.core.layout import LOG_DET, VALID
from vbwmm_dask.kernels.jit import inline, lean_kernel
from vbwmm_dask.kernels.simd.vector import (
    LANES,
    fma,
    if_above,
    load,
    log2,
    maximum,
    splat,
    store,
    total,
)

CLASS_GROUP = 4
# Pixels taken through one step before the next, so that they stay in the first-level cache.
RUN = 512
# Pixels summed in float32 before the sums move to float64.
PIXELS_PER_FLUSH = 8 * RUN
# A run of this many planes fits that cache too.
_PLANES_AT_ONCE = 12


class Packed(NamedTuple):
    """Coefficients as the kernels take them: float32, in bits, and padded to whole groups."""

    linear: np.ndarray  # (class, date · feature)
    tail: np.ndarray  # (date, class), with no classes unless there is texture
    offset: np.ndarray  # (class,)
    n_classes: int


@inline
def _load_four(array: np.ndarray, at: int, step: int) -> tuple:
    a, b = load(array, at), load(array, at + step)
    return a, b, load(array, at + 2 * step), load(array, at + 3 * step)


@inline
def _dot_four(
    features: np.ndarray, at: int, first: int, last: int, weights: np.ndarray, k: int, sums: tuple
) -> tuple:
    a, b, c, d = sums
    for f in range(np.uintp(first), np.uintp(last)):
        value = load(features, np.intp(f) * features.shape[1] + at)
        a = fma(value, weights[k, f], a)
        b = fma(value, weights[k + 1, f], b)
        c = fma(value, weights[k + 2, f], c)
        d = fma(value, weights[k + 3, f], d)
    return a, b, c, d


@inline
def textured_score(
    growth: object, valid: Any, log_det: object, weights: tuple[float, float, float]
) -> object:
    """One date's score, given q = 1 + `linear` · planes. It is 0 where the date is missing."""
    constant, looks, tail = weights
    return fma(log2(growth), -tail, fma(log_det, looks, valid * constant))


@inline
def _score_textured(
    features: np.ndarray,
    start: int,
    count: int,
    packed: Packed,
    date: int,
    group: int,
    scores: np.ndarray,
) -> None:
    """Add one date's scores for a group of classes."""
    linear, tail, offset, _ = packed
    n_features, stride = len(features) // len(tail), features.shape[1]
    first, last = date * n_features, (date + 1) * n_features
    ones = splat(1), splat(1), splat(1), splat(1)
    for i in range(0, count, LANES):
        dots = _dot_four(features, start + i, first, last + VALID, linear, group, ones)
        valid = load(features, (last + VALID) * stride + start + i)
        log_det = load(features, (last + LOG_DET) * stride + start + i)
        for j in range(CLASS_GROUP):
            k, growth = group + j, maximum(dots[j], 1)
            weights = linear[k, last + VALID], linear[k, last + LOG_DET], tail[date, k]
            own, at = textured_score(growth, valid, log_det, weights), k * scores.shape[1] + i
            store(scores, at, own + (load(scores, at) if date else splat(offset[k])))


@lean_kernel
def score(features: np.ndarray, start: int, count: int, packed: Packed, scores: np.ndarray) -> None:
    """Eq. (26): score `count` pixels from `start` into the first columns of `scores`.

    A score is `offset`, plus `linear` · features. With texture, and q = 1 + `linear` · planes for
    each date, the planes' part is −tail · log₂ q instead.

    NumPy twin: `tests.reference.densities.log_density`.
    """
    linear, tail, offset, _ = packed
    n_all, width = len(features), scores.shape[1]
    step = n_all // len(tail) if tail.size else _PLANES_AT_ONCE
    for date, first in enumerate(range(0, n_all, step)):
        last = min(first + step, n_all)
        for k in range(0, len(linear), CLASS_GROUP):
            if tail.size:
                _score_textured(features, start, count, packed, date, k, scores)
                continue
            a, b, c, d = offset[k], offset[k + 1], offset[k + 2], offset[k + 3]
            for i in range(0, count, LANES):
                at = k * width + i
                sums = splat(a), splat(b), splat(c), splat(d)
                if first:
                    sums = _load_four(scores, at, width)
                sums = _dot_four(features, start + i, first, last, linear, k, sums)
                for j in range(CLASS_GROUP):
                    store(scores, at + j * width, sums[j])


@inline
def add_to(array: np.ndarray, at: int, value: object) -> None:
    store(array, at, load(array, at) + value)


class Accumulator(NamedTuple):
    """Running sums: `sums` (slot, class, column) in float64, and their latest terms in float32.

    `lanes` has those terms as a vector for each sum. There is a slot for each date. Several dates
    have one more, whose first column is Σ r over the pixels that have any.
    """

    sums: np.ndarray
    lanes: np.ndarray


@lean_kernel
def flush(accumulator: Accumulator) -> None:
    """Move the float32 terms into the float64 sums, before their rounding adds up."""
    sums = accumulator.sums.reshape(-1)
    for i in range(len(sums)):
        sums[i] += total(load(accumulator.lanes, i * LANES))
        store(accumulator.lanes, i * LANES, splat(0))


@lean_kernel
def least_distances(
    features: np.ndarray, packed: Packed, furthest: np.ndarray, out: np.ndarray
) -> None:
    """Write each pixel's distance from the nearest class, each taken on its furthest date.

    The distance on a date is `linear` · features. `furthest` is scratch for one run.

    NumPy twin: `tests.reference.densities.least_distances`.
    """
    linear, step, width = packed.linear, len(features) // len(packed.tail), furthest.shape[1]
    zeros = splat(0), splat(0), splat(0), splat(0)
    for run in range(0, len(out), RUN):
        count = min(RUN, len(out) - run)
        for first in range(0, len(features), step):
            for k in range(0, len(linear), CLASS_GROUP):
                for i in range(0, count, LANES):
                    own = _dot_four(features, run + i, first, first + step, linear, k, zeros)
                    for j in range(CLASS_GROUP):
                        at = (k + j) * width + i
                        before = load(furthest, at) if first else zeros[0]
                        store(furthest, at, maximum(own[j], before))
        for i in range(0, count, LANES):
            least = load(furthest, i)
            for k in range(1, packed.n_classes):
                other = load(furthest, k * width + i)
                least = if_above(least, other, other, least)
            store(out, run + i, least)
