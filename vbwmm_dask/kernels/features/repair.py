"""Floor the eigenvalues of indefinite and singular matrices, a vector of them at a time.

Jacobi rotations take the same steps for every matrix, and are some fifty times faster here than
LAPACK. Scratch arrays are (row, col, real or imaginary, lane).
"""

import numpy as np

from vbwmm_dask.kernels.jit import helper, inline, kernel
from vbwmm_dask.kernels.simd.vector import LANES, if_above, load, log2, maximum, splat, sqrt, store

# As a share of the trace.
EIGENVALUE_FLOOR = 1e-3
# Squares below this are rounding, and would go on to become slow denormals.
_NEGLIGIBLE = 1e-16


@inline
def _at(work: np.ndarray, row: int, col: int) -> int:
    return (row * work.shape[1] + col) * 2 * LANES


@helper
def _rotate(work: np.ndarray, p: int, q: int) -> None:
    """Zero element (p, q). The matrix is the upper half of `work`, its eigenvectors the lower."""
    dim = work.shape[1]
    a, b = load(work, _at(work, p, p)), load(work, _at(work, q, q))
    re, im = load(work, _at(work, p, q)), load(work, _at(work, p, q) + LANES)
    square = re * re + im * im
    half = (b - a) * 0.5
    reach = sqrt(half * half + square + _NEGLIGIBLE)
    slope = if_above(square, _NEGLIGIBLE, 1 / if_above(0, half, half - reach, half + reach), 0)
    cos = 1 / sqrt(1 + slope * slope * square)
    sin_re, sin_im = cos * slope * re, cos * slope * im
    for row in range(2 * dim):
        left, right = _at(work, row, p), _at(work, row, q)
        x_re, x_im = load(work, left), load(work, left + LANES)
        y_re, y_im = load(work, right), load(work, right + LANES)
        store(work, left, cos * x_re - sin_re * y_re - sin_im * y_im)
        store(work, left + LANES, cos * x_im - sin_re * y_im + sin_im * y_re)
        store(work, right, cos * y_re + sin_re * x_re - sin_im * x_im)
        store(work, right + LANES, cos * y_im + sin_re * x_im + sin_im * x_re)
    for row in (p, q):
        for col in range(dim):
            inside = 0 if col in (p, q) else 1
            to, mirror = _at(work, row, col), _at(work, col, row)
            store(work, to, load(work, mirror) * inside)
            store(work, to + LANES, load(work, mirror + LANES) * -inside)
    store(work, _at(work, p, p), a - slope * square)
    store(work, _at(work, q, q), b + slope * square)


@kernel
def floor_eigenvalues(features: np.ndarray, where: np.ndarray, elements: np.ndarray) -> None:
    """Repair the pixels `where` of `features` (feature, pixel), and write their ln|C|.

    `elements` is `Layout.elements` as an array. This replaces step 1 of the paper's Algorithm 1,
    which adds 1e-15 to the diagonal: real matrices are indefinite by far more.

    NumPy twin: `tests.reference.filters.floored`.
    """
    dim, n_planes = elements[-1, 0] + 1, len(elements)
    work = np.empty((2 * dim, dim, 2, LANES), np.float32)
    traces, rebuilt = np.ones(LANES, np.float32), np.ones(LANES, np.float32)
    for first in range(0, len(where), LANES):
        count = min(LANES, len(where) - first)
        work[:] = 0
        for lane in range(count):
            pixel, trace = where[first + lane], 0.0
            for plane in range(n_planes):
                trace += features[plane, pixel] * (elements[plane, 0] == elements[plane, 1])
            traces[lane] = max(abs(trace), 1e-30)
            for plane in range(n_planes):
                row, col, part = elements[plane, 0], elements[plane, 1], elements[plane, 2]
                value = features[plane, pixel] / traces[lane]
                work[col, row, part, lane] = -value if part else value
                work[row, col, part, lane] = value
        for k in range(dim):
            store(work, _at(work, dim + k, k), splat(1))
        for _ in range(dim + 1):
            for p in range(dim):
                for q in range(p + 1, dim):
                    _rotate(work, p, q)
        for k in range(dim):
            floored = maximum(load(work, _at(work, k, k)), EIGENVALUE_FLOOR)
            store(work, _at(work, k, k), floored * load(traces, 0))
        for plane in range(n_planes + 1):
            total = splat(0)
            for k in range(dim):
                value = load(work, _at(work, k, k))
                if plane == n_planes:
                    total += log2(value) * np.log(2.0)
                    continue
                x = _at(work, dim + elements[plane, 0], k)
                y = _at(work, dim + elements[plane, 1], k)
                x_re, x_im = load(work, x), load(work, x + LANES)
                y_re, y_im = load(work, y), load(work, y + LANES)
                total += value * (
                    x_im * y_re - x_re * y_im if elements[plane, 2] else x_re * y_re + x_im * y_im
                )
            store(rebuilt, 0, total)
            for lane in range(count):
                features[plane + (plane == n_planes), where[first + lane]] = rebuilt[lane]
