"""The exact transform of events by direct summation (section 3.4.2 of the paper)."""

import numpy as np
from numpy.typing import ArrayLike

from parfourier.fourier.orbit import Motion
from parfourier.fourier.track import Track
from parfourier.native import Kernel
from parfourier.quantities import in_unit, unmasked_rows
from parfourier.sources import Events

_recurrence_sums = Kernel("events.kernels", "recurrence_sums")
# The frequencies after which the recurrence starts afresh, which keeps its error near 1e-8.
_MAX_RECURRENCE_STEPS = 1024
# The events that go through the recurrence together. Their four numbers each take 16 kB in all, and stay in the cache.
_BATCH_SIZE = 512


def event_dft(
    times: ArrayLike, frequency: float, step: float = 0.0, count: int = 1, weights: ArrayLike | None = None
) -> np.ndarray:
    """sum(weights exp(-2 pi i f times)) at the `count` frequencies f = frequency + k step.

    >>> abs(event_dft([0.0, 1.0, 2.0, 3.0], 0.5, step=0.5, count=2)).round(6).tolist()
    [0.0, 4.0]
    """
    seconds, values = unmasked_rows(times, weights)
    frequency = in_unit(frequency, "Hz", "frequency")
    step = in_unit(step, "Hz", "step")
    if seconds.ndim != 1 or values.shape != seconds.shape:
        raise ValueError("times and weights must be one-dimensional and of one length")
    amplitudes = np.zeros(count, complex)
    state = np.empty((4, _BATCH_SIZE))
    step_turns = step * seconds
    for first in range(0, count, _MAX_RECURRENCE_STEPS):
        turns = (frequency + first * step) * seconds
        _recurrence_sums(turns, step_turns, values, state, amplitudes[first : first + _MAX_RECURRENCE_STEPS])
    return amplitudes


def _sums_of_piece(turns: np.ndarray, weights: np.ndarray, count: int, state: np.ndarray) -> np.ndarray:
    """sum(weights exp(-2 pi i k turns)) for k from 0 to `count`."""
    sums = np.zeros(count + 1, complex)
    _recurrence_sums(np.zeros(turns.size), turns, weights, state, sums)
    return sums


def harmonic_sums(events: Events, track: Track | Motion, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The amplitudes of harmonics 0 to `count` along a track, with the weights and with their squares."""
    with_weights, with_squares = np.zeros((2, count + 1), complex)
    state = np.empty((4, _BATCH_SIZE))
    for times, weights in events.pieces():
        turns = track.turns(times / events.observation.duration)
        sums = _sums_of_piece(turns, np.ascontiguousarray(weights), count, state)
        with_weights += sums
        are_all_ones = weights.min() == weights.max() == 1
        with_squares += sums if are_all_ones else _sums_of_piece(turns, weights**2, count, state)
    return with_weights, with_squares
