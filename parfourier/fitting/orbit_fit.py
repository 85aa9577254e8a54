"""Fit an orbit to a signal's harmonics."""

import math

import numpy as np

from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import MAX_STEP_RADIANS, MAX_STEPS, MIN_STEP_GAIN
from parfourier.fitting.tracks import SLICES
from parfourier.fourier.orbit import MAX_ECCENTRICITY, Motion, Orbit
from parfourier.fourier.track import Track, phase_terms
from parfourier.fourier.window import Window

# Any slower orbit gives the same phase as one of so many cycles in the data.
FEWEST_CYCLES = 0.03
# One step of a fit changes the period by at most this fraction, and by at most the second number of cycles.
_PERIOD_MOVE, _CYCLES_MOVE = 0.3, 0.3
# A fit of an ellipse to a phase takes this many linear steps.
_ELLIPSE_ROUNDS = 2
_SLICES_AN_ORBIT = 8


def slices_for(orbit: Orbit) -> int:
    """How many slices of time resolve an orbit."""
    return 1 << math.ceil(math.log2(max(_SLICES_AN_ORBIT * orbit.cycles, SLICES)))


def power_along(series: Harmonics, motion: Motion) -> float:
    """The power of the first line of some stretches, along a motion."""
    return float(abs(series.in_orbit(motion.orbit).amplitudes(motion.track)[0]) ** 2)


def orbit_slopes(orbit: Orbit, u: np.ndarray) -> np.ndarray:
    """Columns of the turns that are added by one more of the phase, r, cosine, sine, any eps1 and eps2, and cycles."""
    columns = [np.ones(u.size), u]
    parameters = np.array(orbit.parameters)
    nudges = np.diag([1e-4 * min(orbit.cycles, 1), 1e-3, 1e-3, 1e-4, 1e-4][: parameters.size])
    for nudge in np.roll(nudges, -1, axis=0):
        above, below = (Orbit.of_parameters((parameters + side * nudge).tolist()) for side in (1, -1))
        columns.append((above.turns(u) - below.turns(u)) / (2 * nudge.max()))
    return np.column_stack(columns)


def _moved(orbit: Orbit, steps: np.ndarray) -> Orbit:
    """An orbit after steps in its numbers other than the cycles, which come after those in the phase and r."""
    numbers = np.add(orbit.parameters[1:], steps[2 : len(orbit.parameters) + 1])
    numbers[2:] *= min(1, MAX_ECCENTRICITY / (np.linalg.norm(numbers[2:]) + 1e-300))
    return Orbit.of_parameters([orbit.cycles, *numbers.tolist()])


def nearest_motion(turns: np.ndarray, near: Orbit, u: np.ndarray, weights: np.ndarray) -> Motion:
    """The orbit that best follows a phase, of the kind and the cycles of one that is `near` it."""
    roots, r = np.sqrt(weights), 0.0
    # The phase of a circle is linear in its numbers.
    for _ in range(_ELLIPSE_ROUNDS if near.is_eccentric else 1):
        terms = orbit_slopes(near, u)[:, :-1] * roots[:, None]
        steps = np.linalg.lstsq(terms, (turns - near.turns(u)) * roots, rcond=1e-11)[0]
        near, r = _moved(near, steps), float(steps[1])
    return Motion(Track(r), near)


def _stepped(motion: Motion, leads: np.ndarray, u: np.ndarray, shares: np.ndarray) -> Motion:
    """The motion that best takes up the turns by which each slice leads it."""
    orbit, roots = motion.orbit, np.sqrt(shares)
    assert orbit is not None
    directions, factor = np.linalg.qr((slopes := orbit_slopes(orbit, u)) * roots[:, None])
    steps, most = directions.T @ (leads * roots), min(_PERIOD_MOVE * orbit.cycles, _CYCLES_MOVE)
    change = float(np.clip(steps[-1] / (factor[-1, -1] or 1), max(-most, FEWEST_CYCLES - orbit.cycles), most))
    rest = np.linalg.lstsq(factor[:-1, :-1], steps[:-1] - factor[:-1, -1] * change, rcond=1e-13)[0]
    # A change of period needs others that are far from linear, so the orbit is fitted to the phase that is wanted.
    near = orbit._replace(cycles=orbit.cycles + change)
    new = nearest_motion(orbit.turns(u) + slopes @ (*rest, change), near, u, shares)
    return new._replace(track=Track(motion.track.r + new.track.r))


def climb_orbit(series: Harmonics, track: Track, window: Window) -> Motion:
    """The nearest peak of the harmonics' power, from a track and the orbit that they have been rid of."""
    assert series.orbit is not None
    start, pulse = Motion(track, series.orbit), series.pulse(track)
    u, shares = window.slices(min(slices_for(series.orbit), series.times.size))
    used = np.flatnonzero(pulse.model)
    parts = series.subvectors(series.derotated(track)[used], u.size)
    numbers, weights = series.numbers[used], pulse.model[used] / np.linalg.norm(pulse.model)

    def bent(motion: Motion) -> tuple[np.ndarray, float]:
        own = parts * np.exp(-2j * np.pi * np.outer(numbers, motion.turns(u) - start.turns(u)))
        return own, float(weights @ np.abs(own.sum(axis=1))) ** 2

    best, (own, power), damping = start, bent(start), 1.0
    for _ in range(MAX_STEPS):
        sums = own.sum(axis=1)
        sizes = np.maximum(np.abs(sums), 1e-12)
        radians = ((numbers * weights * sums.conj() / sizes) @ own).imag / (numbers**2 * weights @ sizes)
        leads = np.divide(radians, 2 * np.pi * shares, np.zeros(u.size), where=shares > 1e-3 / u.size)
        trial = _stepped(best, damping * leads, u, shares)
        moved = (
            2 * np.pi * pulse.highest * math.sqrt(np.cov(trial.turns(u) - best.turns(u), aweights=shares, bias=True))
        )
        if moved**2 * power < MIN_STEP_GAIN / 10:
            break
        if moved < MAX_STEP_RADIANS and (found := bent(trial))[1] > power:
            best, (own, power), damping = trial, found, min(2 * damping, 1)
        else:
            damping *= min(0.5, 0.9 * MAX_STEP_RADIANS / moved)
    return best


def nearest_track(motion: Motion, window: Window, axes: int) -> tuple[Track, float]:
    """The track of so many axes that best follows a motion, and the mean square radians that it misses by."""
    assert motion.orbit is not None
    u, shares = window.slices(slices_for(motion.orbit))
    terms = np.vstack([np.ones(u.size), phase_terms(u)[:axes]]).T * np.sqrt(shares)[:, None]
    turns = motion.orbit.turns(u) * np.sqrt(shares)
    values = np.linalg.lstsq(terms, turns, rcond=None)[0]
    return Track(motion.track.r + values[1], *values[2:].tolist()), float(
        np.sum((2 * np.pi * (turns - terms @ values)) ** 2)
    )
