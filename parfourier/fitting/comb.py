"""Which of the lines at a frequency's multiples are its harmonics, and what that comb is worth.

A line that is far stronger than the harmonics before it, or that lies beside its place, is cheaper as a stray: some
other signal, which happens to be there. Strays are scored too, so that combs on different fundamentals can be compared.
"""

import math
from typing import NamedTuple

import numpy as np

from parfourier.fitting.evidence import falling_evidence
from parfourier.fitting.pulses import match_pulse
from parfourier.fitting.thresholds import MIN_POWER_AT_KNOWN_FREQUENCY, PARAMETER_COST

# The chance that a bin holds some signal's line, where few are known.
MIN_LINE_DENSITY = 1e-4
# The nats that a pulse pays for odd harmonics that are weaker than its even ones, as with an interpulse.
_INTERPULSE_COST = 3.0
# The nats that a template pays for its width, among about ten that differ.
_WIDTH_COST = math.log(10)
# A pulse's harmonics can fall steeply, so each octave of them has this many variances.
_BANDS_PER_OCTAVE = 3
# The modes, after the steady one, that show whether a line lies beside its place.
_SLOW_MODES = 3
# The modes, slow ones included, that show how noisy a harmonic's surroundings are.
COMB_MODES = 16
# The real numbers that a stray line is fitted with: its amplitude, phase and frequency.
_STRAY_PARAMETERS = 3
# The most strays that are sought in one comb, the strongest first.
_MAX_STRAYS = 8
# With fewer cycles than this, a signal that is not subtracted leaks into all of its own modes.
_MIN_CYCLES_FOR_SCATTER = 16
# Independent noise gives a scatter this high once in 100 tries, in the 32 modes of a short stretch.
_MIN_CLEAR_SCATTER = 2.0


class Comb(NamedTuple):
    """A verdict on harmonics 1, 2, ...

    Attributes:
        nats: the evidence for the comb, with that for its strays.
        is_stray: for each harmonic, whether some other signal's line is there.
        line_density: the chance that it gave each bin of holding such a line.
    """

    nats: float
    is_stray: np.ndarray
    line_density: float


def _misfits(modes: np.ndarray) -> np.ndarray:
    """The power that each harmonic would gain on a track of its own, beyond what the signal's unsteadiness explains."""
    powers = np.abs(modes[:, :COMB_MODES]) ** 2
    if powers.shape[1] <= _SLOW_MODES + 1:
        return np.zeros(len(modes))
    steady = powers[:, 0]
    slow = powers[:, 1 : 1 + _SLOW_MODES].mean(axis=1)
    fast = powers[:, 1 + _SLOW_MODES :]
    medians = np.sort(fast, axis=1)[:, fast.shape[1] // 2]
    noise = np.maximum(medians / math.log(2), 1)
    strongest = int(steady.argmax())
    # A wander in phase grows with the harmonic's number, and a change of amplitude does not.
    leverage = np.maximum(np.arange(1, steady.size + 1) / (strongest + 1), 1) ** 2
    relative_powers = (steady + _SLOW_MODES * slow) / (steady[strongest] + 1e-30)
    expected = noise + relative_powers * leverage * (1 + slow[strongest])
    return _SLOW_MODES * np.maximum(slow / expected - PARAMETER_COST, 0)


def _stray_nats(modes: np.ndarray, line_density: float) -> np.ndarray:
    """What each harmonic's line is worth as some other signal. It pays for its place, amplitude and frequency."""
    powers = np.abs(modes[:, 0]) ** 2 + _misfits(modes)
    return powers + math.log(line_density) - _STRAY_PARAMETERS / 2 * np.log1p(powers)


def _falling_nats(powers: np.ndarray, is_harmonic: np.ndarray, cost: float = 0) -> np.ndarray:
    """The evidence for each row of harmonics' powers if they fall off. Those that are not harmonics must be 0."""
    return falling_evidence(powers, is_harmonic, cost, bands_per_octave=_BANDS_PER_OCTAVE).nats


def _smooth_nats(powers: np.ndarray, is_harmonic: np.ndarray) -> np.ndarray:
    """For each row of `is_harmonic`, the evidence for those harmonics if they fall off, whatever their phases."""
    kept = np.where(is_harmonic, powers, 0)
    nats = _falling_nats(kept, is_harmonic)
    if powers.size < 2:
        return nats
    odd = _falling_nats(kept[:, ::2], is_harmonic[:, ::2])
    even = _falling_nats(kept[:, 1::2], is_harmonic[:, 1::2])
    return np.maximum(nats, odd + even - _INTERPULSE_COST)


def _template_nats(amplitudes: np.ndarray) -> float:
    """The evidence for one pulse, which pays for its height, phase and width."""
    pulse = match_pulse(amplitudes)
    power = pulse.snr**2 / 2
    return power - math.log1p(power) - math.log(0.5 / pulse.width) - _WIDTH_COST


def find_strays(modes: np.ndarray, line_density: float = MIN_LINE_DENSITY) -> Comb:
    """The best comb with free phases, given rows of each harmonic's `Modes`."""
    powers = np.abs(modes[:, 0]) ** 2
    as_strays = _stray_nats(modes, line_density)
    suspects = np.argsort(-as_strays)[: np.count_nonzero(as_strays > 0)]
    is_harmonic = np.ones(powers.size, bool)
    for _ in range(_MAX_STRAYS + 1):
        # Row 0 is the comb as it stands, and each of the others leaves out one more line.
        trials = np.tile(is_harmonic, (suspects.size + 1, 1))
        trials[np.arange(1, suspects.size + 1), suspects] = False
        nats = _smooth_nats(powers, trials) + ~trials @ as_strays
        best = int(nats.argmax())
        is_harmonic = trials[best]
        if best == 0:
            break
        suspects = np.delete(suspects, best - 1)
    return Comb(float(nats[best]), ~is_harmonic, line_density)


def best_comb(modes: np.ndarray, line_density: float = MIN_LINE_DENSITY) -> Comb:
    """The best comb with free phases, or as one pulse. A faint pulse shows only in the phases of its harmonics."""
    comb = find_strays(modes, line_density)
    harmonics = np.where(comb.is_stray, 0, modes[:, 0])
    if harmonics.size == 1 or np.sum(np.abs(harmonics) ** 2) < MIN_POWER_AT_KNOWN_FREQUENCY:
        return comb
    as_pulse = _template_nats(harmonics) + _stray_nats(modes, line_density)[comb.is_stray].sum()
    return comb._replace(nats=max(comb.nats, as_pulse))


def scatter_along(modes: np.ndarray, r: float) -> float:
    """The noise power in the sum of these harmonics at their own phases, from how it changes with time.

    It is 1 in independent noise. A bright pulsar's pulses differ, and that noise adds up in phase.
    """
    if r < _MIN_CYCLES_FOR_SCATTER:
        return 1.0
    # The next harmonics lie r bins away, which is 2 r modes.
    pairs = int(min((modes.shape[1] - 1) / 2, r - 1))
    direction = modes[:, 0] / (np.linalg.norm(modes[:, 0]) + 1e-30)
    changes = (direction.conj() @ modes[:, 1 : 1 + 2 * pairs]).real
    return float(np.median(np.sum(changes.reshape(-1, 2) ** 2, axis=1))) / math.log(2)


def gain_over_multiples(modes: np.ndarray, comb: Comb, factor: int, r: float) -> float:
    """The nats that the comb of a signal at `r` gains over one on every `factor`-th harmonic, with strays between."""
    is_between = np.arange(1, len(modes) + 1) % factor != 0
    as_strays = np.where(is_between, np.maximum(_stray_nats(modes, comb.line_density), 0), 0)
    gain = comb.nats - best_comb(modes[~is_between], comb.line_density).nats - float(as_strays.sum())
    # The harmonics that only the lower fundamental has.
    is_further = is_between & ~comb.is_stray
    if factor == 2:
        # The even harmonics may be one pulse, which the odd ones only make a little unlike its twin.
        powers = np.where(is_further[::2], np.abs(modes[None, ::2, 0]) ** 2, 0)
        odd = _falling_nats(powers, is_further[::2], _INTERPULSE_COST)[0]
        if odd:
            gain = max(gain, float(odd - as_strays[is_further].sum()))
    further = modes[is_further]
    scatter = scatter_along(further, r)
    if scatter < _MIN_CLEAR_SCATTER:
        return gain
    # The further harmonics must stand above their own scatter, as wings and a bright pulsar's noise do not.
    excess = float(np.sum(np.abs(further[:, 0]) ** 2 - 1))
    return min(gain, excess / scatter - PARAMETER_COST)
