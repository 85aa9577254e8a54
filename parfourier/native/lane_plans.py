"""Tables for the FFTs that are built from butterflies.py."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

# The lengths that the passes can make: 4, 5, 6 or 7 times a power of two.
LENGTHS = tuple(odd << twos for twos in range(3, 14) for odd in (4, 5, 6, 7))
_MOST_PASSES = 16


class LanePlans(NamedTuple):
    """Several transforms. The per-point tables hold them end to end, plan p from offsets[p].

    Attributes:
        passes: (radix, stride, offset into twiddles) of each plan's passes, the last one first.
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
    """The shortest transform of at least so many points."""
    return next(length for length in LENGTHS if length >= points)


def _usual_radices(length: int) -> list[int]:
    twos = (length & -length).bit_length() - 1
    first, twos = {1: (8, twos - 3), 3: (6, twos - 1)}.get(length >> twos, (length >> twos, twos))
    fours = -twos % 3
    return [first] + [4] * fours + [8] * ((twos - 2 * fours) // 3)


def _words(values: np.ndarray, fixed_point: bool) -> np.ndarray:
    """32-bit words: floats, or a 16-bit fraction twice over."""
    if not fixed_point:
        return values.astype(np.float32)
    return np.repeat(np.rint(values * 32767).astype(np.int16), 2).view(np.int32)


def plan_lanes(
    lengths: Sequence[int], fixed_point: bool, radices_of: Callable[[int], list[int]] = _usual_radices
) -> LanePlans:
    """The tables for transforms of these lengths, in 16-bit fixed point or in float32. Radices go last pass first."""
    passes = np.zeros((len(lengths), _MOST_PASSES, 3), np.int64)
    twiddles, slots, ramps = [], [], []
    used = 0
    for plan, length in enumerate(lengths):
        radices = radices_of(length)
        for step, radix in enumerate(radices):
            stride = math.prod(radices[step + 1 :])
            passes[plan, step] = radix, stride, used
            turns = np.outer(np.arange(stride), np.arange(1, radix)).ravel() / (stride * radix)
            twiddles.append(np.exp(-2j * np.pi * turns).view(np.float64))
            used += twiddles[-1].size
        points = np.arange(length, dtype=np.int32)
        slots.append(points.reshape(radices).T.ravel())
        ramp = np.exp(-1j * np.pi * np.argsort(slots[-1]) / length)
        ramps += [ramp.real, ramp.imag]
    return LanePlans(
        lengths=np.array(lengths),
        offsets=np.cumsum([0, *lengths]),
        passes=passes,
        twiddles=_words(np.concatenate(twiddles), fixed_point),
        slots=np.concatenate(slots),
        ramps=_words(np.concatenate(ramps), fixed_point),
    )
