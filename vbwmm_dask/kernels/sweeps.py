"""The steps of a spatial pass on one row, for only those classes that have a share in a place.

Each pixel sets its negligible responsibilities and votes to zero. An *entry* is one vector of one
class in a row, and its *lanes* say which of its values are not zero. Every step lists the entries
that can matter, and loops over that list without a branch. Since only zeros are skipped, it makes
no difference how the pixels fall into vectors, tiles or blocks.

In a window sum, an entry takes its neighbours in the list for its neighbours in the row. That is
right because an entry with a value near its edge always brings the next one into the list.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vbwmm_dask.kernels.jit import helper, inline
from vbwmm_dask.kernels.mixture import Packed, add_to, score
from vbwmm_dask.kernels.simd import (
    FLAGS,
    LANES,
    SMALLEST_EXPONENT,
    add_weighted,
    both_sides,
    exp2,
    fma,
    if_above,
    lanes_above,
    load,
    log2,
    lowest_bit,
    maximum,
    peek,
    poke,
    polynomial,
    raise_to,
    set_flags,
    splat,
    store,
    sum_across,
    total,
    zeros_for,
)
from vbwmm_dask.kernels.smoothing import Taps

# The pooled start takes five taps this far apart in each direction.
_POOL_STEP = 3
POOL_RADIUS = 2 * _POOL_STEP


class Ring(NamedTuple):
    """The latest rows of entries, each at its number modulo the ring's length."""

    values: np.ndarray
    lanes: np.ndarray


class Masks(NamedTuple):
    """A tile's flat planes, with `pitch` values a row."""

    valid: np.ndarray
    counted: np.ndarray  # The valid pixels that enter the sums.
    norm: np.ndarray  # 1 / Σ taps over a valid pixel's valid neighbours, else 0.
    pitch: int


class Scratch(NamedTuple):
    """What the steps hand to each other. Flags by entry are padded with zeros to whole `FLAGS`."""

    lags: np.ndarray  # A ring (row, class, column) of scores less the pixel's best.
    logits: np.ndarray
    votes: Ring
    columns: np.ndarray  # Each entry's first column,
    classes: np.ndarray  # and its class.
    top: np.ndarray  # Each pixel's highest logit,
    mass: np.ndarray  # its Σ 2^gap,
    mean: np.ndarray  # and its Σ gap · 2^gap.
    listed: np.ndarray
    values: np.ndarray  # A vector for each listed entry.
    voted: np.ndarray  # Flags: the entries that have logits. The others' are their lags.
    flags: np.ndarray
    merged: np.ndarray
    nothing: np.ndarray  # A `by_date` that keeps nothing.


class Smoothing(NamedTuple):
    """The spatial prior, in bits and float32."""

    taps: Taps
    alpha0: np.float32
    digamma: tuple  # The polynomial for ψ(α0 + 1 + s) − ψ(α0 + 1), on 0 ≤ s ≤ 1,
    log_gamma: tuple  # and that for lnΓ.
    lag_limit: np.float32
    gain: np.float32
    least_share: np.float32  # A window's share casts no vote up to this,
    least_gap: np.float32  # and a logit this far from the top has no responsibility.


@helper
def score_row(
    y: int, features: np.ndarray, at: int, packed: Packed, masks: Masks, scratch: Scratch
) -> None:
    """Write each class's lag behind the pixel's best score, or 0 where there is no data."""
    lags, pitch, last = scratch.lags[y % len(scratch.lags)], masks.pitch, packed.n_classes - 1
    score(features, at, pitch, packed, lags, scratch.nothing)
    for i in range(0, pitch, LANES):
        even = odd = load(lags, last * pitch + i)
        for k in range(0, last, 2):
            even = maximum(load(lags, k * pitch + i), even)
            odd = maximum(load(lags, (k + 1) * pitch + i), odd)
        best = if_above(load(masks.valid, y * pitch + i), 0, maximum(even, odd), -np.inf)
        for k in range(last + 1):
            own = load(lags, k * pitch + i)
            store(lags, k * pitch + i, if_above(best, own, own - best, 0))


@helper
def pool_lags(y: int, prior: Smoothing, scratch: Scratch) -> None:
    """Make the row's logits a multiple of the wide window's mean lag.

    A lag counts up to a limit, so that one bright pixel cannot claim its neighbourhood.
    """
    ring, n = scratch.lags, len(scratch.lags)
    up, down = ring[(y - _POOL_STEP) % n], ring[(y + _POOL_STEP) % n]
    far_up, far_down = ring[(y - POOL_RADIUS) % n], ring[(y + POOL_RADIUS) % n]
    own, out, least = ring[y % n], scratch.logits, -prior.lag_limit
    scale, n_entries = np.float32(prior.gain / 4.5**2), len(scratch.columns)
    scratch.top[:] = -np.inf
    before = here = splat(0)
    for entry in range(n_entries + 1):
        at, after = entry * LANES, splat(0)
        if entry < n_entries:
            near = maximum(load(up, at), least) + maximum(load(down, at), least)
            far = maximum(load(far_up, at), least) + maximum(load(far_down, at), least)
            after = fma(far, 0.75, maximum(load(own, at), least)) + near
        if entry:
            far = both_sides(before, here, after, POOL_RADIUS)
            logit = (fma(far, 0.75, here) + both_sides(before, here, after, _POOL_STEP)) * scale
            column = peek(scratch.columns, entry - 1)
            store(out, at - LANES, logit)
            raise_to(scratch.top, column, logit)
        before, here = here, after


@helper
def list_flagged(flags: np.ndarray, listed: np.ndarray) -> int:
    n_listed = 0
    for first in range(0, len(flags), FLAGS):
        bits = set_flags(flags, first)
        while bits:
            # Eight at a time, even if fewer are left: a mispredicted branch costs more.
            for _ in range(8):
                poke(listed, n_listed, first + lowest_bit(bits))
                bits, n_listed = bits & bits - 1, n_listed + (bits != 0)
    return n_listed


@helper
def _find_kept(
    y: int, n_voted: int, least_gap: np.float32, lanes: np.ndarray, masks: Masks, scratch: Scratch
) -> int:
    """Write the lanes that keep a share. List their entries, and those that have just lost it."""
    top, flags, pitch, n_entries = scratch.top, scratch.flags, masks.pitch, len(scratch.columns)
    logits, n_vectors = scratch.logits, pitch // LANES
    is_pooled = n_voted < 0
    others = logits if is_pooled else scratch.lags[y % len(scratch.lags)]
    for entry in range(n_entries):
        poke(flags, entry, peek(lanes, entry))
        poke(lanes, entry, 0)
    for vector in range(n_vectors):
        valid = load(masks.valid, y * pitch + vector * LANES)
        floor = if_above(valid, 0, load(top, vector * LANES) + least_gap, np.inf)
        store(scratch.mass, vector * LANES, floor)
        # No lag is above 0.
        if is_pooled or lanes_above(0, floor):
            for k in range(n_entries // n_vectors):
                entry = k * n_vectors + vector
                poke(lanes, entry, lanes_above(load(others, entry * LANES), floor))
    for n in range(n_voted):
        entry = peek(scratch.listed, n)
        floor = load(scratch.mass, peek(scratch.columns, entry))
        poke(lanes, entry, lanes_above(load(logits, entry * LANES), floor))
    for entry in range(n_entries):
        poke(flags, entry, peek(flags, entry) | peek(lanes, entry))
    return list_flagged(flags, scratch.listed)


@helper
def normalise(
    y: int, n_voted: int, least_gap: np.float32, shares: Ring, masks: Masks, scratch: Scratch
) -> float:
    """Write the softmax of a row's logits, and return the entropy of its counted pixels.

    The first `n_voted` listed entries have logits; with −1, all have.
    """
    slot, row, top = y % len(shares.values), y * masks.pitch, scratch.top
    n_listed = _find_kept(y, n_voted, least_gap, shares.lanes[slot], masks, scratch)
    logits = scratch.logits
    others = logits if n_voted < 0 else scratch.lags[y % len(scratch.lags)]
    scratch.mass[:] = scratch.mean[:] = 0
    for n in range(n_listed):
        entry = peek(scratch.listed, n)
        column = peek(scratch.columns, entry)
        logit = load(logits if peek(scratch.voted, entry) else others, entry * LANES)
        highest = load(top, column)
        gap = maximum(logit - highest, SMALLEST_EXPONENT)
        power = if_above(logit, highest + least_gap, exp2(gap), 0)
        store(scratch.values, n * LANES, power)
        add_to(scratch.mass, column, power)
        store(scratch.mean, column, fma(power, gap, load(scratch.mean, column)))
    entropy = splat(0)
    for i in range(0, masks.pitch, LANES):
        mass = maximum(load(scratch.mass, i), 1)
        scale = load(masks.valid, row + i) / mass
        own = log2(mass) - load(scratch.mean, i) * scale
        entropy = fma(load(masks.counted, row + i), own, entropy)
        store(scratch.mass, i, scale)
    out = shares.values[slot]
    for n in range(n_listed):
        entry = peek(scratch.listed, n)
        scale = load(scratch.mass, peek(scratch.columns, entry))
        store(out, entry * LANES, load(scratch.values, n * LANES) * scale)
    return total(entropy) * np.log(2.0)


@helper
def _flag_reached(
    y: int, radius: int, lanes: np.ndarray, flags: np.ndarray, scratch: Scratch
) -> None:
    """Flag the entries of row y whose windows hold some of a ring's `lanes`."""
    merged, n_entries = scratch.merged, len(scratch.columns)
    merged[:] = 0
    for other in range(y - radius, y + radius + 1):
        first = other % len(lanes) * lanes.shape[1]
        for entry in range(n_entries):
            poke(merged, entry + 1, peek(merged, entry + 1) | peek(lanes, first + entry))
    left = np.uint16((1 << radius) - 1)
    right = np.uint16(left << LANES - radius)
    for entry in range(n_entries):
        beside = peek(merged, entry) & right | peek(merged, entry + 2) & left
        poke(flags, entry, peek(merged, entry + 1) | beside)


@inline
def _down(ring: np.ndarray, row: int, entry: int, taps: Taps) -> tuple:
    """For each dx, the taps' sum down the entry's columns. Its row starts at `row`."""
    at, step = entry * LANES, ring.shape[1]
    sums = add_weighted(zeros_for(taps[0]), taps[0], load(ring, row + at))
    for dy in range(1, len(taps)):
        above, below = row - dy * step, row + dy * step
        above, below = above + ring.size * (above < 0), below - ring.size * (below >= ring.size)
        sums = add_weighted(sums, taps[dy], load(ring, above + at) + load(ring, below + at))
    return sums


@helper
def _sum_windows(y: int, taps: Taps, ring: np.ndarray, flags: np.ndarray, scratch: Scratch) -> int:
    """List the flagged entries, and write their window sums to `values`."""
    listed, row = scratch.listed, y % len(ring) * ring.shape[1]
    n_listed = list_flagged(flags, listed)
    if n_listed:
        before, here = zeros_for(taps[0]), _down(ring, row, peek(listed, 0), taps)
        for n in range(1, n_listed):
            after = _down(ring, row, peek(listed, n), taps)
            store(scratch.values, (n - 1) * LANES, sum_across(before, here, after))
            before, here = here, after
        store(scratch.values, (n_listed - 1) * LANES, sum_across(before, here, zeros_for(taps[0])))
    return n_listed


@helper
def cast_votes(y: int, prior: Smoothing, shares: Ring, masks: Masks, scratch: Scratch) -> None:
    """Write (ψ(α0 + s) − ψ(α0)) · norm, s being each class's share of the window."""
    alpha0, flags, slot = prior.alpha0, scratch.flags, y % len(scratch.votes.values)
    votes, lanes = scratch.votes.values[slot], scratch.votes.lanes[slot]
    _flag_reached(y, len(prior.taps) - 1, shares.lanes, flags, scratch)
    # What the ring held here before must be overwritten too.
    for entry in range(len(scratch.columns)):
        poke(flags, entry, peek(flags, entry) | peek(lanes, entry))
    for n in range(_sum_windows(y, prior.taps, shares.values, flags, scratch)):
        entry = peek(scratch.listed, n)
        norm = load(masks.norm, y * masks.pitch + peek(scratch.columns, entry))
        share = load(scratch.values, n * LANES) * norm
        vote = share / fma(share, alpha0, alpha0 * alpha0) + polynomial(share, prior.digamma)
        store(votes, entry * LANES, if_above(share, prior.least_share, vote * norm, 0))
        poke(lanes, entry, lanes_above(share, prior.least_share))


@helper
def add_votes(y: int, taps: Taps, scratch: Scratch) -> int:
    """Write lag plus the window's votes as logits. Return how many entries are listed with one."""
    lags, out, top = scratch.lags[y % len(scratch.lags)], scratch.logits, scratch.top
    _flag_reached(y, len(taps) - 1, scratch.votes.lanes, scratch.voted, scratch)
    n_voted = _sum_windows(y, taps, scratch.votes.values, scratch.voted, scratch)
    # No vote is negative, so the best class has at least this.
    top[:] = 0
    for n in range(n_voted):
        entry = peek(scratch.listed, n)
        column = peek(scratch.columns, entry)
        logit = fma(load(scratch.values, n * LANES), 1 / np.log(2.0), load(lags, entry * LANES))
        store(out, entry * LANES, logit)
        raise_to(top, column, logit)
    return n_voted


@helper
def dirichlet_terms(
    y: int, prior: Smoothing, shares: Ring, masks: Masks, scratch: Scratch
) -> float:
    """Σ over classes and counted pixels of lnΓ(α0 + s) − lnΓ(α0), s being the window's share."""
    _flag_reached(y, len(prior.taps) - 1, shares.lanes, scratch.flags, scratch)
    n_listed = _sum_windows(y, prior.taps, shares.values, scratch.flags, scratch)
    inverse, row = np.float32(1) / prior.alpha0, y * masks.pitch
    smooth, logs, product = splat(0), splat(0), splat(1)
    for n in range(n_listed):
        at = row + peek(scratch.columns, peek(scratch.listed, n))
        share = load(scratch.values, n * LANES) * (load(masks.norm, at) * load(masks.counted, at))
        smooth += polynomial(share, prior.log_gamma)
        product *= fma(share, inverse, 1)
        # One logarithm serves as many factors as cannot overflow.
        if n % 8 == 7:
            logs, product = logs + log2(product), splat(1)
    return total(smooth) - total(logs + log2(product)) * np.log(2.0)
