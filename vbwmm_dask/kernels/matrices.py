"""Masking, determinants and inverses of each pixel's matrix."""

from __future__ import annotations

import numpy as np

from vbwmm_dask.kernels.jit import inline, kernel
from vbwmm_dask.kernels.simd import LANES, fma, if_above, load, log2, splat, store

# Importers write 1e-30 for no data. This recognises that marker; it is no regulariser.
ABOVE_FILL = np.float32(1e-29)
# A pivot below this share of its diagonal element is float32 rounding: the matrix is singular.
_SINGULAR_PIVOT = 5e-6
_RUN = 128


@kernel
def mask_and_convert(
    raw: np.ndarray, count: int, diagonal: np.ndarray, change: np.ndarray, out: np.ndarray
) -> None:
    """Write `change` · raw planes, then validity. Invalid pixels become zero.

    Quantised quad-pol data can leave one weak channel at zero or below. Such a pixel is valid,
    and is repaired later.
    """
    stride, n_out = raw.shape[1], change.shape[0]
    weak_allowed = 1.5 if diagonal.size > 2 and raw.shape[0] > diagonal.size else 0.5
    for i in range(0, count, LANES):
        nan_if_bad, trace, weak = splat(0), splat(0), splat(0)
        for plane in range(raw.shape[0]):
            nan_if_bad = fma(load(raw, plane * stride + i), 0, nan_if_bad)
        for plane in diagonal:
            power = load(raw, plane * stride + i)
            trace += power
            weak += if_above(power, ABOVE_FILL, 0, 1)
        valid = if_above(trace + nan_if_bad, ABOVE_FILL, if_above(weak, weak_allowed, 0, 1), 0)
        for row in range(n_out):
            value = splat(0)
            for plane in range(raw.shape[0]):
                if change[row, plane] != 0:
                    value = fma(load(raw, plane * stride + i), change[row, plane], value)
            store(out, row * out.shape[1] + i, if_above(valid, 0, value, 0))
        store(out, n_out * out.shape[1] + i, valid)


def elimination_scratch(dim: int) -> np.ndarray:
    """Real and imaginary parts of a run of matrices, and of one spare column."""
    return np.zeros((dim + 1, dim, 2, _RUN))


@inline
def _unpack(planes: np.ndarray, at: int, count: int, dim: int, work: np.ndarray) -> None:
    plane = 0
    for row in range(dim):
        for col in range(row, dim):
            for part in range(1 if row == col else 2):
                source, target = planes[plane, at : at + count], work[row, col, part]
                for i in range(count):
                    target[i] = source[i]
                plane += 1


@kernel
def _eliminate(work: np.ndarray, pivot: int, first: int) -> None:
    """Apply the sweep operator to the upper triangle from row `first`; d sweeps give −C⁻¹."""
    dim = work.shape[1]
    column, inverse = work[dim], work[dim, pivot, 0]
    for i in range(_RUN):
        inverse[i] = 1.0 / work[pivot, pivot, 0, i]
    for row in range(first, dim):
        if row != pivot:
            stored = work[min(row, pivot), max(row, pivot)]
            sign = 1.0 if row < pivot else -1.0
            for i in range(_RUN):
                column[row, 0, i], column[row, 1, i] = stored[0, i], sign * stored[1, i]
                stored[0, i] *= inverse[i]
                stored[1, i] *= inverse[i]
    for row in range(first, dim):
        for col in range(row, dim):
            if row != pivot and col != pivot:
                a, b, target = column[row], column[col], work[row, col]
                for i in range(_RUN):
                    target[0, i] -= (a[0, i] * b[0, i] + a[1, i] * b[1, i]) * inverse[i]
                    target[1, i] -= (a[1, i] * b[0, i] - a[0, i] * b[1, i]) * inverse[i]
    for i in range(_RUN):
        work[pivot, pivot, 0, i] = -inverse[i]


@kernel
def log_determinants(
    features: np.ndarray, start: int, stop: int, diagonal: np.ndarray, work: np.ndarray
) -> None:
    """Write ln|C| to the last plane: 0 where invalid, NaN where not positive definite."""
    dim, n_planes, stride = diagonal.size, features.shape[0] - 2, features.shape[1]
    pivots = np.ones((dim, _RUN), np.float32)
    for at in range(start, stop, _RUN):
        count = min(_RUN, stop - at)
        if n_planes > dim:
            _unpack(features, at, count, dim, work)
        for p in range(dim):
            powers, found = features[diagonal[p], at : at + count], pivots[p]
            if n_planes > dim:
                remaining = work[p, p, 0]
                for i in range(count):
                    healthy = remaining[i] > _SINGULAR_PIVOT * abs(powers[i])
                    found[i] = remaining[i] if healthy else 0.0
                if p + 1 < dim:
                    _eliminate(work, p, p + 1)
            else:
                for i in range(count):
                    found[i] = powers[i]
        for i in range(0, count, LANES):
            bits = splat(0)
            for p in range(dim):
                pivot = load(pivots, p * _RUN + i)
                bits += if_above(pivot, 0, log2(pivot), np.nan)
            valid = load(features, n_planes * stride + at + i)
            value = if_above(valid, 0, bits * np.log(2.0), 0)
            store(features, (n_planes + 1) * stride + at + i, value)


@kernel
def invert(planes: np.ndarray, start: int, stop: int, work: np.ndarray) -> None:
    """Replace each matrix by the weights w for which w · planes(X) = tr(C⁻¹X)."""
    dim = work.shape[1]
    for at in range(start, stop, _RUN):
        count = min(_RUN, stop - at)
        _unpack(planes, at, count, dim, work)
        for pivot in range(dim):
            _eliminate(work, pivot, np.intp(0))
        plane = 0
        for row in range(dim):
            for col in range(row, dim):
                factor = -1.0 if row == col else -2.0
                for part in range(1 if row == col else 2):
                    source, target = work[row, col, part], planes[plane, at : at + count]
                    for i in range(count):
                        target[i] = factor * source[i]
                    plane += 1
