"""Which frequency is the fundamental of a set of harmonics.

Two unrelated signals can lie at a ratio of small numbers by chance, so one stray line, with its own
harmonics, is never enough evidence for a lower fundamental.
"""

import math

import numpy as np

from parfourier.fourier.statistics import log_noise_tail

_PRIMES = (2, 3, 5, 7)
# The chance in noise that is needed to move to a lower fundamental, and to stay on one.
_TO_ADOPT, _TO_KEEP = math.log(3e-6), math.log(1e-3)
_CLEAR_POWER = 40.0


def _log_chance(numbers: np.ndarray, powers: np.ndarray) -> float:
    """ln of the chance that noise gives the harmonics that only the lower fundamental explains."""
    strongest, chances = int(numbers[powers.argmax()]), []
    # The stray line's own fundamental is some divisor of the strongest harmonic.
    for stray in [number for number in range(2, strongest + 1) if strongest % number == 0] or [numbers.max() + 1]:
        kept = numbers % stray != 0
        chances.append(float(log_noise_tail(powers[kept].sum(), int(kept.sum()))) if kept.any() else 0.0)
    return min(max(chances), 1 - powers[0])


def multiple(powers: np.ndarray, own_powers: np.ndarray, most: float) -> int:
    """The multiple, up to `most`, of a fundamental that holds all of its clear harmonics; otherwise 1.

    `own_powers` are the `powers` of harmonics 1, 2, ... less what can have leaked into them.
    """
    numbers, strongest = np.arange(1, powers.size + 1), int(powers.argmax()) + 1
    for factor in range(2, min(strongest, int(most)) + 1):
        if strongest % factor == 0 and powers[factor - 1 :: factor].sum() > _CLEAR_POWER:
            between = numbers % factor != 0
            if _log_chance(numbers[between], own_powers[between]) > _TO_KEEP:
                return factor
    return 1


def trial_harmonics(used: int, most_divisor: float, most_ratio: float) -> np.ndarray:
    """Rows of (divisor, k): harmonic k of the fundamental over a prime, where it is none of the present ones."""
    rows = [
        (prime, k)
        # A lone line can be the second or third harmonic of a pulse, but hardly the fifth.
        for prime in _PRIMES[: 2 if used == 1 else None]
        for k in range(1, min(prime * max(used, 2), max(10, used)))
        if k % prime and prime <= most_divisor and k < prime * most_ratio
    ]
    return np.array(rows, int).reshape(-1, 2)


def divisor(trials: np.ndarray, own_powers: np.ndarray) -> int:
    """The divisor whose trial harmonics hold convincing power; otherwise 1."""
    chances = {1: _TO_ADOPT}
    for prime in _PRIMES:
        rows = trials[:, 0] == prime
        if own_powers[rows].sum() > -_TO_ADOPT:
            chances[prime] = _log_chance(trials[rows, 1], own_powers[rows])
    return min(chances, key=chances.__getitem__)
