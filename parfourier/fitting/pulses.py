"""The pulse shape that best matches a signal's harmonics."""

import cmath
import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from parfourier.fitting.thresholds import LOG_UNLIKELY, MAX_HARMONICS, PARAMETER_COST
from parfourier.fourier.profiles import mvmd_harmonics, mvmd_kappa
from parfourier.fourier.statistics import log_noise_tail
from parfourier.native import Kernel
from parfourier.searching.templates import truncated

_match_shapes = Kernel("fitting.kernels.fits", "match_shapes")
_best_phases = Kernel("fitting.kernels.fits", "best_phases")
# The widths of the pulses that are tried, in turns: from a sinusoid down to 0.14%.
_WIDTHS = 0.5 / 1.15 ** np.arange(43)
# A signal with no more harmonics than this cannot show the narrowest pulses.
_USUAL_HARMONICS = 32
# It is matched to this many of the widths, down to 1%.
_USUAL_WIDTHS = 29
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

    def pattern(self, amplitudes: np.ndarray) -> np.ndarray:
        """The harmonics of the pulse that was matched to these amplitudes, without their noise if it is a template."""
        if not self.is_template:
            return np.where(self.model > 0, amplitudes, 0)
        phases = np.exp(1j * self.angle * np.arange(1, self.model.size + 1))
        return -self.model * phases if self.is_dip else self.model * phases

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
