"""Clean any kind of data before it is transformed, and say what was done."""

from dataclasses import dataclass, field, replace

import numpy as np

from parfourier.events.stored import without_rows
from parfourier.io.storage import SlicedArray
from parfourier.observation import Observation
from parfourier.parallel import Ranks
from parfourier.preparation.bursts import find_bursts
from parfourier.preparation.recurrence import are_pulses
from parfourier.preparation.repairs import DROPOUT, GAP, NOISY, SPIKE, RepairedSamples
from parfourier.preparation.resampling import ResampledSamples
from parfourier.preparation.samples import find_repairs
from parfourier.results import REMOVED
from parfourier.sources import Data, Events, Series

BURST = b"burst"
_NOUNS = {SPIKE: "spike", DROPOUT: "dropout", BURST: "burst"}
# Local statistics come from blocks of these many samples at least and at most, and a series has about so many.
_SHORTEST_BLOCK, _LONGEST_BLOCK, _BLOCKS = 64, 1024, 64
# A spike of fewer samples than this leaves the window as good as whole.
_SHORTEST_IN_WINDOW = 32
# In a light curve anything of more points than this may be a flare or a transit, and is left in.
_MOST_SPIKE_POINTS = 2


@dataclass(frozen=True)
class Cleaned:
    """Data that are ready to be transformed.

    Attributes:
        removed: REMOVED rows of what was taken out or weighted down.
        notices: the same in a line or two for the user.
    """

    data: Data
    removed: np.ndarray = field(default_factory=lambda: np.zeros(0, REMOVED))
    notices: tuple[str, ...] = ()


def _removed(
    kinds: np.ndarray | bytes, starts: np.ndarray, stops: np.ndarray, weights: np.ndarray | float
) -> np.ndarray:
    table = np.zeros(starts.size, REMOVED)
    table["kind"], table["start"], table["stop"], table["weight"] = kinds, starts, stops, weights
    return table


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _notices(removed: np.ndarray, observation: Observation, pulses: int, is_complete: bool = True) -> tuple[str, ...]:
    parts, notices = [], []
    for kind, noun in _NOUNS.items():
        own = removed[removed["kind"] == kind]
        # A long dropout is found in several parts.
        if count := own.size - int(np.count_nonzero(own["start"][1:] == own["stop"][:-1])):
            parts.append(_counted(count, noun))
    noisy = removed[removed["kind"] == NOISY]
    actions = [f"removed {' and '.join(parts)}"] * bool(parts)
    if noisy.size:
        actions.append(f"weighted down {np.sum(noisy['stop'] - noisy['start']):.3g} s of noisy data")
    if actions:
        lost = np.sum((removed["stop"] - removed["start"]) * (1 - removed["weight"])) / observation.exposure
        notices.append(f"cleaning {', and '.join(actions)}, {100 * lost:.2g}% of the data. --no-clean leaves them in.")
    if pulses:
        notices.append(f"cleaning left in {_counted(pulses, 'outlier')} that recur like pulses")
    if not is_complete:
        notices.append("there are too many outliers to remove them all, so only the strongest were")
    return tuple(notices)


def _weighted(observation: Observation, removed: np.ndarray) -> Observation:
    """The observation with these stretches counting for less."""
    return replace(observation, weights=(*observation.weights, *removed[["start", "stop", "weight"]].tolist()))


def _clean_series(ranks: Ranks, series: Series, enabled: bool) -> Cleaned:
    observation, size, dt = series.observation, series.samples.size, series.observation.dt
    edges = np.concatenate([[0], np.rint(np.ravel(observation.intervals) / dt), [size]]).astype(np.int64)
    gaps = edges.reshape(-1, 2)[edges[1::2] > edges[::2]]
    if not (enabled or gaps.size):
        return Cleaned(series)
    block = min(max(1 << (size // _BLOCKS).bit_length() >> 1, _SHORTEST_BLOCK), _LONGEST_BLOCK)
    found = find_repairs(ranks, series.samples, block, gaps, enabled)
    faults = found.repairs[found.repairs["kind"] != GAP]
    removed = _removed(faults["kind"], faults["start"] * dt, faults["stop"] * dt, faults["weight"])
    in_window = (faults["kind"] != SPIKE) | (faults["stop"] - faults["start"] >= _SHORTEST_IN_WINDOW)
    if found.repairs.size:
        samples = RepairedSamples(series.samples, found.repairs)
        series = Series(_weighted(observation, removed[in_window]), samples, series.origin)
    return Cleaned(series, removed, _notices(removed, observation, found.pulses, found.is_complete))


def _clean_resampled(ranks: Ranks, series: Series, samples: ResampledSamples, enabled: bool) -> Cleaned:
    """Interpolation would spread a fault over its neighbours, so the original is cleaned."""
    cleaned = _clean_series(ranks, samples.original, enabled)
    assert isinstance(cleaned.data, Series)
    if cleaned.data is samples.original:
        return replace(cleaned, data=series)
    weights, removed = np.reshape(cleaned.data.observation.weights, (-1, 3)), cleaned.removed.copy()
    for times in (weights[:, 0], weights[:, 1], removed["start"], removed["stop"]):
        times[:] = samples.correction.corrected(times)
    observation = replace(series.observation, weights=tuple(map(tuple, weights.tolist())))
    return Cleaned(
        Series(observation, samples.of_repaired(cleaned.data.samples), series.origin), removed, cleaned.notices
    )


def _clean_curve(ranks: Ranks, curve: Events) -> Cleaned:
    """Only an even cadence shows what is normal from point to point. Elsewhere a lone dip may be an eclipse."""
    observation, times = curve.observation, curve.times
    if not observation.dt:
        return Cleaned(curve)
    no_gaps = np.zeros((0, 2), int)
    faults = find_repairs(ranks, SlicedArray(curve.weights), _SHORTEST_BLOCK, no_gaps, True, times).repairs
    if not faults.size:
        return Cleaned(curve)
    faults = faults[(faults["kind"] != SPIKE) | (faults["stop"] - faults["start"] <= _MOST_SPIKE_POINTS)]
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
    return Cleaned(curve, removed, _notices(removed, observation, 0))


def _clean_events(ranks: Ranks, events: Events) -> Cleaned:
    observation, times, runs = events.observation, events.times, find_bursts(ranks, events)
    starts, stops = np.reshape([(times[first], times[end - 1]) for first, end in runs.tolist()], (-1, 2)).T
    counts = runs[:, 1] - runs[:, 0]
    resolution = float(np.min((stops - starts) / counts, initial=np.inf)) + observation.dt / 2
    is_pulse = ranks.decide(lambda: are_pulses((starts + stops) / 2, counts, observation.duration, resolution))
    half = observation.dt / 2
    removed, kept = _removed(BURST, starts - half, stops + half, 0.0)[~is_pulse], times.size - counts[~is_pulse].sum()
    # What is left of a list that is mostly bursts has no steady rate to search either.
    if removed.size and kept > times.size / 2:
        cleaned = replace(_weighted(observation, removed), n_samples=int(kept))
        times, weights = (without_rows(column, runs[~is_pulse]) for column in (times, events.weights))
        events = Events(cleaned, times, weights, events.origin)
    else:
        removed = removed[:0]
    return Cleaned(events, removed, _notices(removed, observation, int(is_pulse.sum())))


def clean(ranks: Ranks, data: Data, enabled: bool) -> Cleaned:
    """Remove interference if `enabled`, and in any case fill the gaps that a series marks. Collective."""
    if isinstance(data, Series) and isinstance(data.samples, ResampledSamples):
        return _clean_resampled(ranks, data, data.samples, enabled)
    if isinstance(data, Series):
        return _clean_series(ranks, data, enabled)
    if isinstance(data, Events) and enabled:
        return _clean_events(ranks, data) if data.observation.kind == "events" else _clean_curve(ranks, data)
    return Cleaned(data)
