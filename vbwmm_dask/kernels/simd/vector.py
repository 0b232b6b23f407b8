"""A vector of 16 float32 values for numba, with its arithmetic.

numba's own vectoriser gives up on `exp`, `log` and register blocking. LLVM lowers these
vectors to whatever the processor has, and every pixel takes the same instructions wherever it
lies in a block, so results do not depend on chunking.
"""

# mypy: disable-error-code="no-untyped-def"
# Intrinsics take numba types at compile time and other values at run time: no annotation fits.

import operator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from vbwmm_dask.kernels.jit import INLINED

# numba's own annotation counts the typing context as an argument of the call.
intrinsic: Any = numba.extending.intrinsic

LANES = 16
FLAGS = 64
FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager, numba_type) -> None:
        super().__init__(manager, numba_type, FLOATS)


def _floats(value: float) -> ir.Constant:
    return ir.Constant(FLOATS, [float(np.float32(value))] * LANES)


def _integers(value: int) -> ir.Constant:
    return ir.Constant(_INTEGERS, [value] * LANES)


def _repeated(builder, scalar, kind):
    first = builder.insert_element(ir.Constant(kind, None), scalar, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), kind.count), None)
    return builder.shuffle_vector(first, first, zeros)


def _broadcast(context, builder, value, numba_type):
    if numba_type == VECTOR:
        return value
    return _repeated(builder, context.cast(builder, value, numba_type, types.float32), FLOATS)


def _lanewise(emit, *argument_types):
    """The signature and code of an operation on vectors, where scalars are broadcast."""

    def generate(context, builder, signature, arguments):
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, *pair) for pair in pairs))

    return VECTOR(*argument_types), generate


def _call(builder, operation, *vectors):
    kind = ir.FunctionType(FLOATS, [FLOATS] * len(vectors))
    name = f"llvm.{operation}.v{LANES}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), vectors)


def _fma(builder, a, b, c):
    return _call(builder, "fmuladd", a, b, c)


def _maximum(builder, a, b):
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _estrin(builder, x, coefficients):
    """A polynomial by pairs of terms. Horner's one long chain would leave the processor waiting."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        odd = coefficients[-1:] * (len(coefficients) % 2)
        coefficients = [_fma(builder, high, x, low) for low, high in pairs] + odd
        x = builder.fmul(x, x)
    return coefficients[0]


def polynomial_fit(function, low: float, high: float, degree: int) -> np.ndarray:
    """Coefficients, constant first, of the Chebyshev interpolant on [low, high]."""
    nodes = (low + high + (high - low) * np.polynomial.chebyshev.chebpts1(degree + 1)) / 2
    return np.polynomial.polynomial.polyfit(nodes, function(nodes), degree)


_EXP2_SLOPE = polynomial_fit(lambda f: np.expm1(f * np.log(2)) / f, -0.5, 0.5001, 4)
_LOG2_SLOPE = polynomial_fit(lambda f: np.log2(1 + f) / f, 0.5**0.5 - 1, 2**0.5 - 1, 7)
# Products of values this small with features stay clear of denormals, which are slow.
SMALLEST_EXPONENT = -60.0


def _exp2(builder, x):
    x = _maximum(builder, x, _floats(SMALLEST_EXPONENT))
    # Adding 1.5·2²³ rounds to a whole number, and leaves it in the low bits.
    rounder = _floats(1.5 * 2**23)
    shifted = builder.fadd(x, rounder)
    fraction = builder.fsub(x, builder.fsub(shifted, rounder))
    mantissa = _estrin(builder, fraction, [_floats(c) for c in (1, *_EXP2_SLOPE)])
    exponent = builder.shl(builder.bitcast(shifted, _INTEGERS), _integers(23))
    return builder.bitcast(builder.add(builder.bitcast(mantissa, _INTEGERS), exponent), FLOATS)


def _log2(builder, x):
    bits = builder.bitcast(x, _INTEGERS)
    root_half = int(np.float32(0.5**0.5).view(np.int32))
    exponent = builder.ashr(builder.sub(bits, _integers(root_half)), _integers(23))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, _integers(23))), FLOATS)
    fraction = builder.fsub(mantissa, _floats(1))
    slope = _estrin(builder, fraction, [_floats(c) for c in _LOG2_SLOPE])
    return _fma(builder, slope, fraction, builder.sitofp(exponent, FLOATS))


def _address(context, builder, array_type, array, index, kind=None):
    """A pointer to the element at a flat index, or to an LLVM vector of `kind` there."""
    array = context.make_array(array_type)(context, builder, array)
    if numba.config.BOUNDSCHECK:
        for end in (index, builder.add(index, index.type(kind.count - 1 if kind else 0))):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    address = builder.gep(array.data, [index])
    return builder.bitcast(address, kind.as_pointer()) if kind else address


def vector_at(context, builder, array_type, array, index):
    address = _address(context, builder, array_type, array, index, FLOATS)
    return builder.load(address, align=4, typ=FLOATS)


def _is_flat(array) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


@intrinsic
def load(_, array, index):
    """The vector at a flat index of a contiguous float32 array."""

    def generate(context, builder, signature, arguments):
        return vector_at(context, builder, array, *arguments)

    return (VECTOR(array, types.intp), generate) if _is_flat(array) else None


@intrinsic
def store(_, array, index, value):
    def generate(context, builder, signature, arguments):
        address = _address(context, builder, array, *arguments[:2], FLOATS)
        builder.store(arguments[2], address, align=4)

    return (types.none(array, types.intp, VECTOR), generate) if _is_flat(array) else None


@intrinsic
def raise_to(_, array, index, value):
    """Store the larger of `value` and what is there. `maximum` would give a slow masked store."""

    def generate(context, builder, signature, arguments):
        address = _address(context, builder, array, *arguments[:2], FLOATS)
        larger = _call(builder, "maxnum", builder.load(address, align=4, typ=FLOATS), arguments[2])
        builder.store(larger, address, align=4)

    return (types.none(array, types.intp, VECTOR), generate) if _is_flat(array) else None


@intrinsic
def prefetch(_, array, index):
    """Ask for a flat index to be brought into the second-level cache. It may lie outside."""

    def generate(context, builder, signature, arguments):
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        reading, level, of_data = map(cgutils.int32_t, (0, 2, 1))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, reading, level, of_data])

    return types.none(array, types.intp), generate


@intrinsic
def peek(_, array, index):
    """The integer at a flat index. Unlike array[index], this spends nothing on negative ones."""

    def generate(context, builder, signature, arguments):
        value = builder.load(_address(context, builder, array, *arguments))
        return context.cast(builder, value, array.dtype, types.intp)

    return types.intp(array, types.intp), generate


@intrinsic
def poke(_, array, index, value):
    def generate(context, builder, signature, arguments):
        stored = context.cast(builder, arguments[2], types.intp, array.dtype)
        builder.store(stored, _address(context, builder, array, *arguments[:2]))

    return types.none(array, types.intp, types.intp), generate


@intrinsic
def set_flags(_, array, index, mask):
    """An integer whose bit i is set where array[index + i] & mask, for `FLAGS` values."""

    def generate(context, builder, signature, arguments):
        kind = ir.VectorType(context.get_value_type(array.dtype), FLAGS)
        first = _address(context, builder, array, *arguments[:2], kind)
        mask = _repeated(builder, builder.trunc(arguments[2], kind.element), kind)
        values = builder.and_(builder.load(first, align=1, typ=kind), mask)
        is_set = builder.icmp_unsigned("!=", values, ir.Constant(kind, None))
        return builder.bitcast(is_set, ir.IntType(FLAGS))

    return types.int64(array, types.intp, types.intp), generate


@intrinsic
def lowest_bit(_, bits):
    """The number of the lowest bit that is set."""

    def generate(context, builder, signature, arguments):
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


@intrinsic
def append_bits(_, listed, index, places, first):
    """Write `first` plus each of the eight bytes of `places` to int32 values from `index` on."""

    def generate(context, builder, signature, arguments):
        array, index, places, first = arguments
        kind = ir.VectorType(ir.IntType(32), 8)
        values = builder.zext(builder.bitcast(places, ir.VectorType(ir.IntType(8), 8)), kind)
        first = builder.trunc(first, kind.element)
        values = builder.add(values, _repeated(builder, first, kind))
        builder.store(values, _address(context, builder, listed, array, index, kind), align=4)

    return types.none(listed, types.intp, types.int64, types.intp), generate


@intrinsic
def splat(_, value):
    return _lanewise(lambda builder, value: value, value)


@intrinsic
def fma(_, a, b, c):
    """a·b + c."""
    return _lanewise(_fma, a, b, c)


@intrinsic
def maximum(_, a, b):
    """The larger value; b where a is NaN."""
    return _lanewise(_maximum, a, b)


@intrinsic
def if_above(_, a, b, then, otherwise):
    """`then` where a > b, else `otherwise`."""

    def emit(builder, a, b, then, otherwise):
        return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)

    return _lanewise(emit, a, b, then, otherwise)


@intrinsic
def lanes_above(_, a, b):
    """An integer whose bit i is set where a > b in lane i."""

    def emit(builder, a, b):
        bits = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(types.intp.bitwidth))

    return types.intp(a, b), _lanewise(emit, a, b)[1]


def _both_sides(builder, before, here, after, distance):
    left = ir.Constant(_INTEGERS, list(range(LANES - distance, 2 * LANES - distance)))
    right = ir.Constant(_INTEGERS, list(range(distance, LANES + distance)))
    return builder.fadd(
        builder.shuffle_vector(before, here, left), builder.shuffle_vector(here, after, right)
    )


@intrinsic(prefer_literal=True)
def both_sides(_, before, here, after, distance):
    """For three vectors in a row: the sum of the values a constant `distance` left and right."""

    def generate(context, builder, signature, arguments):
        return _both_sides(builder, *arguments[:3], distance.literal_value)

    is_constant = isinstance(distance, types.IntegerLiteral)
    return (VECTOR(before, here, after, distance), generate) if is_constant else None


@intrinsic
def sum_across(_, before, here, after):
    """For tuples of vectors: here[0], plus `both_sides` of every other element at its index."""

    def generate(context, builder, signature, arguments):
        rows = list(zip(*(cgutils.unpack_tuple(builder, t) for t in arguments), strict=True))
        value = rows[0][1]
        for distance, row in enumerate(rows[1:], 1):
            value = builder.fadd(value, _both_sides(builder, *row, distance))
        return value

    return VECTOR(before, here, after), generate


@intrinsic
def exp2(_, x):
    """2ˣ for x up to 126, to a relative 3e-7, and never below 2^SMALLEST_EXPONENT."""
    return _lanewise(_exp2, x)


@intrinsic
def log2(_, x):
    """log₂ x of positive normal numbers, to 2e-7."""
    return _lanewise(_log2, x)


@intrinsic
def sqrt(_, x):
    return _lanewise(lambda builder, x: _call(builder, "sqrt", x), x)


@intrinsic
def polynomial(_, x, coefficients):
    """The polynomial with a tuple of coefficients, constant first."""

    def generate(context, builder, signature, arguments):
        scalars = cgutils.unpack_tuple(builder, arguments[1])
        vectors = [_broadcast(context, builder, c, coefficients.dtype) for c in scalars]
        return _estrin(builder, arguments[0], vectors)

    return VECTOR(VECTOR, coefficients), generate


@intrinsic
def total(_, value):
    """The sum of the lanes, in float64."""

    def generate(context, builder, signature, arguments):
        doubles = builder.fpext(arguments[0], ir.VectorType(ir.DoubleType(), LANES))
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), doubles.type])
        name = f"llvm.vector.reduce.fadd.v{LANES}f64"
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [ir.DoubleType()(0), doubles], fastmath=("reassoc",))

    return types.float64(VECTOR), generate


@intrinsic
def highest(_, value):
    """The largest lane, of which none is NaN."""

    def generate(context, builder, signature, arguments):
        kind = ir.FunctionType(ir.FloatType(), [FLOATS])
        name = f"llvm.vector.reduce.fmax.v{LANES}f32"
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, arguments, fastmath=("nnan",))

    return types.float32(VECTOR), generate


@intrinsic
def zeros_for(_, weights):
    """A tuple of zero vectors, as long as the tuple `weights`. It lives in registers."""
    sums = types.UniTuple(VECTOR, len(weights))

    def generate(context, builder, signature, arguments):
        return context.make_tuple(builder, sums, [_floats(-0.0)] * len(weights))

    return sums(weights), generate


@intrinsic
def add_weighted(_, sums, weights, value):
    """The tuple of sums[i] + weights[i]·value."""

    def generate(context, builder, signature, arguments):
        pairs = zip(*(cgutils.unpack_tuple(builder, t) for t in arguments[:2]), strict=True)
        updated = [
            _fma(builder, _broadcast(context, builder, weight, weights.dtype), arguments[2], old)
            for old, weight in pairs
        ]
        return context.make_tuple(builder, sums, updated)

    return sums(sums, weights, VECTOR), generate


def _define_operator(instruction: str, *operators) -> None:
    @intrinsic
    def apply(_, a, b):
        return _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b), a, b)

    def implementation(a, b):
        return (lambda a, b: apply(a, b)) if VECTOR in (a, b) else None

    for python_operator in operators:
        overload(python_operator, jit_options=INLINED)(implementation)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)
