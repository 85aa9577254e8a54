"""Fit an orbit to a signal's harmonics. Times `u` are fractions of the observation."""

import math

import numpy as np

from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import MAX_STEP_RADIANS, MAX_STEPS, MIN_STEP_GAIN
from parfourier.fitting.tracks import SUBVECTOR_SLICES
from parfourier.fourier.orbit import MAX_ECCENTRICITY, Motion, Orbit
from parfourier.fourier.track import Track, phase_terms
from parfourier.fourier.window import Window

# The fewest orbits in the data that a fit goes down to. Any slower orbit gives the same phase as one of these.
MIN_ORBIT_CYCLES = 0.03
# One step of a fit changes the number of orbits in the data by at most this fraction of itself.
_MAX_CYCLES_STEP_FRACTION = 0.3
# One step of a fit changes the number of orbits in the data by at most this many.
_MAX_CYCLES_STEP = 0.3
# A fit of an ellipse to a phase takes this many linear steps.
_ELLIPSE_ROUNDS = 2
# The fewest slices of time in each orbit.
_SLICES_PER_ORBIT = 8
# A slice with less than this fraction of an even share of the data has no phase to follow.
_MIN_SLICE_SHARE = 1e-3
# The numerical slope by the cycles is taken over this many either way, or this fraction if they are under 1.
_CYCLES_NUDGE = 1e-4
# The numerical slopes by the cosine and the sine are taken over this many turns either way.
_TURNS_NUDGE = 1e-3
# The numerical slopes by eps1 and eps2 are taken over this much either way.
_ECCENTRICITY_NUDGE = 1e-4


def slices_for(orbit: Orbit) -> int:
    """How many slices of time resolve an orbit. It is a power of 2."""
    return 1 << math.ceil(math.log2(max(_SLICES_PER_ORBIT * orbit.cycles, SUBVECTOR_SLICES)))


def power_along(stretches: Harmonics, motion: Motion) -> float:
    """The power of the first line of some stretches, along a motion."""
    return float(abs(stretches.in_orbit(motion.orbit).amplitudes(motion.track)[0]) ** 2)


def subvectors_along(stretches: Harmonics, motion: Motion, count: int) -> np.ndarray:
    """The sums of the first line of some stretches along a motion, in `count` equal slices of time."""
    turned = stretches.in_orbit(motion.orbit)
    return turned.subvectors(turned.derotated(motion.track), count)[0]


def circle_terms(angles: np.ndarray, u: np.ndarray) -> np.ndarray:
    """By (orbit, term, time), the turns that one unit of phase, r, cosine and sine add, given each orbit's angles."""
    return np.stack([np.ones(angles.shape), np.broadcast_to(u, angles.shape), np.cos(angles), np.sin(angles)], axis=1)


def orbit_slopes(orbit: Orbit, u: np.ndarray) -> np.ndarray:
    """By (time, parameter), the turns that one more unit of each parameter adds.

    The columns are for the phase, r, cosine, sine, any eps1 and eps2, and last the cycles.
    """
    parameters = np.array(orbit.parameters)
    cycles_nudge = _CYCLES_NUDGE * min(orbit.cycles, 1)
    sizes = [cycles_nudge, _TURNS_NUDGE, _TURNS_NUDGE, _ECCENTRICITY_NUDGE, _ECCENTRICITY_NUDGE][: parameters.size]
    nudges = np.diag(sizes)
    columns = [np.ones(u.size), u]
    # An orbit's own parameters have the cycles first.
    for index in (*range(1, parameters.size), 0):
        above = Orbit.of_parameters((parameters + nudges[index]).tolist())
        below = Orbit.of_parameters((parameters - nudges[index]).tolist())
        columns.append((above.turns(u) - below.turns(u)) / (2 * sizes[index]))
    return np.column_stack(columns)


def _reshaped(orbit: Orbit, steps: np.ndarray) -> Orbit:
    """An orbit of the same period, after these steps in its cosine, its sine, and any eps1 and eps2."""
    shape = np.add(orbit.parameters[1:], steps)
    eccentricity = np.linalg.norm(shape[2:])
    shape[2:] *= min(1, MAX_ECCENTRICITY / (eccentricity + 1e-300))
    return Orbit.of_parameters([orbit.cycles, *shape.tolist()])


def nearest_motion(turns: np.ndarray, start: Orbit, u: np.ndarray, weights: np.ndarray) -> Motion:
    """The r and the orbit that best follow a phase in turns. The orbit has the period and the kind of `start`."""
    root_weights = np.sqrt(weights)
    orbit = start
    r = 0.0
    # The phase of a circle is linear in its parameters, so one step is exact.
    for _ in range(_ELLIPSE_ROUNDS if start.is_eccentric else 1):
        design = orbit_slopes(orbit, u)[:, :-1] * root_weights[:, None]
        solution = np.linalg.lstsq(design, (turns - orbit.turns(u)) * root_weights, rcond=1e-11)[0]
        r = float(solution[1])
        orbit = _reshaped(orbit, solution[2:])
    return Motion(Track(r), orbit)


def _stepped(motion: Motion, leads: np.ndarray, u: np.ndarray, shares: np.ndarray) -> Motion:
    """The motion that best takes up the turns by which each slice leads it."""
    orbit = motion.orbit
    assert orbit is not None
    root_shares = np.sqrt(shares)
    slopes = orbit_slopes(orbit, u)
    # The last row of the triangle gives the step in cycles alone, so it can be limited before the rest are solved for.
    directions, triangle = np.linalg.qr(slopes * root_shares[:, None])
    projected = directions.T @ (leads * root_shares)
    max_rise = min(_MAX_CYCLES_STEP_FRACTION * orbit.cycles, _MAX_CYCLES_STEP)
    max_fall = min(max_rise, orbit.cycles - MIN_ORBIT_CYCLES)
    cycles_step = float(np.clip(projected[-1] / (triangle[-1, -1] or 1), -max_fall, max_rise))
    remaining = projected[:-1] - triangle[:-1, -1] * cycles_step
    linear_steps = np.linalg.lstsq(triangle[:-1, :-1], remaining, rcond=1e-13)[0]

    # A change of period needs others that are far from linear, so the orbit is fitted to the phase that is wanted.
    wanted_turns = orbit.turns(u) + slopes @ (*linear_steps, cycles_step)
    fitted = nearest_motion(wanted_turns, orbit._replace(cycles=orbit.cycles + cycles_step), u, shares)
    return Motion(Track(motion.track.r + fitted.track.r), fitted.orbit)


def _turns_ahead(subvectors: np.ndarray, numbers: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The turns by which the pulse in each slice leads its mean, from sub-vectors of harmonics with these weights."""
    sums = subvectors.sum(axis=1)
    sizes = np.maximum(np.abs(sums), 1e-12)
    across = ((numbers * weights * sums.conj() / sizes) @ subvectors).imag
    radians_times_shares = across / (numbers**2 * weights @ sizes)
    has_data = shares > _MIN_SLICE_SHARE / shares.size
    return np.divide(radians_times_shares, 2 * np.pi * shares, np.zeros(shares.size), where=has_data)


def climb_orbit(stretches: Harmonics, track: Track, window: Window) -> Motion:
    """The nearest peak of the harmonics' power, from a track and the orbit that they have been rid of."""
    assert stretches.orbit is not None
    start = Motion(track, stretches.orbit)
    pulse = stretches.pulse(track)
    u, shares = window.slices(min(slices_for(stretches.orbit), stretches.times.size))
    rows = np.flatnonzero(pulse.model)
    numbers = stretches.numbers[rows]
    weights = pulse.model[rows] / np.linalg.norm(pulse.model)
    on_start = stretches.subvectors(stretches.derotated(track)[rows], u.size)

    def subvectors_and_power(motion: Motion) -> tuple[np.ndarray, float]:
        turned = on_start * np.exp(-2j * np.pi * np.outer(numbers, motion.turns(u) - start.turns(u)))
        return turned, float(weights @ np.abs(turned.sum(axis=1))) ** 2

    best = start
    subvectors, power = subvectors_and_power(start)
    step_fraction = 1.0
    for _ in range(MAX_STEPS):
        trial = _stepped(best, step_fraction * _turns_ahead(subvectors, numbers, weights, shares), u, shares)
        rms_turns = math.sqrt(np.cov(trial.turns(u) - best.turns(u), aweights=shares, bias=True))
        step_radians = 2 * np.pi * pulse.highest * rms_turns
        # Near the peak, a step gains about the power times the square of its rms radians.
        if step_radians**2 * power < MIN_STEP_GAIN / 10:
            break
        if step_radians < MAX_STEP_RADIANS:
            trial_subvectors, trial_power = subvectors_and_power(trial)
            if trial_power > power:
                best = trial
                subvectors = trial_subvectors
                power = trial_power
                step_fraction = min(2 * step_fraction, 1)
                continue
        # Halve the step, or shorten it to just within the limit if that is shorter.
        step_fraction *= min(0.5, 0.9 * MAX_STEP_RADIANS / step_radians)
    return best


def nearest_track(motion: Motion, window: Window, axis_count: int) -> tuple[Track, float]:
    """The track in the first `axis_count` of r, z and w that best follows an orbit, and its miss in square radians."""
    assert motion.orbit is not None
    u, shares = window.slices(slices_for(motion.orbit))
    root_shares = np.sqrt(shares)
    design = np.vstack([np.ones(u.size), phase_terms(u)[:axis_count]]).T * root_shares[:, None]
    turns = motion.orbit.turns(u) * root_shares
    solution = np.linalg.lstsq(design, turns, rcond=None)[0]
    track = Track(motion.track.r + solution[1], *solution[2:].tolist())
    misses = 2 * np.pi * (turns - design @ solution)
    return track, float(np.sum(misses**2))
