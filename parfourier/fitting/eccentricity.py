"""Give an orbit an eccentricity if the data need one."""

import math

import numpy as np

from parfourier.fitting.orbit_fit import climb_orbit, nearest_motion, power_along, slices_for
from parfourier.fitting.stretches import Harmonics, phasors
from parfourier.fitting.thresholds import MIN_POWER_AT_KNOWN_FREQUENCY
from parfourier.fourier.orbit import MAX_ECCENTRICITY, Motion, Orbit
from parfourier.fourier.track import Track
from parfourier.fourier.window import Window

# With less than this much of an orbit, another circle can follow any ellipse.
_MIN_CYCLES = 0.7
# An orbit that swings the phase by fewer turns than this has no shape to measure.
_MIN_SWING_TURNS = 1e-3
# Trials stay below the largest eccentricity that a fit allows, so that they have room to climb.
_MAX_TRIED_ECCENTRICITY = 0.8 * MAX_ECCENTRICITY
# The turns that the orbit's second harmonic adds are tried in these steps, up to this size.
_STEP_TURNS = 0.1
_MAX_TURNS = 1.9
# A circle that touches an ellipse slips by up to 12 pi turns an orbit, for each turn of that harmonic.
_SLIPS_A_TURN = 12 * math.pi
# The signal is in one arc if its mean direction round the orbit is this long, and it has this power there.
_MIN_ARC_CONCENTRATION = 0.4
_MIN_ARC_POWER = 30.0
_TRIALS_A_BATCH = 1024
# Each trial is matched in stretches of this fraction of an orbit, so that an error in the circle does little harm.
_STRETCH_ORBITS = 0.25
# The phase is followed from the best few trials, and the best few of those are climbed.
_FOLLOWED = 10
_CLIMBED = 3
_UNWRAP_ROUNDS = 5


def _smoothed(parts: np.ndarray, cycles: float) -> np.ndarray:
    """The running sum of some sub-vectors over one stretch."""
    width = max(round(_STRETCH_ORBITS * parts.size / cycles), 1)
    return np.convolve(parts, np.hanning(min(width, parts.size - 1) + 2)[1:-1], "same")


def _from_phases(parts: np.ndarray, circle: Motion, guess: Motion, u: np.ndarray, shares: np.ndarray) -> Motion:
    """The motion that follows the phase of some sub-vectors on a `circle`, once a guess has made it slow."""
    assert guess.orbit is not None
    turned = parts * phasors(guess.turns(u) - circle.turns(u))
    smooth = _smoothed(turned, guess.orbit.cycles)
    is_seen = shares > 0
    leads = np.unwrap(np.angle(smooth[is_seen])) / (2 * np.pi)
    turns = (guess.turns(u) - guess.track.r * u)[is_seen] + leads
    track, orbit = nearest_motion(turns, guess.orbit, u[is_seen], (shares * np.abs(smooth) ** 2)[is_seen])
    return Motion(Track(guess.track.r + track.r), orbit)


def _grid(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Every pair of two sets of values, a row each."""
    return np.column_stack([own.ravel() for own in np.meshgrid(first, second)])


def _either_way(most: float, step: float) -> np.ndarray:
    """The multiples of a step that are no further than `most` from 0."""
    return step * np.arange(-(most // step), most // step + 1)


def _most_turns(orbit: Orbit) -> float:
    """The largest amplitude that is tried at twice the orbit's frequency. An eccentricity e gives e / 2 of its own."""
    return min(_MAX_TURNS, _MAX_TRIED_ECCENTRICITY / 2 * orbit.amplitude)


def _even_changes(orbit: Orbit, u: np.ndarray) -> np.ndarray:
    """By (trial, slice), the turns that ellipses add to a circle which strays evenly from them."""
    steps = _either_way(_most_turns(orbit), _STEP_TURNS)
    twice = 4 * np.pi * orbit.cycles * u
    return _grid(steps, steps) @ np.array([np.cos(twice), np.sin(twice)])


def _touching_changes(orbit: Orbit, u: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The same for a circle that keeps step over one arc of each orbit, and slips by whole turns over the rest.

    That is the best circle for a wide ellipse. There are no trials if the signal is not in such an arc.
    `u` is each slice's time as a fraction of the observation, and `parts` its Fourier sum along the circle.
    A trial is a slip, in whole turns an orbit, and a bend, in turns at twice the orbit's frequency.
    """
    in_step = (_smoothed(parts, orbit.cycles) * np.exp(-1j * np.angle(parts.sum()))).real
    weights = np.maximum(in_step, 0) ** 2
    arc = np.average(np.exp(2j * np.pi * orbit.cycles * u), weights=weights)
    if abs(arc) < _MIN_ARC_CONCENTRATION or abs(parts.sum()) ** 2 < _MIN_ARC_POWER:
        return np.zeros((0, u.size))
    # Orbits since the middle of one arc.
    orbits = orbit.cycles * u - np.angle(arc) / (2 * np.pi)
    angles = 2 * np.pi * orbits
    # A slip, and the term that bends both ends of the arc alike, are tried. The others undo them within the arc.
    free = np.column_stack([np.ones(u.size), np.cos(angles), np.sin(angles), np.sin(2 * angles)])
    tried = np.column_stack([orbits, np.cos(2 * angles)])
    within_arcs = np.column_stack([orbits - np.round(orbits), np.cos(2 * angles)])
    roots = weights[:, None]
    changes = tried - free @ np.linalg.lstsq(free * roots, within_arcs * roots, rcond=None)[0]
    most = _most_turns(orbit)
    slips = _either_way(_SLIPS_A_TURN * most, 1)
    bends = _either_way(most, 2 * _STEP_TURNS / np.ptp(changes[:, 1]))
    return _grid(slips, bends) @ changes.T


def _best_ellipses(circle: Motion, parts: np.ndarray, u: np.ndarray, changes: np.ndarray) -> list[Motion]:
    """The ellipses of those changes to a circle's turns that hold most power, in stretches or in the whole."""
    track, orbit = circle
    assert orbit is not None
    if not changes.size:
        return []
    starts = np.unique(np.linspace(0, u.size, math.ceil(orbit.cycles / _STRETCH_ORBITS), endpoint=False).astype(int))
    batches = np.array_split(changes, math.ceil(len(changes) / _TRIALS_A_BATCH))
    sums = np.vstack([np.add.reduceat(parts * phasors(batch), starts, axis=1) for batch in batches])
    in_stretches = np.sum(np.abs(sums) ** 2, axis=1)
    in_whole = np.abs(np.fft.fft(sums, 2 * starts.size)).max(axis=1)
    best = {*np.argsort(-in_stretches)[:_FOLLOWED].tolist(), int(in_whole.argmax())}
    # A circle that needs only a small change, or none, is climbed as it is.
    to_beat = np.sum(np.abs(np.add.reduceat(parts, starts)) ** 2) + MIN_POWER_AT_KNOWN_FREQUENCY / starts.size
    best = {row for row in best if in_stretches[row] > to_beat}
    own_turns = circle.turns(u) - track.r * u
    flat = orbit._replace(laplace=(0.0, 0.0))
    fitted = [nearest_motion(own_turns + changes[row], flat, u, np.ones(u.size)) for row in sorted(best)]
    return [Motion(Track(track.r + own.track.r), own.orbit) for own in fitted]


def with_eccentricity(series: Harmonics, circle: Motion, window: Window) -> Motion:
    """The best ellipse near a circular orbit of one line, if that has clearly more power; otherwise the circle."""
    orbit = circle.orbit
    if orbit is None or orbit.is_eccentric or orbit.cycles < _MIN_CYCLES or orbit.amplitude < _MIN_SWING_TURNS:
        return circle
    on_circle = series.in_orbit(orbit)
    u, shares = window.slices(min(4 * slices_for(orbit), series.times.size))
    parts = on_circle.subvectors(on_circle.derotated(circle.track), u.size)[0]
    starts = [Motion(circle.track, orbit._replace(laplace=(0.0, 0.0)))]
    starts += _best_ellipses(circle, parts, u, _even_changes(orbit, u))
    starts += _best_ellipses(circle, parts, u, _touching_changes(orbit, u, parts))
    has_trials = len(starts) > 1
    for guess in list(starts):
        for _ in range(_UNWRAP_ROUNDS):
            guess = _from_phases(parts, circle, guess, u, shares)
        starts.append(guess)
    starts.sort(key=lambda motion: -power_along(series, motion))
    climbed = [
        climb_orbit(series.in_orbit(own.orbit), own.track, window) for own in starts[: _CLIMBED if has_trials else 1]
    ]
    best = max(climbed, key=lambda motion: power_along(series, motion))
    return best if power_along(series, best) > power_along(series, circle) + MIN_POWER_AT_KNOWN_FREQUENCY else circle
