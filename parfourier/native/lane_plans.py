"""Tables for the FFTs that are built from butterflies.py."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

# The lengths that the passes can make: 4, 5, 6 or 7 times a power of two.
LANE_FFT_LENGTHS = tuple(base << doublings for doublings in range(3, 14) for base in (4, 5, 6, 7))
# The passes that each plan's table has room for.
_MAX_PASSES = 16
# The largest int16, which stands for 1 in a fixed-point table.
_FIXED_POINT_SCALE = 32767


class LanePlans(NamedTuple):
    """Several transforms. The per-point tables hold them end to end, plan p from offsets[p].

    Attributes:
        lengths: the points in each plan's transform.
        passes: (radix, stride, offset into twiddles) of each plan's passes, the last one first.
        twiddles: for each pass, butterfly and leg but the first, the real and imaginary parts of its factor.
        slots: where the input holds point n.
        ramps: from 2 offsets[p], the template that makes an inverse transform sample mid-interval.
    """

    lengths: np.ndarray
    offsets: np.ndarray
    passes: np.ndarray
    twiddles: np.ndarray
    slots: np.ndarray
    ramps: np.ndarray


def length_for(points: float) -> int:
    """The shortest transform of at least `points` points."""
    return next(length for length in LANE_FFT_LENGTHS if length >= points)


def _usual_radices(length: int) -> list[int]:
    """The radices of one of LANE_FFT_LENGTHS, last pass first. That takes any odd factor; the rest are 4 or 8."""
    factors_of_two = (length & -length).bit_length() - 1
    odd_factor = length >> factors_of_two
    if odd_factor == 1:
        last_radix = 8
        factors_of_two -= 3
    elif odd_factor == 3:
        last_radix = 6
        factors_of_two -= 1
    else:
        last_radix = odd_factor
    # A pass of 4 takes two factors and a pass of 8 three. These are the fewest passes of 4 that leave none over.
    fours = -factors_of_two % 3
    eights = (factors_of_two - 2 * fours) // 3
    return [last_radix] + [4] * fours + [8] * eights


def _words(values: np.ndarray, fixed_point: bool) -> np.ndarray:
    """Values as 32-bit words: floats, or a 16-bit fraction twice over."""
    if not fixed_point:
        return values.astype(np.float32)
    fractions = np.rint(values * _FIXED_POINT_SCALE).astype(np.int16)
    return np.repeat(fractions, 2).view(np.int32)


def _pass_twiddles(radix: int, stride: int) -> np.ndarray:
    """The twiddles of one pass, as `LanePlans.twiddles` holds them."""
    turns = np.outer(np.arange(stride), np.arange(1, radix)).ravel() / (stride * radix)
    return np.exp(-2j * np.pi * turns).view(np.float64)


def plan_lanes(
    lengths: Sequence[int], fixed_point: bool, radices_of: Callable[[int], list[int]] = _usual_radices
) -> LanePlans:
    """The tables for transforms of these lengths, in 16-bit fixed point or in float32. Radices go last pass first."""
    passes = np.zeros((len(lengths), _MAX_PASSES, 3), np.int64)
    twiddles = []
    slots = []
    ramps = []
    twiddle_offset = 0
    for plan, length in enumerate(lengths):
        radices = radices_of(length)
        for step, radix in enumerate(radices):
            stride = math.prod(radices[step + 1 :])
            passes[plan, step] = radix, stride, twiddle_offset
            twiddles.append(_pass_twiddles(radix, stride))
            twiddle_offset += twiddles[-1].size
        # The passes work in place, so the input is in digit-reversed order.
        slot_of_point = np.arange(length, dtype=np.int32).reshape(radices).T.ravel()
        slots.append(slot_of_point)
        point_in_slot = np.argsort(slot_of_point)
        ramp = np.exp(-1j * np.pi * point_in_slot / length)
        ramps += [ramp.real, ramp.imag]
    return LanePlans(
        lengths=np.array(lengths),
        offsets=np.cumsum([0, *lengths]),
        passes=passes,
        twiddles=_words(np.concatenate(twiddles), fixed_point),
        slots=np.concatenate(slots),
        ramps=_words(np.concatenate(ramps), fixed_point),
    )
