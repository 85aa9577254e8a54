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

# In an evenly sampled light curve, a step of more cadences than this has missed a point.
_MAX_STEP_CADENCES = 1.5
# Runs of this many points at one cadence, on average, make an even light curve wherever they start.
_MIN_RUN_POINTS = 10
# The median size of a Gaussian deviate, in standard deviations.
_MEDIAN_DEVIATE = 0.6745
# Errors follow the values if the correlation of their ranks is at least this.
_MIN_RANK_CORRELATION = 0.5
# The most groups of like values in which the trend of the errors is measured.
_MAX_TREND_GROUPS = 32
# The points that each such group needs for a steady median. There are two groups however few the points.
_MIN_POINTS_PER_GROUP = 32
# A level is a mean after this fraction of the points at each extreme have been clipped.
_CLIPPED_FRACTION = 0.01


def robust_scatter(values: np.ndarray) -> float:
    """The standard deviation that the middle half of some values would have if they were Gaussian."""
    ordered = np.sort(values)
    quarter = values.size // 4
    interquartile_range = float(ordered[-1 - quarter] - ordered[quarter])
    return interquartile_range / (2 * _MEDIAN_DEVIATE)


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """The correlation between the places that two columns' values have when each is sorted."""
    first_places = np.searchsorted(np.sort(first), first)
    second_places = np.searchsorted(np.sort(second), second)
    return np.corrcoef(first_places, second_places)[0, 1]


def _without_trend(errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Errors with their dependence on the value taken out.

    Errors such as the root of the counts are low where the noise is negative, so as weights they would bias a fit.
    """
    if np.ptp(errors) == 0 or np.ptp(values) == 0 or _rank_correlation(errors, values) < _MIN_RANK_CORRELATION:
        return errors
    n_groups = min(_MAX_TREND_GROUPS, max(values.size // _MIN_POINTS_PER_GROUP, 2))
    groups = np.array_split(np.argsort(values), n_groups)
    median_values = [np.median(values[group]) for group in groups]
    median_errors = [np.median(errors[group]) for group in groups]
    trend = np.interp(values, median_values, median_errors)
    return errors * np.median(errors) / trend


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
    # Each pair of neighbours gives a variance from its step, and one from its errors.
    seen = np.diff(values) ** 2 / 2
    stated = (errors[1:] ** 2 + errors[:-1] ** 2) / 2
    # With the right extra variance, half of the steps exceed what their own errors make usual.
    extra_variance = max(np.median(seen / _MEDIAN_DEVIATE**2 - stated), 0)
    variances = errors**2 + extra_variance
    return variances.min() / variances


def _keeps_cadence(steps: np.ndarray, cadence: float) -> bool:
    """Whether points that mostly follow at one cadence are a series with gaps, not a few exposures at each visit."""
    gap_cadences = steps[steps > _MAX_STEP_CADENCES * cadence] / cadence
    if steps.size >= _MIN_RUN_POINTS * gap_cadences.size:
        return True
    is_whole = np.abs(gap_cadences - np.rint(gap_cadences)) < 2 * good_times.CADENCE_JITTER
    return bool(np.mean(is_whole) > 0.5)


def _cadence(times: np.ndarray) -> tuple[float, bool]:
    """The usual step between sorted times in seconds, and whether they are evenly spaced but for gaps."""
    steps = np.diff(times)
    median = float(np.median(steps[steps > 0]))
    if not (good_times.is_even(steps, median) and _keeps_cadence(steps, median)):
        return median, False
    even_steps = steps[np.abs(steps - median) < good_times.CADENCE_JITTER * median]
    return float(even_steps.mean()), True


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
    _, band_numbers = np.unique(bands, return_inverse=True)
    if values.min() == values.max():
        raise InputError(f"{notices.origin}: the data are constant, so there is nothing to search. Check the column.")
    cadence, is_even = _cadence(times)
    if is_even:
        dt = cadence
        longest_step = _MAX_STEP_CADENCES * cadence
    else:
        # Uneven times have no Nyquist frequency, which a dt of 0 stands for.
        dt = 0.0
        _, longest_step = good_times.usual_wait(times)
    good = good_times.runs(times, longest_step, margin=cadence / 2)
    observation = observation_of(name, "lightcurve", times.size, good, dt, clock)
    observation = replace(observation, header={**header, **observation.header, "cadence": cadence})
    usable_errors = _usable_errors(errors, values, bool(header.get("is_magnitude")))
    return Events(
        observation,
        times=times - good[0, 0],
        weights=np.ascontiguousarray(values),
        origin=notices.origin,
        precision=None if usable_errors is None else _precision(usable_errors, values),
        errors=usable_errors,
        bands=band_numbers if band_numbers.any() else None,
    )


def levelled(
    values: np.ndarray, errors: np.ndarray, groups: np.ndarray, is_magnitude: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Values and errors with each of the numbered groups brought to the mean level of all.

    Fluxes are scaled, which keeps fractional amplitudes. Magnitudes, and values that scatter about 0, are shifted.
    """
    levels, scatters = np.full((2, groups.max() + 1), np.nan)
    is_finite = np.isfinite(values)
    for group in np.unique(groups[is_finite]):
        members = values[(groups == group) & is_finite]
        low, high = np.quantile(members, (_CLIPPED_FRACTION, 1 - _CLIPPED_FRACTION))
        clipped = np.clip(members, low, high)
        levels[group] = clipped.mean()
        scatters[group] = clipped.std()
    point_levels = levels[groups]
    common_level = np.nanmean(point_levels)
    scatters_about_zero = np.any(levels < scatters / 2)
    if is_magnitude or scatters_about_zero:
        return values + (common_level - point_levels), errors
    scales = common_level / point_levels
    return values * scales, errors * scales
