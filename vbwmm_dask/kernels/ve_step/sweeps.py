"""The steps of the VE pass with the spatial prior, each on one row y of a tile.

Pixel n has its own Dirichlet parameters αₙ = α0 + sₙ, where the *window mean* sₙ = Σₘ γₙₘ·rₘ
weights its neighbours' responsibilities by the geometric similarity γ. Eq. (41) sums these over all
pixels, which would cancel γ; see docs/model.md, "The spatial model". One *sweep* is the mean-field
update

    rₘ = softmax(scoreₘ + Σₙ γₙₘ·ψ(αₙ))

- `score_row` writes *relative scores*: scores shifted so that each pixel's best is `best_score`.
- `pool_scores` turns them into the logits that the first sweep starts from.
- `send_messages` writes each pixel's *message* to its neighbours, ψ(αₙ) − ψ(α0) over γ's divisor.
- `add_messages` adds the window's messages to the relative scores, which gives the logits.
- `normalise` takes their softmax.

Each pixel rounds its negligible responsibilities and messages to zero, and the steps skip what is
all zeros. `sparse_rows` defines the entries, sets and lists that they do it with. `stream` calls
the steps in turn, and `solver` allocates their buffers.
"""

from typing import NamedTuple

import numpy as np

from vbwmm_dask.core.layout import VALID
from vbwmm_dask.kernels.jit import helper, inline
from vbwmm_dask.kernels.simd.smoothing import Taps, sum_down
from vbwmm_dask.kernels.simd.vector import (
    FLAGS,
    LANES,
    SMALLEST_EXPONENT,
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
    polynomial,
    prefetch,
    raise_to,
    splat,
    store,
    sum_across,
    total,
    zeros_for,
)
from vbwmm_dask.kernels.ve_step.mixture import Packed, add_to, score
from vbwmm_dask.kernels.ve_step.sparse_rows import (
    Ring,
    flag_nonzero,
    list_entries,
    list_reached,
    row_at,
    update_sets,
)

# The pooled start takes five taps this far apart in each direction.
_POOL_STEP = 3
POOL_RADIUS = 2 * _POOL_STEP
# The pixels of a row whose scores stay in the first-level cache.
SCORED_AT_ONCE = 4 * LANES
INSIDE, COUNTED = 0, 1
_TOP, _FLOOR, _MASS, _GAP_SUM = range(4)


class Scored(NamedTuple):
    """Features (date · feature, pixel), and the coefficients that score them.

    The tile's first row starts at the flat index `corner`, and its rows lie `stride` apart.
    """

    features: np.ndarray
    corner: int
    stride: int
    packed: Packed


class Masks(NamedTuple):
    """Which pixels count. `valid` and `norm` are ring buffers (row, column) of the latest rows."""

    columns: np.ndarray  # 1 for those `INSIDE` the tile, and for those `COUNTED` in the sums.
    valid: np.ndarray
    norm: np.ndarray  # 1 / Σ taps over a valid pixel's valid neighbours, else 0.


class Scratch(NamedTuple):
    """What the steps on one row hand to each other. A *gap* is a logit less its pixel's highest."""

    logits: np.ndarray  # (class, column)
    by_pixel: np.ndarray  # Rows of the highest logit, the lowest kept, Σ 2^gap and Σ gap · 2^gap.
    columns: np.ndarray  # Each entry's first column.
    listed: np.ndarray  # The current list of entries.
    reached: np.ndarray  # The set that has logits.
    lanes: np.ndarray  # The flags of `flag_nonzero`.
    values: np.ndarray  # A vector for each listed entry.


class SpatialPrior(NamedTuple):
    """The spatial prior in float32. Scores and gaps are in bits, and the polynomials give nats."""

    taps: Taps
    alpha0: np.float32
    digamma: tuple  # The polynomial for ψ(α0 + 1 + s) − ψ(α0 + 1), on 0 ≤ s ≤ 1,
    log_gamma: tuple  # and that for lnΓ.
    best_score: np.float32  # `START_SCORE_RANGE`, so that what the start ignores is below 0.
    gain: np.float32  # `START_GAIN`.
    trust: tuple  # `START_MISFIT`, as the slope and offset of a line in a patch's relative scores.
    least_mean: np.float32  # A window mean up to this sends no message,
    least_gap: np.float32  # and a gap below this, which is negative, has no responsibility.


@helper
def score_row(
    y: int,
    scored: Scored,
    best_score: np.float32,
    relative: Ring,
    masks: Masks,
    lanes: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Write the row's validity and its relative scores, which are 0 where there is no data.

    NumPy twin: `tests.reference.densities.log_density`.
    """
    features, corner, stride, packed = scored
    pitch, width, plane = masks.columns.shape[1], scores.shape[1], features.shape[1]
    at, last = corner + y * stride, packed.n_classes - 1
    n_features = len(features) // len(packed.tail)
    out, own_valid = relative.values[y % len(relative.values)], row_at(masks.valid, y)
    for run in range(0, pitch, SCORED_AT_ONCE):
        count = min(SCORED_AT_ONCE, pitch - run)
        score(features, at + run, count, packed, scores)
        for i in range(0, count, LANES):
            column, valid = run + i, splat(0)
            for f in range(n_features + VALID, len(features), n_features):
                valid = maximum(load(features, f * plane + at + column), valid)
            valid *= load(masks.columns, INSIDE * pitch + column)
            store(masks.valid, own_valid + column, valid)
            # A tile's rows are too short for the processor to see the next one coming.
            for f in range(len(features)):
                prefetch(features, f * plane + at + stride + column)
            even = odd = load(scores, last * width + i)
            for k in range(0, last, 2):
                even = maximum(load(scores, k * width + i), even)
                odd = maximum(load(scores, (k + 1) * width + i), odd)
            best, ceiling = if_above(valid, 0, maximum(even, odd), -np.inf), valid * best_score
            for k in range(last + 1):
                own = load(scores, k * width + i)
                value = if_above(best, own, own - best, 0) + ceiling
                store(out, k * pitch + column, value)
                flag_nonzero(lanes, (k * pitch + column) >> 4, lanes_above(value, 0))
    # One column more: wherever a pooled score is not 0, `pool_scores` reads the next pixel too.
    update_sets(y, lanes, np.intp(POOL_RADIUS + 1), relative, np.bool_(False))


@helper
def weigh_row(y: int, taps: Taps, masks: Masks) -> None:
    """Write the row's `norm`, which makes each pixel's γ sum to 1 over its valid neighbours.

    NumPy twin: `tests.reference.labels.geometric_weights`.
    """
    valid, row = masks.valid, row_at(masks.valid, y)
    before, here = zeros_for(taps[0]), sum_down(valid, row, 0, taps)
    for vector in range(masks.columns.shape[1] // LANES):
        after, at = sum_down(valid, row, vector + 1, taps), row + vector * LANES
        store(masks.norm, at, load(valid, at) / maximum(sum_across(before, here, after), 1))
        before, here = here, after


@inline
def _fill(by_pixel: np.ndarray, row: int, value: object) -> None:
    for i in range(0, by_pixel.shape[1], LANES):
        store(by_pixel, row * by_pixel.shape[1] + i, splat(value))


@inline
def _pool_down(ring: np.ndarray, rows: tuple, entry: int) -> object:
    at = entry * LANES
    near = maximum(load(ring, rows[1] + at), 0) + maximum(load(ring, rows[3] + at), 0)
    far = maximum(load(ring, rows[0] + at), 0) + maximum(load(ring, rows[4] + at), 0)
    return fma(far, 0.75, maximum(load(ring, rows[2] + at), 0)) + near


@inline
def _patch_down(ring: np.ndarray, rows: tuple, entry: int, floor: np.float32) -> object:
    at = entry * LANES
    outer = maximum(load(ring, rows[0] + at), floor) + maximum(load(ring, rows[2] + at), floor)
    return outer + maximum(load(ring, rows[1] + at), floor)


@helper
def pool_scores(y: int, prior: SpatialPrior, relative: Ring, scratch: Scratch) -> int:
    """Write `gain` times a wide window's mean relative score as logits. Return how many are listed.

    A relative score counts as 0 at least, so that one bright pixel cannot claim its neighbourhood.
    The five taps in each direction are 0.75, 1, 1, 1 and 0.75, which sum to 4.5.

    That window outvotes a river. So a class loses its logit where it does not fit the 3×3 *patch*
    around the pixel, in which relative scores count down to −`best_score`.

    NumPy twin: `tests.reference.labels.pooled_start`.
    """
    ring, listed, scale = relative.values, scratch.listed, np.float32(prior.gain / 4.5**2)
    n_listed = list_reached(
        y, np.intp(POOL_RADIUS), np.intp(_POOL_STEP), relative, scratch.reached, listed
    )
    rows = (
        row_at(ring, y - POOL_RADIUS),
        row_at(ring, y - _POOL_STEP),
        row_at(ring, y),
        row_at(ring, y + _POOL_STEP),
        row_at(ring, y + POOL_RADIUS),
    )
    _fill(scratch.by_pixel, _TOP, 0)
    before, here = splat(0), _pool_down(ring, rows, peek(listed, 0))
    patch, floor = (row_at(ring, y - 1), rows[2], row_at(ring, y + 1)), -prior.best_score
    left, middle = splat(0), _patch_down(ring, patch, peek(listed, 0), floor)
    slope, offset = prior.trust
    for n in range(n_listed):
        entry, after = peek(listed, n), _pool_down(ring, rows, peek(listed, n + 1))
        far = both_sides(before, here, after, POOL_RADIUS)
        logit = (fma(far, 0.75, here) + both_sides(before, here, after, _POOL_STEP)) * scale
        right = _patch_down(ring, patch, peek(listed, n + 1), floor)
        trust = maximum(fma(both_sides(left, middle, right, 1) + middle, slope, offset), 0)
        logit *= if_above(trust, 1, 1, trust)
        store(scratch.logits, entry * LANES, logit)
        raise_to(scratch.by_pixel, peek(scratch.columns, entry), logit)
        before, here, left, middle = here, after, middle, right
    return n_listed


@helper
def list_none(best_score: np.float32, scratch: Scratch) -> int:
    """List no entry, so that `normalise` takes the relative scores as logits."""
    scratch.reached[:] = 0
    _fill(scratch.by_pixel, _TOP, best_score)
    return 0


@helper
def normalise(
    y: int,
    n_reached: int,
    others: np.ndarray,
    ceiling: np.float32,
    least_gap: np.float32,
    radius: int,
    with_entropy: bool,
    resp: Ring,
    masks: Masks,
    scratch: Scratch,
) -> float:
    """Eq. (28): write the softmax of a row's logits. Return its counted pixels' entropy, if asked.

    The `n_reached` listed entries have logits in `scratch`. Those of the rest are in `others`, and
    never above `ceiling`. A logit more than −`least_gap` below its pixel's highest gets no
    responsibility.

    NumPy twin: `tests.reference.labels.sweep`.
    """
    logits, by_pixel, columns, listed, reached, lanes, values = scratch
    pitch, n_entries, row = by_pixel.shape[1], len(columns), row_at(masks.valid, y)
    floors, masses, means = _FLOOR * pitch, _MASS * pitch, _GAP_SUM * pitch
    # Find the entries in which some pixel's logit is above its floor.
    for i in range(0, pitch, LANES):
        floor = if_above(load(masks.valid, row + i), 0, load(by_pixel, i) + least_gap, np.inf)
        store(by_pixel, floors + i, floor)
        store(by_pixel, masses + i, splat(0))
        store(by_pixel, means + i, splat(0))
        if lanes_above(ceiling, floor):
            for entry in range(i // LANES, n_entries, pitch // LANES):
                flag_nonzero(lanes, entry, lanes_above(load(others, entry * LANES), floor))
    for n in range(n_reached):
        entry = peek(listed, n)
        floor = load(by_pixel, floors + peek(columns, entry))
        flag_nonzero(lanes, entry, lanes_above(load(logits, entry * LANES), floor))
    update_sets(y, lanes, radius, resp, np.bool_(True))
    out, held = resp.values[y % len(resp.values)], resp.held[y % len(resp.values)]
    for word in range(len(held)):
        unreached = peek(held, word) & ~peek(reached, word)
        while unreached:
            at = (word * FLAGS + lowest_bit(unreached)) * LANES
            store(logits, at, load(others, at))
            unreached &= unreached - 1

    # Exponentiate those, and then divide by each pixel's total.
    n_listed = list_entries(held, n_entries, listed)
    for n in range(n_listed):
        entry = peek(listed, n)
        column, logit = peek(columns, entry), load(logits, entry * LANES)
        gap = maximum(logit - load(by_pixel, column), SMALLEST_EXPONENT)
        power = if_above(logit, load(by_pixel, floors + column), exp2(gap), 0)
        store(values, n * LANES, power)
        add_to(by_pixel, masses + column, power)
        if with_entropy:
            store(by_pixel, means + column, fma(power, gap, load(by_pixel, means + column)))
    entropy = splat(0)
    for i in range(0, pitch, LANES):
        mass, valid = maximum(load(by_pixel, masses + i), 1), load(masks.valid, row + i)
        scale = valid / mass
        store(by_pixel, masses + i, scale)
        if with_entropy:
            own = valid * log2(mass) - load(by_pixel, means + i) * scale
            entropy = fma(load(masks.columns, COUNTED * pitch + i), own, entropy)
    for n in range(n_listed):
        entry = peek(listed, n)
        scale = load(by_pixel, masses + peek(columns, entry))
        store(out, entry * LANES, load(values, n * LANES) * scale)
    return total(entropy) * np.log(2.0)


@helper
def send_messages(
    y: int, prior: SpatialPrior, resp: Ring, messages: Ring, norms: np.ndarray, scratch: Scratch
) -> None:
    """Write the messages (ψ(α0 + s) − ψ(α0)) · norm, s being each class's window mean.

    NumPy twin: `tests.reference.labels.sweep`.
    """
    ring, listed, taps, alpha0 = resp.values, scratch.listed, prior.taps, prior.alpha0
    n_listed = list_reached(y, len(taps) - 1, np.intp(1), resp, scratch.reached, listed)
    out = messages.values[y % len(messages.values)]
    row, own_norms = row_at(ring, y), row_at(norms, y)
    before, here = zeros_for(taps[0]), sum_down(ring, row, peek(listed, 0), taps)
    for n in range(n_listed):
        entry, after = peek(listed, n), sum_down(ring, row, peek(listed, n + 1), taps)
        norm = load(norms, own_norms + peek(scratch.columns, entry))
        mean = sum_across(before, here, after) * norm
        # ψ(x) = ψ(x + 1) − 1/x takes the pole out, and leaves a smooth rest.
        message = mean / fma(mean, alpha0, alpha0 * alpha0) + polynomial(mean, prior.digamma)
        store(out, entry * LANES, if_above(mean, prior.least_mean, message * norm, 0))
        flag_nonzero(scratch.lanes, entry, lanes_above(mean, prior.least_mean))
        before, here = here, after
    update_sets(y, scratch.lanes, len(taps) - 1, messages, np.bool_(True))


@helper
def add_messages(
    y: int, prior: SpatialPrior, messages: Ring, relative: np.ndarray, scratch: Scratch
) -> int:
    """Write relative scores plus the window's messages as logits. Return how many are listed.

    NumPy twin: `tests.reference.labels.sweep`.
    """
    ring, listed, taps = messages.values, scratch.listed, prior.taps
    row = row_at(ring, y)
    n_listed = list_reached(y, len(taps) - 1, np.intp(1), messages, scratch.reached, listed)
    # No message is negative, so the best class has at least this.
    _fill(scratch.by_pixel, _TOP, prior.best_score)
    before, here = zeros_for(taps[0]), sum_down(ring, row, peek(listed, 0), taps)
    for n in range(n_listed):
        entry, after = peek(listed, n), sum_down(ring, row, peek(listed, n + 1), taps)
        logit = fma(sum_across(before, here, after), 1 / np.log(2.0), load(relative, entry * LANES))
        store(scratch.logits, entry * LANES, logit)
        raise_to(scratch.by_pixel, peek(scratch.columns, entry), logit)
        before, here = here, after
    return n_listed


@helper
def dirichlet_terms(
    y: int, prior: SpatialPrior, resp: Ring, masks: Masks, scratch: Scratch
) -> float:
    """Σ over classes and counted pixels of lnΓ(α0 + s) − lnΓ(α0), s being the window mean.

    NumPy twin: `tests.reference.labels.dirichlet_terms`.
    """
    ring, listed, taps, row = resp.values, scratch.listed, prior.taps, row_at(resp.values, y)
    n_listed = list_reached(y, len(taps) - 1, np.intp(1), resp, scratch.reached, listed)
    inverse, own_norms = np.float32(1) / prior.alpha0, row_at(masks.norm, y)
    counted = COUNTED * masks.columns.shape[1]
    smooth, logs, product = splat(0), splat(0), splat(1)
    before, here = zeros_for(taps[0]), sum_down(ring, row, peek(listed, 0), taps)
    for n in range(n_listed):
        column = peek(scratch.columns, peek(listed, n))
        after = sum_down(ring, row, peek(listed, n + 1), taps)
        norm = load(masks.norm, own_norms + column) * load(masks.columns, counted + column)
        mean = sum_across(before, here, after) * norm
        smooth += polynomial(mean, prior.log_gamma)
        product *= fma(mean, inverse, 1)
        # One logarithm serves as many factors as cannot overflow.
        if n & 7 == 7:
            logs, product = logs + log2(product), splat(1)
        before, here = here, after
    return total(smooth) - total(logs + log2(product)) * np.log(2.0)
