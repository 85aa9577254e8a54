"""Short FFTs in float32, of eight stretches of spectrum at once."""

from typing import Any

from numba import types

from parfourier.native.butterflies import Emitter, Point, dft, emitted
from parfourier.native.compiler import compiled, intrinsic


@intrinsic
def _first_pass(_: Any, work: Any, data: Any, template: Any, radix: Any, length: Any, total: Any) -> Any:
    def body(e: Emitter, work: Any, data: Any, template: Any, radix: Any, length: Any, total: Any) -> None:
        for size in e.cases(radix, (4, 8)):
            for group in e.loop(0, length, size):
                legs = [e.index(group, leg) for leg in range(size)]
                points = [e.load(data, at) * e.factor(template, at, e.index(at, total)) for at in legs]
                for at, point in zip(legs, dft(points), strict=True):
                    e.store(work, at, point)

    return emitted(body, work, data, template, types.intp, types.intp, types.intp)


@intrinsic
def _middle_pass(_: Any, work: Any, twiddles: Any, radix: Any, stride: Any, length: Any) -> Any:
    def body(e: Emitter, work: Any, twiddles: Any, radix: Any, stride: Any, length: Any) -> None:
        e.middle_pass(work, twiddles, radix, (4, 8), stride, length)

    return emitted(body, work, twiddles, types.intp, types.intp, types.intp)


@intrinsic
def _last_pass(_: Any, work: Any, twiddles: Any, out: Any, radix: Any, stride: Any) -> Any:
    def body(e: Emitter, work: Any, twiddles: Any, out: Any, radix: Any, stride: Any) -> None:
        for size in e.cases(radix, range(4, 9)):
            for j in e.loop(0, stride):
                legs = [e.index((stride, leg), leg, j) for leg in range(size)]
                for leg, point in enumerate(dft(e.twiddled(work, legs, twiddles, j))):
                    e.store(out, e.index((stride, leg), j), Point(point.imag, point.real))

    return emitted(body, work, twiddles, out, types.intp, types.intp)


@compiled
def transform(plans: Any, plan: int, data: Any, template: Any, work: Any, out: Any) -> None:
    """The DFT of data times template (all its real parts, then all imaginary), both in the plan's input order.

    `out` has real and imaginary parts exchanged, which gives an inverse transform if the input has too.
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
    _last_pass(work, plans.twiddles[passes[0, 2] :], out, blocks, length)
