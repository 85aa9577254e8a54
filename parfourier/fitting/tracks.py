"""The track and pulse shape that best explain a signal's sub-vectors, and their covariance."""

import cmath
import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from parfourier.fitting.thresholds import (
    LOG_UNLIKELY,
    MAX_HARMONICS,
    MAX_STEP_RADIANS,
    MAX_STEPS,
    MIN_POWER_AT_KNOWN_FREQUENCY,
    MIN_STEP_GAIN,
    PARAMETER_COST,
)
from parfourier.fourier.profiles import mvmd_harmonics, mvmd_kappa
from parfourier.fourier.statistics import log_noise_tail
from parfourier.fourier.track import phase_terms
from parfourier.fourier.window import Window
from parfourier.native import Kernel
from parfourier.searching.templates import truncated

_match_shapes = Kernel("fitting.kernels.fits", "match_shapes")
_best_phases = Kernel("fitting.kernels.fits", "best_phases")
_climb = Kernel("fitting.kernels.fits", "climb")
_best_interval = Kernel("fitting.kernels.fits", "best_interval")
# Each harmonic is summed into so many sub-vectors, in equal slices of time.
SLICES = 128
# In turns, from a sinusoid
# down to 0.14%. The second number of them, down to 1%, is tried with up to the third of harmonics.
_WIDTHS, _USUAL_WIDTHS, _USUAL_HARMONICS = 0.5 / 1.15 ** np.arange(43), 29, 32
# A transient's interval has this many times the power of the whole, and is at least this much of the time.
_TRANSIENT_GAIN, _SHORTEST_INTERVAL = 1.1, 0.03
# A template's harmonics below this fraction of its strongest add nothing to a fit.
_FAINT_HARMONIC = 0.1


@cache
def _all_shapes(is_narrow: bool) -> np.ndarray:
    widths, count = (_WIDTHS, MAX_HARMONICS) if is_narrow else (_WIDTHS[:_USUAL_WIDTHS], _USUAL_HARMONICS)
    return np.array([mvmd_harmonics(mvmd_kappa(width), count) for width in widths])


@lru_cache(maxsize=64)
def _shapes(count: int) -> np.ndarray:
    """Pulses of every width, of unit power in their first harmonics, and then the same as dips."""
    shapes = truncated(_all_shapes(count > _USUAL_HARMONICS), count)
    return np.vstack([shapes, -shapes])


def best_matches(amplitudes: np.ndarray, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The S/N of each row of harmonic amplitudes in `shapes` at its best phase, and that phase."""
    snrs, angles = np.empty((2, len(shapes)))
    if amplitudes.size <= _USUAL_HARMONICS:
        folded = np.empty((amplitudes.size, 8 * amplitudes.size + 8))
        _best_phases(amplitudes, shapes, folded, np.empty(folded.shape[1]), angles)
    else:
        phases = 4 << amplitudes.size.bit_length()
        terms = np.pad((shapes * amplitudes.conj()).astype(np.complex64), ((0, 0), (1, 0)))
        angles[:] = np.fft.irfft(terms, phases).argmax(axis=1) * (2 * np.pi / phases)
    _match_shapes(amplitudes, np.ascontiguousarray(shapes), snrs, angles)
    return snrs, angles


@dataclass(frozen=True)
class Pulse:
    """The pulse that best matches some harmonics.

    Attributes:
        model: the amplitudes that a fit should weight the harmonics by; zero for those it should not use.
        is_template: whether that is a pulse template, or the measured amplitudes with their phases free.
        angle: the template's phase in radians.
        is_dip: whether the template is upside down, as for a transit or an eclipse.
    """

    snr: float
    width: float
    model: np.ndarray
    is_template: bool
    angle: float = 0.0
    is_dip: bool = False

    @property
    def highest(self) -> int:
        """The number of the highest harmonic that is used."""
        return int(self.model.nonzero()[0][-1]) + 1


def match_pulse(amplitudes: np.ndarray) -> Pulse:
    """Match harmonics 1, 2, ... to MVMD pulses and dips of every width and phase."""
    if amplitudes.size == 1:
        size = abs(amplitudes[0]) + 1e-12
        return Pulse(math.sqrt(2) * size, _WIDTHS[0], np.array([size]), True, cmath.phase(amplitudes[0]))
    shapes, numbers = _shapes(amplitudes.size), np.arange(1, amplitudes.size + 1)
    snrs, angles = (part.reshape(2, -1) for part in best_matches(amplitudes, shapes))
    # Power is half of (S/N)^2. A dip must beat the best pulse by what noise seldom gives.
    is_dip = bool((snrs[1].max() ** 2 - snrs[0].max() ** 2) / 2 > -LOG_UNLIKELY)
    snrs, angles, powers = snrs[int(is_dip)], angles[int(is_dip)], np.abs(amplitudes) ** 2
    best = int(snrs.argmax())
    # Noise flatters narrow pulses, so a fit uses the widest that does nearly as well.
    widest = int((snrs**2 >= snrs[best] ** 2 - 2 * PARAMETER_COST).argmax())
    left_over = powers.sum() - snrs[widest] ** 2 / 2
    if log_noise_tail(float(left_over), max(powers.size - 1, 1)) > LOG_UNLIKELY and snrs[widest] > 0:
        model = shapes[widest] * (shapes[widest] > _FAINT_HARMONIC * shapes[widest].max())
        return Pulse(snrs[best], _WIDTHS[best], model * snrs[widest] / math.sqrt(2), True, angles[widest], is_dip)
    used = numbers <= 1 + np.argmax(np.cumsum(powers - PARAMETER_COST))
    used = used & (powers > PARAMETER_COST) | (powers == powers.max())
    return Pulse(snrs[best], _WIDTHS[best], np.sqrt(powers + 1e-12) * used, False, is_dip=is_dip)


def _strongest_run(signal: np.ndarray, shares: np.ndarray) -> tuple[int, int, float]:
    """The first slice, the end and the power of the run of slices in which a real signal is strongest."""
    best = np.empty(3)
    _best_interval(np.ascontiguousarray(signal, float), shares, _SHORTEST_INTERVAL, best)
    return int(best[0]), int(best[1]), best[2]


def transient_power(derotated: np.ndarray, shares: np.ndarray) -> float:
    """The power that a line explains if it is on for only one interval, given each sample's share of the data."""
    return _strongest_run((derotated * np.exp(-1j * np.angle(derotated.sum()))).real, shares)[2]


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
        if power > _TRANSIENT_GAIN * signal.sum() ** 2 + MIN_POWER_AT_KNOWN_FREQUENCY:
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
