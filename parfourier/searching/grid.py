"""The scan's grid of r, z and w, and the block lengths that make it cheapest."""

import math
from dataclasses import dataclass
from functools import lru_cache

from parfourier.searching.kernels.constants import CELL, SHORTEST_BLOCK

# In bins. A z step of 5 would save a tenth of the time, and cost about 0.1 in S/N for narrow pulses.
_Z_STEP, _W_STEP = 4.5, 40.0
# With long gaps a coarse grid would too often rank an alias above the signal in the same cell.
_ALIASED_Z_STEP = 2.5
# Harmonics up to this fraction of the top one cost little and hold most of a pulsar's power, so their z step is halved.
_FINE_RATIO = 0.25
# The upper harmonics that only the last stage sums cost most and hold least, so theirs is longer by this factor.
_COARSE_FACTOR = 1.5
# Spare bins beyond a template's sweep at each end of a block, where the correlation wraps round.
_EDGE = 5
# A block has at least so many points for each root of the bins that a signal would sweep at its fastest. The
# channels' edges then lose up to 5% of the power, and 2% on average.
_POINTS_PER_ROOT = 3.9
# In the cost of a row, in points of the shortest block: its set-up for each point of one, and a bin of its sums.
_ROW_OVERHEAD, _SUM_COST = 1.0, 0.07
# The same for each bin that is read when there is no drift, and so no FFT.
_STEADY_COST = 3.0
# A lane has about so many bins. More would gain little at its ends, and its channels would leave the cache.
_USUAL_LANE = 384


@dataclass(frozen=True)
class Fraction:
    """The f-fdot plane that one harmonic of a sum comes from.

    Its bins are cut into overlapping channels, and each channel is taken to the time domain. A block of a row
    then takes each of its samples from the channel that the signal is in at that time.

    Attributes:
        numerator: the harmonic lies at numerator / numharm of the top harmonic's frequency.
        z_step: between its rows, in bins.
        length: the bins in a channel and the samples in a block, of which the middle three quarters are kept.
        hop: the bins from one channel to the next.
        reach: how many channels a signal can stray to either side.
        blocks: how many there are in a lane.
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
        return 3 * self.length // 4

    @property
    def channels(self) -> int:
        """How many a lane needs."""
        return (self.blocks - 1) * self.kept // self.hop + 2 * self.reach + 1

    @property
    def margin(self) -> int:
        """The bins that a lane reads before its first."""
        return self.length // 8 + self.reach * self.hop

    @property
    def span(self) -> int:
        """All the bins that it reads."""
        return (self.channels - 1) * self.hop + self.length

    def cost(self, rows: int) -> float:
        """The work for so many rows of a lane, in points of the shortest block."""
        weight = (
            (math.log2(self.length) + 1)
            / (math.log2(SHORTEST_BLOCK) + 1)
            * (1.15 if self.length > SHORTEST_BLOCK else 1)
        )
        return self.length * (weight * (self.blocks * rows + self.channels) + _ROW_OVERHEAD * rows) + self.span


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
        """The work for each bin of the top harmonic, in points of the shortest block."""
        top, points = self.fractions[0], 0.0
        for fraction in self.fractions[:harmonics]:
            rows = len(self.rows)
            if top.z_step:
                sweep = (rows - 1) * top.z_step * fraction.numerator / self.numharm
                rows = min(2 * rows, round(sweep / fraction.z_step) + (1 if fraction is top else 2))
            points += _STEADY_COST * fraction.span if self.is_steady else fraction.cost(rows * len(self.layers))
        return points / self.lane_bins + _SUM_COST * harmonics * len(self.rows) * len(self.layers)


def _block_length(least: float) -> int:
    return max(1 << math.ceil(math.log2(max(least, 1))), SHORTEST_BLOCK)


def _fraction(numerator: int, z_step: float, bins: float, z: float, w: float, fill: float, rows: int) -> Fraction:
    """The cheaper way to so many rows of `bins` bins that drift by up to z and w: changing channel, or not."""
    sweep, choices = (z / 2 + w / 10) / fill, []
    fixed = _block_length(8 * (sweep + _EDGE / fill))
    moving = _block_length(max(8 * _EDGE, _POINTS_PER_ROOT * math.sqrt(z + w / 2)) / fill)
    for length, hop, reach in (
        (fixed, 3 * fixed // 4, 0),
        (moving, moving // 8, math.ceil((sweep + 0.5) * 8 / moving - 0.5)),
    ):
        choices.append(Fraction(numerator, z_step, length, hop, reach, math.ceil((bins + 1) / (3 * length // 4))))
    return min(choices, key=lambda choice: choice.cost(rows))


@lru_cache(maxsize=8)
def choose_geometry(zmax: float, wmax: float, numharm: int, fill: float, has_aliases: bool) -> Geometry:
    """The grid that covers |z| <= zmax and |w| <= wmax, in bins."""
    last_row, last_layer = (
        math.ceil(zmax / (_ALIASED_Z_STEP if has_aliases else _Z_STEP)),
        math.ceil(wmax / _W_STEP - 0.5),
    )
    z_step = zmax / last_row if last_row else 0.0
    # Each stage adds the harmonics halfway between those that it already has.
    numerators = [
        numharm,
        *(k * numharm >> stage for stage in range(1, numharm.bit_length()) for k in range(1, 1 << stage, 2)),
    ]

    rows, layers = range(-last_row, last_row + 1) if last_row else range(2), range(-last_layer, last_layer + 1)

    def with_lanes(lane_bins: int) -> Geometry:
        fractions = []
        for numerator in numerators:
            ratio = numerator / numharm
            is_coarse = 0.5 < ratio < 1 and numerator % 2
            step = z_step * (0.5 if ratio <= _FINE_RATIO else _COARSE_FACTOR if is_coarse else 1)
            # A lower harmonic's nearest row can be the one beyond its range.
            z, w = ratio * zmax + step * (ratio < 1), ratio * last_layer * _W_STEP
            count = len(layers) * (round(2 * z / step) + 1 if step else 2)
            fractions.append(_fraction(numerator, step, lane_bins * ratio, z, w, fill, count))
        return Geometry(numharm, fill, rows, layers, _W_STEP, lane_bins, tuple(fractions))

    # The blocks of every harmonic come out nearly whole if those of the lowest do.
    unit, whole = max(CELL, numharm), 3 * SHORTEST_BLOCK // 4 * numharm
    wanted = max(_USUAL_LANE, 6 * max(SHORTEST_BLOCK, _POINTS_PER_ROOT * math.sqrt(zmax + wmax / 2)) / fill)
    return with_lanes(max(math.ceil(wanted / whole - 0.25), 1) * whole - unit)
