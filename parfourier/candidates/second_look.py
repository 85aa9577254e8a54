"""Join what was found among the things that cleaning took out to what the search of the rest found."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parfourier.events.stored import rows_at
from parfourier.fitting.thresholds import MIN_POWER_AT_KNOWN_FREQUENCY, SIGNIFICANT_ERRORS
from parfourier.fitting.tracks import SUBVECTOR_SLICES, in_slices
from parfourier.fourier.statistics import log_chance_of, sigma_of
from parfourier.fourier.track import Track
from parfourier.results import Candidate
from parfourier.searching.null import CERTAIN_SIGNIFICANCE, sigma_of_significance
from parfourier.sources import Events
from parfourier.timing.dates import later

# Two rows are one signal if the frequency of one is up to this multiple of the other's.
_MAX_HARMONIC = 32
# Two rows of one signal may differ by this fraction beyond their errors, since a binary's frequency changes.
_MAX_DOPPLER_FRACTION = 1e-3
# The power within a burst is compared with that at these numbers of the burst's own bins on each side.
_NEIGHBOUR_BINS = np.arange(3, 11)


def are_one_signal(first: Candidate, second: Candidate) -> bool:
    """Whether one row lies at the other's frequency, or at a harmonic of it."""
    low, high = sorted((first, second), key=lambda row: row.frequency)
    number = round(high.frequency / low.frequency)
    slack = (
        SIGNIFICANT_ERRORS * (high.frequency_err + number * low.frequency_err) + _MAX_DOPPLER_FRACTION * high.frequency
    )
    mismatch = abs(high.frequency - number * low.frequency)
    # However large the errors, a match must be within a tenth of the spacing of the harmonics.
    return number <= _MAX_HARMONIC and mismatch < min(slack, low.frequency / 10)


def _events_between(events: Events, start: float, stop: float) -> slice:
    """The rows of the events between two times, in seconds from the start."""
    return slice(*rows_at(events.times, np.array([start, stop])).tolist())


def _powers_in_burst(events: Events, line: Track, start: float, stop: float) -> list[float]:
    """The raw power of one burst's events on a track, and then in the burst's own bins on each side of it."""
    rows = _events_between(events, start, stop)
    times = events.times[rows]
    turns = line.turns(times / events.observation.duration) % 1
    derotated = events.weights[rows] * np.exp(-2j * np.pi * turns)
    offsets = np.concatenate([[0], _NEIGHBOUR_BINS, -_NEIGHBOUR_BINS])
    return [abs(derotated @ np.exp(-2j * np.pi * offset * (times - start) / (stop - start))) ** 2 for offset in offsets]


def oscillates_in_bursts(row: Candidate, events: Events, bursts: np.ndarray) -> bool:
    """Whether a row is a line within the (start, stop) bursts. Their own shapes make rows too, but no narrow ones."""
    strongest = int(row.harmonics["number"][row.harmonics["power"].argmax()])
    line = Track(row.r, row.z, row.w).times(strongest)
    powers = []
    for start, stop in bursts.tolist():
        cycles = strongest * row.frequency * (stop - start)
        # The lower neighbours must lie above zero frequency.
        if cycles > _NEIGHBOUR_BINS[-1]:
            powers.append(_powers_in_burst(events, line, start, stop))
    if not powers:
        return False
    totals = np.sum(powers, axis=0)
    # The sum over several bursts scatters less.
    min_contrast = 1 + MIN_POWER_AT_KNOWN_FREQUENCY / 2 / np.sqrt(len(powers))
    return bool(totals[0] > totals[1:].mean() * min_contrast)


def one_burst(events: Events, start: float, stop: float) -> Events:
    """The events of one burst, as an observation of their own."""
    rows = _events_between(events, start, stop)
    whole = events.observation
    observation = replace(
        whole,
        duration=stop - start,
        span=stop - start,
        n_samples=rows.stop - rows.start,
        epoch=whole.epoch and later(whole.epoch, start),
        good_times=(),
        weights=(),
    )
    return Events(observation, events.times[rows] - start, events.weights[rows], events.origin)


def row_of_burst(row: Candidate, start: float, stop: float, duration: float, bursts: int) -> Candidate:
    """A row of one burst, as a row of the whole `duration`. Its frequency stays that within the burst.

    Args:
        bursts: how many were searched, which its sigma must pay for.
    """
    share = (stop - start) / duration
    harmonics = row.harmonics.copy()
    harmonics["centroid"] = start / duration + share * harmonics["centroid"]
    columns = {}
    for name in ("centroid_err", "purity", "purity_err"):
        harmonics[name] *= share
        columns[name] = getattr(row, name) * share
    # r, z and w grow as the first, second and third power of the duration.
    for exponent, axis in enumerate("rzw", 1):
        for name in (axis, f"{axis}_err"):
            columns[name] = getattr(row, name) / share**exponent

    burst_slice_times = start / duration + share * (np.arange(SUBVECTOR_SLICES) + 0.5) / SUBVECTOR_SLICES
    to_whole_slices = in_slices(burst_slice_times).astype(np.complex64)
    log_chance = min(log_chance_of(row.sigma) + math.log(bursts), -1e-9)
    return replace(
        row,
        sigma=sigma_of(log_chance),
        centroid=start / duration + share * row.centroid,
        harmonics=harmonics,
        subvectors=row.subvectors @ to_whole_slices,
        plain_subvectors=row.plain_subvectors @ to_whole_slices,
        labels=(*row.labels, "burst"),
        **columns,
    )


class Found(NamedTuple):
    """A row from the second look.

    Attributes:
        is_apart: whether the first search did not see its data, so that the stronger of two rows is the better.
        fixes_period: whether its period is sure, so that a row at a harmonic of it is wrong.
    """

    row: Candidate
    is_apart: bool
    fixes_period: bool = False


def joined(rows: Sequence[Candidate], found: Sequence[Found]) -> tuple[Candidate, ...]:
    """The first search's rows with those of the second look among them, best first, and one row for each signal."""
    kept = list(rows)
    for new_row, is_apart, fixes_period in found:
        rivals = [row for row in kept if are_one_signal(row, new_row)]
        is_stronger = all(new_row.snr > rival.snr for rival in rivals)
        is_slower = all(round(rival.frequency / new_row.frequency) > 1 for rival in rivals)
        if not rivals or (is_apart and is_stronger) or (fixes_period and is_slower):
            kept = [row for row in kept if not are_one_signal(row, new_row)]
            kept.append(new_row)
    certain = sigma_of_significance(CERTAIN_SIGNIFICANCE)
    return tuple(sorted(kept, key=lambda row: (-min(row.sigma, certain), -row.snr)))
