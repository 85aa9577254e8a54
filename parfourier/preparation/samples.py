"""Find all the repairs that evenly spaced samples need. The ranks share the work, a fixed grid of pieces."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parfourier.parallel import Ranks
from parfourier.preparation.blocks import UsualNoise
from parfourier.preparation.faults import Piece
from parfourier.preparation.pulses import Outliers, Verdicts, judge_outliers
from parfourier.preparation.repairs import DROPOUT, GAP, NOISY, REPAIR, SPIKE
from parfourier.sources import Storage

# The samples in a piece, and the blocks that are read beyond each end of it to know the level there.
_PIECE, _HALO_BLOCKS = 1 << 20, 16
# Every rank holds all the repairs, so only the strongest so many are made, or the second number in each piece.
_MOST_REPAIRS, _MOST_IN_A_PIECE = 1 << 17, 64
# A noisy or flat stretch can be a pulse only if its mean is so many times the noise's rms from its surroundings.
_PULSE_HEIGHT = 1.0
# Local statistics come from blocks of these many samples at least and at most.
MIN_BLOCK = 64
_MAX_BLOCK = 1024
# Within those limits, a series has about this many blocks.
_BLOCKS = 64


def block_for(count: int) -> int:
    """The samples that local statistics are taken over, in a series of `count`."""
    return min(max(1 << (count // _BLOCKS).bit_length() >> 1, MIN_BLOCK), _MAX_BLOCK)


class Clock(NamedTuple):
    """When the samples were taken: every `dt` seconds, or at these `times` where some are missing.

    Attributes:
        may_time: whether the caller can use the times of a sporadic pulsar's pulses, so that they may be removed.
    """

    dt: float
    times: np.ndarray | None
    may_time: bool


@dataclass(frozen=True)
class Findings:
    """What a series needs.

    Attributes:
        repairs: REPAIR rows, in order of time.
        pulses: REPAIR rows of the outliers that were left in because they keep time.
        is_complete: False if there were too many faults to repair them all.
        verdicts: on the outliers that could be pulses.
    """

    repairs: np.ndarray
    pulses: np.ndarray
    is_complete: bool
    verdicts: Verdicts


def _read_piece(samples: Storage, start: int, stop: int, usual: UsualNoise, gaps: np.ndarray) -> Piece:
    """Samples [start, stop), which are whole blocks. What lies beyond the series is one more gap."""
    values, held = np.empty(stop - start + 1, np.float32), min(stop + 1, samples.size) - start
    stored = values[:held] if np.result_type(samples.dtype, np.float32) == np.float32 else np.empty(held)
    samples.read(start, stored)
    np.subtract(stored, usual.offset, out=values[:held], casting="unsafe")
    values[held:] = values[held - 1]
    gaps = np.clip(np.vstack([gaps, (samples.size, stop)]), start, stop) - start
    if stop < samples.size and not np.isfinite(values[-1]):
        values[-1] = 0
    return Piece(values, usual, gaps[gaps[:, 1] > gaps[:, 0]])


def _own_part(table: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The spikes that start in a range, and the parts of longer repairs that lie in it."""
    is_spike = table["kind"] == SPIKE
    for edge in ("start", "stop"):
        table[edge] = np.where(is_spike, table[edge], np.clip(table[edge], start, stop))
    return table[(table["start"] >= start) & (table["start"] < np.minimum(stop, table["stop"]))]


def _strongest(table: np.ndarray, count: int) -> np.ndarray:
    """The gaps, and the `count` other repairs that take out the most power."""
    lengths = np.where(table["kind"] == SPIKE, 1, table["stop"] - table["start"])
    power = lengths * (
        table["height"] ** 2 + np.divide(1, table["weight"], np.ones(table.size), where=table["weight"] > 0)
    )
    is_gap = table["kind"] == GAP
    return np.concatenate([table[is_gap], table[~is_gap][np.argsort(-power[~is_gap], kind="stable")[:count]]])


def _regions(table: np.ndarray) -> list[np.ndarray]:
    """The row numbers of each run of long repairs that touch, in a table that is in order of time."""
    rows = np.flatnonzero(table["kind"] != SPIKE)
    return np.split(rows, np.flatnonzero(table["start"][rows[1:]] > table["stop"][rows[:-1]]) + 1) if rows.size else []


def _join_baselines(table: np.ndarray, size: int, mean: float) -> None:
    """Run one straight baseline through each region, from the level before it to the level after."""
    for rows in _regions(table):
        ends = table["start"][rows[0]], table["stop"][rows[-1]]
        levels = np.array([table["before"][rows[0]], table["after"][rows[-1]]])
        # Padding is by the mean, as it is for the transform.
        is_padding = (ends[0] == 0 or ends[1] == size) and not table["weight"][rows].any()
        levels[np.isnan(levels) | is_padding] = mean if is_padding or np.isnan(levels).all() else np.nanmean(levels)
        table["before"][rows], table["after"][rows] = (
            np.interp(table[edge][rows], ends, levels) for edge in ("start", "stop")
        )


def _possible_pulses(table: np.ndarray, usual: UsualNoise) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each outlier that could be a pulse or an eclipse, in order, and that of every row's outlier."""
    kinds, heights = table["kind"], table["height"]
    # Only photon counts are ever flat in an eclipse, but any pulse can be flat where it saturates.
    is_possible = (kinds == SPIKE) | ((kinds == NOISY) & (np.abs(heights) > _PULSE_HEIGHT))
    is_possible |= (kinds == DROPOUT) & ((heights > _PULSE_HEIGHT) | usual.is_counts)
    # The parts of one region are one outlier.
    outliers = np.arange(table.size)
    for rows in _regions(table):
        outliers[rows], is_possible[rows] = rows[0], is_possible[rows].any() and GAP not in kinds[rows]
        table["centre"][rows[0]] = (table["start"][rows[0]] + table["stop"][rows[-1]]) / 2
    leaders = np.flatnonzero(is_possible & (outliers == np.arange(table.size)))
    return leaders[np.argsort(table["centre"][leaders], kind="stable")], outliers


def find_repairs(ranks: Ranks, samples: Storage, block: int, gaps: np.ndarray, clean: bool, clock: Clock) -> Findings:
    """The repairs of the `gaps`, which are (start, stop) rows of samples, and if `clean` of all faults. Collective.

    Args:
        block: the samples that local statistics are taken over.
    """
    pieces, halo, own = -(-samples.size // _PIECE), _HALO_BLOCKS * block, []
    most, end = max(_MOST_REPAIRS // pieces, _MOST_IN_A_PIECE), -(-samples.size // block) * block
    with ranks.together(), np.errstate(all="ignore"):
        usual = UsualNoise(samples, block, gaps)
        for index in ranks.share(pieces):
            start, stop = index * _PIECE, min((index + 1) * _PIECE, end)
            first = max(start - halo, 0)
            piece = _read_piece(samples, first, min(stop + halo, end), usual, gaps)
            if clean and usual.is_known:
                piece.find_faults()
            table = piece.repairs()
            for field in ("start", "stop", "centre"):
                table[field] += first
            table = _own_part(table, start, min(stop, samples.size))
            kept = _strongest(table, most)
            own.append((kept, kept.size == table.size, *piece.good_sum(start - first, stop - first)))
    everyones = [part for parts in ranks.gather(own) for part in parts]
    return ranks.decide(lambda: _findings(everyones, samples, usual, block, clock))


def _findings(
    parts: list[tuple[np.ndarray, bool, float, int]],
    samples: Storage,
    usual: UsualNoise,
    block: int,
    clock: Clock,
) -> Findings:
    """The repairs of a series, from each piece's: its table, whether that is complete, and its good sum and count."""
    tables, are_complete, sums, counts = zip(*parts, strict=True)
    table = np.concatenate([np.zeros(0, REPAIR), *tables])
    table = table[np.argsort(table["start"], kind="stable")]
    _join_baselines(table, samples.size, sum(sums) / sum(counts) if sum(counts) else math.nan)
    table["before"] += usual.offset
    table["after"] += usual.offset
    is_pulse, verdicts = np.zeros(table.size, bool), Verdicts(np.zeros(0, bool))
    if np.any(table["kind"] != GAP):
        leaders, owners = _possible_pulses(table, usual)
        own, stops = table[leaders], np.zeros(table.size, np.int64)
        np.maximum.at(stops, owners, table["stop"])
        places = own["start"], stops[leaders], own["centre"]
        outliers = Outliers(samples, *places, own["height"], own["before"], usual.limits.scatter, clock.dt, clock.times)
        verdicts = judge_outliers(outliers, clock.may_time)
        is_pulse = np.isin(owners, leaders[verdicts.goes_back])
    # Anything longer than a block is a change of level, and was listed only to show whether it keeps time.
    is_long = (table["kind"] == SPIKE) & (table["stop"] - table["start"] > block)
    return Findings(table[~is_pulse & ~is_long], table[is_pulse], all(are_complete), verdicts)
