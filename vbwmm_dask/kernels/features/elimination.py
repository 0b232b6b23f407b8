"""Gaussian elimination on a vector of Hermitian matrices, unrolled when a kernel is compiled.

The functions here emit LLVM instructions. A matrix is a dict from (row, col, is imaginary) to a
vector of float64, in the order of `Layout.elements`: pivots are differences of nearly equal
numbers, which float32 would lose. The intrinsics take planes (plane, pixel), a flat index `at`, the
`stride` between planes, and the layout's `diagonal` as a tuple, whose length fixes d.
"""

# mypy: disable-error-code="no-untyped-def"
# Intrinsics take numba types at compile time and other values at run time: no annotation fits.

from itertools import combinations_with_replacement

from llvmlite import ir
from numba import types

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.kernels.simd.vector import FLOATS, LANES, VECTOR, intrinsic, vector_at

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)


def _load(context, builder, signature, arguments):
    (array, at, stride, _), matrix = arguments, {}
    for plane, element in enumerate(Layout("covariance", len(signature.args[3])).elements):
        index = builder.add(at, builder.mul(stride, stride.type(plane)))
        value = vector_at(context, builder, signature.args[0], array, index)
        matrix[element] = builder.fpext(value, _DOUBLES)
    return matrix


def _eliminate(builder, matrix, p, others):
    """Subtract conj(C[p, row]) · C[p, col] / C[p, p] among the rows and columns `others`.

    Return 1 / C[p, p].
    """
    add, subtract, times = builder.fadd, builder.fsub, builder.fmul
    inverse = builder.fdiv(_DOUBLES([1.0] * LANES), matrix[p, p, False])
    pivot_row = {}
    for k in others:
        # Left of the diagonal, an element is the conjugate of the one that is stored.
        real, imaginary = (matrix[min(p, k), max(p, k), part] for part in (False, True))
        pivot_row[k] = real, imaginary if p < k else builder.fneg(imaginary)
    for row, col in combinations_with_replacement(others, 2):
        (a, b), (c, d) = (times(part, inverse) for part in pivot_row[row]), pivot_row[col]
        matrix[row, col, False] = subtract(matrix[row, col, False], add(times(a, c), times(b, d)))
        if col > row:
            change = subtract(times(a, d), times(b, c))
            matrix[row, col, True] = subtract(matrix[row, col, True], change)
    return inverse


@intrinsic
def pivots_of(_, planes, at, stride, diagonal):
    """The d pivots of each matrix. Their product is |C|."""
    dim, found = len(diagonal), types.UniTuple(VECTOR, len(diagonal))

    def generate(context, builder, signature, arguments):
        matrix = _load(context, builder, signature, arguments)
        for p in range(dim - 1):
            _eliminate(builder, matrix, p, range(p + 1, dim))
        pivots = [builder.fptrunc(matrix[p, p, False], FLOATS) for p in range(dim)]
        return context.make_tuple(builder, found, pivots)

    return found(planes, types.intp, types.intp, diagonal), generate


@intrinsic
def inverse_of(_, planes, at, stride, diagonal):
    """The planes of C⁻¹, doubled off the diagonal. d steps of the sweep operator give −C⁻¹."""
    dim, found = len(diagonal), types.UniTuple(VECTOR, len(diagonal) ** 2)

    def generate(context, builder, signature, arguments):
        matrix = _load(context, builder, signature, arguments)
        for p in range(dim):
            inverse = _eliminate(builder, matrix, p, [k for k in range(dim) if k != p])
            matrix |= {key: builder.fmul(matrix[key], inverse) for key in matrix if p in key[:2]}
            matrix[p, p, False] = builder.fneg(inverse)
        factors = [_DOUBLES([-1.0 if row == col else -2.0] * LANES) for row, col, _ in matrix]
        weights = map(builder.fmul, matrix.values(), factors)
        return context.make_tuple(builder, found, [builder.fptrunc(w, FLOATS) for w in weights])

    return found(planes, types.intp, types.intp, diagonal), generate
