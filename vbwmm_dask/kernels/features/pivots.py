"""Gaussian elimination on a vector of Hermitian matrices, unrolled when a kernel is compiled."""

# mypy: disable-error-code="no-untyped-def"
# Intrinsics take numba types at compile time and other values at run time: no annotation fits.

from __future__ import annotations

from llvmlite import ir
from numba import types

from vbwmm_dask.kernels.simd.vector import FLOATS, LANES, VECTOR, intrinsic, vector_at

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)


@intrinsic
def pivots_of(_, planes, at, stride, diagonal):
    """The pivots of the matrices at a flat index, as many as the tuple `diagonal` has elements.

    They are differences of nearly equal numbers, and so are found in float64.
    """
    dim, found = len(diagonal), types.UniTuple(VECTOR, len(diagonal))

    def generate(context, builder, signature, arguments):
        array, first, step, _ = arguments
        add, subtract, times = builder.fadd, builder.fsub, builder.fmul

        def plane(number):
            index = builder.add(first, builder.mul(step, step.type(number)))
            return builder.fpext(vector_at(context, builder, planes, array, index), _DOUBLES)

        real, imaginary, values = {}, {}, map(plane, range(dim**2))
        for row in range(dim):
            real[row, row] = next(values)
            for col in range(row + 1, dim):
                real[row, col], imaginary[row, col] = next(values), next(values)
        for p in range(dim - 1):
            inverse = builder.fdiv(ir.Constant(_DOUBLES, [1.0] * LANES), real[p, p])
            for row in range(p + 1, dim):
                a, b = times(real[p, row], inverse), times(imaginary[p, row], inverse)
                for col in range(row, dim):
                    c, d = real[p, col], imaginary[p, col]
                    real[row, col] = subtract(real[row, col], add(times(a, c), times(b, d)))
                    if col > row:
                        change = subtract(times(a, d), times(b, c))
                        imaginary[row, col] = subtract(imaginary[row, col], change)
        pivots = [builder.fptrunc(real[p, p], FLOATS) for p in range(dim)]
        return context.make_tuple(builder, found, pivots)

    return found(planes, types.intp, types.intp, diagonal), generate
