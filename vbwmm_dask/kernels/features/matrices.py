"""Masking, determinants and inverses of each pixel's matrix.

Arrays are (plane or feature, pixel) of one date, and `start` and `stop` are flat pixel indices.
Intensities are a matrix of 1×1 blocks, so determinants and inverses take the `diagonal` of a block.
"""

import numpy as np

from vbwmm_dask.kernels.features.elimination import inverse_of, pivots_of
from vbwmm_dask.kernels.jit import lean_kernel
from vbwmm_dask.kernels.simd.image import Strided
from vbwmm_dask.kernels.simd.vector import (
    LANES,
    fma,
    highest,
    if_above,
    load,
    log2,
    maximum,
    splat,
    store,
)

# Importers write 1e-30 for no data. This recognises that marker; it is no regulariser.
ABOVE_FILL = np.float32(1e-29)
# A pivot below this share of its diagonal element is float32 rounding: the matrix is singular.
_SINGULAR_PIVOT = 5e-6


@lean_kernel
def extremes(raw: Strided, lowest: np.ndarray, largest: np.ndarray) -> None:
    """Write each plane's lowest and largest value, leaving out NaN.

    NumPy twin: `tests.reference.filters.extremes`.
    """
    for plane in range(raw.n_planes):
        negated = top = splat(-np.inf)
        for y in range(raw.rows):
            at = plane * raw.plane_step + y * raw.row_step
            for i in range(0, raw.cols, LANES):
                value = load(raw.values, at + min(i, raw.cols - LANES))
                negated, top = maximum(value * -1, negated), maximum(value, top)
        lowest[plane], largest[plane] = -highest(negated), highest(top)


@lean_kernel
def mask_and_convert(
    raw: Strided, diagonal: np.ndarray, change: np.ndarray, out: np.ndarray, start: int
) -> None:
    """Write `change` · raw planes, then validity, to an image's rows from the flat index `start`.

    Invalid pixels become zero. Quantised quad-pol data can leave one weak channel at zero or below.
    Such a pixel is valid, and is repaired later.

    NumPy twin: `tests.reference.filters.converted`.
    """
    values, n_planes, rows, cols, stride, row_step = raw
    n_out, pitch = len(change), -(-cols // LANES) * LANES
    weak_allowed = 1.5 if diagonal.size > 2 and n_planes > diagonal.size else 0.5
    # Most changes only scale the planes.
    is_scaling = n_out == n_planes
    for row in range(n_out):
        for plane in range(n_planes):
            is_scaling &= row == plane or change[row, plane] == 0
    for y in range(rows):
        for row in range(n_out + 1):
            store(out, row * out.shape[1] + start + (y + 1) * pitch - LANES, splat(0))
        for i in range(0, cols, LANES):
            # The last vector overlaps the one before, so that it ends with the row.
            column = min(i, cols - LANES)
            at, to = y * row_step + column, start + y * pitch + column
            nan_if_bad, trace, weak = splat(0), splat(0), splat(0)
            for plane in range(n_planes):
                nan_if_bad += load(values, plane * stride + at) * 0
            for plane in diagonal:
                power = load(values, plane * stride + at)
                trace += power
                weak += if_above(power, ABOVE_FILL, 0, 1)
            valid = if_above(trace + nan_if_bad, ABOVE_FILL, if_above(weak, weak_allowed, 0, 1), 0)
            for row in range(n_out):
                value = splat(0)
                if is_scaling:
                    value = load(values, row * stride + at) * change[row, row]
                for plane in range(0 if is_scaling else n_planes):
                    value = fma(load(values, plane * stride + at), change[row, plane], value)
                store(out, row * out.shape[1] + to, if_above(valid, 0, value, 0))
            store(out, n_out * out.shape[1] + to, valid)


@lean_kernel
def log_determinants(features: np.ndarray, start: int, stop: int, diagonal: tuple) -> None:
    """Write ln|C| to the last plane: 0 where invalid, NaN where not positive definite.

    NumPy twin: `tests.reference.densities.log_det`.
    """
    n_planes, stride = features.shape[0] - 2, features.shape[1]
    for at in range(start, stop, LANES):
        bits = splat(0)
        for first in range(0, n_planes, len(diagonal) ** 2):
            pivots = pivots_of(features, first * stride + at, stride, diagonal)
            for p in range(len(diagonal)):
                power = load(features, (first + diagonal[p]) * stride + at)
                least = maximum(power, power * -1) * _SINGULAR_PIVOT
                bits += if_above(pivots[p], least, log2(pivots[p]), np.nan)
        valid = load(features, n_planes * stride + at)
        store(features, (n_planes + 1) * stride + at, if_above(valid, 0, bits * np.log(2.0), 0))


@lean_kernel
def invert(planes: np.ndarray, start: int, stop: int, diagonal: tuple) -> None:
    """Replace each matrix C in `planes` by the weights w for which w · planes(X) = tr(C⁻¹X).

    NumPy twin: `tests.reference.densities.trace_ratio`.
    """
    stride = planes.shape[1]
    for first in range(0, len(planes), len(diagonal) ** 2):
        for at in range(first * stride + start, first * stride + stop, LANES):
            for plane, weight in enumerate(inverse_of(planes, at, stride, diagonal)):
                store(planes, plane * stride + at, weight)
