"""The parts of FFTs that have an independent transform in each vector lane, so that no pass needs a shuffle.

They emit LLVM code for either float32 or 16-bit fixed point. A point is a vector of real parts followed by one
of imaginary parts. `lane_plans` makes the tables.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from parfourier.native.simd import FLOATS, SHORTS, broadcast, data_pointer, rounded_product

_INDEX = ir.IntType(64)


@dataclass(frozen=True)
class Real:
    """A vector in the code being emitted. Fixed-point products are rounded and scaled by 2**-15."""

    builder: Any
    value: Any

    def _apply(self, name: str, other: "Real") -> "Real":
        if self.value.type == SHORTS:
            return Real(self.builder, getattr(self.builder, name)(self.value, other.value))
        return Real(self.builder, getattr(self.builder, f"f{name}")(self.value, other.value, flags=("contract",)))

    def __add__(self, other: "Real") -> "Real":
        return self._apply("add", other)

    def __sub__(self, other: "Real") -> "Real":
        return self._apply("sub", other)

    def __mul__(self, other: "Real | float") -> "Real":
        builder, kind = self.builder, self.value.type
        if not isinstance(other, Real):
            other = Real(builder, ir.Constant(kind, [round(other * 32768) if kind == SHORTS else other] * kind.count))
        if kind == FLOATS:
            return self._apply("mul", other)
        return Real(builder, rounded_product(builder, self.value, other.value))


@dataclass(frozen=True)
class Point:
    """A complex number in each lane."""

    real: Real
    imag: Real

    def __add__(self, other: "Point") -> "Point":
        return Point(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Point") -> "Point":
        return Point(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Point | float") -> "Point":
        if not isinstance(other, Point):
            return Point(self.real * other, self.imag * other)
        return Point(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    def quarter_turns(self, other: "Point") -> tuple["Point", "Point"]:
        """self - i other, and self + i other."""
        return (
            Point(self.real + other.imag, self.imag - other.real),
            Point(self.real - other.imag, self.imag + other.real),
        )


def _odd_dft(x: Sequence[Point]) -> list[Point]:
    size = len(x)
    pairs = range(1, size // 2 + 1)
    sums, differences = [x[j] + x[-j] for j in pairs], [x[j] - x[-j] for j in pairs]
    out = [sum(sums, x[0])] * size
    for k in pairs:
        even = sum((sums[j - 1] * math.cos(2 * math.pi * j * k / size) for j in pairs), x[0])
        odds = [differences[j - 1] * math.sin(2 * math.pi * j * k / size) for j in pairs]
        out[k], out[-k] = even.quarter_turns(sum(odds[1:], odds[0]))
    return out


def dft(x: Sequence[Point]) -> list[Point]:
    """The forward DFT of 2 to 8 points."""
    if len(x) == 2:
        return [x[0] + x[1], x[0] - x[1]]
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
    evens = dft([x[j] + x[j + 4] for j in range(4)])
    across, along = (b - d) * math.sqrt(0.5), (b + d) * math.sqrt(0.5)
    one, seven = (a + across).quarter_turns(c + along)
    five, three = (a - across).quarter_turns(c - along)
    return [evens[0], one, evens[1], three, evens[2], five, evens[3], seven]


class Emitter:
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

    def load(self, array: Any, at: Any) -> Point:
        parts = (self.builder.load(self.vector(array, (at, 2), part), align=4) for part in (0, 1))
        return Point(*(Real(self.builder, part) for part in parts))

    def store(self, array: Any, at: Any, point: Point) -> None:
        self.builder.store(point.real.value, self.vector(array, (at, 2)), align=4)
        self.builder.store(point.imag.value, self.vector(array, (at, 2), 1), align=4)

    def entry(self, table: Any, at: Any) -> Any:
        """An element of an array of integers, as an index."""
        value = self.builder.load(self.builder.gep(table, [at]))
        return value if value.type == _INDEX else self.builder.sext(value, _INDEX)

    def moved(self, array: Any, byte: Any) -> Any:
        """The address so many bytes into an array."""
        return self.builder.gep(self.builder.bitcast(array, ir.IntType(8).as_pointer()), [byte])

    def number(self, table: Any, at: Any) -> Real:
        """One number for all lanes, from a table of 32-bit words."""
        builder, count = self.builder, 8 if self.layout == FLOATS else SHORTS.count // 2
        return Real(
            builder, builder.bitcast(broadcast(builder, builder.load(builder.gep(table, [at])), count), self.layout)
        )

    def factor(self, table: Any, real: Any, imag: Any) -> Point:
        """The same for a complex one."""
        return Point(self.number(table, real), self.number(table, imag))

    def twiddled(self, work: Any, legs: Sequence[Any], table: Any, j: Any) -> list[Point]:
        """The inputs of butterfly j, which is None for the first, whose twiddles are all 1."""
        points = [self.load(work, at) for at in legs]
        for leg in range(1, len(legs)) if j else ():
            at = self.index((j, 2 * (len(legs) - 1)), 2 * (leg - 1))
            points[leg] *= self.factor(table, at, self.index(at, 1))
        return points

    def loop(self, start: Any, stop: Any, step: Any = 1) -> Iterator[Any]:
        with cgutils.for_range_slice(self.builder, self.index(start), self.index(stop), self.index(step)) as (
            counter,
            _,
        ):
            yield counter

    def cases(self, radix: Any, choices: Sequence[int]) -> Iterator[int]:
        for choice in choices:
            with self.builder.if_then(self.builder.icmp_signed("==", radix, _INDEX(choice))):
                yield choice

    def middle_pass(
        self, work: Any, twiddles: Any, radix: Any, choices: Sequence[int], stride: Any, length: Any
    ) -> None:
        """A pass in place, whose radix is one of some choices."""

        def butterfly(size: int, group: Any, j: Any) -> None:
            legs = [self.index(group, j or 0, (stride, leg)) for leg in range(size)]
            for at, point in zip(legs, dft(self.twiddled(work, legs, twiddles, j)), strict=True):
                self.store(work, at, point)

        for size in self.cases(radix, choices):
            for group in self.loop(0, length, (stride, size)):
                butterfly(size, group, None)
                for j in self.loop(1, stride):
                    butterfly(size, group, j)


def emitted(body: Callable[..., None], *kinds: Any) -> Any:
    """What a numba intrinsic returns, for a body that takes an Emitter and the addresses or values of its arguments."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        emitter = Emitter(context, builder, signature, values)
        body(emitter, *emitter.arguments)

    return types.none(*kinds), emit
