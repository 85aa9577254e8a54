"""The exact transform of events by direct summation (section 3.4.2 of the paper)."""

import numpy as np
from numpy.typing import ArrayLike

from parfourier.fourier.orbit import Motion
from parfourier.fourier.track import Track
from parfourier.native import Kernel
from parfourier.quantities import in_unit, unmasked_rows
from parfourier.sources import Events

_recurrence_sums = Kernel("events.kernels", "recurrence_sums")
# The recurrence starts afresh this often, which keeps its error near 1e-8.
_RUN = 1024
_BATCH = 512


def event_dft(
    times: ArrayLike, frequency: float, step: float = 0.0, count: int = 1, weights: ArrayLike | None = None
) -> np.ndarray:
    """sum(weights exp(-2 pi i f times)) at the `count` frequencies f = frequency + k step.

    >>> abs(event_dft([0.0, 1.0, 2.0, 3.0], 0.5, step=0.5, count=2)).round(6).tolist()
    [0.0, 4.0]
    """
    seconds, values = unmasked_rows(times, weights)
    frequency, step = in_unit(frequency, "Hz", "frequency"), in_unit(step, "Hz", "step")
    if seconds.ndim != 1 or values.shape != seconds.shape:
        raise ValueError("times and weights must be one-dimensional and of one length")
    out, state, steps = np.zeros(count, complex), np.empty((4, _BATCH)), step * seconds
    for first in range(0, count, _RUN):
        _recurrence_sums((frequency + first * step) * seconds, steps, values, state, out[first : first + _RUN])
    return out


def harmonic_sums(events: Events, track: Track | Motion, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The amplitudes of harmonics 0 to `count` along a track, with the weights and with their squares."""
    sums, state = np.zeros((2, count + 1), complex), np.empty((4, _BATCH))
    for times, weights in events.pieces():
        turns, own = track.turns(times / events.observation.duration), np.zeros_like(sums)
        is_plain = bool(weights.min() == weights.max() == 1)
        for power, out in enumerate(own[: 2 - is_plain], 1):
            _recurrence_sums(np.zeros(turns.size), turns, weights**power, state, out)
        sums += own[0] if is_plain else own
    return sums[0], sums[1]
