"""Pulse profiles from the modified von Mises distribution, MVMD (section 3.2.2 of the paper).

`kappa` runs from 0, a sinusoid, to infinity, a narrow Gaussian. Every profile has mean 1, all of it pulsed.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from parfourier.fourier.statistics import detection_threshold, signal_power_exceeding

# Below this kappa a profile is a sinusoid to rounding, and at 0 its formula would be 0 / 0.
_MIN_KAPPA = 1e-7
# Below this kappa, ln cosh is lost to rounding and its series is used.
_MAX_SERIES_KAPPA = 1e-4
# The halvings of the range in which a kappa is sought, which leave 3e-14 of it.
_BISECTIONS = 45


def mvmd(phase: ArrayLike, kappa: float) -> np.ndarray:
    """The profile at `phase`, in turns from its peak."""
    kappa = max(kappa, _MIN_KAPPA)

    def shape(turns: np.ndarray) -> np.ndarray:
        # exp(kappa cos) - exp(-kappa), over exp(kappa) so that it cannot overflow.
        cosine = np.cos(2 * np.pi * turns)
        return -np.exp(kappa * (cosine - 1)) * np.expm1(-kappa * (cosine + 1))

    points = _points(kappa)
    mean = shape(np.arange(points) / points).mean()
    return shape(np.asarray(phase, float)) / mean


def _points(kappa: float) -> int:
    """Enough samples of one turn for sums to equal integrals. A pulse's harmonics reach out as sqrt(kappa)."""
    return 1 << math.ceil(math.log2(32 + 20 * math.sqrt(kappa)))


def mvmd_maximum(kappa: float) -> float:
    """The profile's peak."""
    return float(mvmd(0.0, kappa))


def mvmd_width(kappa: float) -> float:
    """The full width at half maximum, in turns.

    >>> round(mvmd_width(5), 4)
    0.1696
    """
    if kappa < _MAX_SERIES_KAPPA:
        return math.acos(kappa / 2) / math.pi
    log_cosh = kappa + math.log1p(math.exp(-2 * kappa)) - math.log(2)
    return math.acos(log_cosh / kappa) / math.pi


def mvmd_kappa(width: float) -> float:
    """The kappa that gives a full width at half maximum of `width` turns, which is at most 0.5."""
    if not 0 < width <= 0.5:
        raise ValueError(f"a pulse's width must be above 0 and at most 0.5 turns, not {width}")
    low = 0.0
    # Since ln cosh(kappa) exceeds kappa - ln 2, the pulse of this kappa is too narrow.
    high = math.log(2) / (2 * math.sin(math.pi * width / 2) ** 2)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if mvmd_width(middle) > width:
            low = middle
        else:
            high = middle
    return low


def mvmd_harmonics(kappa: float, count: int) -> np.ndarray:
    """The cosine amplitudes of harmonics 1 to `count`: 1 for a sinusoid, and up to 2 for a narrow pulse."""
    points = _points(kappa)
    profile = mvmd(np.arange(points) / points, kappa)
    amplitudes = 2 * np.fft.rfft(profile).real[1:] / points
    padded = np.concatenate([amplitudes, np.zeros(count)])
    return np.maximum(padded[:count], 0)


def significant_harmonics(kappa: float) -> int:
    """How many harmonics have more than half of the fundamental's amplitude."""
    amplitudes = mvmd_harmonics(kappa, _points(kappa) // 2)
    return int(np.count_nonzero(amplitudes > amplitudes[0] / 2))


def summing_sensitivity(
    kappa: float, numharm: int, trials: float = 1e6, false_alarm: float = 0.01, confidence: float = 0.5
) -> float:
    """The least pulsed signal that a sum of powers finds, as the amplitude sqrt(power) of an equal sinusoid."""
    threshold = detection_threshold(false_alarm, numharm, trials)
    needed_power = signal_power_exceeding(threshold, confidence, numharm)
    return math.sqrt(needed_power / np.sum(mvmd_harmonics(kappa, numharm) ** 2))


def best_numharm(kappa: float, trials: float = 1e6, false_alarm: float = 0.01) -> int:
    """How many harmonic powers to sum to find the faintest pulses of this shape."""
    max_numharm = 2 * significant_harmonics(kappa) + 2
    counts = range(1, max_numharm + 1)
    return min(counts, key=lambda numharm: summing_sensitivity(kappa, numharm, trials, false_alarm))
