"""Explicit vectors for numba kernels. LLVM lowers them to whatever the CPU has.

An array is addressed as a flat run of vectors: 8 lanes of float32, or SHORT_LANES of int16 or uint16.
The functions that take a `builder` emit LLVM code, for use in intrinsics. The rest are called from kernels.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from parfourier.native.compiler import inlined, intrinsic
from parfourier.native.cpu import has_feature, vector_bits

INT32 = ir.IntType(32)
FLOAT_LANES = 8
FLOATS = ir.VectorType(ir.FloatType(), FLOAT_LANES)
SHORT_LANES = vector_bits() // 16
SHORTS = ir.VectorType(ir.IntType(16), SHORT_LANES)
# What two vectors of floats are rounded to, whatever the width of SHORTS.
_SIXTEEN_SHORTS = ir.VectorType(ir.IntType(16), 16)
# The instructions for a rounded fixed-point product, widest first, as (CPU feature, lanes, LLVM's name).
_ROUNDED_PRODUCTS = (
    ("avx512bw", 32, "llvm.x86.avx512.pmul.hr.sw.512"),
    ("avx2", 16, "llvm.x86.avx2.pmul.hr.sw"),
    ("ssse3", 8, "llvm.x86.ssse3.pmul.hr.sw.128"),
    ("neon", 8, "llvm.aarch64.neon.sqrdmulh.v8i16"),
)
# The bits after the binary point in 16-bit fixed point.
_FRACTION_BITS = 15
# float32 has 23 bits of fraction, so adding this leaves the nearest integer in a float's low bits.
_ROUNDING_OFFSET = 1.5 * 2**23


class _Vector(types.Type):
    """numba's type for an LLVM vector."""

    def __init__(self, layout: ir.VectorType) -> None:
        self.layout = layout
        super().__init__(name=f"{layout.element}x{layout.count}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.layout)


floats = _Vector(FLOATS)
shorts = _Vector(SHORTS)
_sixteen_shorts = _Vector(_SIXTEEN_SHORTS)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call of an LLVM intrinsic."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def shuffle(builder: Any, left: Any, right: Any, lanes: Sequence[int]) -> Any:
    """Emit a vector of the chosen lanes of two others, numbered through both."""
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes)))


def broadcast(builder: Any, scalar: Any, count: int = FLOAT_LANES) -> Any:
    """Emit a vector of copies of a value."""
    single = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, count), None), scalar, INT32(0))
    return shuffle(builder, single, single, [0] * count)


def rounded_product(builder: Any, left: Any, right: Any) -> Any:
    """Emit (left right + 2**14) >> 15 of two vectors of int16, by the CPU's own instruction if it has one."""
    count = left.type.count
    for feature, lanes, name in _ROUNDED_PRODUCTS:
        if not has_feature(feature) or lanes > count:
            continue
        if lanes == count:
            return call(builder, name, left.type, left, right)
        # The instruction is narrower than the vectors, so each half is multiplied apart.
        products = [
            rounded_product(builder, shuffle(builder, left, left, half), shuffle(builder, right, right, half))
            for half in (range(count // 2), range(count // 2, count))
        ]
        return shuffle(builder, products[0], products[1], range(count))
    wide = ir.VectorType(INT32, count)
    product = builder.mul(builder.sext(left, wide), builder.sext(right, wide))
    rounded = builder.add(product, ir.Constant(wide, [1 << (_FRACTION_BITS - 1)] * count))
    scaled = builder.ashr(rounded, ir.Constant(wide, [_FRACTION_BITS] * count))
    return builder.trunc(scaled, left.type)


def data_pointer(context: Any, builder: Any, kind: Any, array: Any, element: Any = None) -> Any:
    """Emit the address of an array's data, as a pointer to `element` if that is given."""
    data = context.make_array(kind)(context, builder, array).data
    return data if element is None else builder.bitcast(data, element.as_pointer())


def emit_prefetch(builder: Any, place: Any, to_write: bool = False, nearest_cache: bool = True) -> None:
    """Emit a hint that the cache line at an address, which need not be valid, will soon be used."""
    address = builder.bitcast(place, ir.IntType(8).as_pointer())
    # LLVM's locality is 3 for the first-level cache and 2 for the second.
    locality = INT32(3 if nearest_cache else 2)
    is_data = INT32(1)
    call(builder, "llvm.prefetch.p0", ir.VoidType(), address, INT32(int(to_write)), locality, is_data)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Vector number `index` of an array."""
    kind = floats if array.dtype == types.float32 else shorts

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array_value, index_value = values
        start = data_pointer(context, builder, array, array_value, kind.layout)
        return builder.load(builder.gep(start, [index_value]), align=2)

    return kind(array, types.intp), emit


@intrinsic
def load_at(_: Any, array: Any, byte: Any) -> Any:
    """The vector that starts at a byte of an array. An offset from a table then needs no arithmetic."""
    kind = floats if array.dtype == types.float32 else shorts

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array_value, byte_value = values
        first_byte = data_pointer(context, builder, array, array_value, ir.IntType(8))
        start = builder.gep(first_byte, [byte_value])
        return builder.load(builder.bitcast(start, kind.layout.as_pointer()), align=2)

    return kind(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Set vector number `index` of an array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array_value, index_value, vector_value = values
        start = data_pointer(context, builder, array, array_value, vector.layout)
        builder.store(vector_value, builder.gep(start, [index_value]), align=2)

    return types.none(array, types.intp, vector), emit


@intrinsic
def store_complex(_: Any, array: Any, index: Any, real: Any, imag: Any) -> Any:
    """Set eight elements of a complex64 array, from number `index` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array_value, index_value, reals, imags = values
        start = builder.gep(data_pointer(context, builder, array, array_value), [index_value])
        pairs = shuffle(builder, reals, imags, (0, 8, 1, 9, 2, 10, 3, 11, 4, 12, 5, 13, 6, 14, 7, 15))
        builder.store(pairs, builder.bitcast(start, pairs.type.as_pointer()), align=4)

    return types.none(array, types.intp, floats, floats), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Start loading the first and last of `count` elements from `index`, which may lie beyond the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array_value, index_value, count_value = values
        first = builder.gep(data_pointer(context, builder, array, array_value), [index_value])
        last = builder.gep(first, [builder.sub(count_value, count_value.type(1))])
        emit_prefetch(builder, first, nearest_cache=False)
        emit_prefetch(builder, last, nearest_cache=False)

    return types.none(array, types.intp, types.intp), emit


def _primitive(signature: Any, emit: Callable[..., Any]) -> Any:
    """A numba function of fixed signature whose body is emit(builder, *arguments)."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return emit(builder, *values)

    # numba counts an intrinsic's parameters, so they cannot be *arguments.
    if len(signature.args) == 1:
        return intrinsic(lambda _, a: (signature, generate))
    return intrinsic(lambda _, a, b: (signature, generate))


def _define_operator(operators: Sequence[Any], instruction: str) -> None:
    """Let kernels write these operators between two vectors of floats."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        return getattr(builder, instruction)(x, y, flags=("contract",))

    apply = _primitive(floats(floats, floats), emit)

    # numba compares the parameters of these two functions, so neither may be annotated.
    def implementation_for(x, y):  # type: ignore[no-untyped-def]
        if x == floats and y == floats:
            return lambda x, y: apply(x, y)
        return None

    options: Any = {"_nrt": False}
    for symbol in operators:
        overload(symbol, jit_options=options)(implementation_for)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")


def _larger(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


def _smaller(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", x, y), x, y)


def _reduce_lanes(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Emit one float from all eight lanes, by combining those that are 4, 2 and 1 apart."""
    for distance in (4, 2, 1):
        partners = shuffle(builder, vector, vector, [lane ^ distance for lane in range(FLOAT_LANES)])
        vector = combine(vector, partners)
    return builder.extract_element(vector, INT32(0))


def _total(builder: Any, vector: Any) -> Any:
    return _reduce_lanes(builder, vector, builder.fadd)


def _largest(builder: Any, vector: Any) -> Any:
    return _reduce_lanes(builder, vector, lambda x, y: _larger(builder, x, y))


def _backwards(builder: Any, vector: Any) -> Any:
    return shuffle(builder, vector, vector, range(FLOAT_LANES)[::-1])


def _nearest(builder: Any, vector: Any) -> Any:
    return call(builder, "llvm.rint.v8f32", FLOATS, vector)


def _rounded(builder: Any, vector: Any) -> Any:
    """Emit sixteen int16, whose even lanes are the nearest integers to eight floats."""
    offset = ir.Constant(FLOATS, [_ROUNDING_OFFSET] * FLOAT_LANES)
    return builder.bitcast(builder.fadd(vector, offset), _SIXTEEN_SHORTS)


def _to_shorts(builder: Any, x: Any, y: Any) -> Any:
    return shuffle(builder, _rounded(builder, x), _rounded(builder, y), range(0, 32, 2))


def _to_short_pairs(builder: Any, vector: Any) -> Any:
    each_even_lane_twice = [lane - lane % 2 for lane in range(16)]
    return shuffle(builder, _rounded(builder, vector), _rounded(builder, vector), each_even_lane_twice)


def _on_shorts(operation: str) -> Any:
    """A numba function that applies one of LLVM's intrinsics to two vectors of shorts, lane by lane."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        return call(builder, f"llvm.{operation}.v{SHORT_LANES}i16", SHORTS, x, y)

    return _primitive(shorts(shorts, shorts), emit)


def _any_greater(builder: Any, x: Any, y: Any) -> Any:
    lane_bits = builder.bitcast(builder.icmp_unsigned(">", x, y), ir.IntType(SHORT_LANES))
    return builder.icmp_unsigned("!=", lane_bits, lane_bits.type(0))


def _count_at_most(builder: Any, vector: Any, limit: Any) -> Any:
    is_low = builder.icmp_unsigned("<=", vector, broadcast(builder, limit, SHORT_LANES))
    lane_bits = builder.bitcast(is_low, ir.IntType(SHORT_LANES))
    return builder.zext(builder.ctpop(lane_bits), ir.IntType(64))


# A vector with one float in every lane.
splat = _primitive(floats(types.float32), broadcast)
# The sum of a vector's lanes.
total = _primitive(types.float32(floats), _total)
# The largest of a vector's lanes.
largest = _primitive(types.float32(floats), _largest)
# The larger of two vectors in each lane.
maximum = _primitive(floats(floats, floats), _larger)
# The smaller of two vectors in each lane.
minimum = _primitive(floats(floats, floats), _smaller)
# A vector with its lanes in reverse order.
backwards = _primitive(floats(floats), _backwards)
# The nearest whole number in each lane.
nearest = _primitive(floats(floats), _nearest)
# Two vectors of floats, rounded to one of sixteen int16.
to_shorts = _primitive(_sixteen_shorts(floats, floats), _to_shorts)
# A vector of floats, rounded to int16 with each twice over, so that a 32-bit word of it can be broadcast.
to_short_pairs = _primitive(_sixteen_shorts(floats), _to_short_pairs)
# The sum of two vectors of int16, which stops at the ends of their range.
clipped_sum = _on_shorts("sadd.sat")
# The sum of two vectors of uint16, which stops at the top of their range.
saturating_add = _on_shorts("uadd.sat")
# The larger of two vectors of uint16 in each lane.
unsigned_maximum = _on_shorts("umax")
# Whether the first of two vectors of uint16 is the greater in any lane.
any_greater = _primitive(types.boolean(shorts, shorts), _any_greater)
# How many lanes of a vector of uint16 do not exceed a limit.
count_at_most = _primitive(types.int64(shorts, types.uint16), _count_at_most)


def _transposed(builder: Any, rows: Sequence[Any]) -> list[Any]:
    """Emit the four columns of eight rows of four floats."""
    # Rows n and n + 4 share a vector, whose halves then go through a 4 by 4 transpose side by side.
    joined = [shuffle(builder, rows[row], rows[row + 4], range(8)) for row in range(4)]
    columns = []
    for two_columns in ((0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)):
        upper = shuffle(builder, joined[0], joined[1], two_columns)
        lower = shuffle(builder, joined[2], joined[3], two_columns)
        columns.append(shuffle(builder, upper, lower, (0, 1, 8, 9, 4, 5, 12, 13)))
        columns.append(shuffle(builder, upper, lower, (2, 3, 10, 11, 6, 7, 14, 15)))
    return columns


@intrinsic
def gather_pairs(_: Any, spectrum: Any, starts: Any, offset: Any) -> Any:
    """Bins starts[lane] + offset and the next, for 8 lanes, as (real, imag, next real, next imag)."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        spectrum_value, starts_value, offset_value = values
        bins = builder.gep(data_pointer(context, builder, spectrum, spectrum_value), [offset_value])
        lane_starts = data_pointer(context, builder, starts, starts_value)
        pair_pointer = ir.VectorType(ir.FloatType(), 4).as_pointer()
        pairs = []
        for lane in range(FLOAT_LANES):
            start = builder.load(builder.gep(lane_starts, [INT32(lane)]))
            address = builder.bitcast(builder.gep(bins, [start]), pair_pointer)
            pairs.append(builder.load(address, align=4))
        return context.make_tuple(builder, signature.return_type, _transposed(builder, pairs))

    return types.UniTuple(floats, 4)(spectrum, starts, types.intp), emit


def _series_in_squares(function: Callable[[np.ndarray], np.ndarray]) -> tuple[np.float32, ...]:
    """The five coefficients of a polynomial in x**2 that matches an even function for |x| up to 1/2."""
    fit = np.polynomial.Chebyshev.interpolate(lambda square: function(np.sqrt(square)), deg=4, domain=(0, 0.25))
    return tuple(np.float32(term) for term in fit.convert(kind=np.polynomial.Polynomial).coef)


_COSINE = _series_in_squares(lambda turns: np.cos(2 * np.pi * turns))
_SINE_OVER_TURNS = _series_in_squares(lambda turns: np.sin(2 * np.pi * turns) / turns)


@inlined
def _horner(terms: Any, x: Any) -> Any:
    """The polynomial in x with these five coefficients, the constant first."""
    inner = (splat(terms[4]) * x + splat(terms[3])) * x + splat(terms[2])
    return (inner * x + splat(terms[1])) * x + splat(terms[0])


@inlined
def phasor(turns: Any) -> Any:
    """(cos, sin) of 2 pi turns, good to 5e-5."""
    turns = turns - nearest(turns)
    square = turns * turns
    return _horner(_COSINE, square), _horner(_SINE_OVER_TURNS, square) * turns


@inlined
def derotate(real: Any, imag: Any, turns: Any) -> Any:
    """(real + i imag) exp(-2 pi i turns)."""
    cosine, sine = phasor(turns)
    return real * cosine + imag * sine, imag * cosine - real * sine


@inlined
def scalar_phasor(turns: float) -> tuple[float, float]:
    """(cos, -sin) of 2 pi turns to 1e-11, without the library call that would stop vectorisation."""
    # Taylor series give a quarter of the angle, which is then doubled twice.
    x = (turns - np.rint(turns)) * (np.pi / 2)
    s = x * x
    sine = x * (1 - s / 6 * (1 - s / 20 * (1 - s / 42 * (1 - s / 72 * (1 - s / 110)))))
    cosine = 1 - s / 2 * (1 - s / 12 * (1 - s / 30 * (1 - s / 56 * (1 - s / 90 * (1 - s / 132)))))
    cosine, sine = cosine * cosine - sine * sine, 2 * sine * cosine
    return cosine * cosine - sine * sine, -2 * sine * cosine
