"""Join several event lists or light curves into one observation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parfourier.errors import InputError
from parfourier.events import good_times
from parfourier.events.assemble import Clock, make_events
from parfourier.events.collecting import Collector, SortedRun, Spill, in_slices_of_time
from parfourier.events.light_curves import levelled, make_light_curve
from parfourier.notices import Notices
from parfourier.observation import SECONDS_PER_DAY, Observation
from parfourier.sources import Events

# Two files give one photon the same time to within this.
_SAME_TIME_SECONDS = 2e-7
# Two files give one point of a light curve the same time to within this fraction of the cadence.
_SAME_TIME_CADENCES = 1e-3
# Two files give one point of a light curve the same value to within this fraction, even if one is in float32.
_SAME_VALUE_FRACTION = 1e-6
# Files share photons if more of their times agree than by chance, by this many standard deviations.
_MIN_SHARING_SIGMA = 5.0
# A file's photons are compared with those of other files up to this far beyond their first and last.
_COMPARED_MARGIN_SECONDS = 1
# A change of level by less than this fraction of the scatter is not worth a notice.
_MIN_NOTICED_CHANGE = 0.01


def _check_alike(part: Events, first: Events) -> None:
    """Refuse a part that cannot be on one clock and one scale with the first."""
    observation = part.observation
    reference = first.observation
    is_same_kind = observation.kind == reference.kind
    is_only_one_dated = (observation.epoch is None) != (reference.epoch is None)
    is_only_one_barycentred = {observation.barycentred, reference.barycentred} == {True, False}
    if not is_same_kind or is_only_one_dated or is_only_one_barycentred:
        raise InputError(
            f"{part.origin}: cannot be merged with {first.origin}. Both must be events or both light "
            "curves, both or neither barycentred, and both or neither dated."
        )
    if observation.header.get("is_magnitude") != reference.header.get("is_magnitude"):
        raise InputError(f"{part.origin}: cannot be merged with {first.origin}, since only one is in magnitudes")


def _seconds_after(observation: Observation, first: Observation) -> float:
    """How long after the first an observation starts: by their epochs, or by their own times if they have none."""
    if observation.epoch is None or first.epoch is None:
        return observation.header["time_zero"] - first.header["time_zero"]
    days = observation.epoch[0] - first.epoch[0]
    fraction = observation.epoch[1] - first.epoch[1]
    return days * SECONDS_PER_DAY + fraction * SECONDS_PER_DAY


def _check_distinct(parts: Sequence[Events], starts: list[float]) -> None:
    """Refuse parts of which two have the same start, the same size and the same sums over their first piece."""
    fingerprints = set()
    for part, start in zip(parts, starts, strict=True):
        times, weights = next(part.pieces())
        fingerprints.add((start, part.times.size, np.sum(times), np.sum(weights)))
    if len(fingerprints) < len(parts):
        raise InputError(f"{parts[0].origin}: the same data are listed twice, which would double the noise power")


def _repeated(times: np.ndarray, earlier: np.ndarray, tolerance: float) -> np.ndarray:
    """Which of some sorted times are among the sorted `earlier` ones, each of which accounts for only one."""
    matches = np.searchsorted(earlier, times + tolerance) - np.searchsorted(earlier, times - tolerance)
    ties_before = np.arange(times.size) - np.searchsorted(times, times - tolerance)
    return ties_before < matches


def _shared_photons(times: np.ndarray, earlier: np.ndarray, frame: float) -> np.ndarray:
    """Which of some sorted times are of photons that other files have given, at the `earlier` times in any order.

    Two cameras with one clock also share time stamps, but only by chance.
    """
    seconds_outside = np.abs(earlier.clip(times[0], times[-1]) - earlier)
    nearby = np.sort(earlier[seconds_outside <= _COMPARED_MARGIN_SECONDS])
    is_repeated = _repeated(times, nearby, _SAME_TIME_SECONDS)
    # Times that are moved by one frame, or well beyond the tolerance if there are no frames, can agree only by chance.
    shift = frame or 4 * _SAME_TIME_SECONDS
    by_chance = np.count_nonzero(_repeated(times + shift, nearby, _SAME_TIME_SECONDS + frame / 100))
    # The difference of two Poisson counts has twice the variance of one.
    if np.count_nonzero(is_repeated) > by_chance + _MIN_SHARING_SIGMA * np.sqrt(2 * by_chance):
        return is_repeated
    return np.zeros(times.size, bool)


@dataclass
class _Contribution:
    """What one event list adds to those before it.

    Attributes:
        good: its good times, on the common clock.
        covered: the good times of the lists before it.
        new_weight: the summed weight of its photons that those lists have not given.
        repeated: how many of its photons they have given.
        overlapping: how many of its photons lie in their good times.
    """

    good: np.ndarray
    covered: np.ndarray
    new_weight: float = 0.0
    repeated: int = 0
    overlapping: int = 0

    def detector(self) -> good_times.Detector:
        """The exposure that the list adds. Where it mostly repeats the others, it adds none."""
        good = self.good
        if self.repeated > self.overlapping / 2:
            edges = np.concatenate([[good[0, 0] - 1], self.covered.ravel(), [good[-1, 1] + 1]])
            uncovered = good_times.unite(edges.reshape(-1, 2))
            good = good_times.intersect(good, uncovered)
        return good_times.Detector(good, self.new_weight if len(good) else 0.0)


def _contributions(parts: Sequence[Events], starts: list[float]) -> list[_Contribution]:
    """One for each event list, with no photons counted yet."""
    contributions = []
    covered = np.zeros((0, 2))
    for part, start in zip(parts, starts, strict=True):
        good = np.array(part.observation.intervals) + start
        contributions.append(_Contribution(good, covered))
        covered = good_times.unite(np.concatenate([covered, good]))
    return contributions


def _merge_events(parts: Sequence[Events], starts: list[float], clock: Clock, notices: Notices, spill: Spill) -> Events:
    """One list of photons from several, with each photon counted once."""
    frame = max(part.observation.dt for part in parts)
    collector = Collector(spill)
    contributions = _contributions(parts, starts)
    runs = [
        SortedRun(part.times, part.weights, 0, part.times.size, start)
        for part, start in zip(parts, starts, strict=True)
    ]
    for pieces in in_slices_of_time(runs):
        earlier = np.zeros(0)
        for contribution, (times, weights) in zip(contributions, pieces, strict=True):
            if not times.size:
                continue
            is_new = ~_shared_photons(times, earlier, frame)
            contribution.new_weight += float(weights[is_new].sum())
            contribution.repeated += int(np.count_nonzero(~is_new))
            contribution.overlapping += int(np.count_nonzero(good_times.holds_events(contribution.covered, times)))
            earlier = np.append(earlier, times[is_new])
            collector.add(times[is_new], weights[is_new])
    repeated = sum(contribution.repeated for contribution in contributions)
    if repeated:
        notices.add(f"{repeated} photons are in more than one file, and are counted once")
    detectors = [contribution.detector() for contribution in contributions]
    return make_events(parts[0].observation.name, notices, collector, clock, detectors, frame)


def _point_table(part: Events, start: float, number: int, n_parts: int) -> np.ndarray:
    """The times, values, errors, part numbers and bands of light curve `number`, as five rows."""
    size = part.times.size
    errors = np.full(size, np.nan) if part.errors is None else part.errors
    bands = np.zeros(size) if part.bands is None else part.bands
    if not part.observation.dt:
        # Uneven curves may each be of another band, so no two share a band's number.
        bands = number + n_parts * bands
    return np.array([part.times + start, part.weights, errors, np.full(size, number), bands])


def _shared_points(table: np.ndarray, earlier_table: np.ndarray, tolerance: float) -> np.ndarray:
    """Which points of a light curve another has given, at the same time to within `tolerance` seconds."""
    times, values = table[:2]
    earlier_times, earlier_values = earlier_table[:2]
    nearest = np.minimum(np.searchsorted(earlier_times, times - tolerance), earlier_times.size - 1)
    is_same_time = np.abs(earlier_times[nearest] - times) < tolerance
    # A second camera has the same times, but not the same values.
    if np.allclose(earlier_values[nearest][is_same_time], values[is_same_time], rtol=_SAME_VALUE_FRACTION, atol=0):
        return is_same_time
    return np.zeros(times.size, bool)


def _distinct_points(parts: Sequence[Events], starts: list[float], notices: Notices) -> np.ndarray:
    """The points of all the light curves, each of them once, in the form that `_point_table` gives."""
    tables: list[np.ndarray] = []
    for number, (part, start) in enumerate(zip(parts, starts, strict=True)):
        table = _point_table(part, start, number, len(parts))
        tolerance = _SAME_TIME_CADENCES * part.observation.header["cadence"]
        for earlier_table in tables:
            is_shared = _shared_points(table, earlier_table, tolerance)
            if is_shared.any():
                count = np.count_nonzero(is_shared)
                notices.add(f"{count} points of {part.origin} are in another file, and count once")
                table = table[:, ~is_shared]
        if table.size:
            tables.append(table)
    return np.concatenate(tables, axis=1)


def _merge_curves(parts: Sequence[Events], starts: list[float], clock: Clock, level: bool, notices: Notices) -> Events:
    """One light curve from several. If they are not brought to one `level`, they are all taken as one band."""
    first = parts[0].observation
    times, values, errors, part_numbers, bands = _distinct_points(parts, starts, notices)
    if level:
        before = values
        values, errors = levelled(values, errors, part_numbers.astype(int), bool(first.header.get("is_magnitude")))
        change = np.abs(values - before).max()
        if change > _MIN_NOTICED_CHANGE * values.std():
            notices.add(
                f"the light curves are brought to one level, by up to {change:.3g}. --no-clean leaves them as they are"
            )
    else:
        bands = np.zeros_like(bands)
    return make_light_curve(first.name, notices, times, values, clock, errors, first.header, bands)


def merge(parts: Sequence[Events], level: bool, notices: Notices, spill: Spill) -> Events:
    """One observation from several of one kind. Light curves are brought to one `level` if that is asked for."""
    first = parts[0].observation
    for part in parts:
        _check_alike(part, parts[0])
    starts = [_seconds_after(part.observation, first) for part in parts]
    _check_distinct(parts, starts)
    all_agree = all(part.observation.barycentred == first.barycentred for part in parts)
    clock = Clock(first.epoch, offset=0, barycentred=first.barycentred if all_agree else None)
    notices = Notices(f"{parts[0].origin} and {len(parts) - 1} more", notices.lines)
    if first.kind == "lightcurve":
        merged = _merge_curves(parts, starts, clock, level, notices)
    else:
        merged = _merge_events(parts, starts, clock, notices, spill)
    header = {**first.header, **merged.observation.header}
    # The merged times were counted from the start of the first part.
    header["time_zero"] = first.header["time_zero"] + merged.observation.header["time_zero"]
    return replace(merged, observation=replace(merged.observation, source=first.source, header=header))
