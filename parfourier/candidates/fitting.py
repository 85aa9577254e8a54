"""The track and pulse shape that best explain a signal's sub-vectors, and their covariance."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from parfourier.candidates.null import MOST_HARMONICS
from parfourier.fourier.profiles import mvmd_harmonics, mvmd_kappa
from parfourier.fourier.statistics import log_noise_tail
from parfourier.fourier.track import phase_terms
from parfourier.fourier.window import Window

SLICES = 128
_WIDTHS = 0.5 / 1.15 ** np.arange(29)
# A harmonic joins a free fit if it adds more than this to the summed power.
_HARMONIC_COST = 3.0
# A fit uses the widest pulse within this of the best in (S/N)^2, since noise flatters narrow ones.
_NARROWING_COST = 4.0
# Noise seldom makes some interval of a steady signal stand out by this much power.
_TRANSIENT_POWER = 10.0


@cache
def _shapes() -> tuple[np.ndarray, np.ndarray]:
    shapes = np.array([mvmd_harmonics(mvmd_kappa(width), MOST_HARMONICS) for width in _WIDTHS])
    turns = np.outer(np.arange(1, MOST_HARMONICS + 1), np.arange(1024)) / 1024
    return shapes, np.exp(-2j * np.pi * turns)


@dataclass(frozen=True)
class Pulse:
    """The pulse that best matches some harmonics.

    Attributes:
        model: the amplitudes that a fit should weight the harmonics by; zero for those it should not use.
        is_template: whether that is a pulse template, or the measured amplitudes with their phases free.
        angle: the template's phase in radians.
    """

    snr: float
    width: float
    model: np.ndarray
    is_template: bool
    angle: float = 0.0


def match_pulse(amplitudes: np.ndarray, usable: np.ndarray) -> Pulse:
    """Match harmonics 1, 2, ... to MVMD pulses of every width and phase."""
    count = amplitudes.size
    shapes, rotations = _shapes()
    shapes = shapes[:, :count] * usable
    shapes = shapes / np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-6)
    rotations = rotations[:count, :: max(1, 64 >> (count - 1).bit_length())]
    matches = shapes @ (amplitudes[:, None] * rotations).real
    numbers = np.arange(1, count + 1)
    aligned = amplitudes * rotations[:, matches.argmax(axis=1)].T
    # One Newton step takes each width to its best phase between the grid points.
    turns = np.sum(shapes * numbers * aligned.imag, axis=1) / np.maximum(
        np.sum(shapes * numbers**2 * aligned.real, axis=1), 1e-9
    )
    aligned = aligned * np.exp(-1j * np.outer(np.clip(turns, -1 / count, 1 / count), numbers))
    snrs = math.sqrt(2) * np.sum(shapes * aligned.real, axis=1)
    best = int(snrs.argmax())
    powers = np.abs(amplitudes) ** 2 * usable
    widest = int(np.argmax(snrs**2 >= snrs[best] ** 2 - _NARROWING_COST))
    left_over = powers.sum() - snrs[widest] ** 2 / 2
    if log_noise_tail(left_over, max(int(usable.sum()) - 1, 1)) > math.log(0.003) and snrs[widest] > 0:
        model = shapes[widest] * (shapes[widest] > 0.1 * shapes[widest].max())
        angle = 2 * np.pi * matches[widest].argmax() / matches.shape[1] + np.clip(turns[widest], -1 / count, 1 / count)
        return Pulse(snrs[best], _WIDTHS[best], model * snrs[widest] / math.sqrt(2), True, angle)
    used = numbers <= 1 + np.argmax(np.cumsum(powers - _HARMONIC_COST * usable))
    used = used & (powers > _HARMONIC_COST) | (powers == powers.max())
    return Pulse(snrs[best], _WIDTHS[best], np.sqrt(powers + 1e-12) * used, False)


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

    def climb(self, subvectors: np.ndarray, pulse: Pulse) -> np.ndarray:
        """The change of (r, z, w) to the nearest peak, from the track that the sub-vectors are derotated on."""
        used = np.flatnonzero(pulse.model)
        numbers, subvectors, model = used + 1.0, subvectors[used], pulse.model[used]
        basis = self._basis

        def evaluate(offset: np.ndarray) -> tuple[float, np.ndarray]:
            bent = subvectors * np.exp(-1j * np.outer(numbers, offset @ basis))
            sums = bent.sum(axis=1)
            if pulse.is_template:
                return float(model @ sums.real), model[:, None] * bent
            return float(np.sum(np.abs(sums) ** 2) / 2), sums.conj()[:, None] * bent

        offset = np.append(np.zeros(len(self.axes)), pulse.angle)
        height, weighted = evaluate(offset)
        longest = 0.7 / numbers[-1]
        for _ in range(40):
            slope = basis @ (numbers @ weighted.imag)
            stiffness = numbers**2 @ weighted.real
            values, vectors = np.linalg.eigh((basis * stiffness) @ basis.T)
            step = vectors @ (vectors.T @ slope / np.maximum(np.abs(values), 1e-3 * np.abs(values).max() + 1e-30))
            step *= min(1.0, longest / max(np.linalg.norm(step), 1e-30))
            for _ in range(6):
                trial = evaluate(offset + step)
                if trial[0] >= height:
                    break
                step /= 3
            else:
                break
            offset, (height, weighted) = offset + step, trial
            if slope @ step < 1e-3:
                break
        change = np.zeros(3)
        change[list(self.axes)] = self._to_bins @ offset[:-1] / (2 * np.pi)
        return change

    def on_interval(self, subvectors: np.ndarray, pulse: Pulse) -> np.ndarray:
        """Which slices to fit: all, or those of the one interval that clearly holds the signal.

        The rest would add only noise, enough to make false peaks along a transient's long ridge in r and z.
        """
        totals = subvectors.sum(axis=1)
        weights = pulse.model * totals.conj() / np.maximum(np.abs(totals), 1e-12) / np.linalg.norm(pulse.model)
        signal, share = (np.append(0, np.cumsum(part)) for part in ((weights @ subvectors).real, self.shares))
        # A coarse look settles it for most signals.
        for step in (8, 1):
            sums, shares = (part[::step] - part[::step, None] for part in (signal, share))
            powers = np.where((shares > 0.03) & (sums > 0), sums**2 / np.maximum(shares, 0.03), 0)
            if powers.max() < 1.1 * signal[-1] ** 2 + _TRANSIENT_POWER / step:
                return np.ones(SLICES, bool)
        first, last = np.unravel_index(powers.argmax(), powers.shape)
        return (np.arange(SLICES) >= first) & (np.arange(SLICES) < last)

    def influence(self, pulse: Pulse, signal_shares: np.ndarray, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How noise moves the fit, for a signal spread over the slices as given, of which some are `fitted`.

        Noise e[k, slice] across harmonic k moves the fitted axes by sum(gains[k] * levers[:, slice] * e).
        """
        inside = signal_shares * fitted
        centred = (self.terms - (self.terms @ inside / inside.sum())[:, None]) * fitted
        curvature = (centred * inside) @ centred.T + 1e-12 * np.eye(len(self.axes))
        if np.any(np.linalg.eigvalsh(curvature) <= 0):
            return self.influence(pulse, self.shares * fitted / (self.shares @ fitted), fitted)
        numbers = np.arange(1, pulse.model.size + 1)
        signal = pulse.model**2 if pulse.is_template else np.maximum(pulse.model**2 - 1, pulse.model**2 / 2)
        return numbers * pulse.model / (2 * np.pi * (numbers**2 @ signal)), np.linalg.solve(curvature, centred)
