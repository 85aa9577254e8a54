"""The scan's grid of r, z and w, and the block lengths that make it cheapest."""

import math
from dataclasses import dataclass
from functools import lru_cache

from parfourier.searching.kernels.constants import CELL
from parfourier.searching.lane_plans import LENGTHS, length_for

# In bins. A z step of 5 would save a tenth of the time, and cost about 0.1 in S/N for narrow pulses.
_Z_STEP, _W_STEP = 4.5, 40.0
# With long gaps a coarse grid would too often rank an alias above the signal in the same cell.
_ALIASED_Z_STEP = 2.5
# Harmonics up to this fraction of the top one cost little and hold most of a pulsar's power, so their z step is halved.
_FINE_RATIO = 0.25
# Spare bins beyond a template's sweep at each end of a block, where the correlation wraps round.
_EDGE = 5
# In the cost of a row: its set-up as so many points, and the length at which cache misses add a pass.
_ROW_OVERHEAD, _CACHE_POINTS = 40, 1500
# The template and the power cost as much as this many passes, and a point of a 1,024-point row costs the second.
_EXTRA_PASSES, _UNIT_COST = 3, 14.5
# Blocks up to the first length are always tried, and up to the second for wide templates.
_USUAL_LENGTH, _LONGEST_LENGTH = 2048, 20480


@dataclass(frozen=True)
class Fraction:
    """The f-fdot plane that one harmonic of a sum comes from.

    Attributes:
        numerator: the harmonic lies at numerator / numharm of the top harmonic's frequency.
        z_step: between its rows, in bins.
        margin: the bins at each end of a block that overlap-save discards.
        length: the bins in a block, margins included.
    """

    numerator: int
    z_step: float
    margin: int
    length: int


@dataclass(frozen=True)
class Geometry:
    """The grid of the scan, in bins of the top harmonic of a sum.

    Row n of layer m lies at z = n z_step and w = m w_step, and is shifted by half a bin when n + m is odd.
    The scan works on one tile at a time: a block of `lane_bins` bins in each lane of a vector.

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

    def cost(self, harmonics: int) -> float:
        """FFT points per bin of the top harmonic, each weighted by its share of a 1024-point transform's work."""
        top, points = self.fractions[0], 0.0
        for fraction in self.fractions[:harmonics]:
            rows = len(self.rows)
            if top.z_step:
                sweep = (rows - 1) * top.z_step * fraction.numerator / self.numharm
                rows = min(2 * rows, round(sweep / fraction.z_step) + (1 if fraction is top else 2))
            weight = (math.log2(fraction.length) + _EXTRA_PASSES + fraction.length / _CACHE_POINTS) / _UNIT_COST
            points += (fraction.length * weight + _ROW_OVERHEAD) * (rows * len(self.layers) + 3)
        return points / self.lane_bins


@lru_cache(maxsize=8)
def choose_geometry(zmax: float, wmax: float, numharm: int, fill: float, has_aliases: bool) -> Geometry:
    """The grid that covers |z| <= zmax and |w| <= wmax, in bins, with the cheapest block lengths."""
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

    def with_lanes(lane_bins: int) -> Geometry:
        fractions = []
        for numerator in numerators:
            ratio = numerator / numharm
            step = z_step / (2 if ratio <= _FINE_RATIO else 1)
            margin = math.ceil((ratio * (zmax / 2 + last_layer * _W_STEP / 10) + _EDGE) / fill)
            fractions.append(Fraction(numerator, step, margin, length_for(lane_bins * ratio + 2 * margin + 1)))
        rows = range(-last_row, last_row + 1) if last_row else range(2)
        layers = range(-last_layer, last_layer + 1)
        return Geometry(numharm, fill, rows, layers, _W_STEP, lane_bins, tuple(fractions))

    unit, edges = max(CELL, numharm), 2 * with_lanes(0).fractions[0].margin + 1
    longest = [
        length
        for length in LENGTHS
        if edges + 4 * unit <= length <= max(_USUAL_LENGTH, min(8 * edges, _LONGEST_LENGTH))
    ]
    choices = {(length - edges) // unit * unit - spare * unit for length in longest for spare in range(3)}
    return min((with_lanes(lane_bins) for lane_bins in sorted(choices)), key=lambda choice: choice.cost(numharm))
