"""Join several event lists or light curves into one observation."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from parfourier.errors import InputError
from parfourier.events import good_times
from parfourier.events.assemble import Clock, make_events
from parfourier.events.collecting import Collector, Run, Spill, in_slices_of_time
from parfourier.events.light_curves import levelled, make_light_curve
from parfourier.notices import Notices
from parfourier.observation import SECONDS_PER_DAY
from parfourier.sources import Events

# Two files give one photon the same time to within so many seconds, or one point to this fraction of the cadence.
_SAME_TIME, _SAME_POINT = 2e-7, 1e-3
# Files share photons if more of their times agree than by chance, by so many standard deviations.
_BEYOND_CHANCE = 5.0
# Levels that differ by less than this fraction of the scatter are not worth a notice.
_SAME_LEVEL = 0.01


def _starts(parts: Sequence[Events]) -> list[float]:
    """When each part starts, in seconds after the first: by their epochs, or by their own times if none has one."""
    first, starts = parts[0].observation, []
    for part in parts:
        own = part.observation
        is_alike = (own.kind, own.epoch is None) == (first.kind, first.epoch is None)
        if not is_alike or {own.barycentred, first.barycentred} == {True, False}:
            raise InputError(
                f"{part.origin}: cannot be merged with {parts[0].origin}. Both must be events or both light "
                "curves, both or neither barycentred, and both or neither dated."
            )
        if own.header.get("is_magnitude") != first.header.get("is_magnitude"):
            raise InputError(f"{part.origin}: cannot be merged with {parts[0].origin}, since only one is in magnitudes")
        if own.epoch is None or first.epoch is None:
            starts.append(own.header["time_zero"] - first.header["time_zero"])
        else:
            days, fraction = own.epoch[0] - first.epoch[0], own.epoch[1] - first.epoch[1]
            starts.append(days * SECONDS_PER_DAY + fraction * SECONDS_PER_DAY)
    return starts


def _repeated(times: np.ndarray, earlier: np.ndarray, tolerance: float) -> np.ndarray:
    """Which of some sorted times are among the earlier ones, each of which accounts for only one."""
    available = np.searchsorted(earlier, times + tolerance) - np.searchsorted(earlier, times - tolerance)
    return np.arange(times.size) - np.searchsorted(times, times - tolerance) < available


def _shared_photons(times: np.ndarray, earlier: np.ndarray, frame: float) -> np.ndarray:
    """Which photons another file has given. Two cameras with one clock also share time stamps, but only by chance."""
    is_repeated = _repeated(times, earlier, _SAME_TIME)
    by_chance = np.count_nonzero(_repeated(times + (frame or 4 * _SAME_TIME), earlier, _SAME_TIME + frame / 100))
    return is_repeated & (np.count_nonzero(is_repeated) > by_chance + _BEYOND_CHANCE * np.sqrt(2 * by_chance))


def _merge_events(parts: Sequence[Events], starts: list[float], clock: Clock, notices: Notices, spill: Spill) -> Events:
    frame, collector = max(part.observation.dt for part in parts), Collector(spill)
    goods = [np.array(part.observation.intervals) + start for part, start in zip(parts, starts, strict=True)]
    # The good times of the parts before each.
    covered = list(accumulate(goods, lambda *both: good_times.unite(np.concatenate(both)), initial=np.zeros((0, 2))))
    totals, repeated, overlapping = np.zeros((3, len(parts)))
    runs = [Run(part.times, part.weights, 0, part.times.size, start) for part, start in zip(parts, starts, strict=True)]
    for pieces in in_slices_of_time(runs):
        earlier = np.zeros(0)
        for number, (times, weights) in ((number, piece) for number, piece in enumerate(pieces) if piece[0].size):
            is_new = ~_shared_photons(
                times, np.sort(earlier[np.abs(earlier.clip(*times[[0, -1]]) - earlier) <= 1]), frame
            )
            totals[number] += weights[is_new].sum()
            repeated[number] += np.count_nonzero(~is_new)
            overlapping[number] += np.count_nonzero(good_times.holds_events(covered[number], times))
            earlier = np.append(earlier, times[is_new])
            collector.add(times[is_new], weights[is_new])
    detectors = []
    for number, good in enumerate(goods):
        if repeated[number] > overlapping[number] / 2:
            # Where it only repeats the others, it adds no exposure.
            gaps = np.concatenate([[good[0, 0] - 1], covered[number].ravel(), [good[-1, 1] + 1]]).reshape(-1, 2)
            good = good_times.intersect(good, good_times.unite(gaps))
        detectors.append(good_times.Detector(good, float(totals[number]) * bool(len(good))))
    if repeated.any():
        notices.add(f"{repeated.sum():.0f} photons are in more than one file, and are counted once")
    return make_events(parts[0].observation.name, notices, collector, clock, detectors, frame)


def _band_numbers(parts: Sequence[Events], number: int) -> np.ndarray:
    """The bands of one part's points among those of all. Uneven curves may each be of another band."""
    part = parts[number]
    own = np.zeros(part.times.size) if part.bands is None else part.bands
    return own if part.observation.dt else number + len(parts) * own


def _merge_curves(parts: Sequence[Events], starts: list[float], clock: Clock, level: bool, notices: Notices) -> Events:
    first, kept = parts[0].observation, list[np.ndarray]()
    for number, (part, start) in enumerate(zip(parts, starts, strict=True)):
        errors = np.full(part.times.size, np.nan) if part.errors is None else part.errors
        rows = np.array(
            [part.times + start, part.weights, errors, np.full(errors.size, number), _band_numbers(parts, number)]
        )
        tolerance = _SAME_POINT * part.observation.header["cadence"]
        for other in kept:
            # A second camera has the same times, but not the same values.
            nearest = np.minimum(np.searchsorted(other[0], rows[0] - tolerance), other.shape[1] - 1)
            is_same_time = np.abs(other[0, nearest] - rows[0]) < tolerance
            if is_same_time.any() and np.allclose(other[1, nearest][is_same_time], rows[1, is_same_time], 1e-6, 0):
                notices.add(
                    f"{np.count_nonzero(is_same_time)} points of {part.origin} are in another file, and count once"
                )
                rows = rows[:, ~is_same_time]
        kept += [rows] if rows.size else []
    times, values, errors, groups, bands = np.concatenate(kept, axis=1)
    if level:
        before = values
        values, errors = levelled(values, errors, groups.astype(int), bool(first.header.get("is_magnitude")))
        if (change := np.abs(values - before).max()) > _SAME_LEVEL * values.std():
            notices.add(
                f"the light curves are brought to one level, by up to {change:.3g}. --no-clean leaves them as they are"
            )
    return make_light_curve(
        first.name, notices, times, values, clock, errors, first.header, bands if level else 0 * bands
    )


def merge(parts: Sequence[Events], level: bool, notices: Notices, spill: Spill) -> Events:
    """One observation from several of one kind. Light curves are brought to one `level` if that is asked for."""
    first, starts = parts[0].observation, _starts(parts)
    identities = {
        (start, part.times.size, *map(np.sum, next(part.pieces()))) for part, start in zip(parts, starts, strict=True)
    }
    if len(identities) < len(parts):
        raise InputError(f"{parts[0].origin}: the same data are listed twice, which would double the noise power")
    states = {part.observation.barycentred for part in parts}
    clock = Clock(first.epoch, 0, states.pop() if len(states) == 1 else None)
    notices = Notices(f"{parts[0].origin} and {len(parts) - 1} more", notices.lines)
    if first.kind == "lightcurve":
        merged = _merge_curves(parts, starts, clock, level, notices)
    else:
        merged = _merge_events(parts, starts, clock, notices, spill)
    own = merged.observation.header
    header = {**first.header, **own, "time_zero": first.header["time_zero"] + own["time_zero"]}
    return replace(merged, observation=replace(merged.observation, source=first.source, header=header))
