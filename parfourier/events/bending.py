"""Sub-vectors from the on-source data alone, for vector bending (section 4.2.3 of the paper)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from parfourier.fourier.interpolation import bend
from parfourier.fourier.track import Track
from parfourier.quantities import in_unit, unmasked_rows

# The events or samples that are derotated at a time, which bounds the memory.
_BATCH_SIZE = 1 << 20


@dataclass(frozen=True)
class SubVectors:
    """The pieces of one Fourier sum. Slices of time with no data have none.

    Attributes:
        values: the complex sum of each slice.
        times: the mean time of each slice's data, as a fraction of `duration`.
        counts: the events or samples in each.
        duration: T in seconds. r and z count cycles in it.
    """

    values: np.ndarray
    times: np.ndarray
    counts: np.ndarray
    duration: float

    def plane(self, r: ArrayLike, z: ArrayLike, w: float = 0.0) -> np.ndarray:
        """Amplitudes at offsets z (rows) and r (columns) from the guess, up to about a tenth of the slices."""
        return bend(self.values, self.times, r, z, w)


def subvectors(
    times: ArrayLike,
    frequency: float,
    fdot: float = 0.0,
    values: ArrayLike | None = None,
    slices: int = 1000,
    span: tuple[float, float] | None = None,
) -> SubVectors:
    """Derotate events, or samples with their `values`, at a guessed frequency and sum them in slices of time.

    The cost follows the number of events or samples, however long the gaps between them.

    Args:
        times: seconds.
        frequency: the guess in Hz at the middle of the span.
        fdot: the guess in Hz/s.
        values: photon weights, or samples with their mean taken off.
        slices: how many equal parts the span is cut into.
        span: its start and end; by default the first time and the last.
    """
    seconds, weights = unmasked_rows(times, values)
    weights = np.broadcast_to(weights, seconds.shape)
    frequency = in_unit(frequency, "Hz", "frequency")
    fdot = in_unit(fdot, "Hz/s", "fdot")
    if span is None:
        start, stop = seconds.min(), seconds.max()
    else:
        start, stop = (in_unit(end, "s", "span") for end in span)
    if not start <= seconds.min() < seconds.max() <= stop:
        raise ValueError("the times must differ, and lie within the span")
    duration = stop - start
    track = Track.from_frequency(frequency, fdot, 0, duration)
    reals, imags, summed_times, counts = np.zeros((4, slices))
    for first in range(0, seconds.size, _BATCH_SIZE):
        batch = slice(first, first + _BATCH_SIZE)
        u = (seconds[batch] - start) / duration
        derotated = weights[batch] * np.exp(-2j * np.pi * (track.turns(u) % 1))
        slice_numbers = np.minimum((u * slices).astype(np.int64), slices - 1)
        reals += np.bincount(slice_numbers, derotated.real, slices)
        imags += np.bincount(slice_numbers, derotated.imag, slices)
        summed_times += np.bincount(slice_numbers, u, slices)
        counts += np.bincount(slice_numbers, minlength=slices)
    has_data = counts > 0
    return SubVectors(
        values=reals[has_data] + 1j * imags[has_data],
        times=summed_times[has_data] / counts[has_data],
        counts=counts[has_data].astype(np.int64),
        duration=float(duration),
    )
