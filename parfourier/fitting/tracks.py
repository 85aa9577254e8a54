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
SUBVECTOR_SLICES = 128
# A signal is a transient if one interval has this many times the power of the whole.
_MIN_TRANSIENT_GAIN = 1.1
# Outside its interval, a transient has no more than this fraction of the power that it has inside.
_MAX_POWER_OUTSIDE = 0.02
# A transient's interval holds at least this share of the data.
_MIN_INTERVAL_SHARE = 0.03
# This is added to a matrix's diagonal, so that it can be inverted where the data leave an axis free.
_RIDGE = 1e-12


def in_slices(u: np.ndarray) -> np.ndarray:
    """By (time, slice), whether each fraction `u` of the observation lies in that slice of the sub-vectors."""
    slice_numbers = np.minimum((u * SUBVECTOR_SLICES).astype(int), SUBVECTOR_SLICES - 1)
    return slice_numbers[:, None] == np.arange(SUBVECTOR_SLICES)


def _strongest_run(signal: np.ndarray, shares: np.ndarray) -> tuple[int, int, float]:
    """The first slice, the end and the power of the run of slices in which a real signal is strongest."""
    best = np.empty(3)
    _best_interval(np.ascontiguousarray(signal, float), shares, _MIN_INTERVAL_SHARE, best)
    return int(best[0]), int(best[1]), best[2]


class TrackFitter:
    """Fits the chosen axes of r, z and w, for one window.

    Attributes:
        axes: which are fitted: 0 for r, 1 for z and 2 for w.
        times, shares: each slice's middle as a fraction of the duration, and its share of the data.
        terms: by (axis, slice), the turns that one bin adds.
    """

    def __init__(self, window: Window, axes: tuple[int, ...]) -> None:
        self.axes = axes
        self.times, self.shares = window.slices(SUBVECTOR_SLICES)
        self.terms = phase_terms(self.times)[list(axes)]
        centred = self.terms - (self.terms @ self.shares)[:, None]
        spread = (centred * self.shares) @ centred.T
        # Steps are taken along directions in which the noise is uncorrelated and of equal size.
        self._to_bins = np.linalg.inv(np.linalg.cholesky(spread + _RIDGE * np.eye(len(axes)))).T
        # The last direction is the pulse's phase.
        self._basis = np.vstack([self._to_bins.T @ centred, np.ones(SUBVECTOR_SLICES)])
        directions = len(self._basis)
        self._slice_work = np.empty((5, SUBVECTOR_SLICES))
        self._surfaces = np.empty((3, directions + 2, directions))
        self._steady_levers = self._levers(self.shares, np.ones(SUBVECTOR_SLICES, bool))

    def climb(self, subvectors: np.ndarray, pulse: Pulse) -> np.ndarray:
        """The change of (r, z, w) to the nearest peak, from the track that the sub-vectors are derotated on."""
        upright = np.ascontiguousarray(-subvectors if pulse.is_dip else subvectors)
        # In radians along each direction of the basis.
        offset = np.zeros(len(self._basis))
        offset[-1] = pulse.angle
        _climb(
            upright,
            pulse.model,
            pulse.is_template,
            self._basis,
            offset,
            MAX_STEP_RADIANS / pulse.highest,
            MIN_STEP_GAIN,
            MAX_STEPS,
            self._slice_work,
            self._surfaces,
        )
        change = np.zeros(3)
        change[list(self.axes)] = self._to_bins @ offset[:-1] / (2 * np.pi)
        return change

    def slices_to_fit(self, subvectors: np.ndarray, pulse: Pulse) -> np.ndarray:
        """Whether to fit each slice: all, or those of the one interval that clearly holds the signal.

        The rest would add only noise, enough to make false peaks along a transient's long ridge in r and z.
        """
        totals = subvectors.sum(axis=1)
        weights = pulse.model * totals.conj() / np.maximum(np.abs(totals), 1e-12) / np.linalg.norm(pulse.model)
        signal = (weights @ subvectors).real
        first, end, power = _strongest_run(signal, self.shares)
        signal_outside = signal.sum() - signal[first:end].sum()
        share_outside = max(1 - self.shares[first:end].sum(), _MIN_INTERVAL_SHARE)
        power_outside = signal_outside**2 / share_outside
        is_stronger = power > _MIN_TRANSIENT_GAIN * signal.sum() ** 2 + MIN_POWER_AT_KNOWN_FREQUENCY
        is_fitted = np.ones(SUBVECTOR_SLICES, bool)
        if is_stronger and power_outside < _MAX_POWER_OUTSIDE * power + MIN_POWER_AT_KNOWN_FREQUENCY:
            is_fitted[:first] = False
            is_fitted[end:] = False
        return is_fitted

    def _levers(self, signal_shares: np.ndarray, is_fitted: np.ndarray) -> np.ndarray:
        """By (axis, slice), the weights with which a least-squares fit turns the slices' phases into bins."""
        fitted_shares = np.where(is_fitted, signal_shares, 0)
        mean_terms = self.terms @ fitted_shares / fitted_shares.sum()
        centred = np.where(is_fitted, self.terms - mean_terms[:, None], 0)
        curvature = (centred * fitted_shares) @ centred.T + _RIDGE * np.eye(len(self.axes))
        if np.any(np.linalg.eigvalsh(curvature) <= 0):
            # Measured shares can be negative, and then make no peak.
            return self._levers(self.steady_shares(is_fitted), is_fitted)
        return np.linalg.solve(curvature, centred)

    def steady_shares(self, is_fitted: np.ndarray) -> np.ndarray:
        """Each slice's share of a signal that is steady in the fitted slices, and off in the rest."""
        return np.where(is_fitted, self.shares, 0) / (self.shares @ is_fitted)

    def influence(
        self, pulse: Pulse, signal_shares: np.ndarray, is_fitted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gains and levers by which noise moves the fit of a signal that has these shares in the slices.

        Noise e[k, slice] across harmonic k moves the fitted axes by sum(gains[k] * levers[:, slice] * e) bins.
        """
        levers = self._steady_levers if signal_shares is self.shares else self._levers(signal_shares, is_fitted)
        numbers = np.arange(1, pulse.model.size + 1)
        powers = pulse.model**2
        # A measured power includes 1 from the noise, and a template's does not.
        signal_powers = powers if pulse.is_template else np.maximum(powers - 1, powers / 2)
        gains = numbers * pulse.model / (2 * np.pi * (numbers**2 @ signal_powers))
        return gains, levers
