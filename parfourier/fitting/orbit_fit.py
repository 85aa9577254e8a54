"""Fit a circular orbit to a signal's harmonics, and turn the fit into an orbit's elements with their errors."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import MAX_STEP_RADIANS, MAX_STEPS, MIN_STEP_GAIN
from parfourier.fitting.tracks import SLICES
from parfourier.fourier.orbit import Motion, Orbit
from parfourier.fourier.track import Track, phase_terms
from parfourier.fourier.window import Window
from parfourier.observation import Observation
from parfourier.results import Candidate

# Any slower orbit gives the same phase as one of so many cycles in the data.
FEWEST_CYCLES = 0.03
# One step of a fit changes the period by at most this fraction, and by at most the second number of cycles.
_PERIOD_MOVE, _CYCLES_MOVE = 0.3, 0.3
# The data fix an orbit if its period and its radius are known to these fractions. Beyond that their errors mislead.
_PERIOD_KNOWN, _RADIUS_KNOWN = 0.05, 0.15
_SLICES_AN_ORBIT = 8
PARTIAL = "partial-orbit"


def slices_for(orbit: Orbit) -> int:
    """How many slices of time resolve an orbit."""
    return 1 << math.ceil(math.log2(max(_SLICES_AN_ORBIT * orbit.cycles, SLICES)))


def _slopes(orbit: Orbit, u: np.ndarray) -> np.ndarray:
    """Columns of the turns that are added by one more of the phase, r, cosine, sine and cycles."""
    cosine, sine = (Orbit(orbit.cycles, *unit).turns(u) for unit in ((1, 0), (0, 1)))
    step = 1e-4 * min(orbit.cycles, 1)
    faster, slower = (orbit._replace(cycles=orbit.cycles + side * step).turns(u) for side in (1, -1))
    return np.column_stack([np.ones(u.size), u, cosine, sine, (faster - slower) / (2 * step)])


def nearest_motion(turns: np.ndarray, cycles: float, u: np.ndarray, weights: np.ndarray) -> Motion:
    """The orbit of so many cycles that best follows a phase."""
    roots = np.sqrt(weights)
    terms = _slopes(Orbit(cycles, 0, 0), u)[:, :4] * roots[:, None]
    _, r, cosine, sine = np.linalg.lstsq(terms, turns * roots, rcond=1e-13)[0].tolist()
    return Motion(Track(r), Orbit(cycles, cosine, sine))


def _stepped(motion: Motion, leads: np.ndarray, u: np.ndarray, shares: np.ndarray) -> Motion:
    """The motion that best takes up the turns by which each slice leads it."""
    orbit, roots = motion.orbit, np.sqrt(shares)
    assert orbit is not None
    directions, factor = np.linalg.qr((slopes := _slopes(orbit, u)) * roots[:, None])
    steps, most = directions.T @ (leads * roots), min(_PERIOD_MOVE * orbit.cycles, _CYCLES_MOVE)
    change = float(np.clip(steps[4] / (factor[4, 4] or 1), max(-most, FEWEST_CYCLES - orbit.cycles), most))
    rest = np.linalg.lstsq(factor[:4, :4], steps[:4] - factor[:4, 4] * change, rcond=1e-13)[0]
    # A change of period needs others that are far from linear, so the orbit is fitted to the phase that is wanted.
    new = nearest_motion(orbit.turns(u) + slopes @ (*rest, change), orbit.cycles + change, u, shares)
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


def _with_errors(
    function: Callable[[float, Orbit], tuple], motion: Motion, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some functions of r and the orbit, and their errors. `root` times its transpose is the covariance."""
    assert motion.orbit is not None
    centre = np.array([0, motion.orbit.cosine, motion.orbit.sine, motion.orbit.cycles])
    # Each column is one independent error. A small fraction of it keeps the functions linear.
    fractions = 1e-3 / np.maximum(np.abs(root[3]) / motion.orbit.cycles, 1)

    def at(offset: np.ndarray) -> np.ndarray:
        r, cosine, sine, cycles = (centre + offset).tolist()
        return np.array(function(motion.track.r + r, Orbit(cycles, cosine, sine)))

    changes = [
        (at(own * column) - at(-own * column)) / (2 * own) for own, column in zip(fractions, root.T, strict=True)
    ]
    return at(0 * centre), np.linalg.norm(changes, axis=0)


def with_orbit(steady: Candidate, motion: Motion, window: Window, observation: Observation) -> Candidate:
    """A binary's row, from the one that it has once its orbit is taken out and only r is fitted."""
    (track, fitted), duration = motion, observation.duration
    assert fitted is not None
    u, shares = window.slices(slices_for(fitted))
    factor = np.linalg.qr(_slopes(fitted, u) * np.sqrt(shares)[:, None])[1]
    # The error in r alone says how well a phase is measured, with all that widens it.
    root = np.linalg.inv(factor + 1e-14 * np.eye(5)) * (steady.r_err * abs(factor[1, 1]))
    orbits_before = math.floor(fitted.node * fitted.cycles)

    def elements(r: float, orbit: Orbit) -> tuple:
        own, turned = r - orbit.mean_shift, (orbit.node - 0.5) * orbit.cycles
        # The node must stay the same one when the fit is nudged.
        turned += round((fitted.node - 0.5) * fitted.cycles - turned) - orbits_before
        return own, duration / orbit.cycles, orbit.amplitude * duration / own, duration * (0.5 + turned / orbit.cycles)

    def drifts(r: float, orbit: Orbit) -> tuple:
        rate = 2 * math.pi * orbit.cycles
        middle, z, w = r + float(orbit.shifts(0.5)), -orbit.cosine * rate**2, -orbit.sine * rate**3
        return middle, z, w, middle + w / 24

    values, errors = _with_errors(elements, motion, root[1:, 1:])
    is_fixed = errors[1] < _PERIOD_KNOWN * values[1] and errors[2] < _RADIUS_KNOWN * values[2]
    if is_fixed:
        names = {
            "frequency": (0, -1),
            "r": (0, 0),
            "orbit_period": (1, 0),
            "orbit_radius": (2, 0),
            "orbit_epoch": (3, 0),
        }
    else:
        values, errors = _with_errors(drifts, motion, root[1:, 1:])
        names = {"frequency": (0, -1), "fdot": (1, -2), "fddot": (2, -3), "z": (1, 0), "w": (2, 0), "r": (3, 0)}
    columns = {
        name + suffix: float(numbers[place]) * duration**power
        for name, (place, power) in names.items()
        for suffix, numbers in (("", values), ("_err", errors))
    }
    period, table = 1 / columns["frequency"], steady.harmonics.copy()
    table["frequency"] = table["number"] / period
    table["phase_err"] = np.hypot(table["phase_err"], 2 * np.pi * table["number"] * np.linalg.norm(root[0, 2:]))
    return replace(
        steady,
        **columns,  # type: ignore[arg-type]
        period=period,
        period_err=columns["frequency_err"] * period**2,
        phase_err=float(table["phase_err"][0]),
        harmonics=table,
        labels=(PARTIAL,) * (not is_fixed),
        motion=np.array([track.r, *fitted]),
    )
