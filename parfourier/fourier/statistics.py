"""Statistics of normalised powers, whose noise mean is 1 (sections 3.1, 3.3 and 5.1 of the paper).

Probabilities are natural logarithms where they could underflow. scipy is imported only by the
functions that need it, because a search uses this module and must start quickly.
"""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

# Below this ln of a chance, the chance of any event equals the expected count of them, to rounding.
_MAX_LOG_RARE_CHANCE = -30
# Above this ln of a chance, its complement is the more accurate to work with.
_MIN_LOG_LIKELY_CHANCE = -0.5
# The lowest ln of a chance that is worked with as a plain number. float64 ends at exp(-745).
_MIN_PLAIN_LOG_CHANCE = -600
# The highest summed power whose series is added up in plain numbers. Its terms stay below exp(power).
_MAX_PLAIN_POWER = 500
# The highest sigma whose tail, of about exp(-sigma**2 / 2), is worked out as a plain number.
_MAX_PLAIN_SIGMA = 30
# The largest number that exp is given. float64 overflows at exp(709).
_MAX_EXPONENT = 700
# What stands in for 0 where that would have no logarithm or no sigma.
_TINY = 1e-300
# The steps of Newton's method that find a sigma beyond the range of plain numbers.
_NEWTON_STEPS = 4
# The intervals into which each round of the search for a threshold cuts its range.
_THRESHOLD_INTERVALS = 64
# The rounds of the search for a threshold, which leave 6e-8 of its range.
_THRESHOLD_ROUNDS = 4
# The harmonics that de Jager's H test looks at, by its definition.
H_TEST_HARMONICS = 20
# What the H test takes off Z squared for each harmonic after the first, by its definition.
_H_PENALTY = 4


def log_noise_tail(power: ArrayLike, numharm: int = 1) -> np.ndarray:
    """ln of the chance that `numharm` noise powers sum to at least `power`.

    >>> float(log_noise_tail(1e6))
    -1000000.0
    """
    # The chance is exp(-power) times the first `numharm` terms of the series of exp(power).
    if isinstance(power, float) and 0 < power < _MAX_PLAIN_POWER:
        term = series = 1.0
        for order in range(1, numharm):
            term *= power / order
            series += term
        return np.array(min(math.log(series) - power, 0.0))
    powers = np.maximum(np.asarray(power, float), _TINY)
    orders = np.arange(numharm)
    log_factorials = np.cumsum(np.log(np.maximum(orders, 1)))
    log_terms = np.log(powers)[..., None] * orders - log_factorials
    highest = log_terms.max(axis=-1)
    log_series = highest + np.log(np.exp(log_terms - highest[..., None]).sum(axis=-1))
    return np.minimum(log_series - powers, 0.0)


def log_chance_of_any(log_expected: float) -> float:
    """ln of the chance of at least one event when exp(log_expected) are expected."""
    if log_expected < _MAX_LOG_RARE_CHANCE:
        return log_expected
    expected = math.exp(min(log_expected, _MAX_EXPONENT))
    return math.log(-math.expm1(-expected))


def sigma_of(log_chance: float) -> float:
    """The one-sided Gaussian deviate whose tail is exp(log_chance).

    >>> round(sigma_of(math.log(0.00135)), 2)
    3.0
    """
    if log_chance > _MIN_LOG_LIKELY_CHANCE:
        return NormalDist().inv_cdf(max(-math.expm1(log_chance), _TINY))
    if log_chance > _MIN_PLAIN_LOG_CHANCE:
        return -NormalDist().inv_cdf(math.exp(log_chance))
    # This far out, ln of the tail is about -sigma**2 / 2, and its slope about -sigma.
    sigma = math.sqrt(-2 * log_chance)
    for _ in range(_NEWTON_STEPS):
        sigma += (log_chance_of(sigma) - log_chance) / sigma
    return sigma


def log_chance_of(sigma: float) -> float:
    """ln of the one-sided Gaussian tail beyond `sigma`."""
    if sigma < 0:
        return math.log1p(-0.5 * math.erfc(-sigma / math.sqrt(2)))
    if sigma < _MAX_PLAIN_SIGMA:
        return math.log(0.5 * math.erfc(sigma / math.sqrt(2)))
    # The first three terms of the tail's asymptotic series.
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
    if log_single < _MAX_LOG_RARE_CHANCE:
        return sigma_of(log_chance_of_any(log_single + math.log(trials)))
    log_none = trials * math.log(max(-math.expm1(log_single), _TINY))
    return sigma_of(math.log(-math.expm1(log_none)))


def detection_threshold(false_alarm: float, numharm: int = 1, trials: float = 1) -> float:
    """The summed power that noise exceeds, in any of `trials` independent ones, with chance `false_alarm`."""
    log_single = math.log(-math.expm1(math.log1p(-false_alarm) / trials))
    # The threshold is about numharm - log_single, so this range holds it with room to spare.
    low, high = 0.0, 2 * (numharm - log_single) + 10
    for _ in range(_THRESHOLD_ROUNDS):
        powers = np.linspace(low, high, _THRESHOLD_INTERVALS + 1)
        crossing = np.searchsorted(-log_noise_tail(powers, numharm), -log_single)
        above = int(np.clip(crossing, 1, _THRESHOLD_INTERVALS))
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
    # Noise of unit amplitude cannot hide a signal whose amplitude is 10 higher.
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
    amplitude_at_unit_power = 2 * np.sqrt(noise_level) / n_samples
    signal, _ = signal_power(power)
    return amplitude_at_unit_power * np.sqrt(signal), amplitude_at_unit_power * math.sqrt(0.5)


def h_statistic(powers: ArrayLike) -> float:
    """De Jager's H from the normalised powers of harmonics 1, 2, ..., of which it uses 20."""
    z_squared = 2 * np.cumsum(np.asarray(powers, float)[:H_TEST_HARMONICS])
    return float(np.max(z_squared - _H_PENALTY * np.arange(z_squared.size)))


def discounted(amplitudes: np.ndarray, level_bins: np.ndarray) -> np.ndarray:
    """Amplitudes shrunk so that noise has an exponential power although its level came from few bins.

    Over the mean of n bins, noise exceeds a power P with chance (1 + P / n)**-n. So P becomes n ln(1 + P / n).
    """
    # The floor avoids 0 / 0.
    ratio = np.maximum(np.abs(amplitudes) ** 2, 1e-20) / level_bins
    return amplitudes * np.sqrt(np.log1p(ratio) / ratio)
