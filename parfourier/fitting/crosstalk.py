"""Undo the leaks between a signal's own harmonics, where the data cover its phases unevenly.

A star with a period near a day, watched at night, is the usual case. Each harmonic's Fourier amplitude then holds
some of the others, and subtracting them all as they stand would overshoot, by more in every round.
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from parfourier.events.direct import event_dft
from parfourier.fourier.track import Track
from parfourier.sources import Data, Events
from parfourier.spectrum.response import WindowResponse

# Good times are cut into so many slices, which follow a quarter as many cycles.
_SLICES = 1 << 15
# Good times that cover more of the duration than this make no leaks to speak of.
_NEARLY_FULL = 0.9
# A light curve needs so many points for each harmonic that is fitted.
_POINTS_A_HARMONIC = 6
# The limits of the damping that keeps phases which were hardly seen from taking on any value.
_LEAST_DAMPING, _MOST_DAMPING = 0.02, 0.5
# A period keeps step with the gaps if, among this many harmonics, one leaks more than the fraction below into another.
_FIRST_HARMONICS = 4
_MAX_SLIGHT_LEAK = 0.2
# A smaller leak than this, in amplitude, is undone by fitting and subtracting in turn.
_MIN_LEAK = 0.03
# Leaks are a correction, so tracks share them if their highest harmonics agree to this many bins.
_TRACK_STEP = 0.02
_TRACKS_KEPT = 1024
# Subtracting harmonics as they stand converges if it overshoots by a factor below 2.
_SAFE_OVERSHOOT = 1.6


class Crosstalk:
    """The times of some data, and the leaks that they make.

    Attributes:
        most_harmonics: how many the data can pin down.
    """

    def __init__(self, data: Data, response: WindowResponse) -> None:
        exposure = response.window
        self._response = response
        self._fill = data.observation.fill
        self.most_harmonics, self._most_cycles = math.inf, _SLICES / 4 * (exposure.exposure < _NEARLY_FULL)
        if isinstance(data, Events) and data.observation.kind == "lightcurve":
            self._times, self._shares = data.times / data.observation.duration, data.point_weights
            self.most_harmonics, self._most_cycles = max(data.times.size // _POINTS_A_HARMONIC, 1), math.inf
        elif self._most_cycles:
            self._times, self._shares = exposure.slices(_SLICES)
        self._by_lag = lru_cache(_TRACKS_KEPT)(self._compute_by_lag)

    @cached_property
    def _leaky_offsets(self) -> np.ndarray:
        """The edges of the ranges of r over which one line leaks into another."""
        return np.ravel(self._response.above(_MIN_LEAK)) * self._fill

    def matters(self, track: Track, count: int) -> bool:
        """Whether this many harmonics of a track leak into each other, or into their images."""
        if track.r >= self._most_cycles:
            return False
        places = np.searchsorted(self._leaky_offsets, track.r * np.arange(1, 2 * count + 1))
        return bool(np.any(places % 2))

    def most_harmonics_of(self, track: Track) -> float:
        """How many the data can pin down. Where a period keeps step with the gaps, all their leaks must be known."""
        if self._most_cycles == math.inf or not self.matters(track, _FIRST_HARMONICS):
            return self.most_harmonics
        is_in_step = np.abs(self._leaks(track, _FIRST_HARMONICS)[1:, 0]).max() > _MAX_SLIGHT_LEAK
        return max(self._most_cycles / (2 * track.r), _FIRST_HARMONICS) if is_in_step else self.most_harmonics

    def _compute_by_lag(self, track: Track, count: int) -> np.ndarray:
        """The window's response at the first `count` multiples of a track, from 0."""
        responses = event_dft(track.turns(self._times), 0, 1, count, self._shares) / self._shares.sum()
        return responses * (np.arange(count) * track.r < self._most_cycles)

    def _leaks(self, track: Track, count: int) -> np.ndarray:
        """What each of the harmonics -count to count (columns) adds to the amplitude of each (rows)."""
        lags = np.arange(2 * count + 1)
        step = _TRACK_STEP / count
        by_lag = self._by_lag(Track(*(round(value / step) * step for value in track)), lags.size)
        return np.concatenate([by_lag[:0:-1].conj(), by_lag])[lags[:, None] - lags + 2 * count]

    def unmixed(self, track: Track, amplitudes: np.ndarray, typical_power: float) -> np.ndarray:
        """The least-squares amplitudes of harmonics 1, 2, ... behind these raw Fourier amplitudes.

        They are damped unless `typical_power`, the signal's normalised power in a harmonic, is high.
        """
        count, damping = amplitudes.size, np.clip(1 / (typical_power + 1), _LEAST_DAMPING, _MOST_DAMPING)
        both_signs = np.concatenate([amplitudes[::-1].conj(), [0], amplitudes])
        matrix = (self._leaks(track, count) + damping * np.eye(2 * count + 1)) / (1 + damping)
        return np.linalg.solve(matrix, both_signs)[count + 1 :]

    def is_slight(self, track: Track, count: int) -> bool:
        """Whether so many harmonics can be subtracted as they stand."""
        return not self.matters(track, count) or bool(
            np.linalg.eigvalsh(self._leaks(track, count))[-1] < _SAFE_OVERSHOOT
        )
