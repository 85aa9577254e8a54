"""Set up and call the scan, whose inner loops are in kernels/plane.py."""

from functools import cache
from typing import NamedTuple

import numpy as np

from parfourier.fourier.track import phase_terms
from parfourier.native import Kernel, aligned_empty
from parfourier.native.lane_plans import plan_lanes
from parfourier.searching.kernels.constants import CELL, FRACTION_FIELDS, POWER_UNIT, SHORTEST_BLOCK
from parfourier.searching.plan import SearchPlan

_scan_tiles = Kernel("searching.kernels.plane", "scan_tiles")
# The kernels add this times w to r, which makes the phase of w uncorrelated with that of r.
R_PER_W = 1 / 60
# The best template of a cell in one stage: its fundamental, with r less R_PER_W w, and its summed power.
SURVIVOR = np.dtype([(name, "f8") for name in ("stage", "r", "z", "w", "power")])
SURVIVOR_FIELDS = SURVIVOR.itemsize // 8


def kernel_phases(u: np.ndarray, fill: float) -> np.ndarray:
    """The turns of one bin, one z and one w at fractions `u` of the span. Drift stops at the padding."""
    linear, quadratic, cubic = phase_terms(np.minimum(u / fill, 1))
    return np.array([u, quadratic, cubic + R_PER_W * linear], np.float32)


def _drifts(u: np.ndarray, fill: float) -> np.ndarray:
    """The bins by which one z and one w move a signal at those times."""
    inside = np.minimum(u / fill, 1)
    return np.array([inside - 0.5, inside * (inside - 1) / 2 + 1 / 12 + R_PER_W], np.float32) / np.float32(fill)


def _block_radices(length: int) -> list[int]:
    eights, twos = divmod(length.bit_length() - 1, 3)
    return [8] + [1 << twos] * (twos > 0) + [8] * (eights - 1)


@cache
def _ripples() -> np.ndarray:
    """The noise power at each kept bin of the shortest block, for drifts of 0, 1, 4, 9, ... bins.

    A drifting signal meets the edges of its channels as light meets a straight edge, and makes fringes of up to 30%.
    """
    length, table = SHORTEST_BLOCK, []
    u, rates = (np.arange(length) + 0.5) / length, np.arange(length // 4 + 2) ** 2
    waves = np.exp(2j * np.pi * np.outer(np.arange(length), u)).astype(np.complex64)
    for rate in rates.tolist():
        starts = length // 8 * np.rint(rate * (u - 0.5) * 8 / length)
        bins = np.arange(starts[0], starts[-1] + length).astype(int)[:, None]
        # A bin that is a block further on differs only in sign.
        seen = waves[bins[:, 0] % length] * ((bins >= starts) & (bins < starts + length))
        responses = np.fft.fft(seen * np.exp(-1j * np.pi * rate * u * (u - 1)).astype(np.complex64), norm="forward")
        table.append(np.sum(np.abs(responses[:, length // 8 : -length // 8]) ** 2, axis=0))
    return np.array(table, np.float32)


class _Grid(NamedTuple):
    """The plan as the kernel takes it. Most fields are those of `Geometry`, or arrays over its fractions.

    Attributes:
        fractions: a row of FRACTION_FIELDS for each.
        samples, phases: for each slot of each FFT, the byte of its sample, and its `kernel_phases` and `_drifts`.
        ripples: `_ripples` for each length of block.
        covered, thresholds: each stage's range of bins, and its least summed power in fixed point.
    """

    numharm: int
    fill: float
    lane_bins: int
    first_row: int
    last_row: int
    last_layer: int
    w_step: float
    numerators: np.ndarray
    fractions: np.ndarray
    z_steps: np.ndarray
    samples: np.ndarray
    phases: np.ndarray
    ripples: np.ndarray
    covered: np.ndarray
    thresholds: np.ndarray


class _Buffers(NamedTuple):
    """The kernel's working memory, since it can allocate none. The last axis of most is the vector lane.

    Attributes:
        starts, gains, energies: each lane's first bin, its scale to fixed point, and its summed power.
        bins, work, channels: one fraction's bins, the FFT's scratch, and every fraction's channels.
        template, detunings, places, row_gains: for the row that is being made, its chirp, the channel and the point
            that each sample comes from, and what its powers are multiplied by.
        rows, held: two rows of powers for each fraction, and which rows they are.
        lookups: the byte of `rows` at which each fraction's nearest cell lies, for one period of top bins.
        sums: eight harmonic sums, while the best of them is recorded.
        best, where: each stage and cell's highest sum, and its (bin, row, layer).
    """

    starts: np.ndarray
    gains: np.ndarray
    energies: np.ndarray
    bins: np.ndarray
    work: np.ndarray
    channels: np.ndarray
    template: np.ndarray
    detunings: np.ndarray
    places: np.ndarray
    row_gains: np.ndarray
    zeros: np.ndarray
    rows: np.ndarray
    held: np.ndarray
    lookups: np.ndarray
    sums: np.ndarray
    best: np.ndarray
    where: np.ndarray


class Scanner:
    """Sums harmonic powers over the coarse grid of one plan, and keeps each cell's best if it passes a threshold."""

    def __init__(self, plan: SearchPlan, thresholds: np.ndarray) -> None:
        from parfourier.native.cpu import vector_bits

        geometry, fractions, lanes = plan.geometry, plan.geometry.fractions, vector_bits() // 16
        lengths = sorted({fraction.length for fraction in fractions})
        self._plans = plans = plan_lanes(lengths, True, _block_radices)
        samples = [np.argsort(slots) for slots in np.split(plans.slots, plans.offsets[1:-1])]
        times = np.concatenate([(own + 0.5) / own.size for own in samples])
        points = np.cumsum([0, *(fraction.channels * fraction.length for fraction in fractions)])
        bins = np.cumsum([0, *(2 * fraction.blocks * fraction.kept for fraction in fractions)])
        table = [
            (lengths.index(own.length), *(getattr(own, name) for name in FRACTION_FIELDS[1:-2]), *firsts)
            for own, *firsts in zip(fractions, points, bins, strict=False)
        ]
        longest, kept = lengths[-1], np.arange(3 * lengths[-1] // 4)
        ripples = _ripples() if any(fraction.reach for fraction in fractions) else np.ones((1, 1), np.float32)
        self._grid = _Grid(
            numharm=plan.numharm,
            fill=plan.fill,
            lane_bins=geometry.lane_bins,
            first_row=geometry.rows[0],
            last_row=geometry.rows[-1],
            last_layer=geometry.layers[-1],
            w_step=geometry.w_step,
            numerators=np.array([fraction.numerator for fraction in fractions]),
            fractions=np.array(table, np.int64),
            z_steps=np.array([fraction.z_step for fraction in fractions]),
            samples=np.concatenate(samples).astype(np.int32) * np.int32(4 * lanes),
            phases=np.vstack([kernel_phases(times, plan.fill), _drifts(times, plan.fill)]),
            ripples=np.array(
                [ripples.take(kept * SHORTEST_BLOCK // length, axis=1, mode="clip") for length in lengths]
            ),
            covered=np.array(plan.covered, np.int64),
            thresholds=np.rint(thresholds * POWER_UNIT).astype(np.uint16),
        )
        cells = (plan.stages, geometry.lane_bins // CELL, lanes)
        self._buffers = _Buffers(
            starts=np.empty(lanes, np.int64),
            gains=aligned_empty(16, np.float32),
            energies=aligned_empty(16, np.float32),
            bins=aligned_empty((max(fraction.span for fraction in fractions), 2, lanes), np.int16),
            work=aligned_empty((longest, 2, lanes), np.int16),
            channels=aligned_empty((int(points[-1]), 2, lanes), np.int16),
            template=aligned_empty(2 * longest, np.int32),
            detunings=aligned_empty(longest, np.float32),
            places=aligned_empty(longest, np.int32),
            row_gains=aligned_empty(longest, np.int32),
            zeros=np.zeros(lanes, np.uint16),
            rows=aligned_empty((int(bins[-1]), lanes), np.uint16),
            held=np.empty((len(fractions), 2), np.int64),
            lookups=np.empty((len(fractions), max(8, plan.numharm)), np.int64),
            sums=aligned_empty((8, lanes), np.uint16),
            best=aligned_empty(cells, np.uint16),
            where=np.empty((*cells, 3), np.int32),
        )
        self._survivors = np.empty((plan.stages * plan.section_tiles * plan.tile_bins // CELL, SURVIVOR_FIELDS))

    def scan(self, spectrum: np.ndarray, origins: np.ndarray, tiles: range) -> np.ndarray:
        """The SURVIVOR rows of one section's tiles.

        Whitened bin b of the stretch at k / numharm times the tiles' frequency is spectrum[origins[k] + b].
        """
        count = _scan_tiles(
            self._grid, self._plans, self._buffers, spectrum, origins, tiles.start, tiles.stop, self._survivors
        )
        survivors = self._survivors[:count].copy().view(SURVIVOR).reshape(count)
        survivors["power"] /= POWER_UNIT
        # The order must not depend on the width of the vectors.
        return survivors[np.lexsort((survivors["r"], survivors["stage"]))]
