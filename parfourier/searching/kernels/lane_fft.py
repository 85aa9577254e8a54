"""Short FFTs with an independent transform in each vector lane, so that no pass needs a shuffle.

The passes are emitted as LLVM code for either 8 lanes of float32 or 16 lanes of 16-bit fixed point.
A point is a vector of real parts followed by one of imaginary parts. `lane_plans` makes the tables.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from parfourier.native.compiler import compiled, intrinsic
from parfourier.native.cpu import has_feature
from parfourier.native.simd import FLOATS, INT32, SHORTS, broadcast, call, data_pointer

_INDEX = ir.IntType(64)


@dataclass(frozen=True)
class _Real:
    """A vector in the code being emitted. Fixed-point products are rounded and scaled by 2**-15."""

    builder: Any
    value: Any

    def _apply(self, name: str, other: "_Real") -> "_Real":
        if self.value.type == SHORTS:
            return _Real(self.builder, getattr(self.builder, name)(self.value, other.value))
        return _Real(self.builder, getattr(self.builder, f"f{name}")(self.value, other.value, flags=("contract",)))

    def __add__(self, other: "_Real") -> "_Real":
        return self._apply("add", other)

    def __sub__(self, other: "_Real") -> "_Real":
        return self._apply("sub", other)

    def __mul__(self, other: "_Real | float") -> "_Real":
        builder, kind = self.builder, self.value.type
        if not isinstance(other, _Real):
            other = _Real(builder, ir.Constant(kind, [round(other * 32768) if kind == SHORTS else other] * kind.count))
        if kind == FLOATS:
            return self._apply("mul", other)
        if has_feature("avx2"):
            return _Real(builder, call(builder, "llvm.x86.avx2.pmul.hr.sw", SHORTS, self.value, other.value))
        wide = ir.VectorType(INT32, 16)
        product = builder.mul(builder.sext(self.value, wide), builder.sext(other.value, wide))
        rounded = builder.add(product, ir.Constant(wide, [1 << 14] * 16))
        return _Real(builder, builder.trunc(builder.ashr(rounded, ir.Constant(wide, [15] * 16)), SHORTS))


@dataclass(frozen=True)
class _Point:
    real: _Real
    imag: _Real

    def __add__(self, other: "_Point") -> "_Point":
        return _Point(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "_Point") -> "_Point":
        return _Point(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "_Point | float") -> "_Point":
        if not isinstance(other, _Point):
            return _Point(self.real * other, self.imag * other)
        return _Point(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    def quarter_turns(self, other: "_Point") -> tuple["_Point", "_Point"]:
        """self - i other, and self + i other."""
        return (
            _Point(self.real + other.imag, self.imag - other.real),
            _Point(self.real - other.imag, self.imag + other.real),
        )


def _odd_dft(x: Sequence[_Point]) -> list[_Point]:
    size = len(x)
    pairs = range(1, size // 2 + 1)
    sums, differences = [x[j] + x[-j] for j in pairs], [x[j] - x[-j] for j in pairs]
    out = [sum(sums, x[0])] * size
    for k in pairs:
        even = sum((sums[j - 1] * math.cos(2 * math.pi * j * k / size) for j in pairs), x[0])
        odds = [differences[j - 1] * math.sin(2 * math.pi * j * k / size) for j in pairs]
        out[k], out[-k] = even.quarter_turns(sum(odds[1:], odds[0]))
    return out


def _dft(x: Sequence[_Point]) -> list[_Point]:
    """The forward DFT of 3 to 8 points."""
    if len(x) % 2:
        return _odd_dft(x)
    if len(x) == 4:
        even, odd = x[0] + x[2], x[1] + x[3]
        first, third = (x[0] - x[2]).quarter_turns(x[1] - x[3])
        return [even + odd, first, even - odd, third]
    if len(x) == 6:
        summed = _odd_dft([x[0] + x[3], x[2] + x[5], x[4] + x[1]])
        shifted = _odd_dft([x[0] - x[3], x[2] - x[5], x[4] - x[1]])
        return [(shifted if k % 2 else summed)[k % 3] for k in range(6)]
    a, b, c, d = (x[j] - x[j + 4] for j in range(4))
    evens = _dft([x[j] + x[j + 4] for j in range(4)])
    across, along = (b - d) * math.sqrt(0.5), (b + d) * math.sqrt(0.5)
    one, seven = (a + across).quarter_turns(c + along)
    five, three = (a - across).quarter_turns(c - along)
    return [evens[0], one, evens[1], three, evens[2], five, evens[3], seven]


class _Emitter:
    """Loads, stores and loops for one pass. An index is a sum of run-time values and constants."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder = builder
        self.layout = FLOATS if signature.args[0].dtype == types.float32 else SHORTS
        self.arguments = [
            data_pointer(context, builder, kind, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, values, strict=True)
        ]

    def index(self, *terms: Any) -> Any:
        """The sum of terms, each a value or a (value, constant factor) pair."""
        result = _INDEX(0)
        for term in terms:
            value, factor = term if isinstance(term, tuple) else (term, 1)
            value = _INDEX(value) if isinstance(value, int) else value
            result = self.builder.add(result, self.builder.mul(value, _INDEX(factor)))
        return result

    def vector(self, array: Any, *terms: Any) -> Any:
        return self.builder.gep(self.builder.bitcast(array, self.layout.as_pointer()), [self.index(*terms)])

    def load(self, array: Any, at: Any) -> _Point:
        parts = (self.builder.load(self.vector(array, (at, 2), part), align=4) for part in (0, 1))
        return _Point(*(_Real(self.builder, part) for part in parts))

    def store(self, array: Any, at: Any, point: _Point) -> None:
        self.builder.store(point.real.value, self.vector(array, (at, 2)), align=4)
        self.builder.store(point.imag.value, self.vector(array, (at, 2), 1), align=4)

    def factor(self, table: Any, real: Any, imag: Any) -> _Point:
        """One complex number for all lanes, from a table of 32-bit words."""
        builder = self.builder
        words = (builder.load(builder.gep(table, [at])) for at in (real, imag))
        return _Point(*(_Real(builder, builder.bitcast(broadcast(builder, word), self.layout)) for word in words))

    def twiddled(self, work: Any, legs: Sequence[Any], table: Any, j: Any) -> list[_Point]:
        """The inputs of butterfly j, which is None for the first, whose twiddles are all 1."""
        points = [self.load(work, at) for at in legs]
        for leg in range(1, len(legs)) if j else ():
            at = self.index((j, 2 * (len(legs) - 1)), 2 * (leg - 1))
            points[leg] *= self.factor(table, at, self.index(at, 1))
        return points

    def loop(self, start: Any, stop: Any, step: Any = 1) -> Iterator[Any]:
        with cgutils.for_range_slice(self.builder, self.index(start), stop, self.index(step)) as (counter, _):
            yield counter

    def cases(self, radix: Any, choices: Sequence[int]) -> Iterator[int]:
        for choice in choices:
            with self.builder.if_then(self.builder.icmp_signed("==", radix, _INDEX(choice))):
                yield choice


def _emitted(body: Callable[..., None], *kinds: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        emitter = _Emitter(context, builder, signature, values)
        body(emitter, *emitter.arguments)

    return types.none(*kinds), emit


@intrinsic
def _first_pass(_: Any, work: Any, data: Any, template: Any, radix: Any, length: Any, total: Any) -> Any:
    def body(e: _Emitter, work: Any, data: Any, template: Any, radix: Any, length: Any, total: Any) -> None:
        for size in e.cases(radix, (4, 8)):
            for group in e.loop(0, length, size):
                legs = [e.index(group, leg) for leg in range(size)]
                points = [e.load(data, at) * e.factor(template, at, e.index(at, total)) for at in legs]
                for at, point in zip(legs, _dft(points), strict=True):
                    e.store(work, at, point)

    return _emitted(body, work, data, template, types.intp, types.intp, types.intp)


@intrinsic
def _middle_pass(_: Any, work: Any, twiddles: Any, radix: Any, stride: Any, length: Any) -> Any:
    def body(e: _Emitter, work: Any, twiddles: Any, radix: Any, stride: Any, length: Any) -> None:
        def butterfly(size: int, group: Any, j: Any) -> None:
            legs = [e.index(group, j or 0, (stride, leg)) for leg in range(size)]
            for at, point in zip(legs, _dft(e.twiddled(work, legs, twiddles, j)), strict=True):
                e.store(work, at, point)

        for size in e.cases(radix, (4, 8)):
            for group in e.loop(0, length, (stride, size)):
                butterfly(size, group, None)
                for j in e.loop(1, stride):
                    butterfly(size, group, j)

    return _emitted(body, work, twiddles, types.intp, types.intp, types.intp)


@intrinsic
def _last_pass(_: Any, work: Any, twiddles: Any, places: Any, out: Any, radix: Any, stride: Any) -> Any:
    wants_power, is_placed = out.dtype == types.uint16, places != types.none

    def body(e: _Emitter, work: Any, twiddles: Any, places: Any, out: Any, radix: Any, stride: Any) -> None:
        builder = e.builder
        for size in e.cases(radix, range(4, 9)):
            for j in e.loop(0, stride):
                legs = [e.index((stride, leg), leg, j) for leg in range(size)]
                for leg, point in enumerate(_dft(e.twiddled(work, legs, twiddles, j))):
                    at = e.index((stride, leg), j)
                    at = builder.zext(builder.load(builder.gep(places, [at])), _INDEX) if is_placed else at
                    if wants_power:
                        power = point.real * point.real + point.imag * point.imag
                        builder.store(power.value, e.vector(out, at), align=4)
                    else:
                        e.store(out, at, _Point(point.imag, point.real))

    return _emitted(body, work, twiddles, places, out, types.intp, types.intp)


@compiled
def transform(plans: Any, plan: int, data: Any, template: Any, work: Any, places: Any, out: Any) -> None:
    """The DFT of data times template, with frequency k at out[places[k]], or at out[k] if `places` is None.

    `data` and `template` (all real parts, then all imaginary) are in the plan's input order. A uint16
    `out` gets powers. Any other gets amplitudes with real and imaginary parts exchanged, which gives an
    inverse transform if they were exchanged in the input too.
    """
    passes = plans.passes[plan]
    blocks, length, first = passes[0, 0], passes[0, 1], 1
    while passes[first, 1] > 1:
        first += 1
    for block in range(blocks):
        # Each block is finished while it is in the L1 cache. A point of padding keeps them in different sets.
        part, at = work[block * (length + 1) :], block * length
        _first_pass(part, data[at:], template[at:], passes[first, 0], length, blocks * length)
        for step in range(first - 1, 0, -1):
            _middle_pass(part, plans.twiddles[passes[step, 2] :], passes[step, 0], passes[step, 1], length)
    _last_pass(work, plans.twiddles[passes[0, 2] :], places, out, blocks, length)
