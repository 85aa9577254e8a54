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
# A signal with no more harmonics than this cannot show the narrowest pulses, and is matched only to the broad ones.
_MAX_BROAD_HARMONICS = 32
# How many of the widths count as broad: those down to 1% of a turn.
_BROAD_WIDTHS = 29
# A template's harmonics below this fraction of its strongest add nothing to a fit.
_MIN_HARMONIC_FRACTION = 0.1
# The phases that are tried in each wave of the highest harmonic, before a Newton step finds the peak.
_PHASES_PER_WAVE = 8


@cache
def _all_shapes(with_narrow: bool) -> np.ndarray:
    """By (width, harmonic), the amplitudes of the broad pulses, or of all of them."""
    widths = _WIDTHS if with_narrow else _WIDTHS[:_BROAD_WIDTHS]
    harmonics = MAX_HARMONICS if with_narrow else _MAX_BROAD_HARMONICS
    return np.array([mvmd_harmonics(mvmd_kappa(width), harmonics) for width in widths])


@lru_cache(maxsize=64)
def _shapes(harmonics: int) -> np.ndarray:
    """Rows of pulses of every width, cut to this many harmonics and of unit power; then each upside down, as a dip."""
    shapes = truncated(_all_shapes(harmonics > _MAX_BROAD_HARMONICS), harmonics)
    return np.vstack([shapes, -shapes])


def best_matches(amplitudes: np.ndarray, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The S/N of each row of harmonic amplitudes in `shapes` at its best phase, and that phase in radians."""
    snrs, angles = np.empty((2, len(shapes)))
    if amplitudes.size <= _MAX_BROAD_HARMONICS:
        phases = _PHASES_PER_WAVE * (amplitudes.size + 1)
        _best_phases(amplitudes, shapes, np.empty((amplitudes.size, phases)), np.empty(phases), angles)
    else:
        # Many harmonics are summed by an FFT, at 4 to 8 phases a wave.
        phases = 4 << amplitudes.size.bit_length()
        terms = (shapes * amplitudes.conj()).astype(np.complex64)
        from_zero_frequency = np.pad(terms, ((0, 0), (1, 0)))
        angles[:] = np.fft.irfft(from_zero_frequency, phases).argmax(axis=1) * (2 * np.pi / phases)
    _match_shapes(amplitudes, np.ascontiguousarray(shapes), snrs, angles)
    return snrs, angles


@dataclass(frozen=True)
class Pulse:
    """The pulse that best matches some harmonics.

    Attributes:
        snr, width: those of the best template. The width is the full one at half maximum, in turns.
        model: the amplitudes that a fit should weight the harmonics by; zero for those it should not use.
        is_template: whether the model is a pulse template, or the measured amplitudes with their phases free.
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


def _free_model(powers: np.ndarray) -> np.ndarray:
    """The measured amplitudes of the harmonics that pay for being fitted, and of the strongest; 0 for the rest."""
    last_that_pays = np.argmax(np.cumsum(powers - PARAMETER_COST))
    pays = (np.arange(powers.size) <= last_that_pays) & (powers > PARAMETER_COST)
    is_used = pays | (powers == powers.max())
    return np.where(is_used, np.sqrt(powers + 1e-12), 0)


def match_pulse(amplitudes: np.ndarray) -> Pulse:
    """Match normalised harmonics 1, 2, ... to modified von Mises (MVMD) pulses and dips of every width and phase."""
    if amplitudes.size == 1:
        size = abs(amplitudes[0]) + 1e-12
        angle = cmath.phase(amplitudes[0])
        return Pulse(math.sqrt(2) * size, _WIDTHS[0], np.array([size]), is_template=True, angle=angle)
    shapes = _shapes(amplitudes.size)
    all_snrs, all_angles = best_matches(amplitudes, shapes)
    pulse_snrs, dip_snrs = all_snrs.reshape(2, -1)
    pulse_angles, dip_angles = all_angles.reshape(2, -1)
    # Power is half of (S/N)^2. A dip must beat the best pulse by what noise seldom gives.
    is_dip = bool((dip_snrs.max() ** 2 - pulse_snrs.max() ** 2) / 2 > -LOG_UNLIKELY)
    snrs = dip_snrs if is_dip else pulse_snrs
    angles = dip_angles if is_dip else pulse_angles
    best = int(snrs.argmax())
    # Noise flatters narrow pulses, so a fit uses the widest that does nearly as well.
    widest = int((snrs**2 >= snrs[best] ** 2 - 2 * PARAMETER_COST).argmax())

    powers = np.abs(amplitudes) ** 2
    unexplained = powers.sum() - snrs[widest] ** 2 / 2
    leaves_only_noise = log_noise_tail(float(unexplained), max(powers.size - 1, 1)) > LOG_UNLIKELY
    if not (leaves_only_noise and snrs[widest] > 0):
        return Pulse(snrs[best], _WIDTHS[best], _free_model(powers), is_template=False, is_dip=is_dip)
    shape = shapes[widest]
    shape = np.where(shape > _MIN_HARMONIC_FRACTION * shape.max(), shape, 0)
    model = shape * snrs[widest] / math.sqrt(2)
    return Pulse(snrs[best], _WIDTHS[best], model, is_template=True, angle=angles[widest], is_dip=is_dip)
