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

# Good times are cut into this many slices to find their leaks.
_SLICES = 1 << 15
# Those slices follow a wave that has at least this many of them in each cycle.
_MIN_SLICES_PER_CYCLE = 4
# Good times that cover more of the duration than this make no leaks to speak of.
_MAX_LEAKY_EXPOSURE = 0.9
# A light curve needs this many points for each harmonic that is fitted.
_POINTS_PER_HARMONIC = 6
# Damping keeps phases that were hardly seen from taking on any value. A bright signal gets this much.
_MIN_DAMPING = 0.02
# The damping that a faint signal gets.
_MAX_DAMPING = 0.5
# The harmonics whose leaks show whether a period keeps step with the gaps.
_FIRST_HARMONICS = 4
# A period keeps step with the gaps if one of its first harmonics leaks more of its amplitude than this into another.
_MAX_SLIGHT_LEAK = 0.2
# A smaller leak than this, in amplitude, is undone by fitting and subtracting in turn.
_MIN_LEAK = 0.03
# Leaks are a correction, so tracks share them if their highest harmonics agree to this many bins.
_TRACK_STEP_BINS = 0.02
# The most tracks whose leaks are cached.
_MAX_CACHED_TRACKS = 1024
# Subtracting harmonics as they stand converges if it overshoots by a factor below 2. This leaves a margin.
_MAX_OVERSHOOT = 1.6


class Crosstalk:
    """The times of some data, and the leaks that they make.

    Attributes:
        max_harmonics: how many harmonics of any signal the data can pin down.
    """

    def __init__(self, data: Data, response: WindowResponse) -> None:
        exposure = response.window
        self._response = response
        self._fill = data.observation.fill
        self.max_harmonics = math.inf
        # Leaks are known between lines that are under this many bins apart.
        self._max_known_lag = 0.0
        if isinstance(data, Events) and data.observation.kind == "lightcurve":
            self._times = data.times / data.observation.duration
            self._shares = data.point_weights
            self.max_harmonics = max(data.times.size // _POINTS_PER_HARMONIC, 1)
            self._max_known_lag = math.inf
        elif exposure.exposure < _MAX_LEAKY_EXPOSURE:
            self._times, self._shares = exposure.slices(_SLICES)
            self._max_known_lag = _SLICES / _MIN_SLICES_PER_CYCLE
        self._by_lag = lru_cache(_MAX_CACHED_TRACKS)(self._compute_by_lag)

    @cached_property
    def _leaky_offsets(self) -> np.ndarray:
        """The edges of the ranges of r over which one line leaks into another."""
        return np.ravel(self._response.above(_MIN_LEAK)) * self._fill

    def matters(self, track: Track, count: int) -> bool:
        """Whether this many harmonics of a track leak into each other, or into their images."""
        if track.r >= self._max_known_lag:
            return False
        places = np.searchsorted(self._leaky_offsets, track.r * np.arange(1, 2 * count + 1))
        # An odd place lies between the two edges of a range.
        return bool(np.any(places % 2))

    def max_harmonics_of(self, track: Track) -> float:
        """How many harmonics the data can pin down. In step with the gaps, only those whose leaks are known."""
        if self._max_known_lag == math.inf or not self.matters(track, _FIRST_HARMONICS):
            return self.max_harmonics
        is_in_step = np.abs(self._leaks(track, _FIRST_HARMONICS)[1:, 0]).max() > _MAX_SLIGHT_LEAK
        return max(self._max_known_lag / (2 * track.r), _FIRST_HARMONICS) if is_in_step else self.max_harmonics

    def _compute_by_lag(self, track: Track, count: int) -> np.ndarray:
        """The window's response at the first `count` multiples of a track, from 0."""
        responses = event_dft(track.turns(self._times), 0, 1, count, self._shares) / self._shares.sum()
        return np.where(np.arange(count) * track.r < self._max_known_lag, responses, 0)

    def _leaks(self, track: Track, count: int) -> np.ndarray:
        """What each of the harmonics -count to count (columns) adds to the amplitude of each (rows)."""
        lags = np.arange(2 * count + 1)
        step = _TRACK_STEP_BINS / count
        rounded = Track(*(round(value / step) * step for value in track))
        by_lag = self._by_lag(rounded, lags.size)
        by_signed_lag = np.concatenate([by_lag[:0:-1].conj(), by_lag])
        return by_signed_lag[lags[:, None] - lags + 2 * count]

    def unmixed(self, track: Track, amplitudes: np.ndarray, typical_power: float) -> np.ndarray:
        """The least-squares amplitudes of harmonics 1, 2, ... behind these raw Fourier amplitudes.

        They are damped unless `typical_power`, the signal's normalised power in a harmonic, is high.
        """
        count = amplitudes.size
        damping = np.clip(1 / (typical_power + 1), _MIN_DAMPING, _MAX_DAMPING)
        both_signs = np.concatenate([amplitudes[::-1].conj(), [0], amplitudes])
        matrix = (self._leaks(track, count) + damping * np.eye(2 * count + 1)) / (1 + damping)
        return np.linalg.solve(matrix, both_signs)[count + 1 :]

    def is_slight(self, track: Track, count: int) -> bool:
        """Whether the first `count` harmonics of a track leak so little that they can be subtracted as they stand."""
        if not self.matters(track, count):
            return True
        overshoot = np.linalg.eigvalsh(self._leaks(track, count))[-1]
        return bool(overshoot < _MAX_OVERSHOOT)
