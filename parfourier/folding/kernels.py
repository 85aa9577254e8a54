"""numba source of the fold of a series.

It works from running sums of the samples, so a slow pulsar costs one step for each bin of phase that it passes
through, and not one for each sample.
"""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled
from parfourier.native.simd import scalar_phasor

# Above this many bins of phase a sample, it is quicker to place each sample than to find each bin's edge.
_MAX_BINS_PER_SAMPLE = 0.7


@compiled
def running_sums(values: Any, weights: Any, out: Any) -> None:
    """Fill out[j] with the sum of the first j values, as its real part, and of their weights, as its imaginary part."""
    total = out[0] = 0j
    for sample in range(values.size):
        total += complex(values[sample], weights[sample])
        out[sample + 1] = total


@compiled
def _turns_at(u: float, phase: Any) -> float:
    """The phase at fraction `u` of the observation."""
    turns = u * (phase.r + phase.z * (u - 1) / 2 + phase.w * (u * (u / 6 - 1 / 4) + 1 / 12))
    for row in range(phase.orbit.shape[0]):
        cosine, minus_sine = scalar_phasor(phase.orbit[row, 0] * (u - 0.5))
        turns += phase.orbit[row, 1] * cosine - phase.orbit[row, 2] * minus_sine
    return turns + phase.offset


@compiled
def _add_by_bins(running: Any, position: float, rate: float, out: Any) -> None:
    """Add samples a bin of phase at a time. The first is at `position` bins, and each is `rate` after the last."""
    count = running.size - 1
    place = int(position)
    before = running[0]
    for edge in range(place + 1, int(position + rate * (count - 1)) + 1):
        after = running[np.uintp(min(math.ceil((edge - position) / rate), count))]
        out[np.uintp(place)] += after - before
        before = after
        place = place + 1 if place + 1 < out.size else 0
    out[place] += running[count] - before


@compiled
def _add_by_samples(running: Any, turns: float, step: float, out: Any) -> None:
    """Add samples one by one, of which the first is at a phase of `turns` and each is `step` turns after the last."""
    # The phase is counted in 2**-64 turns, so whole turns fall away by overflow. A float64 has 53 of those bits.
    position = np.uint64(turns * 2.0**53) << np.uint64(11)
    advance = np.uint64((step - math.floor(step)) * 2.0**53) << np.uint64(11)
    for sample in range(running.size - 1):
        # The top 32 bits of the phase, times the number of bins, have the bin in their own top 32 bits.
        place = (position >> np.uint64(32)) * np.uint64(out.size) >> np.uint64(32)
        out[place] += running[sample + 1] - running[sample]
        position += advance


@compiled
def fold_samples(running: Any, start: float, step: float, phase: Any, out: Any) -> None:
    """Add samples, given as `running_sums`, to the bins of phase in `out`. Sample j is at u = start + j step."""
    count = running.size - 1
    for first in range(0, count, phase.steady_samples):
        end = min(first + phase.steady_samples, count)
        turns = _turns_at(start + first * step, phase)
        turns_per_sample = (_turns_at(start + end * step, phase) - turns) / (end - first)
        # Rounding must not make a whole turn of the fraction.
        turns = min(turns - math.floor(turns), 1 - 1e-12)
        if 0 < turns_per_sample * out.size < _MAX_BINS_PER_SAMPLE:
            _add_by_bins(running[first : end + 1], turns * out.size, turns_per_sample * out.size, out)
        else:
            _add_by_samples(running[first : end + 1], turns, turns_per_sample, out)
