"""Whether a signal that has been fitted is only a harmonic or an alias of another."""

import math

import numpy as np

from parfourier.candidates.signal import FittedSignal
from parfourier.events.direct import harmonic_sums
from parfourier.fitting.thresholds import ALIKE, MAX_HARMONICS, MIN_RESOLVED_BINS, MOST_ROUNDS, SIGNIFICANT_ERRORS
from parfourier.fourier.track import RADIANS_PER_BIN, Track, separation
from parfourier.sources import Events

# Two tracks agree if they do within their errors plus so many rms radians.
_SLACK = 0.05
# They must agree so well that an unrelated line would do so with at most this chance.
_MOST_CHANCE = 0.02
# The phases of binaries are compared at so many times.
_PHASES = 499


def _phase_error(signal: FittedSignal) -> float:
    """The rms radians by which the fundamental's track may be wrong."""
    sharpness = 2 * (signal.fit.harmonics.numbers**2 @ signal.fit.pulse.model**2) + 1e-9
    return signal.widening.track.max() * math.sqrt((len(signal.axes) + len(signal.orbit or ())) / sharpness)


def harmonic_number(parent: FittedSignal, child: FittedSignal) -> int:
    """Which of the parent's harmonics the child is, or 0 if none. It is 1 if the two cannot be told apart."""
    number, used = round(child.track.r / parent.track.r), parent.fit.pulse.highest
    if number < 1 or child.is_zapped != parent.is_zapped:
        return 0
    if parent.orbit or child.orbit:
        u = np.linspace(0, 1, _PHASES)
        radians = 2 * np.pi * np.std(child.motion.turns(u) - number * parent.motion.turns(u))
        return number * bool(
            radians < SIGNIFICANT_ERRORS * math.hypot(number * _phase_error(parent), _phase_error(child))
        )
    line = parent.track.times(number)
    if number == 1:
        return int(separation(child.track, line) < MIN_RESOLVED_BINS)
    if parent.spread and child.fit.powers.sum() < parent.fit.powers.sum():
        # The parent's track is not exact, and the child's drift is just one of the ways that it went.
        miss, tolerance, used = abs(child.track.r - line.r), number * parent.spread, max(used, parent.count)
    else:
        miss = math.hypot(*(np.subtract(child.track, line) * RADIANS_PER_BIN)) / RADIANS_PER_BIN[0]
        tolerance = (
            SIGNIFICANT_ERRORS * math.hypot(number * _phase_error(parent), _phase_error(child)) + _SLACK
        ) / RADIANS_PER_BIN[0]
    # A pulse can have a stray harmonic somewhat beyond those of its fit.
    is_possible = number <= ALIKE * used or used > MAX_HARMONICS / 2
    return number * bool(is_possible and miss < min(tolerance, _MOST_CHANCE * parent.track.r / 2))


def _is_photon_alias(parent: FittedSignal, child: FittedSignal, events: Events) -> bool:
    """Whether the child's strongest line is the parent's, seen through changes of exposure that no good time lists.

    The photons themselves show such changes, as that of a spacecraft's orbit.
    """
    if parent.orbit or child.orbit:
        return False
    line = child.track.times(child.strongest)
    number = min(max(round(line.r / parent.track.r), 1), parent.fit.powers.size)
    offset = Track(*np.subtract(line, parent.track.times(number)).tolist())
    # Far off, the photons show the signals themselves, and not only the exposure.
    if abs(offset.r) > parent.track.r / 4 or parent.fit.powers[number - 1] < child.fit.powers.max():
        return False
    total, response = harmonic_sums(events, offset, 1)[0]
    return bool(abs(response / total) ** 2 * parent.fit.powers[number - 1] > child.fit.powers.max() / ALIKE)


def without_photon_aliases(signals: list[FittedSignal], events: Events) -> list[FittedSignal]:
    """The signals that are no alias of a brighter one. The detections behind the others go to their parents."""
    kept: list[FittedSignal] = []
    for signal in sorted(signals, key=lambda signal: -signal.fit.powers.max()):
        parent = next((other for other in kept[:MOST_ROUNDS] if _is_photon_alias(other, signal, events)), None)
        if parent is None:
            kept.append(signal)
        else:
            parent.relatives += signal.relatives
    return kept
