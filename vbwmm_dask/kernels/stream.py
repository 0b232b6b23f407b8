"""Take a tile through a whole pass, from its first row to its last.

Each step follows the one before it as closely as its window allows, so that the rows in between
stay in cache. It leaves out as many rows at both ends of the tile as it lags.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vbwmm_dask.kernels.jit import helper, inline, lean_kernel
from vbwmm_dask.kernels.mixture import (
    LOG_DET,
    PIXELS_PER_FLUSH,
    VALID,
    Packed,
    Tally,
    add_to,
    flush,
    textured_score,
)
from vbwmm_dask.kernels.simd import LANES, fma, if_above, load, maximum, peek, splat, store
from vbwmm_dask.kernels.sweeps import (
    POOL_RADIUS,
    Masks,
    Ring,
    Scratch,
    Smoothing,
    add_votes,
    cast_votes,
    dirichlet_terms,
    list_flagged,
    normalise,
    pool_lags,
    score_row,
)


class Scored(NamedTuple):
    """Flat planes and their coefficients. The tile's rows start at `corner`, `stride` apart."""

    features: np.ndarray
    corner: int
    stride: int
    packed: Packed


class Wanted(NamedTuple):
    """What becomes of the rows that lie `margin` inside. Empty arrays ask for nothing."""

    margin: int
    summed: Scored
    tally: Tally
    owners: np.ndarray
    shares: np.ndarray  # A ring (row, owner, column) of the classes' shares, added up.
    labels: np.ndarray  # Flat: the owner with the largest share, from 1,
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
def _add_sums(
    y: int, n_listed: int, shares: np.ndarray, wanted: Wanted, masks: Masks, scratch: Scratch
) -> None:
    """Add the sums of `global_pass` over the row's counted pixels."""
    summed, lanes, row = wanted.summed, wanted.tally.lanes, y * masks.pitch
    features, n_dates, plane = summed.features, len(summed.packed.tail), summed.features.shape[1]
    n_slots, n_classes, n_columns, _ = lanes.shape
    for date in range(n_slots):
        for n in range(n_listed):
            entry = peek(scratch.listed, n)
            k, column = peek(scratch.classes, entry), peek(scratch.columns, entry)
            weight = load(shares, entry * LANES) * load(masks.counted, row + column)
            at = summed.corner + y * summed.stride + column
            to = (date * n_classes + k) * n_columns * LANES
            if date == n_dates:
                add_to(lanes, to, weight)
            elif summed.packed.tail.size:
                _add_textured(weight, summed, at, date, k, lanes, to)
            else:
                at += date * n_columns * plane
                for f in range(n_columns):
                    add_to(lanes, to + f * LANES, weight * load(features, at + f * plane))
    if row % PIXELS_PER_FLUSH < masks.pitch:
        flush(wanted.tally)


@helper
def _label(y: int, n_listed: int, shares: np.ndarray, wanted: Wanted, scratch: Scratch) -> None:
    owned = wanted.shares[y % len(wanted.shares)]
    pitch = owned.shape[1]
    for at in range(0, owned.size, LANES):
        store(owned, at, splat(0))
    for n in range(n_listed):
        entry = peek(scratch.listed, n)
        owner = peek(wanted.owners, peek(scratch.classes, entry))
        add_to(owned, owner * pitch + peek(scratch.columns, entry), load(shares, entry * LANES))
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
    n_listed = list_flagged(shares.lanes[slot], scratch.listed)
    if wanted.tally.lanes.size:
        _add_sums(y, n_listed, shares.values[slot], wanted, masks, scratch)
    if wanted.owners.size:
        _label(y, n_listed, shares.values[slot], wanted, scratch)


@lean_kernel
def spatial_pass(
    scored: Scored,
    last_gap: np.float32,
    shares: Ring,
    wanted: Wanted,
    masks: Masks,
    scratch: Scratch,
    prior: Smoothing,
    n_sweeps: int,
    restart: bool,
) -> tuple[float, float]:
    """Start from the pooled lags if `restart`, and sweep. Return the parts of the bound."""
    features, corner, stride, packed = scored
    radius, n_rows = len(prior.taps) - 1, len(masks.valid) // masks.pitch
    entropy, dirichlet = 0.0, 0.0
    for lead in range(n_rows):
        score_row(lead, features, corner + lead * stride, packed, masks, scratch)
        for sweep in range(0 if restart else 1, n_sweeps + 1):
            lag, n_voted = POOL_RADIUS + 2 * radius * sweep, -1
            if sweep and lead >= 2 * (lag - radius):
                cast_votes(lead - lag + radius, prior, shares, masks, scratch)
            if lead < 2 * lag:
                break
            if sweep:
                n_voted = add_votes(lead - lag, prior.taps, scratch)
            else:
                pool_lags(lead - lag, prior, scratch)
            gap = last_gap if sweep == n_sweeps else prior.least_gap
            own = normalise(lead - lag, n_voted, gap, shares, masks, scratch)
            entropy += own * (sweep == n_sweeps)
        y = lead - POOL_RADIUS - radius * (2 * n_sweeps + 1)
        if wanted.margin <= y < n_rows - wanted.margin:
            _deliver(y, shares, wanted, masks, scratch)
            if wanted.tally.lanes.size:
                dirichlet += dirichlet_terms(y, prior, shares, masks, scratch)
    flush(wanted.tally)
    return entropy, dirichlet


@lean_kernel
def independent_pass(
    scored: Scored,
    last_gap: np.float32,
    shares: Ring,
    wanted: Wanted,
    masks: Masks,
    scratch: Scratch,
) -> tuple[float, float]:
    """Take the softmax of the scores. Return the parts of the bound."""
    features, corner, stride, packed = scored
    entropy = 0.0
    scratch.top[:] = 0
    for y in range(wanted.margin, len(masks.valid) // masks.pitch - wanted.margin):
        score_row(y, features, corner + y * stride, packed, masks, scratch)
        entropy += normalise(y, np.intp(0), last_gap, shares, masks, scratch)
        _deliver(y, shares, wanted, masks, scratch)
    flush(wanted.tally)
    return entropy, 0.0
