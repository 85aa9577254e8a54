"""Clean any kind of data before it is transformed, and say what was done."""

from dataclasses import dataclass, field, replace

import numpy as np

from parfourier.events.stored import rows_at, without_rows
from parfourier.io.disk.storage import SlicedArray
from parfourier.notices import counted
from parfourier.observation import Observation
from parfourier.parallel import Ranks
from parfourier.preparation.bursts import find_bursts
from parfourier.preparation.long_bursts import find_long_bursts, log_likelihood_ratio
from parfourier.preparation.pulses import MAX_SPIKE_POINTS, seconds_at
from parfourier.preparation.recurrence import are_pulses
from parfourier.preparation.repairs import DROPOUT, GAP, NOISY, SPIKE, RepairedSamples
from parfourier.preparation.resampling import ResampledSamples
from parfourier.preparation.samples import MIN_BLOCK_SAMPLES, Clock, Findings, block_size_for, find_repairs
from parfourier.preparation.trains import PulseTrain
from parfourier.results import OUTLIER, REMOVED
from parfourier.sources import Data, Events, Series

# The kind of fault that an event list has: too many events in a short time.
BURST = b"burst"
# What the notices call each kind of fault that is removed outright.
_NOUNS = {SPIKE: "spike", DROPOUT: "dropout", BURST: "burst"}
# A spike of fewer samples than this leaves the window as good as whole.
_MIN_SPIKE_SAMPLES_IN_WINDOW = 32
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
        notices: what was done, in a line or two for the user.
        outliers: OUTLIER rows of all that stood out, whether it was removed or not.
        trains: the outliers that keep one period.
        long_bursts: the (start, stop) seconds of each long burst that was removed.
        with_bursts: the events with those bursts still in, if there are any.
    """

    data: Data
    removed: np.ndarray = field(default_factory=lambda: np.zeros(0, REMOVED))
    notices: tuple[str, ...] = ()
    outliers: np.ndarray = field(default_factory=lambda: np.zeros(0, OUTLIER))
    trains: tuple[PulseTrain, ...] = ()
    long_bursts: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    with_bursts: Events | None = None


def clean(ranks: Ranks, data: Data, enabled: bool, may_look_again: bool = False) -> Cleaned:
    """Remove interference if `enabled`, and in any case fill the gaps that a series marks. Collective.

    For a caller that `may_look_again` at them, sporadic pulses and long bursts are removed as well.
    """
    if isinstance(data, Series):
        if isinstance(data.samples, ResampledSamples):
            return _clean_resampled(ranks, data, data.samples, enabled, may_look_again)
        return _clean_series(ranks, data, enabled, may_look_again)
    if not (isinstance(data, Events) and enabled):
        return Cleaned(data)
    if data.observation.kind == "events":
        return _clean_events(ranks, data, may_look_again)
    return _clean_curve(ranks, data, may_look_again)


# Series


def _gaps(series: Series) -> np.ndarray:
    """The (start, stop) rows of the samples that lie outside the good times."""
    observation = series.observation
    good_edges = np.rint(np.ravel(observation.intervals) / observation.dt)
    gaps = np.concatenate([[0], good_edges, [series.samples.size]]).astype(np.int64).reshape(-1, 2)
    return gaps[gaps[:, 1] > gaps[:, 0]]


def _clean_series(ranks: Ranks, series: Series, enabled: bool, may_time: bool) -> Cleaned:
    """A series whose samples are repaired as they are read. Collective."""
    observation = series.observation
    dt = observation.dt
    gaps = _gaps(series)
    if not (enabled or gaps.size):
        return Cleaned(series)
    block = block_size_for(series.samples.size)
    found = find_repairs(ranks, series.samples, block, gaps, enabled, Clock(dt, None, may_time))
    faults = found.repairs[found.repairs["kind"] != GAP]
    removed = _removed_table(faults["kind"], faults["start"] * dt, faults["stop"] * dt, faults["weight"])
    if found.repairs.size:
        is_in_window = (faults["kind"] != SPIKE) | (faults["stop"] - faults["start"] >= _MIN_SPIKE_SAMPLES_IN_WINDOW)
        samples = RepairedSamples(series.samples, found.repairs)
        series = Series(_weighted(observation, removed[is_in_window]), samples, series.origin)
    notices = _notices(removed, _lost_fraction(removed, observation), found.pulses.size, found.is_complete)
    notices += _notices_of_trains(found)
    outliers = _outliers_of_samples(faults, found.pulses, dt)
    return Cleaned(series, removed, notices, outliers, tuple(found.verdicts.trains))


def _clean_resampled(ranks: Ranks, series: Series, samples: ResampledSamples, enabled: bool, may_time: bool) -> Cleaned:
    """Clean the original of a resampled series, since interpolation spreads a fault over its neighbours. Collective."""
    cleaned = _clean_series(ranks, samples.original, enabled, may_time)
    assert isinstance(cleaned.data, Series)

    # Every time that was found is on the original's clock, and is moved to the new one.
    corrected = samples.correction.corrected
    weights = np.reshape(cleaned.data.observation.weights, (-1, 3))
    removed = cleaned.removed.copy()
    outliers = cleaned.outliers.copy()
    for times in (weights[:, 0], weights[:, 1], removed["start"], removed["stop"], outliers["time"]):
        if times.size:
            times[:] = corrected(times)
    trains = tuple(
        replace(train, arrivals=corrected(train.arrivals), times=corrected(train.times)) for train in cleaned.trains
    )

    if cleaned.data is not samples.original:
        observation = replace(series.observation, weights=tuple(map(tuple, weights.tolist())))
        series = Series(observation, samples.of_repaired(cleaned.data.samples), series.origin)
    return Cleaned(series, removed, cleaned.notices, outliers, trains)


# Light curves


def _clean_curve(ranks: Ranks, curve: Events, may_time: bool) -> Cleaned:
    """A light curve without its short spikes and stuck points, and with noisy stretches weighted down. Collective.

    No value is changed. The points are examined as one series, with their gaps closed up.
    """
    observation = curve.observation
    times = curve.times
    dt = observation.dt
    # Only an even cadence shows what is normal from point to point. Elsewhere a lone dip may be an eclipse.
    if not dt:
        return Cleaned(curve)
    no_gaps = np.zeros((0, 2), int)
    clock = Clock(dt, times, may_time)
    found = find_repairs(ranks, SlicedArray(curve.values), MIN_BLOCK_SAMPLES, no_gaps, clean=True, clock=clock)
    repairs = found.repairs
    faults = repairs[(repairs["kind"] != SPIKE) | (repairs["stop"] - repairs["start"] <= MAX_SPIKE_POINTS)]
    outliers = _outliers_of_samples(faults, found.pulses, dt, times)
    trains = tuple(found.verdicts.trains)
    if not faults.size:
        return Cleaned(curve, outliers=outliers, trains=trains)

    weights = np.ones(times.size)
    for start, stop, weight in faults[["start", "stop", "weight"]].tolist():
        weights[start:stop] *= weight
    starts = times[faults["start"]] - dt / 2
    stops = times[faults["stop"] - 1] + dt / 2
    removed = _removed_table(faults["kind"], starts, stops, faults["weight"])
    weighted = _weighted(observation, removed[faults["kind"] != SPIKE])
    notices = _notices(removed, 1 - weights.mean(), n_pulses=0)
    return Cleaned(_reweighted_curve(curve, weighted, weights), removed, notices, outliers, trains)


def _reweighted_curve(curve: Events, observation: Observation, weights: np.ndarray) -> Events:
    """A light curve whose points count by these `weights` as well as their errors, without those of no weight."""
    # The errors may have marked the same stretches as noisy, and they must not count twice.
    stated = curve.point_weights
    precision = np.where(weights < 1, np.minimum(weights * np.median(stated), stated), stated)
    is_kept = weights > 0
    return Events(
        replace(observation, n_samples=int(is_kept.sum())),
        curve.times[is_kept],
        curve.values[is_kept],
        curve.origin,
        precision=precision[is_kept],
        errors=None if curve.errors is None else curve.errors[is_kept],
        bands=None if curve.bands is None else curve.bands[is_kept],
    )


# Events


def _clean_events(ranks: Ranks, events: Events, may_look_again: bool) -> Cleaned:
    """An event list without its short bursts, and if the caller `may_look_again` its long ones too. Collective."""
    observation = events.observation
    times = events.times
    runs = find_bursts(ranks, events)
    edges = np.reshape([(times[first], times[end - 1]) for first, end in runs.tolist()], (-1, 2))
    edges += np.array([-0.5, 0.5]) * observation.dt
    middles = edges.mean(axis=1)
    counts = runs[:, 1] - runs[:, 0]
    long_bursts = ranks.decide(lambda: find_long_bursts(events, middles, counts))
    long_edges = long_bursts[:, :2]

    # The peak of a long burst can pass for many short ones. A time outside them all follows an even number of edges.
    is_apart = long_edges.ravel().searchsorted(middles) % 2 == 0
    usual_rate = max(times.size - counts[is_apart].sum(), 1) / observation.exposure
    widths = np.maximum(np.diff(edges[is_apart]).ravel(), _MIN_BURST_SECONDS)
    cleaned = _without_bursts(ranks, events, runs[is_apart], edges[is_apart], usual_rate * widths)
    if long_bursts.size and may_look_again:
        cleaned = _without_long_bursts(ranks, cleaned, long_edges, expected=long_bursts[:, 2])

    n_pulses = int(np.sum(~cleaned.outliers["removed"]))
    notices = _notices(cleaned.removed, _lost_fraction(cleaned.removed, observation), n_pulses)
    if cleaned.with_bursts is not None:
        notices += (_BURSTS_SEARCHED,)
    return replace(cleaned, notices=notices)


def _without_bursts(ranks: Ranks, events: Events, runs: np.ndarray, edges: np.ndarray, expected: np.ndarray) -> Cleaned:
    """The events less the bursts that do not keep time. Collective.

    Args:
        runs, edges: the (first, end) events of each burst, and its (start, stop) in seconds.
        expected: the events that each would hold at the usual rate.
    """
    observation = events.observation
    counts = runs[:, 1] - runs[:, 0]
    widths = edges[:, 1] - edges[:, 0]
    middles = edges.mean(axis=1)
    # A burst's time is known at best to the wait between its events.
    resolution = float(np.min(widths / np.maximum(counts, 1), initial=np.inf)) + observation.dt / 2
    is_removed = ~ranks.decide(lambda: are_pulses(middles, counts, observation.duration, resolution))
    n_kept = events.times.size - int(counts[is_removed].sum())
    if n_kept < _MIN_KEPT_EVENTS:
        is_removed[:] = False

    strengths = np.sqrt(2 * log_likelihood_ratio(counts, expected))
    outliers = _outlier_table(BURST, middles, widths, strengths, is_removed)
    removed = _removed_table(BURST, edges[:, 0], edges[:, 1], 0.0)[is_removed]
    if removed.size:
        times = without_rows(events.times, runs[is_removed])
        weights = without_rows(events.weights, runs[is_removed])
        events = Events(replace(_weighted(observation, removed), n_samples=n_kept), times, weights, events.origin)
    return Cleaned(events, removed, outliers=outliers)


def _without_long_bursts(ranks: Ranks, short: Cleaned, edges: np.ndarray, expected: np.ndarray) -> Cleaned:
    """Events that have lost their `short` bursts, less the long ones too. Collective.

    `_without_bursts` describes the other arguments.
    """
    events = short.data
    assert isinstance(events, Events)
    long = _without_bursts(ranks, events, rows_at(events.times, edges), edges, expected)
    removed = np.sort(np.append(short.removed, long.removed), order="start")
    outliers = np.sort(np.append(short.outliers, long.outliers), order="time")
    if not long.removed.size:
        return Cleaned(long.data, removed, outliers=outliers)
    removed_edges = np.column_stack([long.removed["start"], long.removed["stop"]])
    return Cleaned(long.data, removed, outliers=outliers, long_bursts=removed_edges, with_bursts=events)


# The record of what was done


def _weighted(observation: Observation, removed: np.ndarray) -> Observation:
    """The observation with the stretches of some REMOVED rows counting for less."""
    return replace(observation, weights=(*observation.weights, *removed[["start", "stop", "weight"]].tolist()))


def _removed_table(
    kinds: np.ndarray | bytes, starts: np.ndarray, stops: np.ndarray, weights: np.ndarray | float
) -> np.ndarray:
    """REMOVED rows, from times in seconds."""
    table = np.zeros(starts.size, REMOVED)
    table["kind"] = kinds
    table["start"] = starts
    table["stop"] = stops
    table["weight"] = weights
    return table


def _outlier_table(
    kinds: np.ndarray | bytes, times: np.ndarray, widths: np.ndarray, strengths: np.ndarray, is_removed: np.ndarray
) -> np.ndarray:
    """OUTLIER rows in order of time, from times and widths in seconds."""
    table = np.zeros(times.size, OUTLIER)
    table["kind"] = kinds
    table["time"] = times
    table["width"] = widths
    table["strength"] = strengths
    table["removed"] = is_removed
    return table[np.argsort(times, kind="stable")]


def _outliers_of_samples(
    faults: np.ndarray, pulses: np.ndarray, dt: float, sample_times: np.ndarray | None = None
) -> np.ndarray:
    """The OUTLIER rows of the spikes and dropouts that were repaired, and of the pulses that were left in."""
    removed = faults[faults["kind"] != NOISY]
    table = np.concatenate([removed, pulses])
    lengths = table["stop"] - table["start"]
    # A spike's height is already the S/N of all its samples together.
    strengths = table["height"] * np.where(table["kind"] == SPIKE, 1, np.sqrt(lengths))
    times = seconds_at(table["centre"], dt, sample_times)
    is_removed = np.arange(table.size) < removed.size
    return _outlier_table(table["kind"], times, lengths * dt, strengths, is_removed)


def _lost_fraction(removed: np.ndarray, observation: Observation) -> float:
    """The fraction of the exposure that went with some REMOVED rows."""
    return float(np.sum((removed["stop"] - removed["start"]) * (1 - removed["weight"])) / observation.exposure)


def _notices(removed: np.ndarray, lost_fraction: float, n_pulses: int, is_complete: bool = True) -> tuple[str, ...]:
    """What to tell the user of the REMOVED rows, and of the outliers that were left in as pulses."""
    tallies = []
    for kind, noun in _NOUNS.items():
        rows = removed[removed["kind"] == kind]
        # A long dropout is found in several parts.
        count = rows.size - int(np.count_nonzero(rows["start"][1:] == rows["stop"][:-1]))
        if count:
            tallies.append(counted(count, noun))
    actions = []
    if tallies:
        actions.append(f"removed {' and '.join(tallies)}")
    noisy = removed[removed["kind"] == NOISY]
    if noisy.size:
        actions.append(f"weighted down {np.sum(noisy['stop'] - noisy['start']):.3g} s of noisy data")

    notices = []
    if actions:
        notices.append(
            f"cleaning {', and '.join(actions)}, {100 * lost_fraction:.2g}% of the data. --no-clean leaves them in."
        )
    if n_pulses:
        notices.append(f"cleaning left in {counted(n_pulses, 'outlier')} that recur like pulses")
    if not is_complete:
        notices.append("there are too many outliers to remove them all, so only the strongest were")
    return tuple(notices)


def _notices_of_trains(found: Findings) -> tuple[str, ...]:
    """What to tell the user of the spikes that keep time, and were removed all the same."""
    notices = [
        f"the spikes include a train every {period:.6g} s that is taken for a radar"
        for period in found.verdicts.radar_periods
    ]
    for train in found.verdicts.trains:
        if train.is_removed:
            period = np.ptp(train.arrivals) / train.turns[-1]
            notices.append(f"{train.turns.size} of the spikes keep a period of {period:.6g} s, and are timed as pulses")
    return tuple(notices)
