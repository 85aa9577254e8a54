"""The track that best explains a signal's sub-vectors, and how noise moves it."""

import numpy as np

from parfourier.fitting.pulses import Pulse
from parfourier.fitting.thresholds import MAX_STEP_RADIANS, MAX_STEPS, MIN_POWER_AT_KNOWN_FREQUENCY, MIN_STEP_GAIN
from parfourier.fourier.track import phase_terms
from parfourier.fourier.window import Window
from parfourier.native import Kernel

_climb = Kernel("fitting.kernels.fits", "climb")
_best_interval = Kernel("fitting.kernels.fits", "best_interval")
# The equal slices of time in which each harmonic is summed into sub-vectors.
SLICES = 128
# A signal is a transient if one interval has this many times the power of the whole.
_TRANSIENT_GAIN = 1.1
# The rest of the time may have no more than this fraction of the interval's power.
_MAX_POWER_OUTSIDE = 0.02
# That interval holds at least this share of the data.
_SHORTEST_INTERVAL = 0.03


def _strongest_run(signal: np.ndarray, shares: np.ndarray) -> tuple[int, int, float]:
    """The first slice, the end and the power of the run of slices in which a real signal is strongest."""
    best = np.empty(3)
    _best_interval(np.ascontiguousarray(signal, float), shares, _SHORTEST_INTERVAL, best)
    return int(best[0]), int(best[1]), best[2]


class TrackFitter:
    """Fits the chosen axes of r, z and w, for one window."""

    def __init__(self, window: Window, axes: tuple[int, ...]) -> None:
        self.axes = axes
        self.times, self.shares = window.slices(SLICES)
        self.terms = phase_terms(self.times)[list(axes)]
        centred = self.terms - (self.terms @ self.shares)[:, None]
        spread = (centred * self.shares) @ centred.T
        # Steps are taken along directions in which the noise is uncorrelated and of equal size.
        self._to_bins = np.linalg.inv(np.linalg.cholesky(spread + 1e-12 * np.eye(len(axes)))).T
        self._basis = np.vstack([self._to_bins.T @ centred, np.ones(SLICES)])
        self._work = np.empty((5, SLICES)), np.empty((3, len(axes) + 3, len(axes) + 1))
        self._steady_levers = self._levers(self.shares, np.ones(SLICES, bool))

    def climb(self, subvectors: np.ndarray, pulse: Pulse) -> np.ndarray:
        """The change of (r, z, w) to the nearest peak, from the track that the sub-vectors are derotated on."""
        subvectors = np.ascontiguousarray(-subvectors if pulse.is_dip else subvectors)
        # The offset along each row of the basis, the last of which is the pulse's phase.
        offset, limits = np.zeros(len(self._basis)), (MAX_STEP_RADIANS / pulse.highest, MIN_STEP_GAIN, MAX_STEPS)
        offset[-1] = pulse.angle
        _climb(subvectors, pulse.model, pulse.is_template, self._basis, offset, *limits, *self._work)
        change = np.zeros(3)
        change[list(self.axes)] = self._to_bins @ offset[:-1] / (2 * np.pi)
        return change

    def on_interval(self, subvectors: np.ndarray, pulse: Pulse) -> np.ndarray:
        """Which slices to fit: all, or those of the one interval that clearly holds the signal.

        The rest would add only noise, enough to make false peaks along a transient's long ridge in r and z.
        """
        totals = subvectors.sum(axis=1)
        weights = pulse.model * totals.conj() / np.maximum(np.abs(totals), 1e-12) / np.linalg.norm(pulse.model)
        signal, fitted = (weights @ subvectors).real, np.ones(SLICES, bool)
        first, end, power = _strongest_run(signal, self.shares)
        outside = signal.sum() - signal[first:end].sum()
        power_outside = outside**2 / max(1 - self.shares[first:end].sum(), _SHORTEST_INTERVAL)
        is_stronger = power > _TRANSIENT_GAIN * signal.sum() ** 2 + MIN_POWER_AT_KNOWN_FREQUENCY
        if is_stronger and power_outside < _MAX_POWER_OUTSIDE * power + MIN_POWER_AT_KNOWN_FREQUENCY:
            fitted[:first] = fitted[end:] = False
        return fitted

    def _levers(self, signal_shares: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        inside = signal_shares * fitted
        centred = (self.terms - (self.terms @ inside / inside.sum())[:, None]) * fitted
        curvature = (centred * inside) @ centred.T + 1e-12 * np.eye(len(self.axes))
        if np.any(np.linalg.eigvalsh(curvature) <= 0):
            return self._levers(self.shares * fitted / (self.shares @ fitted), fitted)
        return np.linalg.solve(curvature, centred)

    def influence(self, pulse: Pulse, signal_shares: np.ndarray, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How noise moves the fit, for a signal spread over the slices as given, of which some are `fitted`.

        Noise e[k, slice] across harmonic k moves the fitted axes by sum(gains[k] * levers[:, slice] * e).
        """
        levers = self._steady_levers if signal_shares is self.shares else self._levers(signal_shares, fitted)
        numbers = np.arange(1, pulse.model.size + 1)
        signal = pulse.model**2 if pulse.is_template else np.maximum(pulse.model**2 - 1, pulse.model**2 / 2)
        return numbers * pulse.model / (2 * np.pi * (numbers**2 @ signal)), levers
