"""The per-pixel arithmetic of the VE step: scores, responsibilities and their sums.

Arrays are (planes or classes, pixels), float32 and contiguous. Features are the matrix planes,
then validity (1 or 0), then ln|C|. Scores are log-likelihoods in bits. Classes come in fours.
"""

from __future__ import annotations

import numpy as np

from vbwmm_dask.kernels.jit import inline, kernel
from vbwmm_dask.kernels.simd import (
    LANES,
    SMALLEST_EXPONENT,
    exp2,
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
VALID, LOG_DET = -2, -1
# Pixels taken through one step before the next, so that they stay in the first-level cache.
RUN = 512
# Runs summed in float32 before the sums move to float64.
_RUNS_PER_FLUSH = 8


@inline
def _dot_four(
    features: np.ndarray, at: int, n_features: int, weights: np.ndarray, k: int, first: tuple
) -> tuple:
    a, b, c, d = splat(first[0]), splat(first[1]), splat(first[2]), splat(first[3])
    for f in range(n_features):
        value = load(features, f * features.shape[1] + at)
        a = fma(value, weights[k, f], a)
        b = fma(value, weights[k + 1, f], b)
        c = fma(value, weights[k + 2, f], c)
        d = fma(value, weights[k + 3, f], d)
    return a, b, c, d


@kernel
def score(
    features: np.ndarray,
    start: int,
    count: int,
    linear: np.ndarray,
    tail: np.ndarray,
    scores: np.ndarray,
    shrink: np.ndarray,
) -> None:
    """Score `count` pixels from `start` into the first columns of `scores`.

    With `tail` empty the score is `linear` · features. Otherwise, with q = 1 + `linear` · planes,
    it is the same without the planes, less tail · log₂ q; and `shrink` receives 1/q.
    """
    n_features, stride = features.shape
    n_planes, width = n_features - 2, scores.shape[1]
    for run in range(0, count, RUN):
        end = min(run + RUN, count)
        for k in range(0, linear.shape[0], CLASS_GROUP):
            for i in range(run, end, LANES):
                if tail.size == 0:
                    dots = _dot_four(features, start + i, n_features, linear, k, (0, 0, 0, 0))
                else:
                    dots = _dot_four(features, start + i, n_planes, linear, k, (1, 1, 1, 1))
                for j in range(CLASS_GROUP):
                    store(scores, (k + j) * width + i, dots[j])
        for k in range(tail.size):
            constant, looks = linear[k, n_planes], linear[k, n_planes + 1]
            power = -tail[k]
            for i in range(run, end, LANES):
                q = maximum(load(scores, k * width + i), 1)
                rest = fma(load(features, (n_planes + 1) * stride + start + i), looks, constant)
                store(scores, k * width + i, fma(log2(q), power, rest))
                store(shrink, k * width + i, 1 / q)


@kernel
def softmax(
    scores: np.ndarray,
    n_classes: int,
    start: int,
    stop: int,
    valid: np.ndarray,
    counted: np.ndarray,
    out: np.ndarray,
) -> float:
    """Write responsibilities, zero where not `valid`; return the entropy of `counted` pixels."""
    width, out_width = scores.shape[1], out.shape[1]
    entropy, recent = 0.0, splat(0)
    for i in range(start, stop, LANES):
        best = load(scores, i)
        for k in range(1, n_classes):
            best = maximum(load(scores, k * width + i), best)
        mass, mean = splat(0), splat(0)
        for k in range(n_classes):
            gap = maximum(load(scores, k * width + i) - best, SMALLEST_EXPONENT)
            share = exp2(gap)
            store(out, k * out_width + i, share)
            mass += share
            mean = fma(share, gap, mean)
        scale = load(valid, i) / mass
        for k in range(n_classes):
            store(out, k * out_width + i, load(out, k * out_width + i) * scale)
        recent = fma(load(counted, i), log2(mass) - mean * scale, recent)
        if i % RUN == 0:
            entropy, recent = entropy + total(recent), splat(0)
    return (entropy + total(recent)) * np.log(2.0)


@kernel
def _add_products(
    weights: np.ndarray,
    count: int,
    features: np.ndarray,
    start: int,
    first: int,
    last: int,
    lanes: np.ndarray,
    column: int,
) -> None:
    """Add Σ weights[k] · features[f] to lanes[k, column + f - first], for first ≤ f < last."""
    width, stride, row = weights.shape[1], features.shape[1], lanes.shape[1] * LANES
    # Three features by two classes fill the registers, and take the fewest loads.
    for f in range(first, last, 3):
        n_here = min(3, last - f)
        f0 = f * stride + start
        f1, f2 = f0 + (n_here > 1) * stride, f0 + (n_here - 1) * stride
        for k in range(0, weights.shape[0], 2):
            a0, a1, a2, b0, b1, b2 = splat(0), splat(0), splat(0), splat(0), splat(0), splat(0)
            for i in range(0, count, LANES):
                a, b = load(weights, k * width + i), load(weights, (k + 1) * width + i)
                value = load(features, f0 + i)
                a0, b0 = fma(value, a, a0), fma(value, b, b0)
                value = load(features, f1 + i)
                a1, b1 = fma(value, a, a1), fma(value, b, b1)
                value = load(features, f2 + i)
                a2, b2 = fma(value, a, a2), fma(value, b, b2)
            for j in range(n_here):
                at = k * row + (column + f + j - first) * LANES
                store(lanes, at, load(lanes, at) + (a0, a1, a2)[j])
                store(lanes, at + row, load(lanes, at + row) + (b0, b1, b2)[j])


@kernel
def _add_run(
    weights: np.ndarray,
    count: int,
    features: np.ndarray,
    start: int,
    scores: np.ndarray,
    shrink: np.ndarray,
    offset: int,
    lanes: np.ndarray,
) -> None:
    """Add one run's sums. With texture, `weights` is multiplied by `shrink` on the way."""
    n_features = features.shape[0]
    zero = np.intp(0)
    if shrink.size == 0:
        _add_products(weights, count, features, start, zero, n_features, lanes, zero)
        return
    width, row = weights.shape[1], lanes.shape[1] * LANES
    log_dets = (n_features - 1) * features.shape[1] + start
    for k in range(weights.shape[0]):
        mass, log_det, fit = splat(0), splat(0), splat(0)
        for i in range(0, count, LANES):
            weight = load(weights, k * width + i)
            at = k * scores.shape[1] + offset + i
            mass += weight
            log_det = fma(weight, load(features, log_dets + i), log_det)
            fit = fma(weight, load(scores, at), fit)
            store(weights, k * width + i, weight * load(shrink, at))
        at = k * row + (n_features - 1) * LANES
        store(lanes, at, load(lanes, at) + log_det)
        store(lanes, at + LANES, load(lanes, at + LANES) + mass)
        store(lanes, at + 2 * LANES, load(lanes, at + 2 * LANES) + fit)
    _add_products(weights, count, features, start, zero, n_features - 1, lanes, zero)


@kernel
def _flush(lanes: np.ndarray, sums: np.ndarray) -> None:
    for k in range(sums.shape[0]):
        for f in range(sums.shape[1]):
            at = (k * sums.shape[1] + f) * LANES
            sums[k, f] += total(load(lanes, at))
            store(lanes, at, splat(0))


@kernel
def add_sums(
    features: np.ndarray,
    start: int,
    stop: int,
    responsibilities: np.ndarray,
    counted: np.ndarray,
    scores: np.ndarray,
    shrink: np.ndarray,
    weights: np.ndarray,
    lanes: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add Σ r · features over the `counted` pixels to `sums`.

    With texture, planes and validity are weighted by `shrink` too, and two more columns hold
    Σ r and Σ r · score. `weights` (classes, RUN) and `lanes` (*sums.shape, LANES) are scratch.
    """
    width = responsibilities.shape[1]
    for number, run in enumerate(range(start, stop, RUN)):
        count = min(RUN, stop - run)
        for k in range(weights.shape[0]):
            for i in range(0, count, LANES):
                weight = load(responsibilities, k * width + run + i) * load(counted, run + i)
                store(weights, k * weights.shape[1] + i, weight)
        _add_run(weights, count, features, run, scores, shrink, run, lanes)
        if (number + 1) % _RUNS_PER_FLUSH == 0:
            _flush(lanes, sums)
    _flush(lanes, sums)


@kernel
def global_pass(
    features: np.ndarray,
    n_pixels: int,
    n_classes: int,
    linear: np.ndarray,
    tail: np.ndarray,
    scores: np.ndarray,
    shrink: np.ndarray,
    weights: np.ndarray,
    lanes: np.ndarray,
    sums: np.ndarray,
) -> float:
    """Score, normalise and sum independent pixels, a run at a time. Return their entropy."""
    entropy = 0.0
    zero = np.intp(0)
    for number, run in enumerate(range(0, n_pixels, RUN)):
        count = min(RUN, n_pixels - run)
        valid = features[VALID][run : run + count]
        score(features, run, count, linear, tail, scores, shrink)
        entropy += softmax(scores, n_classes, zero, count, valid, valid, weights)
        _add_run(weights, count, features, run, scores, shrink, zero, lanes)
        if (number + 1) % _RUNS_PER_FLUSH == 0:
            _flush(lanes, sums)
    _flush(lanes, sums)
    return entropy


@kernel
def best_class(
    values: np.ndarray, n_classes: int, count: int, labels: np.ndarray, peaks: np.ndarray
) -> None:
    """Write each pixel's largest value, and the number from 1 of the first class that has it."""
    width = values.shape[1]
    for i in range(0, count, LANES):
        peak, label = load(values, i), splat(1)
        for k in range(1, n_classes):
            value = load(values, k * width + i)
            label = if_above(value, peak, k + 1, label)
            peak = maximum(value, peak)
        store(labels, i, label)
        store(peaks, i, peak)
