"""Give an orbit an eccentricity if the data need one.

To first order an eccentricity e adds a second harmonic to the orbit's phase, with e / 2 of its amplitude. That can be
more than a climb from the circle would find, so a grid of changes to the circle is tried first. Times `u` are fractions
of the observation, and the sub-vectors are those along the circle.
"""

import math

import numpy as np

from parfourier.fitting.orbit_fit import climb_orbit, nearest_motion, power_along, slices_for, subvectors_along
from parfourier.fitting.stretches import Harmonics, phasors
from parfourier.fitting.thresholds import MIN_POWER_AT_KNOWN_FREQUENCY
from parfourier.fourier.orbit import MAX_ECCENTRICITY, Motion, Orbit
from parfourier.fourier.track import Track
from parfourier.fourier.window import Window

# With less than this much of an orbit, another circle can follow any ellipse.
_MIN_CYCLES = 0.7
# An orbit that swings the phase by fewer turns than this has no shape to measure.
_MIN_SWING_TURNS = 1e-3
# An ellipse is followed in this many times the slices of a circle, since its phase has higher harmonics.
_SLICES_PER_CIRCLE_SLICE = 4
# Trials stay below the largest eccentricity that a fit allows, so that they have room to climb.
_MAX_TRIED_ECCENTRICITY = 0.8 * MAX_ECCENTRICITY
# The step between trials of the orbit's second harmonic.
_SECOND_HARMONIC_STEP_TURNS = 0.1
# The largest second harmonic that is tried. The trials grow as its square.
_MAX_SECOND_HARMONIC_TURNS = 1.9
# The turns an orbit by which a circle that touches an ellipse can slip, for each turn of the second harmonic.
# Round an angle x of 0, sin(2 x) = 8 sin(x) - 6 x + O(x^5), and 6 x grows by 12 pi in each orbit.
_MAX_SLIP_PER_TURN = 12 * math.pi
# A signal keeps step over one arc of the orbit if the mean of exp(i angle) over its power is this long.
_MIN_ARC_CONCENTRATION = 0.4
# The power that a signal needs on the circle for such an arc to be believed.
_MIN_ARC_POWER = 30.0
# The trials that are matched at once, which bounds the memory.
_TRIALS_PER_BATCH = 1024
# Each trial is matched in segments of this fraction of an orbit, so that an error in the circle does little harm.
_SEGMENT_ORBITS = 0.25
# How many of each grid's best trials have their phase followed.
_TRIALS_FOLLOWED = 10
# How many times a trial is fitted again to the phase that it leaves.
_FOLLOWING_ROUNDS = 5
# How many of the best trials are then climbed.
_TRIALS_CLIMBED = 3


def _as_ellipse(circle: Orbit) -> Orbit:
    """A circle as an ellipse of no eccentricity, so that a fit will vary that too."""
    return circle._replace(laplace=(0.0, 0.0))


def _smoothed(subvectors: np.ndarray, cycles: float) -> np.ndarray:
    """The running sum of some sub-vectors over one segment, with a Hann taper."""
    width = max(round(_SEGMENT_ORBITS * subvectors.size / cycles), 1)
    taper = np.hanning(min(width, subvectors.size - 1) + 2)[1:-1]
    return np.convolve(subvectors, taper, "same")


def _refitted_to_phase(
    subvectors: np.ndarray, circle: Motion, guess: Motion, u: np.ndarray, shares: np.ndarray
) -> Motion:
    """The motion that follows the sub-vectors' phase, once a guess has made it slow enough to unwrap."""
    assert guess.orbit is not None
    on_guess = subvectors * phasors(guess.turns(u) - circle.turns(u))
    smooth = _smoothed(on_guess, guess.orbit.cycles)
    is_seen = shares > 0
    leads = np.unwrap(np.angle(smooth[is_seen])) / (2 * np.pi)
    turns = (guess.turns(u) - guess.track.r * u)[is_seen] + leads
    weights = shares * np.abs(smooth) ** 2
    track, orbit = nearest_motion(turns, guess.orbit, u[is_seen], weights[is_seen])
    return Motion(Track(guess.track.r + track.r), orbit)


def _all_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Every pair of two sets of values, a row each."""
    return np.column_stack([values.ravel() for values in np.meshgrid(first, second)])


def _multiples_within(limit: float, step: float) -> np.ndarray:
    """The multiples of a step that are no further than `limit` from 0."""
    return step * np.arange(-(limit // step), limit // step + 1)


def _max_second_harmonic(orbit: Orbit) -> float:
    """The largest amplitude, in turns, that is tried at twice the orbit's frequency."""
    return min(_MAX_SECOND_HARMONIC_TURNS, _MAX_TRIED_ECCENTRICITY / 2 * orbit.amplitude)


def _changes_to_mean_circle(orbit: Orbit, u: np.ndarray) -> np.ndarray:
    """By (trial, slice), the turns that ellipses add to a circle which strays evenly from them: a second harmonic."""
    amplitudes = _multiples_within(_max_second_harmonic(orbit), _SECOND_HARMONIC_STEP_TURNS)
    double_angles = 4 * np.pi * orbit.cycles * u
    return _all_pairs(amplitudes, amplitudes) @ np.array([np.cos(double_angles), np.sin(double_angles)])


def _changes_to_touching_circle(orbit: Orbit, u: np.ndarray, subvectors: np.ndarray) -> np.ndarray:
    """By (trial, slice), the turns that ellipses add to a circle which touches them along one arc.

    The best circle for a wide ellipse keeps step over one arc of each orbit, and slips by whole turns over the rest.
    A trial has a *slip*, in whole turns an orbit, and a *bend*, the turns of a second harmonic that peaks mid-arc.
    There are no trials if the signal is not in such an arc.
    """
    in_step = (_smoothed(subvectors, orbit.cycles) * np.exp(-1j * np.angle(subvectors.sum()))).real
    powers = np.maximum(in_step, 0) ** 2
    arc_direction = np.average(np.exp(2j * np.pi * orbit.cycles * u), weights=powers)
    if abs(arc_direction) < _MIN_ARC_CONCENTRATION or abs(subvectors.sum()) ** 2 < _MIN_ARC_POWER:
        return np.zeros((0, u.size))
    orbits_since_arc = orbit.cycles * u - np.angle(arc_direction) / (2 * np.pi)
    angles = 2 * np.pi * orbits_since_arc

    # The columns are the turns of a unit slip and of a unit bend. Whole turns between the arcs cannot be seen.
    tried_terms = np.column_stack([orbits_since_arc, np.cos(2 * angles)])
    seen_terms = np.column_stack([orbits_since_arc - np.round(orbits_since_arc), np.cos(2 * angles)])
    # The ellipse's other terms are fitted to undo those two within the arc, where the circle is already right.
    free_terms = np.column_stack([np.ones(u.size), np.cos(angles), np.sin(angles), np.sin(2 * angles)])
    undoing = np.linalg.lstsq(free_terms * powers[:, None], seen_terms * powers[:, None], rcond=None)[0]
    unit_changes = tried_terms - free_terms @ undoing

    max_turns = _max_second_harmonic(orbit)
    slips = _multiples_within(_MAX_SLIP_PER_TURN * max_turns, 1)
    # A step in the bend moves the phase as far, from peak to peak, as a step in a plain second harmonic does.
    bends = _multiples_within(max_turns, 2 * _SECOND_HARMONIC_STEP_TURNS / np.ptp(unit_changes[:, 1]))
    return _all_pairs(slips, bends) @ unit_changes.T


def _best_ellipses(circle: Motion, subvectors: np.ndarray, u: np.ndarray, changes: np.ndarray) -> list[Motion]:
    """The ellipses of those rows of changes to a circle's turns that hold most power, in segments or in the whole."""
    track, orbit = circle
    assert orbit is not None
    if not changes.size:
        return []
    segments = math.ceil(orbit.cycles / _SEGMENT_ORBITS)
    first_slices = np.unique(np.linspace(0, u.size, segments, endpoint=False).astype(int))
    batches = np.array_split(changes, math.ceil(len(changes) / _TRIALS_PER_BATCH))
    # By (trial, segment).
    sums = np.vstack([np.add.reduceat(subvectors * phasors(batch), first_slices, axis=1) for batch in batches])
    summed_powers = np.sum(np.abs(sums) ** 2, axis=1)
    coherent_peaks = np.abs(np.fft.fft(sums, 2 * first_slices.size)).max(axis=1)
    best_rows = {*np.argsort(-summed_powers)[:_TRIALS_FOLLOWED].tolist(), int(coherent_peaks.argmax())}

    # A circle that needs only a small change, or none, is climbed as it is.
    circle_power = np.sum(np.abs(np.add.reduceat(subvectors, first_slices)) ** 2)
    power_to_beat = circle_power + MIN_POWER_AT_KNOWN_FREQUENCY / first_slices.size
    circle_turns = circle.turns(u) - track.r * u
    ellipses = []
    for row in sorted(best_rows):
        if summed_powers[row] > power_to_beat:
            fitted = nearest_motion(circle_turns + changes[row], _as_ellipse(orbit), u, np.ones(u.size))
            ellipses.append(Motion(Track(track.r + fitted.track.r), fitted.orbit))
    return ellipses


def with_eccentricity(stretches: Harmonics, circle: Motion, window: Window) -> Motion:
    """The best ellipse near a circular orbit of one line, if that has clearly more power; otherwise the circle."""
    orbit = circle.orbit
    if orbit is None or orbit.is_eccentric or orbit.cycles < _MIN_CYCLES or orbit.amplitude < _MIN_SWING_TURNS:
        return circle
    u, shares = window.slices(min(_SLICES_PER_CIRCLE_SLICE * slices_for(orbit), stretches.times.size))
    subvectors = subvectors_along(stretches, circle, u.size)
    trials = _best_ellipses(circle, subvectors, u, _changes_to_mean_circle(orbit, u))
    trials += _best_ellipses(circle, subvectors, u, _changes_to_touching_circle(orbit, u, subvectors))

    guesses = [Motion(circle.track, _as_ellipse(orbit)), *trials]
    followed = []
    for guess in guesses:
        for _ in range(_FOLLOWING_ROUNDS):
            guess = _refitted_to_phase(subvectors, circle, guess, u, shares)
        followed.append(guess)

    ranked = sorted(guesses + followed, key=lambda motion: -power_along(stretches, motion))
    starts = ranked[:_TRIALS_CLIMBED] if trials else ranked[:1]
    climbed = [climb_orbit(stretches.in_orbit(start.orbit), start.track, window) for start in starts]
    best = max(climbed, key=lambda motion: power_along(stretches, motion))
    is_better = power_along(stretches, best) > power_along(stretches, circle) + MIN_POWER_AT_KNOWN_FREQUENCY
    return best if is_better else circle
