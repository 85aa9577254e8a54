"""The scan's FFTs, in 16-bit fixed point: many short blocks in a row, each of which stays in the L1 cache.

Each pass is an intrinsic, whose `body` runs at compile time and emits the code. `native/butterflies.py` has its tools.
A leg is one input or output of a butterfly.
"""

from typing import Any

from numba import types

from parfourier.native.butterflies import Emitter, Point, dft, emitted
from parfourier.native.compiler import compiled, intrinsic
from parfourier.native.simd import SHORT_LANES, emit_prefetch
from parfourier.searching.kernels.constants import SHORTEST_BLOCK

_CACHE_LINE_BYTES = 64
# A point is two 16-bit numbers in each lane.
_POINT_BYTES = 4 * SHORT_LANES
# The radix of the first pass and of the last.
_OUTER_RADIX = 8


@intrinsic
def _first_pass(
    _: Any, work: Any, data: Any, start: Any, next_start: Any, source_bytes: Any, template: Any, length: Any
) -> Any:
    """Gather the block at point `start` of `data`, multiply it by the template, and put its butterflies in `work`."""

    def body(
        code: Emitter, work: Any, data: Any, start: Any, next_start: Any, source_bytes: Any, template: Any, length: Any
    ) -> None:
        block = code.vector(data, (start, 2))
        next_block = code.vector(data, (next_start, 2))
        for group in code.loop(0, length, _OUTER_RADIX):
            slots = [code.index(group, leg) for leg in range(_OUTER_RADIX)]
            # The CPU cannot foresee these reads. Asking for those of the next block saves a quarter of the scan.
            for slot in slots:
                for byte in range(0, _POINT_BYTES, _CACHE_LINE_BYTES):
                    line = code.index(code.entry(source_bytes, slot), byte)
                    emit_prefetch(code.builder, code.moved(next_block, line))
            points = []
            for slot in slots:
                sample = code.load(code.moved(block, code.entry(source_bytes, slot)), 0)
                points.append(sample * code.factor(template, slot, code.index(slot, length)))
            for slot, point in zip(slots, dft(points), strict=True):
                code.store(work, slot, point)

    return emitted(body, work, data, types.intp, types.intp, source_bytes, template, types.intp)


@intrinsic
def _middle_pass(_: Any, work: Any, twiddles: Any, radix: Any, stride: Any, length: Any) -> Any:
    """One pass of radix 2, 4 or 8, in place."""

    def body(code: Emitter, work: Any, twiddles: Any, radix: Any, stride: Any, length: Any) -> None:
        code.middle_pass(work, twiddles, radix, (2, 4, 8), stride, length)

    return emitted(body, work, twiddles, types.intp, types.intp, types.intp)


@intrinsic
def _last_pass(_: Any, work: Any, twiddles: Any, gains: Any, out: Any, start: Any, stride: Any) -> Any:
    """Finish a block, and write its powers or its amplitudes to `out` from point `start`."""
    wants_power = out.dtype == types.uint16

    def body(code: Emitter, work: Any, twiddles: Any, gains: Any, out: Any, start: Any, stride: Any) -> None:
        # The first leg and the last are the eighths of the block that are dropped.
        kept_legs = range(1, _OUTER_RADIX - 1)

        def butterfly(number: Any) -> None:
            """Emit one butterfly. `number` is None for the first, which needs no twiddles."""
            offset = number or 0
            slots = [code.index((stride, leg), offset) for leg in range(_OUTER_RADIX)]
            for leg, point in enumerate(dft(code.twiddled(work, slots, twiddles, number))):
                if not wants_power:
                    code.store(out, code.index(start, slots[leg]), Point(point.imag, point.real))
                elif leg in kept_legs:
                    kept_bin = code.index((stride, leg - 1), offset)
                    in_next_block = code.vector(out, start, kept_bin, (stride, len(kept_legs)))
                    emit_prefetch(code.builder, in_next_block, to_write=True)
                    power = (point.real * point.real + point.imag * point.imag) * code.number(gains, kept_bin)
                    code.builder.store(power.value, code.vector(out, start, kept_bin), align=4)

        butterfly(None)
        for number in code.loop(1, stride):
            butterfly(number)

    return emitted(body, work, twiddles, gains, out, types.intp, types.intp)


@compiled
def transform_blocks(
    ffts: Any,
    plan: int,
    data: Any,
    hop: int,
    source_bytes: Any,
    template: Any,
    gains: Any,
    work: Any,
    out: Any,
    count: int,
) -> None:
    """The DFTs of `count` blocks times a template. Slot s of block b lies source_bytes[s] beyond point b hop of `data`.

    A uint16 `out` gets the powers of the middle three quarters of each block's frequencies, times their `gains`.
    Any other gets all the amplitudes, with real and imaginary parts exchanged.
    """
    # Rows of (radix, stride, offset into the twiddles), the last pass first.
    passes = ffts.passes[plan]
    length = ffts.lengths[plan]
    last_twiddles = ffts.twiddles[passes[0, 2] :]
    # Powers have no axis for real and imaginary parts.
    wants_power = out.ndim == 2
    out_step = 3 * length // 4 if wants_power else length
    if length == SHORTEST_BLOCK:
        # With its sizes known to the compiler, the usual block is quicker.
        for block in range(count):
            next_block = min(block + 1, count - 1)
            _first_pass(work, data, block * hop, next_block * hop, source_bytes, template, SHORTEST_BLOCK)
            _last_pass(work, last_twiddles, gains, out, block * out_step, SHORTEST_BLOCK // _OUTER_RADIX)
        return
    # The first pass is the one with a stride of 1.
    first_pass = 1
    while passes[first_pass, 1] > 1:
        first_pass += 1
    for block in range(count):
        next_block = min(block + 1, count - 1)
        _first_pass(work, data, block * hop, next_block * hop, source_bytes, template, length)
        for index in range(first_pass - 1, 0, -1):
            _middle_pass(work, ffts.twiddles[passes[index, 2] :], passes[index, 0], passes[index, 1], length)
        _last_pass(work, last_twiddles, gains, out, block * out_step, length // _OUTER_RADIX)
