"""Mean-field steps of a Gaussian mixture on a graph of points, for `search.covers`.

The points are superpixels. Memberships are float32 (point, group), padded to whole vectors with
groups that have next to none. See docs/model.md, "Finding the classes", step 2.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from vbwmm_dask.kernels.jit import lean_kernel
from vbwmm_dask.kernels.simd.vector import (
    LANES,
    SMALLEST_EXPONENT,
    exp2,
    fma,
    highest,
    lanes_above,
    load,
    lowest_bit,
    maximum,
    peek,
    splat,
    store,
    total,
)

# Smaller memberships move a group's covariance by less than a thousandth.
_NEGLIGIBLE = 1e-5


class Rows(NamedTuple):
    """A sparse matrix in compressed rows. It multiplies several times faster than scipy's."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: csr_array) -> Rows:
        indices = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
        return cls(*indices, matrix.data.astype(np.float32))


@lean_kernel
def multiply(rows: Rows, dense: np.ndarray, out: np.ndarray) -> None:
    """Write `rows` · `dense` (point, group) to `out`.

    NumPy twin: `tests.reference.mean_field.product`.
    """
    (starts, columns, values), width = rows, dense.shape[1]
    for row in range(len(starts) - 1):
        for k in range(0, width, LANES):
            value = splat(0)
            for n in range(np.uintp(peek(starts, row)), np.uintp(peek(starts, row + 1))):
                value = fma(load(dense, peek(columns, n) * width + k), values[n], value)
            store(out, row * width + k, value)


@lean_kernel
def add_moments(memberships: np.ndarray, powers: np.ndarray, moments: np.ndarray) -> None:
    """Add membershipsᵀ · powers (point, moment) to `moments`. A point is in a few groups only.

    NumPy twin: `tests.reference.mean_field.moments`.
    """
    width = memberships.shape[1]
    for point in range(len(memberships)):
        own = powers[point]
        for first in range(0, width, LANES):
            bits = lanes_above(load(memberships, point * width + first), _NEGLIGIBLE)
            while bits:
                k, bits = first + lowest_bit(bits), bits & bits - 1
                membership, row = np.float64(memberships[point, k]), moments[k]
                for i in range(len(own)):
                    row[i] += membership * own[i]


@lean_kernel
def subtract_squares(points: np.ndarray, maps: np.ndarray, logits: np.ndarray) -> None:
    """Take |A·x|² from each logit. `maps` has each group's A as (row, 1 + column, group).

    The points x start with a 1, and come in fours. A is lower triangular after its first column.

    NumPy twin: `tests.reference.mean_field.squares`.
    """
    n_rows, n_columns, width = maps.shape
    for n in range(0, len(points), 4):
        p, q, r, s = points[n], points[n + 1], points[n + 2], points[n + 3]
        for k in range(0, width, LANES):
            sum_a, sum_b, sum_c, sum_d = splat(0), splat(0), splat(0), splat(0)
            for row in range(n_rows):
                a, b, c, d = splat(0), splat(0), splat(0), splat(0)
                for j in range(np.uintp(row + 2)):
                    own = load(maps, (row * n_columns + np.intp(j)) * width + k)
                    a, b = fma(own, p[j], a), fma(own, q[j], b)
                    c, d = fma(own, r[j], c), fma(own, s[j], d)
                sum_a, sum_b = fma(a, a, sum_a), fma(b, b, sum_b)
                sum_c, sum_d = fma(c, c, sum_c), fma(d, d, sum_d)
            for j in range(4):
                at = (n + j) * width + k
                store(logits, at, load(logits, at) - (sum_a, sum_b, sum_c, sum_d)[j])


@lean_kernel
def softmax(logits: np.ndarray, offsets: np.ndarray, masses: np.ndarray, gaps: np.ndarray) -> None:
    """Turn logits plus `offsets`, in bits, into memberships. A point's entropy is log₂ mass − gap.

    NumPy twin: `tests.reference.mean_field.memberships`.
    """
    width = logits.shape[1]
    for point in range(len(logits)):
        row, top = point * width, splat(-np.inf)
        for k in range(0, width, LANES):
            top = maximum(load(logits, row + k) + load(offsets, k), top)
        best, mass, mean = highest(top), splat(0), splat(0)
        for k in range(0, width, LANES):
            gap = maximum(load(logits, row + k) + load(offsets, k) - best, SMALLEST_EXPONENT)
            power = exp2(gap)
            store(logits, row + k, power)
            mass, mean = mass + power, fma(power, gap, mean)
        masses[point] = own = total(mass)
        gaps[point] = total(mean) / own
        for k in range(0, width, LANES):
            store(logits, row + k, load(logits, row + k) * (1 / own))
