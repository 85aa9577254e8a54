"""The scan's FFTs, in 16-bit fixed point: many short blocks in a row, each of which stays in the L1 cache."""

from typing import Any

from numba import types

from parfourier.native.butterflies import Emitter, Point, dft, emitted
from parfourier.native.compiler import compiled, intrinsic
from parfourier.native.simd import SHORT_LANES, ask_for
from parfourier.searching.kernels.constants import SHORTEST_BLOCK

_LINE_BYTES, _POINT_BYTES = 64, 4 * SHORT_LANES


@intrinsic
def _first_pass(_: Any, work: Any, data: Any, first: Any, later: Any, places: Any, template: Any, length: Any) -> Any:
    def body(e: Emitter, work: Any, data: Any, first: Any, later: Any, places: Any, template: Any, length: Any) -> None:
        block, ahead = e.vector(data, (first, 2)), e.vector(data, (later, 2))
        for group in e.loop(0, length, 8):
            legs = [e.index(group, leg) for leg in range(8)]
            # The CPU cannot foresee these reads. Asking for those of the next block saves a quarter of the scan.
            for at in legs:
                for byte in range(0, _POINT_BYTES, _LINE_BYTES):
                    ask_for(e.builder, e.moved(ahead, e.index(e.entry(places, at), byte)))
            points = [
                e.load(e.moved(block, e.entry(places, at)), 0) * e.factor(template, at, e.index(at, length))
                for at in legs
            ]
            for at, point in zip(legs, dft(points), strict=True):
                e.store(work, at, point)

    return emitted(body, work, data, types.intp, types.intp, places, template, types.intp)


@intrinsic
def _middle_pass(_: Any, work: Any, twiddles: Any, radix: Any, stride: Any, length: Any) -> Any:
    def body(e: Emitter, work: Any, twiddles: Any, radix: Any, stride: Any, length: Any) -> None:
        e.middle_pass(work, twiddles, radix, (2, 4, 8), stride, length)

    return emitted(body, work, twiddles, types.intp, types.intp, types.intp)


@intrinsic
def _last_pass(_: Any, work: Any, twiddles: Any, gains: Any, out: Any, first: Any, stride: Any) -> Any:
    wants_power = out.dtype == types.uint16

    def body(e: Emitter, work: Any, twiddles: Any, gains: Any, out: Any, first: Any, stride: Any) -> None:
        def butterfly(j: Any) -> None:
            legs = [e.index((stride, leg), j or 0) for leg in range(8)]
            for leg, point in enumerate(dft(e.twiddled(work, legs, twiddles, j))):
                if not wants_power:
                    e.store(out, e.index(first, legs[leg]), Point(point.imag, point.real))
                elif 0 < leg < 7:
                    at = e.index((stride, leg - 1), j or 0)
                    ask_for(e.builder, e.vector(out, first, at, (stride, 6)), to_write=True)
                    power = (point.real * point.real + point.imag * point.imag) * e.number(gains, at)
                    e.builder.store(power.value, e.vector(out, first, at), align=4)

        butterfly(None)
        for j in e.loop(1, stride):
            butterfly(j)

    return emitted(body, work, twiddles, gains, out, types.intp, types.intp)


@compiled
def transform_blocks(
    plans: Any, plan: int, data: Any, hop: int, places: Any, template: Any, gains: Any, work: Any, out: Any, count: int
) -> None:
    """The DFTs of `count` blocks times a template. Input slot s of block b lies places[s] bytes beyond point b hop.

    A uint16 `out` gets the powers of the middle three quarters of each block's frequencies, times their `gains`.
    Any other gets all the amplitudes, with real and imaginary parts exchanged.
    """
    passes, length = plans.passes[plan], plans.lengths[plan]
    twiddles, kept = plans.twiddles[passes[0, 2] :], out.ndim == 2
    step = 3 * length // 4 if kept else length
    if length == SHORTEST_BLOCK:
        # With its sizes known to the compiler, the usual block is quicker.
        for block in range(count):
            _first_pass(work, data, block * hop, min(block + 1, count - 1) * hop, places, template, SHORTEST_BLOCK)
            _last_pass(work, twiddles, gains, out, block * step, SHORTEST_BLOCK // 8)
        return
    first = 1
    while passes[first, 1] > 1:
        first += 1
    for block in range(count):
        _first_pass(work, data, block * hop, min(block + 1, count - 1) * hop, places, template, length)
        for index in range(first - 1, 0, -1):
            _middle_pass(work, plans.twiddles[passes[index, 2] :], passes[index, 0], passes[index, 1], length)
        _last_pass(work, twiddles, gains, out, block * step, length // 8)
