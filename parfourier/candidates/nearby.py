"""The best track near a guess, and its significance among the few trials that this takes."""

import math

import numpy as np

from parfourier.candidates.fitting import SLICES
from parfourier.candidates.measure import Measurement
from parfourier.candidates.relatives import measured_rarity
from parfourier.candidates.stretches import Harmonics, StretchReader
from parfourier.fourier.interpolation import bend
from parfourier.fourier.track import Box, Track
from parfourier.fourier.window import Window
from parfourier.searching.null import NullModel, Volume, sigma_of_rarity
from parfourier.spectrum.photon_tail import PhotonTail

# How far from the guess the fundamental is looked for, in r and z; then how far a fit of w can stray.
_REACH = np.array([2.0, 12.0, 40.0])
_MOST_SUMMED = 8


def best_nearby(reader: StretchReader, guess: Track, numharm: int) -> Track:
    """The peak of the summed power of 1, 2, 4 or 8 harmonics that stands highest above its noise."""
    below_nyquist = int(reader.observation.nyquist_r / guess.r)
    numbers = np.arange(1, max(1, min(numharm, _MOST_SUMMED, below_nyquist)) + 1)
    series = Harmonics.read(reader, guess, numbers, 128)
    parts, times = (
        series.subvectors(series.derotated(guess), 2 * SLICES),
        (np.arange(2 * SLICES) + 0.5) / (2 * SLICES),
    )
    r, z = np.linspace(-min(_REACH[0], guess.r / 2), _REACH[0], 129), np.linspace(-_REACH[1], _REACH[1], 97)
    sums = np.cumsum(
        [np.abs(bend(part, times, k * r, k * z)) ** 2 for k, part in zip(numbers, parts, strict=True)], axis=0
    )
    k = numbers[:, None, None]
    # The exponent of the chi-squared tail.
    scores = np.where(sums > k, sums - k - k * np.log(np.maximum(sums, 1e-9) / k), 0)
    _, row, column = np.unravel_index(scores.argmax(), scores.shape)
    return Track(guess.r + r[column], guess.z + z[row], guess.w)


def local_sigma(measured: Measurement, axes: tuple[int, ...], window: Window, photons: PhotonTail | None) -> float:
    """The significance of a measurement, counting the nearby tracks, pulse widths and phases that were tried."""
    reach = np.where(np.isin(np.arange(3), axes), _REACH, 1e-9)
    stages = min(max(measured.amplitudes.size.bit_length() - 1, 2), 6) if measured.amplitudes.size > 1 else 1
    boxes = (Box(Track(*(measured.track - reach)), Track(*(measured.track + reach))),) * stages
    null = NullModel(Volume(boxes, math.inf, np.zeros(stages)), window, photons)
    return sigma_of_rarity(max(measured_rarity(measured, null, boxes), -3.0))
