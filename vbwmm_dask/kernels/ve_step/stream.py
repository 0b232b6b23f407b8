"""Take a tile through a whole pass, from its first row to its last.

Each step follows the one before it as closely as its window allows, so that the rows in between
stay in cache. It leaves out as many rows at both ends of the tile as it lags.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vbwmm_dask.core.layout import LOG_DET, VALID
from vbwmm_dask.kernels.jit import helper, inline, lean_kernel
from vbwmm_dask.kernels.simd.vector import LANES, fma, if_above, load, maximum, peek, splat, store
from vbwmm_dask.kernels.ve_step.entries import Ring, list_entries
from vbwmm_dask.kernels.ve_step.mixture import (
    PIXELS_PER_FLUSH,
    Tally,
    add_to,
    flush,
    textured_score,
)
from vbwmm_dask.kernels.ve_step.sweeps import (
    COUNTED,
    POOL_RADIUS,
    Masks,
    Scored,
    Scratch,
    Smoothing,
    add_votes,
    cast_votes,
    dirichlet_terms,
    list_none,
    normalise,
    pool_leads,
    score_row,
    weigh_row,
)


class Memory(NamedTuple):
    """What a thread's passes over tiles of one width work in."""

    leads: Ring
    votes: Ring
    shares: Ring
    masks: Masks
    scratch: Scratch
    scores: np.ndarray
    zeros: np.ndarray  # A row of entries.
    nothing: np.ndarray  # A `by_date` that keeps nothing.


class Wanted(NamedTuple):
    """What becomes of the rows that lie `margin` inside. Empty arrays ask for nothing."""

    margin: int
    summed: Scored
    tally: Tally
    places: np.ndarray  # Where each entry adds to a row of `shares`.
    shares: np.ndarray  # A ring (row, owner, column) of the classes' shares, added up.
    labels: np.ndarray  # (row, column): the owner with the largest share, from 1,
    peaks: np.ndarray  # and that share.


@inline
def _add_textured(
    weight: object, summed: Scored, at: int, date: int, k: int, lanes: np.ndarray, to: int
) -> None:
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
    y: int, n_listed: int, shares: np.ndarray, wanted: Wanted, masks: Masks, scratch: Scratch
) -> None:
    """Add the sums of `global_pass` over the row's counted pixels."""
    summed, lanes, pitch = wanted.summed, wanted.tally.lanes, masks.columns.shape[1]
    features, n_dates, plane = summed.features, len(summed.packed.tail), summed.features.shape[1]
    n_slots, n_classes, n_columns, _ = lanes.shape
    row, step = summed.corner + y * summed.stride, n_columns * LANES
    for n in range(n_listed):
        entry = peek(scratch.listed, n)
        counted = load(masks.columns, COUNTED * pitch + peek(scratch.columns, entry))
        store(scratch.values, n * LANES, load(shares, entry * LANES) * counted)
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
        flush(wanted.tally)


@helper
def _label(y: int, n_listed: int, shares: np.ndarray, wanted: Wanted, scratch: Scratch) -> None:
    owned = wanted.shares[y % len(wanted.shares)]
    pitch = owned.shape[1]
    for at in range(0, owned.size, LANES):
        store(owned, at, splat(0))
    for n in range(n_listed):
        entry = peek(scratch.listed, n)
        add_to(owned, peek(wanted.places, entry), load(shares, entry * LANES))
    for i in range(0, pitch, LANES):
        peak, label = splat(0), splat(0)
        for owner in range(len(owned)):
            value = load(owned, owner * pitch + i)
            label = if_above(value, peak, owner + 1, label)
            peak = maximum(value, peak)
        store(wanted.labels, y * pitch + i, label)
        store(wanted.peaks, y * pitch + i, peak)


@helper
def _deliver(y: int, shares: Ring, wanted: Wanted, masks: Masks, scratch: Scratch) -> None:
    slot = y % len(shares.values)
    n_listed = list_entries(shares.held[slot], len(scratch.columns), scratch.listed)
    if wanted.tally.lanes.size:
        _add_sums(y, n_listed, shares.values[slot], wanted, masks, scratch)
    if wanted.places.size:
        _label(y, n_listed, shares.values[slot], wanted, scratch)


@lean_kernel
def spatial_pass(
    scored: Scored,
    n_rows: int,
    last_gap: np.float32,
    wanted: Wanted,
    memory: Memory,
    prior: Smoothing,
    n_sweeps: int,
    restart: bool,
) -> tuple[float, float]:
    """Start from the pooled leads if `restart`, and sweep. Return the parts of the bound."""
    leads, votes, shares, masks, scratch, scores, zeros, nothing = memory
    radius, first, end = len(prior.taps) - 1, wanted.margin, n_rows - wanted.margin
    entropy, dirichlet, is_summed = 0.0, 0.0, wanted.tally.lanes.size > 0
    for front in range(n_rows):
        score_row(front, scored, prior.best_lead, leads, masks, scratch.lanes, scores, nothing)
        if front >= 2 * radius:
            weigh_row(front - radius, prior.taps, masks)
        for sweep in range(0 if restart else 1, n_sweeps + 1):
            lag = POOL_RADIUS + 2 * radius * sweep
            y, others, ceiling = front - lag, zeros, np.float32(0)
            if sweep and front >= 2 * (lag - radius):
                cast_votes(y + radius, prior, shares, votes, masks.norm, scratch)
            if front < 2 * lag:
                break
            if sweep:
                others, ceiling = leads.values[y % len(leads.values)], prior.best_lead
                n = add_votes(y, prior, votes, others, scratch)
            else:
                n = pool_leads(y, prior.gain, leads, scratch)
            gap = last_gap if sweep == n_sweeps else prior.least_gap
            counts = is_summed and sweep == n_sweeps and first <= y < end
            entropy += normalise(y, n, others, ceiling, gap, radius, counts, shares, masks, scratch)
        y = front - POOL_RADIUS - radius * (2 * n_sweeps + 1)
        if first <= y < end:
            _deliver(y, shares, wanted, masks, scratch)
            if is_summed:
                dirichlet += dirichlet_terms(y, prior, shares, masks, scratch)
    flush(wanted.tally)
    return entropy, dirichlet


@lean_kernel
def independent_pass(
    scored: Scored, n_rows: int, last_gap: np.float32, wanted: Wanted, memory: Memory
) -> tuple[float, float]:
    """Take the softmax of the scores. Return the parts of the bound."""
    leads, _, shares, masks, scratch, scores, _, nothing = memory
    entropy, best, is_summed = 0.0, np.float32(0), wanted.tally.lanes.size > 0
    for y in range(wanted.margin, n_rows - wanted.margin):
        score_row(y, scored, best, leads, masks, scratch.lanes, scores, nothing)
        n, own = list_none(best, scratch), leads.values[0]
        entropy += normalise(y, n, own, best, last_gap, n, is_summed, shares, masks, scratch)
        _deliver(y, shares, wanted, masks, scratch)
    flush(wanted.tally)
    return entropy, 0.0
