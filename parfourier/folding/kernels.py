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
_MAX_BINS_A_SAMPLE = 0.7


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
        cosine, less_sine = scalar_phasor(phase.orbit[row, 0] * (u - 0.5))
        turns += phase.orbit[row, 1] * cosine - phase.orbit[row, 2] * less_sine
    return turns + phase.offset


@compiled
def _add_by_bins(running: Any, position: float, rate: float, out: Any) -> None:
    """Add samples of which the first is at `position`, in bins of phase, and each is `rate` bins after the last."""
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
    """The same, where the first is at a phase of `turns` and each is `step` turns after the last."""
    # The phase is counted in 2**-64 turns, so whole turns fall away by overflow.
    position = np.uint64(turns * 2.0**53) << np.uint64(11)
    advance = np.uint64((step - math.floor(step)) * 2.0**53) << np.uint64(11)
    for sample in range(running.size - 1):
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
        turns_a_sample = (_turns_at(start + end * step, phase) - turns) / (end - first)
        turns = min(turns - math.floor(turns), 1 - 1e-12)
        if 0 < turns_a_sample * out.size < _MAX_BINS_A_SAMPLE:
            _add_by_bins(running[first : end + 1], turns * out.size, turns_a_sample * out.size, out)
        else:
            _add_by_samples(running[first : end + 1], turns, turns_a_sample, out)
