"""Explicit vectors for numba kernels. LLVM lowers them to whatever the CPU has.

An array is addressed as a flat run of vectors: 8 lanes of float32, or SHORT_LANES of int16 or uint16.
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
FLOATS = ir.VectorType(ir.FloatType(), 8)
SHORT_LANES = vector_bits() // 16
SHORTS = ir.VectorType(ir.IntType(16), SHORT_LANES)
# What two vectors of floats are rounded to.
_SIXTEEN = ir.VectorType(ir.IntType(16), 16)


class _Vector(types.Type):
    def __init__(self, layout: ir.VectorType) -> None:
        self.layout = layout
        super().__init__(name=f"{layout.element}x{layout.count}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.layout)


floats, shorts, _sixteen = _Vector(FLOATS), _Vector(SHORTS), _Vector(_SIXTEEN)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call of an LLVM intrinsic."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def shuffle(builder: Any, left: Any, right: Any, lanes: Sequence[int]) -> Any:
    """Emit a vector of the chosen lanes of two others, numbered through both."""
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes)))


def broadcast(builder: Any, scalar: Any, count: int = 8) -> Any:
    """Emit a vector of copies of a value."""
    single = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, count), None), scalar, INT32(0))
    return shuffle(builder, single, single, [0] * count)


def rounded_product(builder: Any, left: Any, right: Any) -> Any:
    """Emit (left right + 2**14) >> 15 of two vectors of int16, by the CPU's own instruction if it has one."""
    choices = (
        ("avx512bw", 32, "llvm.x86.avx512.pmul.hr.sw.512"),
        ("avx2", 16, "llvm.x86.avx2.pmul.hr.sw"),
        ("ssse3", 8, "llvm.x86.ssse3.pmul.hr.sw.128"),
        ("neon", 8, "llvm.aarch64.neon.sqrdmulh.v8i16"),
    )
    count = left.type.count
    for feature, lanes, name in choices:
        if has_feature(feature) and lanes == count:
            return call(builder, name, left.type, left, right)
        if has_feature(feature) and lanes < count:
            halves = (range(count // 2), range(count // 2, count))
            low, high = (
                rounded_product(builder, *(shuffle(builder, x, x, half) for x in (left, right))) for half in halves
            )
            return shuffle(builder, low, high, range(count))
    wide = ir.VectorType(INT32, count)
    product = builder.mul(builder.sext(left, wide), builder.sext(right, wide))
    rounded = builder.add(product, ir.Constant(wide, [1 << 14] * count))
    return builder.trunc(builder.ashr(rounded, ir.Constant(wide, [15] * count)), left.type)


def data_pointer(context: Any, builder: Any, kind: Any, array: Any, element: Any = None) -> Any:
    """Emit the address of an array's data, as a pointer to `element` if that is given."""
    data = context.make_array(kind)(context, builder, array).data
    return data if element is None else builder.bitcast(data, element.as_pointer())


def ask_for(builder: Any, place: Any, to_write: bool = False, nearest_cache: bool = True) -> None:
    """Emit a hint that the cache line at an address, which need not be valid, will soon be used."""
    address = builder.bitcast(place, ir.IntType(8).as_pointer())
    call(builder, "llvm.prefetch.p0", ir.VoidType(), address, INT32(int(to_write)), INT32(2 + nearest_cache), INT32(1))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Vector number `index` of an array."""
    kind = floats if array.dtype == types.float32 else shorts

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = data_pointer(context, builder, array, values[0], kind.layout)
        return builder.load(builder.gep(start, [values[1]]), align=2)

    return kind(array, types.intp), emit


@intrinsic
def load_at(_: Any, array: Any, byte: Any) -> Any:
    """The vector that starts at a byte of an array. An offset from a table then needs no arithmetic."""
    kind = floats if array.dtype == types.float32 else shorts

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.gep(data_pointer(context, builder, array, values[0], ir.IntType(8)), [values[1]])
        return builder.load(builder.bitcast(start, kind.layout.as_pointer()), align=2)

    return kind(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Set vector number `index` of an array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        start = data_pointer(context, builder, array, values[0], vector.layout)
        builder.store(values[2], builder.gep(start, [values[1]]), align=2)

    return types.none(array, types.intp, vector), emit


@intrinsic
def store_complex(_: Any, array: Any, index: Any, real: Any, imag: Any) -> Any:
    """Set eight elements of a complex64 array, from number `index` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        start = builder.gep(data_pointer(context, builder, array, values[0]), [values[1]])
        pairs = shuffle(builder, values[2], values[3], [lane + 8 * part for lane in range(8) for part in (0, 1)])
        builder.store(pairs, builder.bitcast(start, pairs.type.as_pointer()), align=4)

    return types.none(array, types.intp, floats, floats), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Start loading the first and last of `count` elements from `index`, which may lie beyond the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = builder.gep(data_pointer(context, builder, array, values[0]), [values[1]])
        for place in (first, builder.gep(first, [builder.sub(values[2], values[2].type(1))])):
            ask_for(builder, place, nearest_cache=False)

    return types.none(array, types.intp, types.intp), emit


def _primitive(signature: Any, emit: Callable[..., Any]) -> Any:
    """A numba function of fixed signature whose body is emit(builder, *arguments)."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return emit(builder, *values)

    if len(signature.args) == 1:
        return intrinsic(lambda _, a: (signature, generate))
    return intrinsic(lambda _, a, b: (signature, generate))


def _operator(operators: Sequence[Any], name: str) -> None:
    apply = _primitive(floats(floats, floats), lambda b, x, y: getattr(b, name)(x, y, flags=("contract",)))
    options: Any = {"_nrt": False}
    for symbol in operators:
        overload(symbol, jit_options=options)(
            lambda x, y: (lambda x, y: apply(x, y)) if x == floats and y == floats else None
        )


_operator((operator.add, operator.iadd), "fadd")
_operator((operator.sub, operator.isub), "fsub")
_operator((operator.mul, operator.imul), "fmul")


def _sum(builder: Any, vector: Any) -> Any:
    for step in (4, 2, 1):
        vector = builder.fadd(vector, shuffle(builder, vector, vector, [lane ^ step for lane in range(8)]))
    return builder.extract_element(vector, INT32(0))


def _larger(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


def _largest(builder: Any, vector: Any) -> Any:
    for step in (4, 2, 1):
        vector = _larger(builder, vector, shuffle(builder, vector, vector, [lane ^ step for lane in range(8)]))
    return builder.extract_element(vector, INT32(0))


def _rounded(builder: Any, vector: Any) -> Any:
    """Adding 1.5 * 2**23 leaves the nearest integer in a float's low bits."""
    return builder.bitcast(builder.fadd(vector, ir.Constant(FLOATS, [1.5 * 2**23] * 8)), _SIXTEEN)


def _any_greater(builder: Any, x: Any, y: Any) -> Any:
    lanes = builder.bitcast(builder.icmp_unsigned(">", x, y), ir.IntType(SHORT_LANES))
    return builder.icmp_unsigned("!=", lanes, lanes.type(0))


def _count_at_most(builder: Any, vector: Any, limit: Any) -> Any:
    is_low = builder.icmp_unsigned("<=", vector, broadcast(builder, limit, SHORT_LANES))
    lanes = builder.bitcast(is_low, ir.IntType(SHORT_LANES))
    return builder.zext(builder.ctpop(lanes), ir.IntType(64))


splat = _primitive(floats(types.float32), broadcast)
total = _primitive(types.float32(floats), _sum)
largest = _primitive(types.float32(floats), _largest)
maximum = _primitive(floats(floats, floats), _larger)
minimum = _primitive(floats(floats, floats), lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
backwards = _primitive(floats(floats), lambda b, x: shuffle(b, x, x, range(7, -1, -1)))
nearest = _primitive(floats(floats), lambda b, x: call(b, "llvm.rint.v8f32", FLOATS, x))
# Two float vectors as 16 of int16; one float vector with each int16 twice, ready to be broadcast.
to_shorts = _primitive(
    _sixteen(floats, floats), lambda b, x, y: shuffle(b, _rounded(b, x), _rounded(b, y), range(0, 32, 2))
)
to_short_pairs = _primitive(
    _sixteen(floats), lambda b, x: shuffle(b, _rounded(b, x), _rounded(b, x), [lane & ~1 for lane in range(16)])
)
short_sum = _primitive(shorts(shorts, shorts), lambda b, x, y: b.add(x, y))
short_difference = _primitive(shorts(shorts, shorts), lambda b, x, y: b.sub(x, y))
short_product = _primitive(shorts(shorts, shorts), rounded_product)
clipped_sum = _primitive(
    shorts(shorts, shorts), lambda b, x, y: call(b, f"llvm.sadd.sat.v{SHORT_LANES}i16", SHORTS, x, y)
)
# These four take the lanes as unsigned.
saturating_add = _primitive(
    shorts(shorts, shorts), lambda b, x, y: call(b, f"llvm.uadd.sat.v{SHORT_LANES}i16", SHORTS, x, y)
)
unsigned_maximum = _primitive(
    shorts(shorts, shorts), lambda b, x, y: call(b, f"llvm.umax.v{SHORT_LANES}i16", SHORTS, x, y)
)
any_greater = _primitive(types.boolean(shorts, shorts), _any_greater)
count_at_most = _primitive(types.int64(shorts, types.uint16), _count_at_most)


@intrinsic
def gather_pairs(_: Any, spectrum: Any, starts: Any, offset: Any) -> Any:
    """Bins starts[lane] + offset and the next, for 8 lanes, as (real, imag, next real, next imag)."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bins = builder.gep(data_pointer(context, builder, spectrum, values[0]), [values[2]])
        firsts = data_pointer(context, builder, starts, values[1])
        pair = ir.VectorType(ir.FloatType(), 4).as_pointer()
        addresses = (builder.gep(bins, [builder.load(builder.gep(firsts, [INT32(lane)]))]) for lane in range(8))
        rows = [builder.load(builder.bitcast(address, pair), align=4) for address in addresses]
        a, b, c, d = (shuffle(builder, rows[lane], rows[lane + 4], range(8)) for lane in range(4))
        columns = []
        for weave in ((0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)):
            left, right = shuffle(builder, a, b, weave), shuffle(builder, c, d, weave)
            columns.append(shuffle(builder, left, right, (0, 1, 8, 9, 4, 5, 12, 13)))
            columns.append(shuffle(builder, left, right, (2, 3, 10, 11, 6, 7, 14, 15)))
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(floats, 4)(spectrum, starts, types.intp), emit


def _series_in_squares(function: Callable[[np.ndarray], np.ndarray]) -> tuple[np.float32, ...]:
    fit = np.polynomial.Chebyshev.interpolate(lambda square: function(np.sqrt(square)), 4, (0, 0.25))
    return tuple(np.float32(term) for term in fit.convert(kind=np.polynomial.Polynomial).coef)


_COSINE = _series_in_squares(lambda turns: np.cos(2 * np.pi * turns))
_SINE = _series_in_squares(lambda turns: np.sin(2 * np.pi * turns) / turns)


@inlined
def _horner(terms: Any, x: Any) -> Any:
    inner = (splat(terms[4]) * x + splat(terms[3])) * x + splat(terms[2])
    return (inner * x + splat(terms[1])) * x + splat(terms[0])


@inlined
def phasor(turns: Any) -> Any:
    """(cos, sin) of 2 pi turns, good to 5e-5."""
    turns = turns - nearest(turns)
    square = turns * turns
    return _horner(_COSINE, square), _horner(_SINE, square) * turns


@inlined
def derotate(real: Any, imag: Any, turns: Any) -> Any:
    """(real + i imag) exp(-2 pi i turns)."""
    cosine, sine = phasor(turns)
    return real * cosine + imag * sine, imag * cosine - real * sine


@inlined
def scalar_phasor(turns: float) -> tuple[float, float]:
    """(cos, -sin) of 2 pi turns to 1e-11, without the library call that would stop vectorisation."""
    x = (turns - np.rint(turns)) * (np.pi / 2)
    s = x * x
    sine = x * (1 - s / 6 * (1 - s / 20 * (1 - s / 42 * (1 - s / 72 * (1 - s / 110)))))
    cosine = 1 - s / 2 * (1 - s / 12 * (1 - s / 30 * (1 - s / 56 * (1 - s / 90 * (1 - s / 132)))))
    cosine, sine = cosine * cosine - sine * sine, 2 * sine * cosine
    return cosine * cosine - sine * sine, -2 * sine * cosine
