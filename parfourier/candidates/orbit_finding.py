"""Find the orbit of a bright signal whose phase a cubic does not follow, and decide whether to believe it."""

import math
from collections.abc import Iterable

import numpy as np

from parfourier.candidates.excess import Excess
from parfourier.candidates.measure import Measurer
from parfourier.candidates.signal import MARGIN, FittedSignal
from parfourier.fitting.orbit_fit import FEWEST_CYCLES, climb_orbit, nearest_track, slices_for
from parfourier.fitting.orbit_guess import MOST_ANGLE, guesses
from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import (
    LOG_UNLIKELY,
    MIN_BRIGHT_POWER,
    MIN_POWER_AT_KNOWN_FREQUENCY,
    MIN_POWER_NEAR_LINE,
    SIGNIFICANT_ERRORS,
)
from parfourier.fourier.orbit import Motion, Orbit
from parfourier.fourier.window import Window
from parfourier.searching.orbits.follow import Follower

# The bins that are read on each side of the line, at least and at most.
_LEAST_MARGIN, _MOST_MARGIN = 2000, 16000
# An orbit is believed if, of the power that it gains, it leaves under these shares in all and in the phase.
_LEFT_IN_ALL, _LEFT_IN_PHASE = 0.3, 0.05
# It must also account for this share of the line that it was sought for.
_OWN_SHARE = 0.4
# A few lines side by side cannot mimic a swing of more radians than this.
_BEAT_RADIANS = 3.0
# An orbit is refined from so many segments in each turn of it. Short ones forgive a poorer guess.
SEGMENTS_AN_ORBIT = (4, 8, 16)


def power_along(series: Harmonics, motion: Motion) -> float:
    """That of the first line of some stretches."""
    return float(abs(series.in_orbit(motion.orbit).amplitudes(motion.track)[0]) ** 2)


def _up_the_ladder(series: Harmonics, guess: Motion, segments: float, window: Window, fill: float) -> list[Motion]:
    if guess.orbit is None or not segments or guess.sweep > series.times.size:
        return []
    count = 2 * math.ceil(max(segments / 2, 2 * guess.orbit.cycles / fill, 2 / fill))
    omegas = (2 * math.pi * FEWEST_CYCLES / fill, MOST_ANGLE * count)
    follower = Follower(window, fill, count, guess.sweep / fill, omegas, 1.0)
    first = round(guess.track.r / fill) - follower.width
    places = np.arange(first, first + 2 * follower.width) - round(series.offsets[0] / fill)
    bins = series.spectra()[0].take(places, mode="clip") * ((places >= 0) & (places < series.times.size))
    found = follower.follow(bins, first, follower.track_of(guess))
    return [follower.motion_of(found[found["power"].argmax()])] if found.size else []


def _follow(series: Harmonics, starts: Iterable[tuple[float, Motion]], window: Window, fill: float) -> Motion | None:
    """The best orbit in one line's stretch, near some that each hold within so many segments; 0 for the whole."""
    tried = [own for count, guess in starts for own in (guess, *_up_the_ladder(series, guess, count, window, fill))]
    if not tried:
        return None
    track, orbit = max(tried, key=lambda motion: power_along(series, motion))
    return climb_orbit(series.in_orbit(orbit), track, window)


def refine_orbit(guess: Motion, measurer: Measurer) -> Motion:
    """The highest peak of the fundamental near a guess, which may lie on a side peak."""
    assert guess.orbit is not None
    series = Harmonics.read(measurer.white, guess.track, np.ones(1), MARGIN + 2 * guess.sweep)
    starts = [(count * max(guess.orbit.cycles, 1), guess) for count in SEGMENTS_AN_ORBIT]
    return _follow(series, starts, measurer.noise.window, measurer.observation.fill) or guess


def _explains(series: Harmonics, motion: Motion, gain: float, window: Window) -> bool:
    """Whether an orbit leaves little beside its line. Wander, flicker and a neighbour can each mimic part of one."""
    orbit = motion.orbit or Orbit(1, 0, 0)
    turned, count = series.in_orbit(motion.orbit), slices_for(orbit) // 2
    parts, shares = turned.subvectors(turned.derotated(motion.track), count)[0], window.slices(count)[1]
    kept = shares > shares.max() / 10
    left = (parts * np.exp(-1j * np.angle(parts.sum())) - abs(parts.sum()) * shares)[kept] / np.sqrt(shares[kept])
    noise = left.size / 2 + SIGNIFICANT_ERRORS / 2 * math.sqrt(left.size / 2)
    in_amplitude, in_phase = np.sum(left.real**2) - noise, np.sum(left.imag**2) - noise
    # A lone neighbour is half a swing of phase, and half a swing of amplitude at the same rate.
    wave = np.exp(2j * np.pi * orbit.cycles * window.slices(count)[0][kept]) * np.sqrt(shares[kept])
    beat = 2 * abs(wave @ left.real) ** 2
    is_beat = beat > max(_LEFT_IN_PHASE * gain, -LOG_UNLIKELY) and 2 * np.pi * orbit.amplitude < _BEAT_RADIANS
    return bool(in_phase < _LEFT_IN_PHASE * gain and in_amplitude + in_phase < _LEFT_IN_ALL * gain and not is_beat)


def _line_stretch(signal: FittedSignal, number: int, margin: float, measurer: Measurer) -> Harmonics:
    """The stretch round one of a signal's harmonics with that put back, as if it were a fundamental."""
    series = Harmonics.read(measurer.white, signal.track, np.array([number]), margin, signal.view, signal.orbit)
    series = measurer.with_models(series, signal).in_orbit(None)
    # A wide signal has raised the level that it is measured by, so the level is taken from the lowest quarter.
    powers = np.sort(np.abs(series.spectra()[0]) ** 2)
    powers = powers[powers > 1e-6 * powers[-powers.size // 4]]
    level = powers[powers.size // 4] / math.log(4 / 3) if powers.size else 1.0
    return series.with_levels(np.array([level]), series.level_bins).as_fundamental()


def may_have_orbit(signal: FittedSignal, excess: Excess, measurer: Measurer) -> bool:
    """Whether a signal is bright, and has an excess, holds for only part of the time, or has lines beside it."""
    row = signal.strongest - 1
    # A binary that is spread wide raises its own noise level, and then looks faint.
    if signal.bump and signal.fit.powers[row] < MIN_BRIGHT_POWER:
        return True
    if signal.fit.powers[row] < MIN_POWER_NEAR_LINE / 2:
        return False
    if excess.power[row] > MIN_POWER_NEAR_LINE or not signal.fitted.all():
        return True
    is_high = signal.fit.harmonics.residuals(signal.track, measurer.exposure)[row] > MIN_POWER_AT_KNOWN_FREQUENCY
    return bool(np.count_nonzero(is_high[1:] & ~is_high[:-1]) > 1)


def find_orbit(signal: FittedSignal, width: float, measurer: Measurer) -> Motion | None:
    """The orbit, or else the jerk, of a signal that has been subtracted and has left an excess `width` bins wide."""
    number, window, fill = signal.strongest, measurer.noise.window, measurer.observation.fill
    line = signal.motion.times(number)
    if (margin := min(max(_LEAST_MARGIN, 2 * width), _MOST_MARGIN, signal.track.r / 4)) < MARGIN:
        return None
    series = _line_stretch(signal, number, margin, measurer)
    motion = _follow(series, guesses(series, line, width, window, fill), window, fill) or line
    power, before = power_along(series, motion), power_along(series, line)
    if power < max(before + MIN_POWER_NEAR_LINE, MIN_BRIGHT_POWER):
        return None
    best, cubic = motion, Motion(nearest_track(motion, window, 3)[0])
    gain = power - max(before, power_along(series, cubic))
    overlap = np.exp(2j * np.pi * (motion.turns(series.times) - line.turns(series.times))) @ series.shares(window)
    if abs(overlap) ** 2 * power < _OWN_SHARE * before - MIN_POWER_AT_KNOWN_FREQUENCY / 2:
        return None
    if gain < MIN_POWER_NEAR_LINE:
        motion, gain = cubic, power_along(series, cubic) - before
        # If a drift alone will do, the search for neighbours finds it.
        if (
            power_along(series, cubic)
            < power_along(series, Motion(nearest_track(best, window, 2)[0])) + MIN_POWER_NEAR_LINE
        ):
            return None
    return motion.times(1 / number) if gain > MIN_POWER_NEAR_LINE and _explains(series, motion, gain, window) else None
