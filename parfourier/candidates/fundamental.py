"""Which frequency is the fundamental of a set of harmonics.

Two unrelated signals can lie at a ratio of small numbers by chance, so one stray line, with its own
harmonics, is never enough evidence for a lower fundamental.
"""

import math

import numpy as np

from parfourier.candidates.measure import Measurer
from parfourier.candidates.signal import FittedSignal, harmonics_to_measure
from parfourier.fitting.peaks import best_alias
from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import LOG_UNLIKELY, MIN_POWER_NEAR_LINE, MIN_STEP_GAIN, MOST_ROUNDS, PARAMETER_COST
from parfourier.fourier.statistics import discounted, log_noise_tail
from parfourier.fourier.track import LOWEST_R
from parfourier.spectrum.whitening import WhiteSpectrum

_PRIMES = (2, 3, 5, 7)
# The chance in noise that is needed to move to a lower fundamental. To stay on one, LOG_UNLIKELY will do.
_TO_ADOPT = 2 * LOG_UNLIKELY
# The powers of so many harmonics say nothing unless their sum stands the second number of deviations above the
# noise. A fainter pulse was found by its phases, and those match best at its true fundamental.
_MANY, _CLEAR_SUM = 32, 10.0
# The bins beside a trial harmonic that show whether it is a peak.
_BESIDE = np.array([-6, -5, -4, -3, -2, 2, 3, 4, 5, 6])


def _log_chance(numbers: np.ndarray, powers: np.ndarray) -> float:
    """ln of the chance that noise gives the harmonics that only the lower fundamental explains."""
    strongest, chances = int(numbers[powers.argmax()]), []
    # The stray line's own fundamental is some divisor of the strongest harmonic.
    for stray in [number for number in range(2, strongest + 1) if strongest % number == 0] or [numbers.max() + 1]:
        kept = numbers % stray != 0
        chances.append(float(log_noise_tail(powers[kept].sum(), int(kept.sum()))) if kept.any() else 0.0)
    return min(max(chances), 1 - powers[0])


def _multiple(powers: np.ndarray) -> int:
    """The multiple of a fundamental that holds all of its clear harmonics; otherwise 1."""
    numbers, strongest = np.arange(1, powers.size + 1), int(powers.argmax()) + 1
    for factor in range(2, strongest + 1):
        if strongest % factor == 0 and powers[factor - 1 :: factor].sum() > MIN_POWER_NEAR_LINE:
            between = numbers % factor != 0
            if _log_chance(numbers[between], powers[between]) > LOG_UNLIKELY:
                return factor
    return 1


def _trial_harmonics(used: int, most_divisor: float, most_ratio: float) -> np.ndarray:
    """Rows of (divisor, k): harmonic k of the fundamental over a prime, where it is none of the present ones."""
    rows = [
        (prime, k)
        # A lone line can be the second or third harmonic of a pulse, but hardly the fifth.
        for prime in _PRIMES[: 2 if used == 1 else None]
        for k in range(1, min(prime * max(used, 2), max(10, used)))
        if k % prime and prime <= most_divisor and k < prime * most_ratio
    ]
    return np.array(rows, int).reshape(-1, 2)


def _divisor(trials: np.ndarray, powers: np.ndarray) -> int:
    """The divisor whose trial harmonics hold convincing power; otherwise 1."""
    chances = {1: _TO_ADOPT}
    for prime in _PRIMES:
        rows = trials[:, 0] == prime
        if powers[rows].sum() > -_TO_ADOPT:
            chances[prime] = _log_chance(trials[rows, 1], powers[rows])
    return min(chances, key=chances.__getitem__)


def _better_fundamental(signal: FittedSignal, white: WhiteSpectrum) -> float:
    """The factor that takes a signal, which has been subtracted, to a likelier fundamental; 1 if there is none."""
    fit, track = signal.fit, signal.track
    if fit.powers.size >= _MANY and fit.powers.sum() < fit.powers.size + _CLEAR_SUM * math.sqrt(fit.powers.size):
        return 1
    if (factor := _multiple(discounted(np.sqrt(fit.powers), fit.harmonics.level_bins) ** 2)) > 1:
        return factor
    trials = _trial_harmonics(fit.pulse.highest, track.r / LOWEST_R, white.observation.nyquist_r / track.r)
    if not len(trials):
        return 1
    series = Harmonics.read(white, track, trials[:, 1] / trials[:, 0], 2 * _BESIDE[-1], orbit=signal.orbit)
    powers = np.abs(discounted(series.amplitudes(track), series.level_bins)) ** 2
    if _divisor(trials, powers) == 1:
        return 1
    # The wing of some other line is as high beside a trial as on it. So is a comb whose teeth are that close.
    beside = series.residuals(track, white.residual.response.window)[:, _BESIDE].mean(axis=1) * white.independence
    is_apart = track.r / trials[:, 0] > 2 * _BESIDE[-1]
    return 1 / _divisor(trials, powers / np.maximum(beside * is_apart / 2, 1))


def settle_on_fundamental(signal: FittedSignal, measurer: Measurer) -> None:
    """Fit and subtract a signal, moving it to the fundamental that its harmonics point to."""
    measurer.settle(signal)
    for _ in range(MOST_ROUNDS):
        if signal.is_zapped or not signal.track.is_possible:
            return
        if (factor := _better_fundamental(signal, measurer.white)) == 1:
            return
        measurer.restore(signal)
        signal.track, signal.orbit = signal.motion.times(factor)
        signal.count = harmonics_to_measure(math.ceil(signal.count / factor))
        measurer.settle(signal)


def choose_alias(signal: FittedSignal, measurer: Measurer, zmax: float) -> None:
    """Move a signal that is not yet subtracted to the highest of the peaks that the gaps give it."""
    for _ in range(MOST_ROUNDS):
        measurer.fit(signal)
        before, number = signal.fit, signal.strongest
        levels, line = before.harmonics.levels, signal.track.times(number)
        raw_power, line = best_alias(measurer.white, measurer.noise.window, line, zmax * (1 in signal.axes))
        if raw_power / levels[number - 1] < before.powers.max() + MIN_STEP_GAIN:
            return
        signal.track = line.times(1 / number)
        measurer.fit(signal)
        shared = min(before.powers.size, signal.fit.powers.size)
        old, new = before.powers[:shared], (signal.fit.powers * signal.fit.harmonics.levels)[:shared] / levels[:shared]
        # Harmonics that hold only noise on both tracks have no say.
        if (new - old)[np.maximum(old, new) > PARAMETER_COST].sum() <= 1:
            signal.track = before.track
            return
