"""Turn the fit of an orbit into its elements, with errors that allow for the other orbits that fit."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parfourier.fitting.orbit_fit import orbit_slopes, slices_for
from parfourier.fitting.orbit_rivals import MAX_LOSS, Rivals
from parfourier.fourier.orbit import Motion, Orbit
from parfourier.fourier.window import Window
from parfourier.observation import Observation
from parfourier.results import OTHER_ORBIT, Candidate

PARTIAL = "partial-orbit"
# The data fix an orbit if its period and its radius are known to these fractions. Beyond that their errors mislead.
_MAX_PERIOD_ERROR = 0.05
_MAX_RADIUS_ERROR = 0.15
# Another orbit is listed if it is this many of the nearest peak's errors from each that is better, up to this many.
_MIN_ERRORS_APART = 5.0
_MAX_LISTED = 8
# Of r and an orbit, gives some numbers.
Function = Callable[[float, Orbit], tuple]


def _with_errors(function: Function, motion: Motion, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some functions of r and the orbit, and their errors. `root` times its transpose is the covariance."""
    orbit = motion.orbit
    assert orbit is not None
    centre = np.array([0, *orbit.parameters[1:], orbit.cycles])
    # Each column is one independent error. A small fraction of it keeps the functions linear.
    fractions = 1e-3 / np.maximum(np.abs(root[3:]).max(axis=0) / min(orbit.cycles, 1), 1)

    def at(offset: np.ndarray) -> np.ndarray:
        r, *numbers, cycles = (centre + offset).tolist()
        return np.array(function(motion.track.r + r, Orbit.of_parameters([cycles, *numbers])))

    changes = [
        (at(own * column) - at(-own * column)) / (2 * own) for own, column in zip(fractions, root.T, strict=True)
    ]
    return at(0 * centre), np.linalg.norm(changes, axis=0)


def _values_of(function: Function, rivals: Rivals, count: int) -> np.ndarray:
    return np.reshape([function(track.r, orbit) for track, orbit in rivals.motions if orbit], (-1, count))


def _widened(values: np.ndarray, errors: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Errors that are large enough for every orbit that fits to lie within their reach."""
    return np.maximum(errors, np.abs(others - values).max(axis=0, initial=0) / math.sqrt(MAX_LOSS))


def _listed(
    values: np.ndarray, errors: np.ndarray, others: np.ndarray, losses: np.ndarray, duration: float
) -> np.ndarray:
    """OTHER_ORBIT rows of the fitted orbit and the best of those that are clearly different."""
    kept = [(*values, 0.0)]
    for own, loss in zip(others, losses, strict=True):
        if len(kept) <= _MAX_LISTED and all(np.any(np.abs(own - row[:4]) > _MIN_ERRORS_APART * errors) for row in kept):
            kept.append((*own, loss))
    return np.array([(r / duration, *rest) for r, *rest in kept], OTHER_ORBIT)


def _root_covariance(steady: Candidate, orbit: Orbit, window: Window, on: np.ndarray) -> np.ndarray:
    """For the phase, r and the orbit's numbers, of a signal that is on with these probabilities in time."""
    u, shares = window.slices(slices_for(orbit))
    slopes = orbit_slopes(orbit, u)
    # The error in r alone says how well a phase is measured, with all that widens it.
    phase_error = steady.r_err * abs(np.linalg.qr(slopes[:, :2] * np.sqrt(shares)[:, None])[1][1, 1])
    weights = shares * on[np.minimum((u * on.size).astype(int), on.size - 1)] ** 2
    factor = np.linalg.qr(slopes * np.sqrt(weights / weights.sum())[:, None])[1]
    return np.linalg.inv(factor + 1e-14 * np.eye(len(factor))) * phase_error


def with_orbit(
    steady: Candidate, motion: Motion, window: Window, observation: Observation, rivals: Rivals, is_whole: bool
) -> Candidate:
    """A binary's row, from the one that it has once its orbit is taken out and only r is fitted.

    An orbit is given only if the data fix it, and the fit `is_whole`: no other row may be part of the same pulsar.
    """
    (track, fitted), duration = motion, observation.duration
    assert fitted is not None
    root = _root_covariance(steady, fitted, window, rivals.on)
    orbits_before = math.floor(fitted.node * fitted.cycles)

    def elements(r: float, orbit: Orbit) -> tuple:
        own, turned = r - orbit.mean_shift, (orbit.node - 0.5) * orbit.cycles
        # The node must stay the same one when the fit is nudged.
        turned += round((fitted.node - 0.5) * fitted.cycles - turned) - orbits_before
        return own, duration / orbit.cycles, orbit.amplitude * duration / own, duration * (0.5 + turned / orbit.cycles)

    def drifts(r: float, orbit: Orbit) -> tuple:
        z = -sum(own.cosine * (2 * math.pi * own.cycles) ** 2 for own in orbit.harmonics)
        w = -sum(own.sine * (2 * math.pi * own.cycles) ** 3 for own in orbit.harmonics)
        middle = r + float(orbit.shifts(0.5))
        return middle, z, w, middle + w / 24

    values, errors = _with_errors(elements, motion, root[1:, 1:])
    others = _values_of(elements, rivals, 4)
    listed = _listed(values, errors, others, rivals.losses, duration)
    errors = _widened(values, errors, others)
    is_fixed = is_whole and errors[1] < _MAX_PERIOD_ERROR * values[1] and errors[2] < _MAX_RADIUS_ERROR * values[2]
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
        errors = _widened(values, errors, _values_of(drifts, rivals, 4))
        names = {"frequency": (0, -1), "fdot": (1, -2), "fddot": (2, -3), "z": (1, 0), "w": (2, 0), "r": (3, 0)}
    columns: dict = {
        name + suffix: float(numbers[place]) * duration**power
        for name, (place, power) in names.items()
        for suffix, numbers in (("", values), ("_err", errors))
    }
    period, table = 1 / columns["frequency"], steady.harmonics.copy()
    table["frequency"] = table["number"] / period
    table["phase_err"] = np.hypot(table["phase_err"], 2 * np.pi * table["number"] * np.linalg.norm(root[0, 2:]))
    labels = {PARTIAL: not is_fixed, "ambiguous": listed.size > 1, "eccentric": fitted.is_eccentric}
    return replace(
        steady,
        **columns,
        period=period,
        period_err=columns["frequency_err"] * period**2,
        phase_err=float(table["phase_err"][0]),
        harmonics=table,
        labels=tuple(name for name, applies in labels.items() if applies),
        motion=np.array([track.r, *fitted.parameters]),
        other_orbits=listed[: listed.size * (listed.size > 1)],
    )
