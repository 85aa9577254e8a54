"""From the rows of a file to an observation: drop bad rows, sort, and find the good times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parfourier.errors import EmptyInputError, InputError
from parfourier.events import good_times
from parfourier.events.collecting import Collector
from parfourier.events.stored import from_start
from parfourier.notices import Notices
from parfourier.observation import SECONDS_PER_DAY, Kind, Observation
from parfourier.sources import Events, Sliced

# Fewer rows cannot fix a mean, an amplitude, a phase and a frequency.
_MIN_ROWS = 4
# No real time lies further than this from its zero. It is 300,000 years.
_MAX_TIME_SECONDS = 1e13
# No real observation is shorter than this.
_MIN_DURATION_SECONDS = 1e-9
# The largest value whose transform fits in float32.
_MAX_VALUE = 1e30


@dataclass(frozen=True)
class Clock:
    """Time t is `offset` + t seconds after the MJD `reference`, given as (day, fraction), if that is known."""

    reference: tuple[int, float] | None = None
    offset: float = 0
    barycentred: bool | None = None

    def epoch(self, time: float) -> tuple[int, float] | None:
        """The MJD of a time in seconds, as (day, fraction), or None if there is no reference."""
        if self.reference is None:
            return None
        reference_day, reference_fraction = self.reference
        # Whole days are kept apart, to spare the precision of the fraction.
        days, seconds = divmod(self.offset, SECONDS_PER_DAY)
        fraction = reference_fraction + (seconds + time) / SECONDS_PER_DAY
        return reference_day + int(days) + math.floor(fraction), fraction % 1


def note_dropped(notices: Notices, kept: int, rows: int, reason: str) -> None:
    """Say how many of the rows went because they `reason`, if any did."""
    if kept < rows:
        notices.add(f"dropped {rows - kept} of {rows} rows that {reason}")


def _check_size(notices: Notices, times: Sliced, largest_value: float) -> None:
    """Refuse sorted times that are too few, or times and values that no observation has."""
    if times.size < _MIN_ROWS or times[0] == times[-1]:
        count = np.unique(times[:_MIN_ROWS]).size
        raise EmptyInputError(f"{notices.origin}: only {count} different times are usable, which is too few")
    first, last = times[0], times[-1]
    are_times_possible = max(-first, last) < _MAX_TIME_SECONDS and last - first > _MIN_DURATION_SECONDS
    if not (are_times_possible and largest_value < _MAX_VALUE):
        raise InputError(f"{notices.origin}: holds times or values of an impossible size. Check its columns and units.")


def kept_rows(notices: Notices, keep: np.ndarray, reason: str, *columns: np.ndarray) -> list[np.ndarray]:
    """Columns with only the rows to `keep`, and a notice of how many went because they `reason`."""
    note_dropped(notices, int(np.count_nonzero(keep)), keep.size, reason)
    return list(columns) if keep.all() else [column[keep] for column in columns]


def in_order(notices: Notices, times: np.ndarray, values: np.ndarray, *more_columns: np.ndarray) -> list[np.ndarray]:
    """Columns sorted by time, without the rows whose time or value is missing."""
    is_complete = np.isfinite(times) & np.isfinite(values)
    columns = kept_rows(notices, is_complete, "are NaN or missing", times, values, *more_columns)
    if np.any(np.diff(columns[0]) < 0):
        order = np.argsort(columns[0], kind="stable")
        columns = [column[order] for column in columns]
    times, values, *_ = columns
    _check_size(notices, times, np.abs(values).max(initial=0))
    return columns


def _as_tuples(rows: np.ndarray) -> tuple[Any, ...]:
    """A matrix in the form in which an `Observation` keeps it."""
    return tuple(map(tuple, rows.tolist()))


def observation_of(name: str, kind: Kind, rows: int, good: np.ndarray, dt: float, clock: Clock) -> Observation:
    """An observation that starts with the first of the `good` times, which are on the `clock`."""
    start = float(good[0, 0])
    duration = float(good[-1, 1]) - start
    intervals = _as_tuples(good - start) if len(good) > 1 else ()
    header = {"time_zero": clock.offset + start}
    return Observation(
        name, kind, duration, duration, rows, dt, intervals, clock.epoch(start), clock.barycentred, header=header
    )


def make_events(
    name: str,
    notices: Notices,
    collected: Collector,
    clock: Clock,
    detectors: Sequence[good_times.Detector] = (),
    frame: float = 0.0,
) -> Events:
    """The photons that were collected, in frames of `frame` seconds if that is not 0.

    Without `detectors`, whose good times they lie in, gaps are found from the events.
    """
    times, weights = collected.in_order()
    _check_size(notices, times, collected.max_weight)
    if collected.min_weight < 0 or collected.max_weight == 0:
        raise InputError(
            f"{notices.origin}: photon weights must be 0 or more, and not all 0. For fluxes give --kind lightcurve."
        )
    good, partly_covered = good_times.combine(detectors)
    good = good_times.trim(good, times) if detectors else good_times.infer(times)
    start = good[0, 0]
    observation = observation_of(name, "events", times.size, good, frame, clock)
    observation = replace(observation, weights=_as_tuples(partly_covered - (start, start, 0)))
    return Events(observation, from_start(times, start, observation.duration), weights, notices.origin)
