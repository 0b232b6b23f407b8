"""The compiled VE pass over one tile, from its first row to its last.

The steps in `sweeps` form a pipeline. While the row `front` is scored, each later step works
`delay` rows behind it, which is as close as its window allows. So only a few rows of each step
exist at a time, in ring buffers that stay in cache. A step leaves out `delay` rows at both ends of
the tile, and the halo covers those.
"""

from typing import NamedTuple

import numpy as np

from vbwmm_dask.core.layout import LOG_DET, VALID
from vbwmm_dask.kernels.jit import helper, inline, lean_kernel
from vbwmm_dask.kernels.simd.vector import LANES, fma, if_above, load, maximum, peek, splat, store
from vbwmm_dask.kernels.ve_step.mixture import (
    PIXELS_PER_FLUSH,
    Accumulator,
    add_to,
    flush,
    textured_score,
)
from vbwmm_dask.kernels.ve_step.sparse_rows import Ring, list_entries
from vbwmm_dask.kernels.ve_step.sweeps import (
    COUNTED,
    POOL_RADIUS,
    Masks,
    Scored,
    Scratch,
    SpatialPrior,
    add_messages,
    dirichlet_terms,
    list_none,
    normalise,
    pool_scores,
    score_row,
    send_messages,
    weigh_row,
)


class Memory(NamedTuple):
    """What a thread's passes over tiles of one width work in."""

    relative: Ring
    messages: Ring
    resp: Ring
    masks: Masks
    scratch: Scratch
    scores: np.ndarray
    zeros: np.ndarray  # A row of entries.


class Outputs(NamedTuple):
    """Where a pass puts its results, for the rows `margin` inside. Empty arrays ask for nothing.

    The features of `summed` are added to `accumulator`. The other fields make a map, whose classes
    are groups of the scored components.
    """

    margin: int
    summed: Scored
    accumulator: Accumulator
    places: np.ndarray  # Where each entry adds to a row of `resp`.
    resp: np.ndarray  # A ring buffer (row, class, column) of the components' sums.
    labels: np.ndarray  # (row, column): the most probable class, from 1,
    peaks: np.ndarray  # and its probability.
    components: np.ndarray  # (row, column): the most probable component, from 1. It starts as 0.


@inline
def _add_textured(
    weight: object, summed: Scored, at: int, date: int, k: int, lanes: np.ndarray, to: int
) -> None:
    """Add one entry's terms of one date's textured sums, for class k, to `lanes` from `to`."""
    features, (linear, tail, _, _) = summed.features, summed.packed
    n_features, plane = lanes.shape[2] - 2, features.shape[1]
    first, last = date * n_features, (date + 1) * n_features
    growth = splat(1)
    for f in range(first, last + VALID):
        growth = fma(load(features, f * plane + at), linear[k, f], growth)
    growth = maximum(growth, 1)
    shrunk = weight / growth
    for f in range(n_features + LOG_DET):
        add_to(lanes, to + f * LANES, shrunk * load(features, (first + f) * plane + at))
    valid = load(features, (last + VALID) * plane + at)
    log_det = load(features, (last + LOG_DET) * plane + at)
    weights = linear[k, last + VALID], linear[k, last + LOG_DET], tail[date, k]
    to += (n_features + LOG_DET) * LANES
    add_to(lanes, to, weight * log_det)
    add_to(lanes, to + LANES, weight * valid)
    add_to(lanes, to + 2 * LANES, weight * textured_score(growth, valid, log_det, weights))


@helper
def _add_planes(
    features: np.ndarray, at: int, count: int, lanes: np.ndarray, to: int, scratch: Scratch
) -> None:
    """Add up to six planes from `at`, under the listed entries' weights, to each class's lanes."""
    listed, plane, last, n = scratch.listed, features.shape[1], count - 1, 0
    pitch, row = scratch.by_pixel.shape[1], lanes.shape[2] * LANES
    f1, f2, f3 = min(1, last) * plane, min(2, last) * plane, min(3, last) * plane
    f4, f5 = min(4, last) * plane, min(5, last) * plane
    for k in range(len(scratch.logits)):
        if peek(listed, n) * LANES >= (k + 1) * pitch:
            continue
        a, b, c, d, e, f = splat(0), splat(0), splat(0), splat(0), splat(0), splat(0)
        while peek(listed, n) * LANES < (k + 1) * pitch:
            weight, i = load(scratch.values, n * LANES), at + peek(listed, n) * LANES - k * pitch
            a, b = fma(load(features, i), weight, a), fma(load(features, i + f1), weight, b)
            c, d = fma(load(features, i + f2), weight, c), fma(load(features, i + f3), weight, d)
            e, f = fma(load(features, i + f4), weight, e), fma(load(features, i + f5), weight, f)
            n += 1
        for j in range(6):
            if j < count:
                add_to(lanes, to + k * row + j * LANES, (a, b, c, d, e, f)[j])


@helper
def _add_sums(
    y: int, n_listed: int, resp: np.ndarray, outputs: Outputs, masks: Masks, scratch: Scratch
) -> None:
    """Add the terms of `Sums.by_class` and `Sums.counts` for the row's counted pixels."""
    summed, lanes, pitch = outputs.summed, outputs.accumulator.lanes, masks.columns.shape[1]
    features, n_dates, plane = summed.features, len(summed.packed.tail), summed.features.shape[1]
    n_slots, n_classes, n_columns, _ = lanes.shape
    row, step = summed.corner + y * summed.stride, n_columns * LANES
    for n in range(n_listed):
        entry = peek(scratch.listed, n)
        counted = load(masks.columns, COUNTED * pitch + peek(scratch.columns, entry))
        store(scratch.values, n * LANES, load(resp, entry * LANES) * counted)
    for date in range(n_slots):
        first = date * n_classes * step
        if date < n_dates and not summed.packed.tail.size:
            for f in range(0, n_columns, 6):
                at, count = row + (date * n_columns + f) * plane, min(6, n_columns - f)
                _add_planes(features, at, count, lanes, first + f * LANES, scratch)
            continue
        k = 0
        for n in range(n_listed):
            entry, weight = peek(scratch.listed, n), load(scratch.values, n * LANES)
            while entry * LANES >= (k + 1) * pitch:
                k += 1
            if date == n_dates:
                add_to(lanes, first + k * step, weight)
            else:
                at = row + peek(scratch.columns, entry)
                _add_textured(weight, summed, at, date, k, lanes, first + k * step)
    if y * pitch % PIXELS_PER_FLUSH < pitch:
        flush(outputs.accumulator)


@helper
def _label(y: int, n_listed: int, resp: np.ndarray, outputs: Outputs, scratch: Scratch) -> None:
    """Add up row y's responsibilities by class, and write its labels and their probabilities."""
    by_class = outputs.resp[y % len(outputs.resp)]
    pitch = by_class.shape[1]
    for at in range(0, by_class.size, LANES):
        store(by_class, at, splat(0))
    for n in range(n_listed):
        entry = peek(scratch.listed, n)
        add_to(by_class, peek(outputs.places, entry), load(resp, entry * LANES))
    for i in range(0, pitch, LANES):
        peak, label = splat(0), splat(0)
        for k in range(len(by_class)):
            value = load(by_class, k * pitch + i)
            label = if_above(value, peak, k + 1, label)
            peak = maximum(value, peak)
        store(outputs.labels, y * pitch + i, label)
        store(outputs.peaks, y * pitch + i, peak)


@helper
def _label_components(
    y: int, n_listed: int, resp: np.ndarray, components: np.ndarray, scratch: Scratch
) -> None:
    peaks, pitch = scratch.by_pixel, components.shape[1]
    for i in range(0, pitch, LANES):
        store(peaks, i, splat(0))
    for n in range(n_listed):
        entry = peek(scratch.listed, n)
        column, value = peek(scratch.columns, entry), load(resp, entry * LANES)
        peak, at = load(peaks, column), y * pitch + column
        number = entry * LANES // pitch + 1
        store(components, at, if_above(value, peak, number, load(components, at)))
        store(peaks, column, maximum(value, peak))


@helper
def _deliver(y: int, resp: Ring, outputs: Outputs, masks: Masks, scratch: Scratch) -> None:
    """Turn row y's final responsibilities into the outputs that are asked for."""
    slot = y % len(resp.values)
    n_listed = list_entries(resp.held[slot], len(scratch.columns), scratch.listed)
    if outputs.accumulator.lanes.size:
        _add_sums(y, n_listed, resp.values[slot], outputs, masks, scratch)
    if outputs.places.size:
        _label(y, n_listed, resp.values[slot], outputs, scratch)
    if outputs.components.size:
        _label_components(y, n_listed, resp.values[slot], outputs.components, scratch)


@lean_kernel
def spatial_pass(
    scored: Scored,
    n_rows: int,
    last_gap: np.float32,
    outputs: Outputs,
    memory: Memory,
    prior: SpatialPrior,
    n_sweeps: int,
    restart: bool,
) -> tuple[float, float]:
    """The VE step with the spatial prior. Return the entropy and the Dirichlet terms of the bound.

    With `restart`, sweep 0 makes the first responsibilities from the pooled scores. Without it they
    are those in `memory`. `last_gap` is the last sweep's `least_gap`; see `normalise`.

    NumPy twin: `tests.reference.labels.spatial_pass`.
    """
    relative, messages, resp, masks, scratch, scores, zeros = memory
    radius, first, end = len(prior.taps) - 1, outputs.margin, n_rows - outputs.margin
    entropy, dirichlet, is_summed = 0.0, 0.0, outputs.accumulator.lanes.size > 0
    for front in range(n_rows):
        score_row(front, scored, prior.best_score, relative, masks, scratch.lanes, scores)
        if front >= 2 * radius:
            weigh_row(front - radius, prior.taps, masks)
        for sweep in range(0 if restart else 1, n_sweeps + 1):
            delay = POOL_RADIUS + 2 * radius * sweep
            y, others, ceiling = front - delay, zeros, np.float32(0)
            if sweep and front >= 2 * (delay - radius):
                send_messages(y + radius, prior, resp, messages, masks.norm, scratch)
            if front < 2 * delay:
                break
            if sweep:
                others, ceiling = relative.values[y % len(relative.values)], prior.best_score
                n = add_messages(y, prior, messages, others, scratch)
            else:
                n = pool_scores(y, prior, relative, scratch)
            gap = last_gap if sweep == n_sweeps else prior.least_gap
            counts = is_summed and sweep == n_sweeps and first <= y < end
            entropy += normalise(y, n, others, ceiling, gap, radius, counts, resp, masks, scratch)
        y = front - POOL_RADIUS - radius * (2 * n_sweeps + 1)
        if first <= y < end:
            _deliver(y, resp, outputs, masks, scratch)
            if is_summed:
                dirichlet += dirichlet_terms(y, prior, resp, masks, scratch)
    flush(outputs.accumulator)
    return entropy, dirichlet


@lean_kernel
def independent_pass(
    scored: Scored, n_rows: int, last_gap: np.float32, outputs: Outputs, memory: Memory
) -> tuple[float, float]:
    """The same outputs without the spatial prior: the softmax of the scores, Eq. (28).

    NumPy twin: `tests.reference.labels.independent_pass`.
    """
    relative, _, resp, masks, scratch, scores, _ = memory
    entropy, best, is_summed = 0.0, np.float32(0), outputs.accumulator.lanes.size > 0
    for y in range(outputs.margin, n_rows - outputs.margin):
        score_row(y, scored, best, relative, masks, scratch.lanes, scores)
        n, own = list_none(best, scratch), relative.values[0]
        entropy += normalise(y, n, own, best, last_gap, n, is_summed, resp, masks, scratch)
        _deliver(y, resp, outputs, masks, scratch)
    flush(outputs.accumulator)
    return entropy, 0.0
