"""The parts of FFTs that have an independent transform in each vector lane, so that no pass needs a shuffle.

Nothing here runs with the data. These functions run while a kernel is compiled, and emit LLVM code for either float32
or 16-bit fixed point. A point is a vector of real parts followed by one of imaginary parts. A butterfly is a DFT of 2
to 8 points, its legs, which lie a stride apart. `lane_plans` makes the tables.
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
# The integer that stands for 1 in 16-bit fixed point.
_FIXED_POINT_ONE = 1 << 15


@dataclass(frozen=True)
class Real:
    """A vector in the code being emitted. Fixed-point products are rounded and scaled by 2**-15."""

    builder: Any
    value: Any

    def _apply(self, operation: str, operand: "Real") -> "Real":
        """Emit LLVM's "add", "sub" or "mul", in its form for integers or for floats."""
        if self.value.type == SHORTS:
            result = getattr(self.builder, operation)(self.value, operand.value)
        else:
            result = getattr(self.builder, f"f{operation}")(self.value, operand.value, flags=("contract",))
        return Real(self.builder, result)

    def _constant(self, number: float) -> "Real":
        """A vector of this one's type with a number in every lane."""
        layout = self.value.type
        lane = round(number * _FIXED_POINT_ONE) if layout == SHORTS else number
        return Real(self.builder, ir.Constant(layout, [lane] * layout.count))

    def __add__(self, other: "Real") -> "Real":
        return self._apply("add", other)

    def __sub__(self, other: "Real") -> "Real":
        return self._apply("sub", other)

    def __mul__(self, other: "Real | float") -> "Real":
        if not isinstance(other, Real):
            other = self._constant(other)
        if self.value.type == FLOATS:
            return self._apply("mul", other)
        return Real(self.builder, rounded_product(self.builder, self.value, other.value))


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
    """The DFT of an odd number of points. Points j and -j share their factors, and so do bins k and -k."""
    size = len(x)
    pairs = range(1, size // 2 + 1)
    sums = [x[j] + x[-j] for j in pairs]
    differences = [x[j] - x[-j] for j in pairs]
    bins = [sum(sums, x[0])] * size
    for k in pairs:
        cosine_part = sum((sums[j - 1] * math.cos(2 * math.pi * j * k / size) for j in pairs), x[0])
        sine_terms = [differences[j - 1] * math.sin(2 * math.pi * j * k / size) for j in pairs]
        sine_part = sum(sine_terms[1:], sine_terms[0])
        bins[k], bins[-k] = cosine_part.quarter_turns(sine_part)
    return bins


def _dft_of_4(x: Sequence[Point]) -> list[Point]:
    even_sum = x[0] + x[2]
    odd_sum = x[1] + x[3]
    bin_1, bin_3 = (x[0] - x[2]).quarter_turns(x[1] - x[3])
    return [even_sum + odd_sum, bin_1, even_sum - odd_sum, bin_3]


def _dft_of_6(x: Sequence[Point]) -> list[Point]:
    """Two DFTs of 3 points, in an order that needs no twiddles, since 2 and 3 have no common factor."""
    even_bins = _odd_dft([x[0] + x[3], x[2] + x[5], x[4] + x[1]])
    odd_bins = _odd_dft([x[0] - x[3], x[2] - x[5], x[4] - x[1]])
    return [even_bins[0], odd_bins[1], even_bins[2], odd_bins[0], even_bins[1], odd_bins[2]]


def _dft_of_8(x: Sequence[Point]) -> list[Point]:
    """The sums of points 4 apart give the even bins, and their differences the odd ones."""
    differences = [x[j] - x[j + 4] for j in range(4)]
    bin_0, bin_2, bin_4, bin_6 = _dft_of_4([x[j] + x[j + 4] for j in range(4)])
    # Differences 1 and 3 are turned by odd eighths of a turn, whose sines and cosines are all of size sqrt(1/2).
    cosine_part = (differences[1] - differences[3]) * math.sqrt(0.5)
    sine_part = (differences[1] + differences[3]) * math.sqrt(0.5)
    bin_1, bin_7 = (differences[0] + cosine_part).quarter_turns(differences[2] + sine_part)
    bin_5, bin_3 = (differences[0] - cosine_part).quarter_turns(differences[2] - sine_part)
    return [bin_0, bin_1, bin_2, bin_3, bin_4, bin_5, bin_6, bin_7]


def dft(x: Sequence[Point]) -> list[Point]:
    """The forward DFT of 2 to 8 points."""
    if len(x) == 2:
        return [x[0] + x[1], x[0] - x[1]]
    if len(x) % 2:
        return _odd_dft(x)
    if len(x) == 4:
        return _dft_of_4(x)
    if len(x) == 6:
        return _dft_of_6(x)
    return _dft_of_8(x)


class Emitter:
    """Emits the loads, stores and loops of one pass.

    Attributes:
        layout: the type of its vectors, which follows that of the first argument.
        arguments: the address of each array that the pass is given, and the value of each number.
    """

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder = builder
        self.layout = FLOATS if signature.args[0].dtype == types.float32 else SHORTS
        self.arguments = [
            data_pointer(context, builder, kind, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, values, strict=True)
        ]

    def index(self, *terms: Any) -> Any:
        """The sum of terms, each a constant, a run-time value or a (value, constant factor) pair."""
        result = _INDEX(0)
        for term in terms:
            value, factor = term if isinstance(term, tuple) else (term, 1)
            if isinstance(value, int):
                value = _INDEX(value)
            result = self.builder.add(result, self.builder.mul(value, _INDEX(factor)))
        return result

    def vector(self, array: Any, *terms: Any) -> Any:
        """The address of the vector whose number in an array is the sum of these terms."""
        vectors = self.builder.bitcast(array, self.layout.as_pointer())
        return self.builder.gep(vectors, [self.index(*terms)])

    def load(self, array: Any, at: Any) -> Point:
        """Point number `at` of an array."""
        real = self.builder.load(self.vector(array, (at, 2), 0), align=4)
        imag = self.builder.load(self.vector(array, (at, 2), 1), align=4)
        return Point(Real(self.builder, real), Real(self.builder, imag))

    def store(self, array: Any, at: Any, point: Point) -> None:
        """Set point number `at` of an array."""
        self.builder.store(point.real.value, self.vector(array, (at, 2)), align=4)
        self.builder.store(point.imag.value, self.vector(array, (at, 2), 1), align=4)

    def entry(self, table: Any, at: Any) -> Any:
        """An element of an array of integers, as an index."""
        value = self.builder.load(self.builder.gep(table, [at]))
        return value if value.type == _INDEX else self.builder.sext(value, _INDEX)

    def moved(self, array: Any, byte: Any) -> Any:
        """The address of byte number `byte` of an array."""
        first_byte = self.builder.bitcast(array, ir.IntType(8).as_pointer())
        return self.builder.gep(first_byte, [byte])

    def number(self, table: Any, at: Any) -> Real:
        """One real number for all lanes, from a table of 32-bit words. In fixed point a word fills two lanes."""
        builder = self.builder
        words_per_vector = FLOATS.count if self.layout == FLOATS else SHORTS.count // 2
        word = builder.load(builder.gep(table, [at]))
        words = broadcast(builder, word, words_per_vector)
        return Real(builder, builder.bitcast(words, self.layout))

    def factor(self, table: Any, real: Any, imag: Any) -> Point:
        """One complex number for all lanes, from the words at indices `real` and `imag` of a table."""
        return Point(self.number(table, real), self.number(table, imag))

    def twiddled(self, work: Any, legs: Sequence[Any], table: Any, j: Any) -> list[Point]:
        """The inputs of butterfly j, times their twiddles. j is None for the first, whose twiddles are all 1."""
        points = [self.load(work, at) for at in legs]
        if j is None:
            return points
        # The table holds two words for each leg but the first, butterfly after butterfly.
        words_per_butterfly = 2 * (len(legs) - 1)
        for leg in range(1, len(legs)):
            at = self.index((j, words_per_butterfly), 2 * (leg - 1))
            points[leg] *= self.factor(table, at, self.index(at, 1))
        return points

    def loop(self, start: Any, stop: Any, step: Any = 1) -> Iterator[Any]:
        """Yield a counter once. What the caller emits meanwhile becomes the body of a run-time loop."""
        limits = self.index(start), self.index(stop), self.index(step)
        with cgutils.for_range_slice(self.builder, *limits) as (counter, _):
            yield counter

    def cases(self, radix: Any, choices: Sequence[int]) -> Iterator[int]:
        """Yield each choice. What the caller emits meanwhile runs only if the run-time `radix` equals it."""
        for choice in choices:
            with self.builder.if_then(self.builder.icmp_signed("==", radix, _INDEX(choice))):
                yield choice

    def middle_pass(
        self, work: Any, twiddles: Any, radix: Any, choices: Sequence[int], stride: Any, length: Any
    ) -> None:
        """Emit a pass in place over `length` points, whose radix is one of the `choices`."""

        def butterfly(size: int, group: Any, j: Any) -> None:
            first_leg = 0 if j is None else j
            legs = [self.index(group, first_leg, (stride, leg)) for leg in range(size)]
            bins = dft(self.twiddled(work, legs, twiddles, j))
            for at, point in zip(legs, bins, strict=True):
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
