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

# The samples that a rank cleans at a time.
_PIECE_SAMPLES = 1 << 20
# The blocks that are read beyond each end of a piece, to know the level there.
_HALO_BLOCKS = 16
# Every rank holds all the repairs, so only this many are made. Each piece has an equal share, for its strongest.
_MAX_REPAIRS = 1 << 17
# However many pieces there are, each has a share of this many repairs.
_MIN_REPAIRS_PER_PIECE = 64
# A noisy or flat stretch can be a pulse only if its mean is this many times the noise's rms from its surroundings.
_MIN_PULSE_HEIGHT = 1.0
# The shortest block that local statistics are taken over. A light curve always has this.
MIN_BLOCK_SAMPLES = 64
# The longest block that local statistics are taken over, and so the longest spike.
_MAX_BLOCK_SAMPLES = 1024
# Within the limits on their length, a series has from this many blocks to twice as many.
_BLOCKS_PER_SERIES = 64


def block_size_for(count: int) -> int:
    """The samples that local statistics are taken over, in a series of `count`. It is a power of two."""
    power_of_two_above = 1 << (count // _BLOCKS_PER_SERIES).bit_length()
    return min(max(power_of_two_above // 2, MIN_BLOCK_SAMPLES), _MAX_BLOCK_SAMPLES)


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


class _PieceFindings(NamedTuple):
    """One piece's REPAIR rows, whether those are all that it needs, and the sum and number of its other samples."""

    repairs: np.ndarray
    is_complete: bool
    good_sum: float
    good_count: int


def _read_piece(samples: Storage, start: int, stop: int, usual: UsualNoise, gaps: np.ndarray) -> Piece:
    """Samples [start, stop), which are whole blocks. What lies beyond the series is one more gap."""
    values = np.empty(stop - start + 1, np.float32)
    count = min(stop + 1, samples.size) - start
    # Samples that float32 cannot hold are rounded only once their offset is off.
    fits_float32 = np.result_type(samples.dtype, np.float32) == np.float32
    stored = values[:count] if fits_float32 else np.empty(count)
    samples.read(start, stored)
    np.subtract(stored, usual.offset, out=values[:count], casting="unsafe")
    values[count:] = values[count - 1]
    # The one value more may lie in a gap, which can hold anything.
    if stop < samples.size and not np.isfinite(values[-1]):
        values[-1] = 0
    gaps = np.clip(np.vstack([gaps, (samples.size, stop)]), start, stop) - start
    return Piece(values, usual, gaps[gaps[:, 1] > gaps[:, 0]])


def _clipped_to(table: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The spikes that start in a range, and the parts of longer repairs that lie in it. It changes the table."""
    is_spike = table["kind"] == SPIKE
    for edge in ("start", "stop"):
        table[edge] = np.where(is_spike, table[edge], np.clip(table[edge], start, stop))
    return table[(table["start"] >= start) & (table["start"] < np.minimum(stop, table["stop"]))]


def _strongest(table: np.ndarray, count: int) -> np.ndarray:
    """The gaps, and the `count` other repairs that take out the most power."""
    # A spike's height is already that of all its samples together.
    lengths = np.where(table["kind"] == SPIKE, 1, table["stop"] - table["start"])
    noise_ratios = np.divide(1, table["weight"], out=np.ones(table.size), where=table["weight"] > 0)
    powers = lengths * (table["height"] ** 2 + noise_ratios)
    is_gap = table["kind"] == GAP
    order = np.argsort(-powers[~is_gap], kind="stable")
    return np.concatenate([table[is_gap], table[~is_gap][order[:count]]])


def find_repairs(ranks: Ranks, samples: Storage, block: int, gaps: np.ndarray, clean: bool, clock: Clock) -> Findings:
    """The repairs of the `gaps`, which are (start, stop) rows of samples, and if `clean` of all faults. Collective.

    Args:
        block: the samples that local statistics are taken over.
    """
    n_pieces = -(-samples.size // _PIECE_SAMPLES)
    max_repairs = max(_MAX_REPAIRS // n_pieces, _MIN_REPAIRS_PER_PIECE)
    halo = _HALO_BLOCKS * block
    end_of_blocks = -(-samples.size // block) * block
    local_findings = []
    with ranks.together(), np.errstate(all="ignore"):
        usual = UsualNoise(samples, block, gaps)
        for index in ranks.share(n_pieces):
            start = index * _PIECE_SAMPLES
            stop = min(start + _PIECE_SAMPLES, end_of_blocks)
            first = max(start - halo, 0)
            piece = _read_piece(samples, first, min(stop + halo, end_of_blocks), usual, gaps)
            if clean and usual.is_known:
                piece.find_faults()
            table = piece.repairs()
            for field in ("start", "stop", "centre"):
                table[field] += first
            table = _clipped_to(table, start, min(stop, samples.size))
            kept = _strongest(table, max_repairs)
            good_sum, good_count = piece.good_sum(start - first, stop - first)
            local_findings.append(_PieceFindings(kept, kept.size == table.size, good_sum, good_count))
    pieces = [found for of_rank in ranks.gather(local_findings) for found in of_rank]
    return ranks.decide(lambda: _findings(pieces, samples, usual, clock))


def _regions(table: np.ndarray) -> list[np.ndarray]:
    """The row numbers of each region, in a table that is in order of time.

    A region is a run of repairs that touch, other than spikes.
    """
    rows = np.flatnonzero(table["kind"] != SPIKE)
    if not rows.size:
        return []
    is_apart = table["start"][rows[1:]] > table["stop"][rows[:-1]]
    return np.split(rows, np.flatnonzero(is_apart) + 1)


def _join_baselines(table: np.ndarray, size: int, mean: float) -> None:
    """Run one straight baseline through each region of a series, from the level before it to the level after."""
    for rows in _regions(table):
        start, stop = table["start"][rows[0]], table["stop"][rows[-1]]
        levels = np.array([table["before"][rows[0]], table["after"][rows[-1]]])
        is_unknown = np.isnan(levels)
        # Padding is by the mean, as it is for the transform.
        is_padding = (start == 0 or stop == size) and not table["weight"][rows].any()
        if is_padding or is_unknown.all():
            levels[:] = mean
        else:
            levels[is_unknown] = np.nanmean(levels)
        table["before"][rows] = np.interp(table["start"][rows], (start, stop), levels)
        table["after"][rows] = np.interp(table["stop"][rows], (start, stop), levels)


def _possible_pulses(table: np.ndarray, usual: UsualNoise) -> tuple[np.ndarray, np.ndarray]:
    """The outliers that could be pulses or eclipses. A region is one outlier, whose first row gets its centre.

    Returns:
        The first row of each of them in order of time, and for every row of the table the first of its outlier.
    """
    kinds = table["kind"]
    heights = table["height"]
    is_possible = kinds == SPIKE
    is_possible |= (kinds == NOISY) & (np.abs(heights) > _MIN_PULSE_HEIGHT)
    # Only photon counts are ever flat in an eclipse, but any pulse can be flat where it saturates.
    is_possible |= (kinds == DROPOUT) & ((heights > _MIN_PULSE_HEIGHT) | usual.is_counts)
    first_rows = np.arange(table.size)
    for rows in _regions(table):
        first_rows[rows] = rows[0]
        is_possible[rows] = is_possible[rows].any() and GAP not in kinds[rows]
        table["centre"][rows[0]] = (table["start"][rows[0]] + table["stop"][rows[-1]]) / 2
    leaders = np.flatnonzero(is_possible & (first_rows == np.arange(table.size)))
    return leaders[np.argsort(table["centre"][leaders], kind="stable")], first_rows


def _judge_pulses(table: np.ndarray, samples: Storage, usual: UsualNoise, clock: Clock) -> tuple[np.ndarray, Verdicts]:
    """Which REPAIR rows belong to pulses that are left in, and the verdicts on all that could be pulses."""
    if np.all(table["kind"] == GAP):
        return np.zeros(table.size, bool), Verdicts(np.zeros(0, bool))
    leaders, first_rows = _possible_pulses(table, usual)
    # The first row of each outlier gets the stop of its last.
    stops = np.zeros(table.size, np.int64)
    np.maximum.at(stops, first_rows, table["stop"])
    leading = table[leaders]
    outliers = Outliers(
        samples,
        starts=leading["start"],
        stops=stops[leaders],
        centres=leading["centre"],
        heights=leading["height"],
        baselines=leading["before"],
        noise=usual.limits.scatter,
        dt=clock.dt,
        sample_times=clock.times,
    )
    verdicts = judge_outliers(outliers, clock.may_time)
    return np.isin(first_rows, leaders[verdicts.goes_back]), verdicts


def _findings(pieces: list[_PieceFindings], samples: Storage, usual: UsualNoise, clock: Clock) -> Findings:
    """The repairs of a whole series, from those of all its pieces."""
    table = np.concatenate([np.zeros(0, REPAIR), *(piece.repairs for piece in pieces)])
    table = table[np.argsort(table["start"], kind="stable")]
    good_count = sum(piece.good_count for piece in pieces)
    mean = sum(piece.good_sum for piece in pieces) / good_count if good_count else math.nan
    _join_baselines(table, samples.size, mean)
    table["before"] += usual.offset
    table["after"] += usual.offset

    is_pulse, verdicts = _judge_pulses(table, samples, usual, clock)
    # Anything longer than a block is a change of level, and was listed only to show whether it keeps time.
    is_long = (table["kind"] == SPIKE) & (table["stop"] - table["start"] > usual.block_size)
    is_complete = all(piece.is_complete for piece in pieces)
    return Findings(table[~is_pulse & ~is_long], table[is_pulse], is_complete, verdicts)
