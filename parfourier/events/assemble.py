"""From the rows of a file to an observation: drop bad rows, sort, and find the good times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parfourier.errors import EmptyInputError, InputError
from parfourier.events import good_times
from parfourier.notices import Notices
from parfourier.observation import SECONDS_PER_DAY, Kind, Observation
from parfourier.sources import Events

# Fewer rows cannot fix a mean, an amplitude, a phase and a frequency.
_FEWEST = 4
# Seconds that no observation exceeds or falls short of, and the largest value whose transform fits in float32.
_LONGEST, _SHORTEST, _LARGEST_VALUE = 1e13, 1e-9, 1e30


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
        days, seconds = divmod(self.offset, SECONDS_PER_DAY)
        fraction = self.reference[1] + (seconds + time) / SECONDS_PER_DAY
        return self.reference[0] + int(days) + math.floor(fraction), fraction % 1


def kept_rows(notices: Notices, keep: np.ndarray, reason: str, *columns: np.ndarray) -> list[np.ndarray]:
    """Columns with only the rows to `keep`, and a notice of how many went because they `reason`."""
    if keep.all():
        return list(columns)
    notices.add(f"dropped {keep.size - keep.sum()} of {keep.size} rows that {reason}")
    return [column[keep] for column in columns]


def in_order(notices: Notices, times: np.ndarray, values: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    """Columns sorted by time, without the rows whose time or value is missing."""
    columns = kept_rows(notices, np.isfinite(times) & np.isfinite(values), "are NaN or missing", times, values, *others)
    times, values = columns[:2]
    if times.size < _FEWEST or times.min() == times.max():
        raise EmptyInputError(
            f"{notices.origin}: only {np.unique(times).size} different times are usable, which is too few"
        )
    if not (np.abs(times).max() < _LONGEST and np.ptp(times) > _SHORTEST and np.abs(values).max() < _LARGEST_VALUE):
        raise InputError(f"{notices.origin}: holds times or values of an impossible size. Check its columns and units.")
    if np.any(times[1:] < times[:-1]):
        order = np.argsort(times, kind="stable")
        return [column[order] for column in columns]
    return columns


def observation_of(name: str, kind: Kind, rows: int, good: np.ndarray, dt: float, clock: Clock) -> Observation:
    """An observation that starts with the first of the `good` times, which are on the `clock`."""
    start = float(good[0, 0])
    duration = float(good[-1, 1]) - start
    intervals = tuple(map(tuple, (good - start).tolist())) if len(good) > 1 else ()
    header = {"time_zero": clock.offset + start}
    return Observation(
        name, kind, duration, duration, rows, dt, intervals, clock.epoch(start), clock.barycentred, header=header
    )


def make_events(
    name: str,
    notices: Notices,
    times: np.ndarray,
    weights: np.ndarray,
    clock: Clock,
    detectors: Sequence[good_times.Detector] = (),
    frame: float = 0.0,
) -> Events:
    """Photons at `times` seconds, in frames of `frame` seconds if that is not 0.

    Without `detectors`, whose good times they lie in, gaps are found from the events.
    """
    times, weights = in_order(notices, times, weights)
    if weights.min() < 0 or not weights.any():
        raise InputError(
            f"{notices.origin}: photon weights must be 0 or more, and not all 0. For fluxes give --kind lightcurve."
        )
    good, partial = good_times.combine(detectors)
    good = good_times.trim(good, times) if detectors else good_times.infer(times)
    observation, start = observation_of(name, "events", times.size, good, frame, clock), good[0, 0]
    observation = replace(observation, weights=tuple(map(tuple, (partial - (start, start, 0)).tolist())))
    return Events(
        observation, np.clip(times - start, 0, observation.duration), np.ascontiguousarray(weights), notices.origin
    )
