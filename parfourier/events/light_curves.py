"""From times, values and errors to a light curve, with its cadence and the weight of each point."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from parfourier.errors import InputError
from parfourier.events import good_times
from parfourier.events.assemble import Clock, in_order, observation_of
from parfourier.notices import Notices
from parfourier.sources import Events

# In an evenly sampled light curve, a step of more than so many cadences has missed a point.
_GAP_CADENCES = 1.5
# Runs of this many points at one cadence, on average, make an even light curve wherever they start.
_MIN_RUN_POINTS = 10
# The median size of a Gaussian deviate.
_MEDIAN_DEVIATE = 0.6745
# Errors follow the values if their ranks are so well correlated. The trend is taken in so many groups of values.
_FOLLOWING, _GROUPS = 0.5, 32
# A level is the mean of all but this fraction of the points at each extreme.
_TRIMMED = 0.01


def robust_scatter(values: np.ndarray) -> float:
    """The standard deviation that the middle half of some values would have if they were Gaussian."""
    ordered = np.sort(values)
    return float(ordered[-1 - values.size // 4] - ordered[values.size // 4]) / (2 * _MEDIAN_DEVIATE)


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.sort(values), values)


def _without_trend(errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Errors with their dependence on the value taken out.

    Errors such as the root of the counts are low where the noise is negative, so as weights they would bias a fit.
    """
    if np.ptp(errors) == 0 or np.ptp(values) == 0 or np.corrcoef(_ranks(errors), _ranks(values))[0, 1] < _FOLLOWING:
        return errors
    groups = np.array_split(np.argsort(values), min(_GROUPS, max(values.size // _GROUPS, 2)))
    middles, usual = np.array([(np.median(values[group]), np.median(errors[group])) for group in groups]).T
    return errors * np.median(errors) / np.interp(values, middles, usual)


def _usable_errors(errors: np.ndarray, values: np.ndarray, is_magnitude: bool) -> np.ndarray | None:
    """Errors that are fit to be weights, with the usual one where there is none. None if most are missing."""
    is_known = np.isfinite(errors) & (errors > 0)
    if np.count_nonzero(is_known) < 2 or np.mean(np.isfinite(errors)) < 0.5:
        return None
    known = errors[is_known] if is_magnitude else _without_trend(errors[is_known], values[is_known])
    usable = np.full(errors.size, np.median(known))
    usable[is_known] = known
    return usable


def _precision(errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Inverse variances, up to 1. Scatter from point to point beyond the errors adds to every variance."""
    steps, stated = np.diff(values) ** 2 / 2, (errors[1:] ** 2 + errors[:-1] ** 2) / 2
    # With the right extra variance, half of the steps exceed what their own errors make usual.
    variances = errors**2 + max(np.median(steps / _MEDIAN_DEVIATE**2 - stated), 0)
    return variances.min() / variances


def _keeps_cadence(steps: np.ndarray, cadence: float) -> bool:
    """Whether points that mostly follow at one cadence are a series with gaps, not a few exposures at each visit."""
    gaps = steps[steps > _GAP_CADENCES * cadence] / cadence
    if steps.size >= _MIN_RUN_POINTS * gaps.size:
        return True
    return bool(np.mean(np.abs(gaps - np.rint(gaps)) < 2 * good_times.CADENCE_JITTER) > 0.5)


def make_light_curve(
    name: str,
    notices: Notices,
    times: np.ndarray,
    values: np.ndarray,
    clock: Clock,
    errors: np.ndarray,
    header: Mapping[str, Any],
    bands: np.ndarray,
) -> Events:
    """Measurements centred on `times` seconds. An error is NaN where it is not known, and `bands` are any numbers."""
    times, values, errors, bands = in_order(notices, times, values, errors, bands)
    bands = np.unique(bands, return_inverse=True)[1]
    if values.min() == values.max():
        raise InputError(f"{notices.origin}: the data are constant, so there is nothing to search. Check the column.")
    steps = np.diff(times)
    cadence = float(np.median(steps[steps > 0]))
    if is_even := good_times.is_even(steps, cadence) and _keeps_cadence(steps, cadence):
        cadence = float(steps[np.abs(steps - cadence) < good_times.CADENCE_JITTER * cadence].mean())
    good = good_times.runs(times, _GAP_CADENCES * cadence if is_even else good_times.usual_wait(times)[1], cadence / 2)
    # Uneven times have no Nyquist frequency, which a dt of 0 stands for.
    observation = observation_of(name, "lightcurve", times.size, good, cadence if is_even else 0.0, clock)
    observation = replace(observation, header={**header, **observation.header, "cadence": cadence})
    usable = _usable_errors(errors, values, bool(header.get("is_magnitude")))
    precision = None if usable is None else _precision(usable, values)
    return Events(
        observation,
        times - good[0, 0],
        np.ascontiguousarray(values),
        notices.origin,
        precision,
        usable,
        bands if bands.any() else None,
    )


def levelled(
    values: np.ndarray, errors: np.ndarray, groups: np.ndarray, is_magnitude: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Values and errors with each of the numbered groups brought to the mean level of all.

    Fluxes are scaled, which keeps fractional amplitudes. Magnitudes, and values that scatter about 0, are shifted.
    """
    levels, scatters = np.full((2, groups.max() + 1), np.nan)
    for group in np.unique(groups[np.isfinite(values)]):
        own = values[(groups == group) & np.isfinite(values)]
        own = np.clip(own, *np.quantile(own, (_TRIMMED, 1 - _TRIMMED)))
        levels[group], scatters[group] = own.mean(), own.std()
    level = np.nanmean(levels[groups])
    if is_magnitude or np.any(levels < scatters / 2):
        return values + (level - levels[groups]), errors
    return values * (level / levels[groups]), errors * (level / levels[groups])
