"""Turn the fit of an orbit into its elements, with errors that allow for the other orbits that fit."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from parfourier.fitting.orbit_fit import orbit_slopes, slices_for
from parfourier.fitting.orbit_rivals import MAX_RIVAL_LOSS, Rivals
from parfourier.fourier.orbit import Motion, Orbit
from parfourier.fourier.window import Window
from parfourier.observation import Observation
from parfourier.results import OTHER_ORBIT, Candidate

# The label of a binary whose orbit the data do not fix.
PARTIAL_ORBIT = "partial-orbit"
# An orbit is given only if its period is known to this fraction. Beyond that its errors mislead.
_MAX_PERIOD_ERROR = 0.05
# An orbit is given only if its radius is known to this fraction.
_MAX_RADIUS_ERROR = 0.15
# Another orbit is listed if it is this many of the fitted peak's errors from each that is better.
_MIN_ERRORS_APART = 5.0
# The most orbits that are listed besides the fitted one.
_MAX_LISTED_ORBITS = 8
# Slopes are taken over this fraction of an error, which keeps the elements linear in the fitted parameters.
_NUDGE_FRACTION = 1e-3


class _Elements(NamedTuple):
    """A pulsar's own r, and its orbit: the period in seconds, a sin i in light-seconds, and the node's time."""

    r: float
    period: float
    radius: float
    epoch: float


class _Drifts(NamedTuple):
    """What an orbit looks like at mid-observation, in bins: its frequency, z and w, and the r of a track with those."""

    middle_r: float
    z: float
    w: float
    r: float


# Gives four quantities from a track's r and an orbit.
_Quantities = Callable[[float, Orbit], _Elements | _Drifts]


def _elements(r: float, orbit: Orbit, fitted: Orbit, duration: float) -> _Elements:
    """The elements of an orbit near the `fitted` one. The epoch is the first ascending node, in seconds."""
    pulsar_r = r - orbit.mean_shift
    # The node is counted in orbits from mid-observation. It must stay the same one when the fit is nudged.
    node = (orbit.node - 0.5) * orbit.cycles
    fitted_node = (fitted.node - 0.5) * fitted.cycles
    orbits_before = math.floor(fitted.node * fitted.cycles)
    first_node = node + (round(fitted_node - node) - orbits_before)
    return _Elements(
        r=pulsar_r,
        period=duration / orbit.cycles,
        radius=orbit.amplitude * duration / pulsar_r,
        epoch=duration * (0.5 + first_node / orbit.cycles),
    )


def _drifts(r: float, orbit: Orbit) -> _Drifts:
    """The first three derivatives of the phase at mid-observation."""
    z = -sum(circle.cosine * (2 * math.pi * circle.cycles) ** 2 for circle in orbit.harmonics)
    w = -sum(circle.sine * (2 * math.pi * circle.cycles) ** 3 for circle in orbit.harmonics)
    middle_r = r + float(orbit.shifts(0.5))
    return _Drifts(middle_r, z, w, middle_r + w / 24)


def _root_covariance(steady: Candidate, orbit: Orbit, window: Window, on_chances: np.ndarray) -> np.ndarray:
    """The upper triangle that, times its transpose, is the covariance of the parameters of `orbit_slopes`.

    The signal is on with these chances in equal slices of time.
    """
    u, shares = window.slices(slices_for(orbit))
    slopes = orbit_slopes(orbit, u)
    # The error in r alone says how well a phase is measured, with all that widens it.
    _, steady_triangle = np.linalg.qr(slopes[:, :2] * np.sqrt(shares)[:, None])
    phase_error = steady.r_err * abs(steady_triangle[1, 1])
    blocks = np.minimum((u * on_chances.size).astype(int), on_chances.size - 1)
    weights = shares * on_chances[blocks] ** 2
    _, triangle = np.linalg.qr(slopes * np.sqrt(weights / weights.sum())[:, None])
    return np.linalg.inv(triangle + 1e-14 * np.eye(len(triangle))) * phase_error


def _with_errors(quantities: _Quantities, motion: Motion, root_covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some quantities at a fitted motion, and their errors, given its `_root_covariance`."""
    orbit = motion.orbit
    assert orbit is not None
    # With the phase left out, the rows are the change in r, the cosine, the sine, any eps1 and eps2, and the cycles.
    root = root_covariance[1:, 1:]
    centre = np.array([0, *orbit.parameters[1:], orbit.cycles])

    def at(parameters: np.ndarray) -> np.ndarray:
        r_change, *shape, cycles = parameters.tolist()
        return np.array(quantities(motion.track.r + r_change, Orbit.of_parameters([cycles, *shape])))

    # Each column is one independent error. It is nudged less if it is large in the eccentricity or the cycles.
    nonlinear_sizes = np.abs(root[3:]).max(axis=0) / min(orbit.cycles, 1)
    fractions = _NUDGE_FRACTION / np.maximum(nonlinear_sizes, 1)
    changes = []
    for fraction, error in zip(fractions, root.T, strict=True):
        nudge = fraction * error
        changes.append((at(centre + nudge) - at(centre - nudge)) / (2 * fraction))
    return at(centre), np.linalg.norm(changes, axis=0)


def _at_rivals(quantities: _Quantities, rivals: Rivals) -> np.ndarray:
    """A row of the four quantities for each of the other orbits that fit."""
    return np.reshape([quantities(track.r, orbit) for track, orbit in rivals.motions if orbit], (-1, 4))


def _widened(values: np.ndarray, errors: np.ndarray, rival_values: np.ndarray) -> np.ndarray:
    """Errors that are large enough for every orbit that fits to lie within their reach."""
    furthest = np.abs(rival_values - values).max(axis=0, initial=0)
    return np.maximum(errors, furthest / math.sqrt(MAX_RIVAL_LOSS))


def _other_orbits(
    elements: np.ndarray, errors: np.ndarray, rival_elements: np.ndarray, losses: np.ndarray, duration: float
) -> np.ndarray:
    """OTHER_ORBIT rows of the fitted orbit and the best of those that clearly differ; none if there are no such."""
    listed = [(elements, 0.0)]
    for rival, loss in zip(rival_elements, losses, strict=True):
        if len(listed) > _MAX_LISTED_ORBITS:
            break
        if all(np.any(np.abs(rival - better) > _MIN_ERRORS_APART * errors) for better, _ in listed):
            listed.append((rival, loss))
    if len(listed) == 1:
        return np.zeros(0, OTHER_ORBIT)
    return np.array([(r / duration, *orbit, loss) for (r, *orbit), loss in listed], OTHER_ORBIT)


def _element_columns(elements: _Elements, duration: float) -> dict[str, Any]:
    """A candidate's columns for an orbit that is fixed. Given the errors of the elements, it gives theirs."""
    return {
        "frequency": elements.r * duration**-1,
        "r": elements.r,
        "orbit_period": elements.period,
        "orbit_radius": elements.radius,
        "orbit_epoch": elements.epoch,
    }


def _drift_columns(drifts: _Drifts, duration: float) -> dict[str, Any]:
    """A candidate's columns for part of an orbit. Given the errors of the drifts, it gives theirs."""
    return {
        "frequency": drifts.middle_r * duration**-1,
        "fdot": drifts.z * duration**-2,
        "fddot": drifts.w * duration**-3,
        "r": drifts.r,
        "z": drifts.z,
        "w": drifts.w,
    }


def with_orbit(
    steady: Candidate, motion: Motion, window: Window, observation: Observation, rivals: Rivals, is_whole: bool
) -> Candidate:
    """A binary's row, from the `steady` one that it has once its orbit is taken out and only r is fitted.

    An orbit is given only if the data fix it, and the fit `is_whole`: no other row may be part of the same pulsar.
    Otherwise the row has the frequency and its derivatives at mid-observation.
    """
    track, orbit = motion
    assert orbit is not None
    duration = observation.duration
    root_covariance = _root_covariance(steady, orbit, window, rivals.on_chances)

    elements_of = partial(_elements, fitted=orbit, duration=duration)
    values, errors = _with_errors(elements_of, motion, root_covariance)
    rival_values = _at_rivals(elements_of, rivals)
    other_orbits = _other_orbits(values, errors, rival_values, rivals.losses, duration)
    elements = _Elements(*values.tolist())
    element_errors = _Elements(*_widened(values, errors, rival_values).tolist())
    is_fixed = (
        is_whole
        and element_errors.period < _MAX_PERIOD_ERROR * elements.period
        and element_errors.radius < _MAX_RADIUS_ERROR * elements.radius
    )

    if is_fixed:
        columns = _element_columns(elements, duration)
        column_errors = _element_columns(element_errors, duration)
    else:
        values, errors = _with_errors(_drifts, motion, root_covariance)
        errors = _widened(values, errors, _at_rivals(_drifts, rivals))
        columns = _drift_columns(_Drifts(*values.tolist()), duration)
        column_errors = _drift_columns(_Drifts(*errors.tolist()), duration)
    columns |= {f"{name}_err": error for name, error in column_errors.items()}

    period = 1 / columns["frequency"]
    table = steady.harmonics.copy()
    table["frequency"] = table["number"] / period
    # The steady row's phase has the errors from itself and from r already, and gains those from the orbit.
    orbit_phase_error = np.linalg.norm(root_covariance[0, 2:])
    table["phase_err"] = np.hypot(table["phase_err"], 2 * np.pi * table["number"] * orbit_phase_error)
    labels = {PARTIAL_ORBIT: not is_fixed, "ambiguous": other_orbits.size > 0, "eccentric": orbit.is_eccentric}
    return replace(
        steady,
        **columns,
        period=period,
        period_err=columns["frequency_err"] * period**2,
        phase_err=float(table["phase_err"][0]),
        harmonics=table,
        labels=tuple(name for name, applies in labels.items() if applies),
        motion=np.array([track.r, *orbit.parameters]),
        other_orbits=other_orbits,
    )
