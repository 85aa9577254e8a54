"""The scan's grid of r, z and w, and the block lengths that make it cheapest.

Costs here come from a model of the scan's time. Their unit is one point of the shortest block's FFT.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

from parfourier.fourier.track import half_sweep
from parfourier.searching.kernels.constants import CELL_BINS, SHORTEST_BLOCK

# The step in z. One of 5 would save a tenth of the time, and cost about 0.1 in S/N for narrow pulses.
_Z_STEP_BINS = 4.5
# The step in z for data with long gaps, where a coarse grid would too often rank an alias above the signal in its cell.
_ALIASED_Z_STEP_BINS = 2.5
# The step in w. A longer one would save time and lose power.
_W_STEP_BINS = 40.0
# Harmonics up to this fraction of the top one cost little and hold most of a pulsar's power, so their z step is halved.
_MAX_FINE_RATIO = 0.25
# The upper harmonics that only the last stage sums cost most and hold least, so their z step is this much longer.
_COARSE_STEP_FACTOR = 1.5
# Spare bins beyond a template's sweep at each end of a block, where the correlation wraps round.
_EDGE_BINS = 5
# A block that changes band has at least this many points, times the root of the bins that a signal would sweep at
# its fastest. The bands' edges then lose up to 5% of the power, and 2% on average.
_POINTS_PER_ROOT_SWEEP = 3.9
# The cost of setting up a row, for each point of one of its blocks.
_ROW_SET_UP_COST = 1.0
# The cost of adding one harmonic to one bin of a row's sums.
_SUM_COST = 0.07
# The cost of each bin that is read when there is no drift, and so no FFT.
_STEADY_BIN_COST = 3.0
# A longer block than the shortest costs this many times what its length suggests, since its sizes are not compiled in.
_LONG_BLOCK_PENALTY = 1.15
# The usual length of a lane. A longer one would gain little at its ends, and its bands would leave the cache.
_USUAL_LANE_BINS = 384
# A lane is at least about this many blocks long, so that the bins read beyond its ends are a small part of its work.
_MIN_LANE_BLOCKS = 6


def kept_bins(block_length: int) -> int:
    """The bins that a block gives. An eighth is dropped at each end, where the correlation wraps round."""
    return 3 * block_length // 4


@dataclass(frozen=True)
class Fraction:
    """The f-fdot plane that one harmonic of a sum comes from, at a fraction of the top harmonic's frequency.

    Its bins are cut into overlapping bands, and each band is taken to the time domain. A block of a row
    then takes each of its samples from the band that the signal is in at that time.

    Attributes:
        numerator: the harmonic lies at numerator / numharm of the top harmonic's frequency.
        z_step: between its rows, in bins.
        length: the bins in a band and the samples in a block, of which the middle three quarters are kept.
        hop: the bins from one band to the next.
        reach: how many bands a signal can stray to either side.
        blocks: how many blocks there are in a lane.
    """

    numerator: int
    z_step: float
    length: int
    hop: int
    reach: int
    blocks: int

    @property
    def kept(self) -> int:
        """The bins that a block gives."""
        return kept_bins(self.length)

    @property
    def bands(self) -> int:
        """How many bands a lane needs."""
        return (self.blocks - 1) * self.kept // self.hop + 2 * self.reach + 1

    @property
    def margin(self) -> int:
        """The bins that a lane reads before its first."""
        return self.length // 8 + self.reach * self.hop

    @property
    def span(self) -> int:
        """All the bins that a lane reads."""
        return (self.bands - 1) * self.hop + self.length

    def cost(self, rows: int) -> float:
        """The cost of making this many rows of a lane."""
        point_cost = (math.log2(self.length) + 1) / (math.log2(SHORTEST_BLOCK) + 1)
        if self.length > SHORTEST_BLOCK:
            point_cost *= _LONG_BLOCK_PENALTY
        transforms = self.blocks * rows + self.bands
        return self.length * (point_cost * transforms + _ROW_SET_UP_COST * rows) + self.span


@dataclass(frozen=True)
class Geometry:
    """The grid of the scan, in bins of the top harmonic of a sum.

    Row n of layer m lies at z = n z_step and w = m w_step, and is shifted by half a bin when n + m is odd.
    The scan works on one tile at a time: a run of `lane_bins` bins in each lane of a vector.

    Attributes:
        fill: the fraction of the transformed span that is data.
        fractions: the harmonics in the order that they are summed, the top one first.
    """

    numharm: int
    fill: float
    rows: range
    layers: range
    w_step: float
    lane_bins: int
    fractions: tuple[Fraction, ...]

    @property
    def is_steady(self) -> bool:
        """Whether there is no drift to search."""
        return not self.fractions[0].z_step and len(self.layers) == 1

    def cost(self, harmonics: int) -> float:
        """The cost of summing this many harmonics, for each bin of the top one."""
        lane_cost = 0.0
        for fraction in self.fractions[:harmonics]:
            if self.is_steady:
                lane_cost += _STEADY_BIN_COST * fraction.span
            else:
                lane_cost += fraction.cost(self._rows_of(fraction) * len(self.layers))
        return lane_cost / self.lane_bins + _SUM_COST * harmonics * len(self.rows) * len(self.layers)

    def _rows_of(self, fraction: Fraction) -> int:
        """About how many rows of one harmonic's plane are made in each layer."""
        top = self.fractions[0]
        rows = len(self.rows)
        if not top.z_step:
            return rows
        z_range = (rows - 1) * top.z_step * fraction.numerator / self.numharm
        end_rows = 1 if fraction is top else 2
        # Each row of the top harmonic looks at no more than the two rows on either side of its z.
        return min(2 * rows, round(z_range / fraction.z_step) + end_rows)


def _block_length(min_points: float) -> int:
    """The shortest block, a power of two, with at least this many points."""
    return max(1 << math.ceil(math.log2(max(min_points, 1))), SHORTEST_BLOCK)


def _points_to_follow(zmax: float, wmax: float) -> float:
    """The points that a block needs to follow these drifts from band to band."""
    return _POINTS_PER_ROOT_SWEEP * math.sqrt(zmax + wmax / 2)


def _cheaper_fraction(
    numerator: int, z_step: float, bins: float, zmax: float, wmax: float, fill: float, rows: int
) -> Fraction:
    """The cheaper way to make `rows` rows of `bins` bins: with blocks that stay in one band, or that change."""

    def blocks_of(length: int) -> int:
        return math.ceil((bins + 1) / kept_bins(length))

    sweep = half_sweep(zmax, wmax) / fill
    # In one band, the eighth that is dropped at each end of a block must hold the whole sweep.
    length = _block_length(8 * (sweep + _EDGE_BINS / fill))
    staying = Fraction(numerator, z_step, length, hop=kept_bins(length), reach=0, blocks=blocks_of(length))

    length = _block_length(max(8 * _EDGE_BINS, _points_to_follow(zmax, wmax)) / fill)
    hop = length // 8
    # A row may be shifted by half a bin, and each sample comes from the nearest band.
    reach = math.ceil((sweep + 0.5) / hop - 0.5)
    changing = Fraction(numerator, z_step, length, hop, reach, blocks_of(length))
    return min(staying, changing, key=lambda fraction: fraction.cost(rows))


def _summing_order(numharm: int) -> list[int]:
    """The harmonics' numerators, as they are summed. Each stage adds those halfway between the ones that it has."""
    numerators = [numharm]
    for stage in range(1, numharm.bit_length()):
        spacing = numharm >> stage
        numerators += range(spacing, numharm, 2 * spacing)
    return numerators


def _z_step_factor(numerator: int, numharm: int) -> float:
    """A harmonic's step in z, over that of the top harmonic."""
    ratio = numerator / numharm
    if ratio <= _MAX_FINE_RATIO:
        return 0.5
    is_only_in_last_stage = numerator % 2 == 1
    if 0.5 < ratio < 1 and is_only_in_last_stage:
        return _COARSE_STEP_FACTOR
    return 1


def _lane_bins(zmax: float, wmax: float, numharm: int, fill: float) -> int:
    """The bins of the top harmonic in one lane."""
    block_length = max(SHORTEST_BLOCK, _points_to_follow(zmax, wmax))
    wanted = max(_USUAL_LANE_BINS, _MIN_LANE_BLOCKS * block_length / fill)
    # The blocks of every harmonic come out nearly whole if those of the lowest do.
    bins_per_lowest_block = kept_bins(SHORTEST_BLOCK) * numharm
    # A quarter of a block too few is better than three quarters too many.
    lowest_blocks = max(math.ceil(wanted / bins_per_lowest_block - 0.25), 1)
    # A lower harmonic's nearest point can lie just past its share of the lane, so each needs a spare bin.
    # The lane must stay a whole number of cells and of each harmonic's bins.
    return lowest_blocks * bins_per_lowest_block - max(CELL_BINS, numharm)


@lru_cache(maxsize=8)
def choose_geometry(zmax: float, wmax: float, numharm: int, fill: float, has_aliases: bool) -> Geometry:
    """The grid that covers |z| <= zmax and |w| <= wmax, in bins."""
    last_row = math.ceil(zmax / (_ALIASED_Z_STEP_BINS if has_aliases else _Z_STEP_BINS))
    if last_row:
        rows = range(-last_row, last_row + 1)
        top_z_step = zmax / last_row
    else:
        # With no z there are still two rows: the whole bins and the half bins.
        rows = range(2)
        top_z_step = 0.0
    # Each layer serves half a step to either side, so w = 0 alone serves a wmax of up to that.
    last_layer = math.ceil(wmax / _W_STEP_BINS - 0.5)
    layers = range(-last_layer, last_layer + 1)
    lane_bins = _lane_bins(zmax, wmax, numharm, fill)

    fractions = []
    for numerator in _summing_order(numharm):
        ratio = numerator / numharm
        z_step = top_z_step * _z_step_factor(numerator, numharm)
        z = ratio * zmax
        if ratio < 1:
            # A lower harmonic's nearest row can be the one beyond its range.
            z += z_step
        w = ratio * last_layer * _W_STEP_BINS
        rows_in_layer = round(2 * z / z_step) + 1 if z_step else 2
        row_count = len(layers) * rows_in_layer
        fractions.append(_cheaper_fraction(numerator, z_step, lane_bins * ratio, z, w, fill, row_count))
    return Geometry(numharm, fill, rows, layers, _W_STEP_BINS, lane_bins, tuple(fractions))
