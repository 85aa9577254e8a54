"""Join what was found among the things that cleaning took out to what the search of the rest found."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parfourier.events.stored import rows_at
from parfourier.fitting.thresholds import MIN_POWER_AT_KNOWN_FREQUENCY, SIGNIFICANT_ERRORS
from parfourier.fitting.tracks import SLICES
from parfourier.fourier.statistics import log_chance_of, sigma_of
from parfourier.fourier.track import Track
from parfourier.results import Candidate
from parfourier.searching.null import CERTAIN, sigma_of_significance
from parfourier.sources import Events
from parfourier.timing.dates import later

# Two rows are one signal if the frequency of one is up to this multiple of the other's.
_MAX_HARMONIC = 32
# They may differ by this fraction beyond their errors, as a binary's frequency does from time to time.
_MAX_DOPPLER = 1e-3
# The power within a burst is compared with that at these multiples of its own resolution on each side.
_NEIGHBOURS = np.arange(3, 11)


def are_one_signal(first: Candidate, second: Candidate) -> bool:
    """Whether one row lies at the other's frequency, or at a harmonic of it."""
    low, high = sorted((first, second), key=lambda row: row.frequency)
    number = round(high.frequency / low.frequency)
    slack = SIGNIFICANT_ERRORS * (high.frequency_err + number * low.frequency_err) + _MAX_DOPPLER * high.frequency
    return number <= _MAX_HARMONIC and abs(high.frequency - number * low.frequency) < min(slack, low.frequency / 10)


def oscillates_in_bursts(row: Candidate, events: Events, bursts: np.ndarray) -> bool:
    """Whether a row is a line within the (start, stop) bursts. Their own shapes make rows too, but no narrow ones."""
    number = int(row.harmonics["number"][row.harmonics["power"].argmax()])
    track, offsets = Track(row.r, row.z, row.w).times(number), np.concatenate([[0], _NEIGHBOURS, -_NEIGHBOURS])
    powers = []
    for start, stop in bursts.tolist():
        if number * row.frequency * (stop - start) > _NEIGHBOURS[-1]:
            rows = slice(*rows_at(events.times, np.array([start, stop])).tolist())
            times = events.times[rows]
            terms = events.weights[rows] * np.exp(-2j * np.pi * (track.turns(times / events.observation.duration) % 1))
            powers.append(
                [abs(terms @ np.exp(-2j * np.pi * own * (times - start) / (stop - start))) ** 2 for own in offsets]
            )
    if not powers:
        return False
    total = np.sum(powers, axis=0)
    # The sum over several bursts scatters less.
    return bool(total[0] > total[1:].mean() * (1 + MIN_POWER_AT_KNOWN_FREQUENCY / 2 / np.sqrt(len(powers))))


def one_burst(events: Events, start: float, stop: float) -> Events:
    """The events of one burst, as an observation of their own."""
    rows, observation = slice(*rows_at(events.times, np.array([start, stop])).tolist()), events.observation
    own = replace(
        observation,
        duration=stop - start,
        span=stop - start,
        n_samples=rows.stop - rows.start,
        epoch=observation.epoch and later(observation.epoch, start),
        good_times=(),
        weights=(),
    )
    return Events(own, events.times[rows] - start, events.weights[rows], events.origin)


def row_of_burst(row: Candidate, start: float, stop: float, duration: float, bursts: int) -> Candidate:
    """A row of one of so many bursts, as a row of the whole `duration`. Its frequency stays that within the burst."""
    share = (stop - start) / duration
    places = start / duration + share * (np.arange(SLICES) + 0.5) / SLICES
    slices = np.minimum((places * SLICES).astype(int), SLICES - 1)[:, None] == np.arange(SLICES)
    harmonics = row.harmonics.copy()
    harmonics["centroid"] = start / duration + share * harmonics["centroid"]
    for name in ("centroid_err", "purity", "purity_err"):
        harmonics[name] *= share
    scaled = {name: getattr(row, name) * share for name in ("centroid_err", "purity", "purity_err")}
    for power, axis in enumerate("rzw", 1):
        scaled |= {name: getattr(row, name) / share**power for name in (axis, f"{axis}_err")}
    return replace(
        row,
        sigma=sigma_of(min(log_chance_of(row.sigma) + math.log(bursts), -1e-9)),
        centroid=start / duration + share * row.centroid,
        harmonics=harmonics,
        subvectors=row.subvectors @ slices.astype(np.complex64),
        plain_subvectors=row.plain_subvectors @ slices.astype(np.complex64),
        labels=(*row.labels, "burst"),
        **scaled,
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


def joined(rows: Sequence[Candidate], others: Sequence[Found]) -> tuple[Candidate, ...]:
    """The rows with the others among them, best first, and one row for each signal."""
    kept = list(rows)
    for other, is_apart, fixes_period in others:
        same = [row for row in kept if are_one_signal(row, other)]
        is_stronger = all(other.snr > row.snr for row in same)
        is_slower = all(round(row.frequency / other.frequency) > 1 for row in same)
        if not same or (is_apart and is_stronger) or (fixes_period and is_slower):
            kept = [*(row for row in kept if not any(row is own for own in same)), other]
    certain = sigma_of_significance(CERTAIN)
    return tuple(sorted(kept, key=lambda row: (-min(row.sigma, certain), -row.snr)))
