"""From the rows of a file to an observation: drop bad rows, sort, find the good times, and merge files."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parfourier.errors import InputError
from parfourier.events import good_times
from parfourier.observation import SECONDS_PER_DAY, Kind, Observation
from parfourier.sources import Events

log = logging.getLogger(__name__)
# Fewer rows cannot fix a mean, an amplitude, a phase and a frequency.
_FEWEST = 4
# Seconds that no observation exceeds or falls short of, and the largest value whose transform fits in float32.
_LONGEST, _SHORTEST, _LARGEST_VALUE = 1e13, 1e-9, 1e30
# An event this many seconds outside a good time is on its edge, and was rounded.
_EDGE_SLACK = 1e-6
# In an evenly sampled light curve, a step of more than so many cadences has missed a point.
_GAP_CADENCES = 1.5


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


def _kept(origin: object, keep: np.ndarray, reason: str, *columns: np.ndarray) -> list[np.ndarray]:
    if keep.all():
        return list(columns)
    log.warning("%s: dropped %d of %d rows that %s", origin, keep.size - keep.sum(), keep.size, reason)
    return [column[keep] for column in columns]


def _in_order(origin: object, times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    times, values = _kept(origin, np.isfinite(times) & np.isfinite(values), "are NaN or missing", times, values)
    if times.size < _FEWEST or times.min() == times.max():
        raise InputError(f"{origin}: only {np.unique(times).size} different times are usable, which is too few")
    if not (np.abs(times).max() < _LONGEST and np.ptp(times) > _SHORTEST and np.abs(values).max() < _LARGEST_VALUE):
        raise InputError(f"{origin}: holds times or values of an impossible size. Check its columns and units.")
    if np.any(times[1:] < times[:-1]):
        order = np.argsort(times, kind="stable")
        times, values = times[order], values[order]
    return times, values


def _assemble(
    name: str,
    origin: object,
    kind: Kind,
    times: np.ndarray,
    weights: np.ndarray,
    good: np.ndarray,
    dt: float,
    clock: Clock,
    facts: dict[str, Any],
) -> Events:
    start = float(good[0, 0])
    duration = float(good[-1, 1]) - start
    observation = Observation(
        name,
        kind,
        duration,
        duration,
        times.size,
        dt,
        good_times=tuple(map(tuple, (good - start).tolist())) if len(good) > 1 else (),
        epoch=clock.epoch(start),
        barycentred=clock.barycentred,
        source=facts.get("source", ""),
        header={**facts.get("header", {}), "time_zero": clock.offset + start},
    )
    return Events(observation, np.clip(times - start, 0, duration), np.ascontiguousarray(weights), str(origin))


def make_events(
    name: str,
    origin: object,
    times: np.ndarray,
    weights: np.ndarray | None,
    clock: Clock,
    good: np.ndarray | None = None,
    **facts: Any,
) -> Events:
    """Photons at `times` seconds. Without `good` times, gaps are found from the events."""
    weights = np.ones(times.size) if weights is None else weights
    if good is not None:
        inside = good_times.contains(good, times, slack=_EDGE_SLACK) | ~np.isfinite(times)
        times, weights = _kept(origin, inside, "lie outside the good times", times, weights)
    times, weights = _in_order(origin, times, weights)
    if weights.min() < 0 or not weights.any():
        raise InputError(
            f"{origin}: photon weights must be 0 or more, and not all 0. For fluxes give --kind lightcurve."
        )
    good = good_times.infer(times) if good is None else good_times.trim(good, times)
    return _assemble(name, origin, "events", times, weights, good, good_times.frame_time(times), clock, facts)


def make_light_curve(
    name: str,
    origin: object,
    times: np.ndarray,
    values: np.ndarray,
    clock: Clock,
    flagged: np.ndarray | None = None,
    **facts: Any,
) -> Events:
    """Measurements centred on `times` seconds."""
    if flagged is not None:
        times, values = _kept(origin, ~flagged, "are flagged or unexposed", times, values)
    times, values = _in_order(origin, times, values)
    if values.min() == values.max():
        raise InputError(f"{origin}: the data are constant, so there is nothing to search. Check the column.")
    steps = np.diff(times)
    cadence = float(np.median(steps[steps > 0]))
    usual = steps[np.abs(steps - cadence) < good_times.CADENCE_JITTER * cadence]
    is_even = good_times.is_even(steps, cadence)
    cadence = float(usual.mean()) if is_even else cadence
    good = good_times.runs(times, _GAP_CADENCES * cadence if is_even else good_times.usual_wait(times)[1], cadence / 2)
    return _assemble(name, origin, "lightcurve", times, values, good, cadence, clock, facts)


def merge_events(parts: Sequence[Events]) -> Events:
    """One observation from several of one kind, placed by their epochs, or by their own times if none has one."""
    first = parts[0].observation
    starts = []
    for part in parts:
        own = part.observation
        if (own.kind, own.barycentred, own.epoch is None) != (
            first.kind,
            first.barycentred,
            first.epoch is None,
        ):
            raise InputError(
                f"{part.origin}: cannot be merged with {parts[0].origin}. Both must be events or both light "
                "curves, both or neither barycentred, and both or neither dated."
            )
        if own.epoch is None or first.epoch is None:
            starts.append(own.header["time_zero"] - first.header["time_zero"])
        else:
            starts.append(
                (own.epoch[0] - first.epoch[0]) * SECONDS_PER_DAY + (own.epoch[1] - first.epoch[1]) * SECONDS_PER_DAY
            )
    placed = list(zip(parts, starts, strict=True))
    if len({(start, part.times.size, part.times.sum()) for part, start in placed}) < len(parts):
        raise InputError(f"{parts[0].origin}: the same data are listed twice, which would double the noise power")
    times = np.concatenate([part.times + start for part, start in placed])
    weights = np.concatenate([part.weights for part in parts])
    clock, origin = Clock(first.epoch, 0, first.barycentred), f"{parts[0].origin} and {len(parts) - 1} more"
    if first.kind == "lightcurve":
        merged = make_light_curve(first.name, origin, times, weights, clock)
    else:
        good = good_times.unite(
            np.concatenate([np.array(part.observation.intervals) + start for part, start in placed])
        )
        merged = make_events(first.name, origin, times, weights, clock, good)
    header = {**first.header, "time_zero": first.header["time_zero"] + merged.observation.header["time_zero"]}
    return replace(merged, observation=replace(merged.observation, source=first.source, header=header))
