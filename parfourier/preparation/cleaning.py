"""Clean any kind of data before it is transformed, and say what was done."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parfourier.events.stored import rows_at, without_rows
from parfourier.io.disk.storage import SlicedArray
from parfourier.observation import Observation
from parfourier.parallel import Ranks
from parfourier.preparation.bursts import find_bursts
from parfourier.preparation.long_bursts import find_long_bursts, surprise
from parfourier.preparation.pulses import MAX_SPIKE_POINTS
from parfourier.preparation.recurrence import are_pulses
from parfourier.preparation.repairs import DROPOUT, GAP, NOISY, SPIKE, RepairedSamples
from parfourier.preparation.resampling import ResampledSamples
from parfourier.preparation.samples import MIN_BLOCK, Clock, Findings, block_for, find_repairs
from parfourier.preparation.trains import PulseTrain
from parfourier.results import OUTLIER, REMOVED
from parfourier.sources import Data, Events, Series

BURST = b"burst"
_NOUNS = {SPIKE: "spike", DROPOUT: "dropout", BURST: "burst"}
# A spike of fewer samples than this leaves the window as good as whole.
_SHORTEST_IN_WINDOW = 32
# A list with fewer events than this outside its bursts has nothing else to search, and keeps them.
_MIN_KEPT_EVENTS = 20
# Events with one time stamp are taken to span this many seconds.
_MIN_BURST_SECONDS = 1e-7
_BURSTS_SEARCHED = "the long bursts are searched as well, for oscillations within them"


@dataclass(frozen=True)
class Cleaned:
    """Data that are ready to be transformed.

    Attributes:
        removed: REMOVED rows of what was taken out or weighted down.
        notices: the same in a line or two for the user.
        outliers: OUTLIER rows of all that stood out, whether it was removed or not.
        trains: the outliers that keep one period.
        long_bursts, with_bursts: the (start, stop) of each long burst that was removed, and the events before that.
    """

    data: Data
    removed: np.ndarray = field(default_factory=lambda: np.zeros(0, REMOVED))
    notices: tuple[str, ...] = ()
    outliers: np.ndarray = field(default_factory=lambda: np.zeros(0, OUTLIER))
    trains: tuple[PulseTrain, ...] = ()
    long_bursts: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    with_bursts: Events | None = None


def _outliers(kind: Any, times: np.ndarray, widths: np.ndarray, strengths: np.ndarray, is_removed: Any) -> np.ndarray:
    table = np.zeros(times.size, OUTLIER)
    for name, values in zip(OUTLIER.names or (), (kind, times, widths, strengths, is_removed), strict=True):
        table[name] = values
    return table[np.argsort(times, kind="stable")]


def _outliers_of_samples(
    removed: np.ndarray, pulses: np.ndarray, dt: float, times: np.ndarray | None = None
) -> np.ndarray:
    """The OUTLIER rows of the repairs that were made, and of those that were not because they keep time."""
    table = np.concatenate([removed, pulses])
    is_shown = table["kind"] != NOISY
    is_shown[removed.size :] = True
    lengths = table["stop"] - table["start"]
    strengths = table["height"] * np.where(table["kind"] == SPIKE, 1, np.sqrt(lengths))
    middles = (
        (table["centre"] + 0.5) * dt if times is None else np.interp(table["centre"], np.arange(times.size), times)
    )
    columns = table["kind"], middles, lengths * dt, strengths, np.arange(table.size) < removed.size
    return _outliers(*(column[is_shown] for column in columns))


def _removed(
    kinds: np.ndarray | bytes, starts: np.ndarray, stops: np.ndarray, weights: np.ndarray | float
) -> np.ndarray:
    table = np.zeros(starts.size, REMOVED)
    table["kind"], table["start"], table["stop"], table["weight"] = kinds, starts, stops, weights
    return table


def counted(count: int, noun: str) -> str:
    """A number with its noun, such as "3 spikes"."""
    return f"{count} {noun}{'s' * (count != 1)}"


def _lost(removed: np.ndarray, observation: Observation) -> float:
    """The fraction of the exposure that went with some stretches."""
    return float(np.sum((removed["stop"] - removed["start"]) * (1 - removed["weight"])) / observation.exposure)


def _notices_of_trains(found: Findings) -> list[str]:
    lines = [
        f"the spikes include a train every {period:.6g} s that is taken for a radar"
        for period in found.verdicts.radar_periods
    ]
    for train in (train for train in found.verdicts.trains if train.is_removed):
        period = np.ptp(train.arrivals) / train.turns[-1]
        lines.append(f"{train.turns.size} of the spikes keep a period of {period:.6g} s, and are timed as pulses")
    return lines


def _notices(removed: np.ndarray, lost: float, pulses: int, is_complete: bool = True) -> tuple[str, ...]:
    parts, notices = [], []
    for kind, noun in _NOUNS.items():
        own = removed[removed["kind"] == kind]
        # A long dropout is found in several parts.
        if count := own.size - int(np.count_nonzero(own["start"][1:] == own["stop"][:-1])):
            parts.append(counted(count, noun))
    noisy = removed[removed["kind"] == NOISY]
    actions = [f"removed {' and '.join(parts)}"] * bool(parts)
    if noisy.size:
        actions.append(f"weighted down {np.sum(noisy['stop'] - noisy['start']):.3g} s of noisy data")
    if actions:
        notices.append(f"cleaning {', and '.join(actions)}, {100 * lost:.2g}% of the data. --no-clean leaves them in.")
    if pulses:
        notices.append(f"cleaning left in {counted(pulses, 'outlier')} that recur like pulses")
    if not is_complete:
        notices.append("there are too many outliers to remove them all, so only the strongest were")
    return tuple(notices)


def _weighted(observation: Observation, removed: np.ndarray) -> Observation:
    """The observation with these stretches counting for less."""
    return replace(observation, weights=(*observation.weights, *removed[["start", "stop", "weight"]].tolist()))


def _clean_series(ranks: Ranks, series: Series, enabled: bool, may_time: bool) -> Cleaned:
    observation, size, dt = series.observation, series.samples.size, series.observation.dt
    edges = np.concatenate([[0], np.rint(np.ravel(observation.intervals) / dt), [size]]).astype(np.int64)
    gaps = edges.reshape(-1, 2)[edges[1::2] > edges[::2]]
    if not (enabled or gaps.size):
        return Cleaned(series)
    found = find_repairs(ranks, series.samples, block_for(size), gaps, enabled, Clock(dt, None, may_time))
    faults = found.repairs[found.repairs["kind"] != GAP]
    removed = _removed(faults["kind"], faults["start"] * dt, faults["stop"] * dt, faults["weight"])
    in_window = (faults["kind"] != SPIKE) | (faults["stop"] - faults["start"] >= _SHORTEST_IN_WINDOW)
    if found.repairs.size:
        samples = RepairedSamples(series.samples, found.repairs)
        series = Series(_weighted(observation, removed[in_window]), samples, series.origin)
    notices = (
        *_notices(removed, _lost(removed, observation), found.pulses.size, found.is_complete),
        *_notices_of_trains(found),
    )
    return Cleaned(
        series, removed, notices, _outliers_of_samples(faults, found.pulses, dt), tuple(found.verdicts.trains)
    )


def _clean_resampled(ranks: Ranks, series: Series, samples: ResampledSamples, enabled: bool, may_time: bool) -> Cleaned:
    """Interpolation would spread a fault over its neighbours, so the original is cleaned."""
    cleaned, corrected = _clean_series(ranks, samples.original, enabled, may_time), samples.correction.corrected
    assert isinstance(cleaned.data, Series)
    weights, removed = np.reshape(cleaned.data.observation.weights, (-1, 3)), cleaned.removed.copy()
    outliers = cleaned.outliers.copy()
    for times in (weights[:, 0], weights[:, 1], removed["start"], removed["stop"], outliers["time"]):
        times[:] = corrected(times) if times.size else times
    trains = tuple(replace(own, arrivals=corrected(own.arrivals), times=corrected(own.times)) for own in cleaned.trains)
    if cleaned.data is not samples.original:
        observation = replace(series.observation, weights=tuple(map(tuple, weights.tolist())))
        series = Series(observation, samples.of_repaired(cleaned.data.samples), series.origin)
    return Cleaned(series, removed, cleaned.notices, outliers, trains)


def _clean_curve(ranks: Ranks, curve: Events, may_time: bool) -> Cleaned:
    """Only an even cadence shows what is normal from point to point. Elsewhere a lone dip may be an eclipse."""
    observation, times = curve.observation, curve.times
    if not observation.dt:
        return Cleaned(curve)
    no_gaps = np.zeros((0, 2), int)
    clock = Clock(observation.dt, times, may_time)
    found = find_repairs(ranks, SlicedArray(curve.weights), MIN_BLOCK, no_gaps, True, clock)
    faults = found.repairs
    faults = faults[(faults["kind"] != SPIKE) | (faults["stop"] - faults["start"] <= MAX_SPIKE_POINTS)]
    outliers, trains = _outliers_of_samples(faults, found.pulses, observation.dt, times), tuple(found.verdicts.trains)
    if not faults.size:
        return Cleaned(curve, outliers=outliers, trains=trains)
    weights = np.ones(times.size)
    for start, stop, weight in faults[["start", "stop", "weight"]].tolist():
        weights[start:stop] *= weight
    # The errors may have marked the same stretches as noisy, and they must not count twice.
    stated = curve.point_weights
    precision = np.where(weights < 1, np.minimum(weights * np.median(stated), stated), stated)
    half = observation.dt / 2
    starts, stops = times[faults["start"]] - half, times[faults["stop"] - 1] + half
    removed, kept = _removed(faults["kind"], starts, stops, faults["weight"]), weights > 0
    cleaned = replace(_weighted(observation, removed[faults["kind"] != SPIKE]), n_samples=int(kept.sum()))
    errors = None if curve.errors is None else curve.errors[kept]
    bands = None if curve.bands is None else curve.bands[kept]
    curve = Events(cleaned, times[kept], curve.weights[kept], curve.origin, precision[kept], errors, bands)
    return Cleaned(curve, removed, _notices(removed, 1 - weights.mean(), 0), outliers, trains)


def _without_bursts(ranks: Ranks, events: Events, runs: np.ndarray, edges: np.ndarray, expected: np.ndarray) -> Cleaned:
    """The events less the bursts that do not keep time.

    Args:
        runs, edges: the (first, end) events of each burst, and its (start, stop) in seconds.
        expected: the events that each would hold at the usual rate.
    """
    observation, counts, widths = events.observation, runs[:, 1] - runs[:, 0], edges[:, 1] - edges[:, 0]
    resolution = float(np.min(widths / np.maximum(counts, 1), initial=np.inf)) + observation.dt / 2
    is_removed = ~ranks.decide(lambda: are_pulses(edges.mean(axis=1), counts, observation.duration, resolution))
    kept = events.times.size - int(counts[is_removed].sum())
    if kept < _MIN_KEPT_EVENTS:
        is_removed[:] = False
    outliers = _outliers(BURST, edges.mean(axis=1), widths, np.sqrt(2 * surprise(counts, expected)), is_removed)
    removed = _removed(BURST, edges[:, 0], edges[:, 1], 0.0)[is_removed]
    if removed.size:
        times, weights = (without_rows(column, runs[is_removed]) for column in (events.times, events.weights))
        events = Events(replace(_weighted(observation, removed), n_samples=kept), times, weights, events.origin)
    return Cleaned(events, removed, outliers=outliers)


def _clean_events(ranks: Ranks, events: Events, may_look_again: bool) -> Cleaned:
    observation, times, runs = events.observation, events.times, find_bursts(ranks, events)
    edges = np.reshape([(times[first], times[end - 1]) for first, end in runs.tolist()], (-1, 2))
    edges += np.array([-0.5, 0.5]) * observation.dt
    bursts = ranks.decide(lambda: find_long_bursts(events, edges.mean(axis=1), np.diff(runs).ravel()))
    # The peak of a long burst can pass for many short ones.
    is_apart = bursts[:, :2].ravel().searchsorted(edges.mean(axis=1)) % 2 == 0
    runs, edges = runs[is_apart], edges[is_apart]
    rate = max(times.size - np.diff(runs).sum(), 1) / observation.exposure
    cleaned = _without_bursts(ranks, events, runs, edges, rate * np.maximum(np.diff(edges).ravel(), _MIN_BURST_SECONDS))
    steadier = cleaned.data
    assert isinstance(steadier, Events)
    if bursts.size and may_look_again:
        runs = rows_at(steadier.times, bursts[:, :2])
        long = _without_bursts(ranks, steadier, runs, bursts[:, :2], bursts[:, 2])
        removed, outliers = np.append(cleaned.removed, long.removed), np.append(cleaned.outliers, long.outliers)
        cleaned = Cleaned(long.data, np.sort(removed, order="start"), outliers=np.sort(outliers, order="time"))
        if long.removed.size:
            edges = np.column_stack([long.removed["start"], long.removed["stop"]])
            cleaned = replace(cleaned, long_bursts=edges, with_bursts=steadier)
    notices = _notices(cleaned.removed, _lost(cleaned.removed, observation), int(np.sum(~cleaned.outliers["removed"])))
    return replace(cleaned, notices=notices + (_BURSTS_SEARCHED,) * (cleaned.with_bursts is not None))


def clean(ranks: Ranks, data: Data, enabled: bool, may_look_again: bool = False) -> Cleaned:
    """Remove interference if `enabled`, and in any case fill the gaps that a series marks. Collective.

    For a caller that `may_look_again` at them, sporadic pulses and long bursts are removed as well.
    """
    if isinstance(data, Series) and isinstance(data.samples, ResampledSamples):
        return _clean_resampled(ranks, data, data.samples, enabled, may_look_again)
    if isinstance(data, Series):
        return _clean_series(ranks, data, enabled, may_look_again)
    if isinstance(data, Events) and enabled:
        return (_clean_events if data.observation.kind == "events" else _clean_curve)(ranks, data, may_look_again)
    return Cleaned(data)
