"""Statistics of normalised powers, whose noise mean is 1 (sections 3.1, 3.3 and 5.1 of the paper).

Probabilities are natural logarithms where they could underflow. scipy is imported only by the
functions that need it, because a search uses this module and must start quickly.
"""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

# A chance below exp(this) equals the expected count, to rounding.
_LOG_RARE = -30
# float64 ends at exp(-745). These keep clear of that, as a log chance, as a summed power and as a sigma.
_LOG_UNDERFLOW, _LARGEST_PLAIN_POWER, _LARGEST_PLAIN_SIGMA = -600, 500, 30
# Above this log chance, the complement is the more accurate.
_LOG_LIKELY = -0.5
# De Jager's H test looks at so many harmonics.
H_HARMONICS = 20


def log_noise_tail(power: ArrayLike, numharm: int = 1) -> np.ndarray:
    """ln of the chance that `numharm` noise powers sum to at least `power`.

    >>> float(log_noise_tail(1e6))
    -1000000.0
    """
    if isinstance(power, float) and 0 < power < _LARGEST_PLAIN_POWER:
        term = series = 1.0
        for order in range(1, numharm):
            term *= power / order
            series += term
        return np.array(min(math.log(series) - power, 0.0))
    total = np.maximum(np.asarray(power, float), 1e-300)
    log_factorials = np.cumsum(np.log(np.maximum(np.arange(numharm), 1)))
    terms = np.log(total)[..., None] * np.arange(numharm) - log_factorials
    highest = terms.max(axis=-1)
    return np.minimum(highest + np.log(np.exp(terms - highest[..., None]).sum(axis=-1)) - total, 0.0)


def log_chance_of_any(log_expected: float) -> float:
    """ln of the chance of at least one event when exp(log_expected) are expected."""
    return log_expected if log_expected < _LOG_RARE else math.log(-math.expm1(-math.exp(min(log_expected, 700))))


def sigma_of(log_chance: float) -> float:
    """The one-sided Gaussian deviate whose tail is exp(log_chance).

    >>> round(sigma_of(math.log(0.00135)), 2)
    3.0
    """
    if log_chance > _LOG_LIKELY:
        return NormalDist().inv_cdf(max(-math.expm1(log_chance), 1e-300))
    if log_chance > _LOG_UNDERFLOW:
        return -NormalDist().inv_cdf(math.exp(log_chance))
    sigma = math.sqrt(-2 * log_chance)
    for _ in range(4):
        sigma += (log_chance_of(sigma) - log_chance) / sigma
    return sigma


def log_chance_of(sigma: float) -> float:
    """ln of the one-sided Gaussian tail beyond `sigma`."""
    if sigma < 0:
        return math.log1p(-0.5 * math.erfc(-sigma / math.sqrt(2)))
    if sigma < _LARGEST_PLAIN_SIGMA:
        return math.log(0.5 * math.erfc(sigma / math.sqrt(2)))
    return -(sigma**2) / 2 - math.log(sigma * math.sqrt(2 * math.pi)) + math.log1p(3 / sigma**4 - 1 / sigma**2)


def false_candidates(sigma: float) -> float:
    """How many noise candidates a search should give at or above `sigma`.

    >>> round(false_candidates(0), 3)
    0.693
    """
    return -log_chance_of(-sigma)


def search_sigma(power: float, numharm: int = 1, trials: float = 1) -> float:
    """The significance of a summed power that was the best of `trials` independent ones."""
    log_single = float(log_noise_tail(power, numharm))
    if log_single < _LOG_RARE:
        return sigma_of(log_chance_of_any(log_single + math.log(trials)))
    log_none = trials * math.log(max(-math.expm1(log_single), 1e-300))
    return sigma_of(math.log(-math.expm1(log_none)))


def detection_threshold(false_alarm: float, numharm: int = 1, trials: float = 1) -> float:
    """The summed power that noise exceeds, in any of `trials` independent ones, with chance `false_alarm`."""
    target = math.log(-math.expm1(math.log1p(-false_alarm) / trials))
    low, high = 0.0, 2 * (numharm - target) + 10
    for _ in range(4):
        powers = np.linspace(low, high, 65)
        above = int(np.clip(np.searchsorted(-log_noise_tail(powers, numharm), -target), 1, 64))
        low, high = powers[above - 1], powers[above]
    return float(low + high) / 2


def signal_tail(power: ArrayLike, signal_power: ArrayLike, numharm: int = 1) -> np.ndarray:
    """Groth's chance that `numharm` powers which hold `signal_power` of signal sum to at least `power`."""
    from scipy.stats import ncx2

    return ncx2.sf(2 * np.asarray(power, float), 2 * numharm, 2 * np.asarray(signal_power, float))


def signal_power_exceeding(power: float, confidence: float, numharm: int = 1) -> float:
    """The signal power that gives more than `power` with chance `confidence`, after Vaughan et al.

    At the highest power seen this is an upper limit; at a detection threshold it is the sensitivity.
    It is 0 when noise alone exceeds `power` that often.
    """
    from scipy.optimize import brentq

    if signal_tail(power, 0, numharm) >= confidence:
        return 0.0
    ceiling = (math.sqrt(power) + 10) ** 2
    return brentq(lambda signal: signal_tail(power, signal, numharm) - confidence, 0, ceiling)


def signal_power(power: ArrayLike, numharm: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The estimate of the signal in a measured summed power, and its standard error."""
    signal = np.maximum(np.asarray(power, float) - numharm, 0)
    return signal, np.sqrt(2 * signal + numharm)


def sinusoid_amplitude(power: ArrayLike, noise_level: ArrayLike, n_samples: float) -> tuple[np.ndarray, np.ndarray]:
    """A sinusoid's amplitude and its error, from its normalised power and the raw power of noise.

    >>> [round(float(x), 3) for x in sinusoid_amplitude(26.0, 10_000, 10_000)]
    [0.1, 0.014]
    """
    unit = 2 * np.sqrt(noise_level) / n_samples
    return unit * np.sqrt(signal_power(power)[0]), unit * math.sqrt(0.5)


def h_statistic(powers: ArrayLike) -> float:
    """De Jager's H from the normalised powers of harmonics 1, 2, ..., of which it uses 20."""
    z_squared = 2 * np.cumsum(np.asarray(powers, float)[:H_HARMONICS])
    return float(np.max(z_squared - 4 * np.arange(z_squared.size)))


def discounted(amplitudes: np.ndarray, level_bins: np.ndarray) -> np.ndarray:
    """Amplitudes shrunk so that noise has an exponential power although its level came from few bins."""
    ratio = np.maximum(np.abs(amplitudes) ** 2, 1e-20) / level_bins
    return amplitudes * np.sqrt(np.log1p(ratio) / ratio)
