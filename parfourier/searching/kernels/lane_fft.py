"""Short FFTs in float32, of eight stretches of spectrum at once.

Each pass is an intrinsic, whose `body` runs at compile time and emits the code. `native/butterflies.py` has its tools.
A leg is one input or output of a butterfly.
"""

from typing import Any

from numba import types

from parfourier.native.butterflies import Emitter, Point, dft, emitted
from parfourier.native.compiler import compiled, intrinsic


@intrinsic
def _first_pass(_: Any, work: Any, data: Any, template: Any, radix: Any, block_length: Any, length: Any) -> Any:
    """Multiply one block of `data` by the template, and put its butterflies of radix 4 or 8 in `work`."""

    def body(code: Emitter, work: Any, data: Any, template: Any, radix: Any, block_length: Any, length: Any) -> None:
        for size in code.cases(radix, (4, 8)):
            for group in code.loop(0, block_length, size):
                slots = [code.index(group, leg) for leg in range(size)]
                points = []
                for slot in slots:
                    sample = code.load(data, slot)
                    points.append(sample * code.factor(template, slot, code.index(slot, length)))
                for slot, point in zip(slots, dft(points), strict=True):
                    code.store(work, slot, point)

    return emitted(body, work, data, template, types.intp, types.intp, types.intp)


@intrinsic
def _middle_pass(_: Any, work: Any, twiddles: Any, radix: Any, stride: Any, length: Any) -> Any:
    """One pass of radix 4 or 8, in place."""

    def body(code: Emitter, work: Any, twiddles: Any, radix: Any, stride: Any, length: Any) -> None:
        code.middle_pass(work, twiddles, radix, (4, 8), stride, length)

    return emitted(body, work, twiddles, types.intp, types.intp, types.intp)


@intrinsic
def _last_pass(_: Any, work: Any, twiddles: Any, out: Any, radix: Any, stride: Any) -> Any:
    """Combine the 4 to 8 blocks of `work` into `out`, with real and imaginary parts exchanged."""

    def body(code: Emitter, work: Any, twiddles: Any, out: Any, radix: Any, stride: Any) -> None:
        for size in code.cases(radix, range(4, 9)):
            for butterfly in code.loop(0, stride):
                # Each leg lies in its own block, and one point of padding follows each block.
                slots = [code.index((stride, leg), leg, butterfly) for leg in range(size)]
                for leg, point in enumerate(dft(code.twiddled(work, slots, twiddles, butterfly))):
                    code.store(out, code.index((stride, leg), butterfly), Point(point.imag, point.real))

    return emitted(body, work, twiddles, out, types.intp, types.intp)


@compiled
def transform(ffts: Any, plan: int, data: Any, template: Any, work: Any, out: Any) -> None:
    """The DFT of data times template (all its real parts, then all imaginary), both in the plan's input order.

    `out` has real and imaginary parts exchanged, which gives an inverse transform if the input has too.
    """
    # Rows of (radix, stride, offset into the twiddles), the last pass first.
    passes = ffts.passes[plan]
    blocks = passes[0, 0]
    block_length = passes[0, 1]
    # The first pass is the one with a stride of 1.
    first_pass = 1
    while passes[first_pass, 1] > 1:
        first_pass += 1
    for block in range(blocks):
        # Each block is finished while it is in the L1 cache. A point of padding keeps them in different sets.
        block_work = work[block * (block_length + 1) :]
        start = block * block_length
        radix = passes[first_pass, 0]
        _first_pass(block_work, data[start:], template[start:], radix, block_length, blocks * block_length)
        for index in range(first_pass - 1, 0, -1):
            twiddles = ffts.twiddles[passes[index, 2] :]
            _middle_pass(block_work, twiddles, passes[index, 0], passes[index, 1], block_length)
    _last_pass(work, ffts.twiddles[passes[0, 2] :], out, blocks, block_length)
