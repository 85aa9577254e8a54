"""Set up and call the scan, whose inner loops are in kernels/plane.py. `grid.py` defines its terms."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from parfourier.native import Kernel, aligned_empty
from parfourier.native.lane_plans import LanePlans, plan_lanes
from parfourier.searching.grid import Fraction, kept_bins
from parfourier.searching.kernels.constants import (
    BINS_PER_SUM,
    CELL_BINS,
    FRACTION_FIELDS,
    POWER_UNIT,
    QUANTISED_LANES,
    SHORTEST_BLOCK,
)
from parfourier.searching.phases import kernel_drifts, kernel_phases, midpoints
from parfourier.searching.plan import SearchPlan

_scan_tiles = Kernel("searching.kernels.plane", "scan_tiles")
# The best template of a cell in one stage: its fundamental, with r less `phases.R_PER_W` w, and its summed power.
SURVIVOR = np.dtype([(name, "f8") for name in ("stage", "r", "z", "w", "power")])
# The kernels take a survivor as a row of this many floats.
SURVIVOR_FIELDS = SURVIVOR.itemsize // 8


def fixed_point(powers: np.ndarray) -> np.ndarray:
    """Normalised powers as the scan's 16-bit integers."""
    return np.rint(powers * POWER_UNIT).astype(np.uint16)


def _block_radices(length: int) -> list[int]:
    """The radices of a block's FFT, last pass first. The kernel needs the first and last passes to be of radix 8."""
    eights, spare_twos = divmod(length.bit_length() - 1, 3)
    radices = [8] * eights
    if spare_twos:
        radices.insert(1, 1 << spare_twos)
    return radices


@cache
def _ripples() -> np.ndarray:
    """The noise power at each kept bin of the shortest block, for drifts of 0, 1, 4, 9, ... bins.

    A drifting signal meets the edges of its bands as light meets a straight edge, and makes fringes of up to 30%.
    """
    length = SHORTEST_BLOCK
    hop = length // 8
    dropped = (length - kept_bins(length)) // 2
    times = midpoints(length)
    waves = np.exp(2j * np.pi * np.outer(np.arange(length), times)).astype(np.complex64)
    table = []
    for root in range(length // 4 + 2):
        z = root**2
        # The first bin of the band that each sample comes from.
        starts = hop * np.rint(z * (times - 0.5) / hop)
        bins = np.arange(starts[0], starts[-1] + length).astype(int)
        is_in_band = (bins[:, None] >= starts) & (bins[:, None] < starts + length)
        # By (bin, sample). A bin that is a block further on differs only in sign.
        samples = np.where(is_in_band, waves[bins % length], 0)
        chirp = np.exp(-1j * np.pi * z * times * (times - 1)).astype(np.complex64)
        responses = np.fft.fft(samples * chirp, norm="forward")
        table.append(np.sum(np.abs(responses[:, dropped:-dropped]) ** 2, axis=0))
    return np.array(table, np.float32)


def _ripple_tables(fractions: Sequence[Fraction], lengths: Sequence[int]) -> np.ndarray:
    """`_ripples` stretched to each length of block, by (length, root of drift, kept bin)."""
    changes_band = any(fraction.reach for fraction in fractions)
    ripples = _ripples() if changes_band else np.ones((1, 1), np.float32)
    bins = np.arange(kept_bins(lengths[-1]))
    return np.array([ripples.take(bins * SHORTEST_BLOCK // length, axis=1, mode="clip") for length in lengths])


def _band_points(fraction: Fraction) -> int:
    """The room that a fraction takes in `_Buffers.bands`."""
    return fraction.bands * fraction.length


def _row_bins(fraction: Fraction) -> int:
    """The room that a fraction takes in `_Buffers.rows`, which holds two of its rows."""
    return 2 * fraction.blocks * fraction.kept


def _fraction_table(fractions: Sequence[Fraction], lengths: list[int]) -> np.ndarray:
    """A row of FRACTION_FIELDS for each fraction."""
    table = []
    first_point = 0
    first_bin = 0
    for fraction in fractions:
        row = {
            "plan": lengths.index(fraction.length),
            "hop": fraction.hop,
            "reach": fraction.reach,
            "blocks": fraction.blocks,
            "bands": fraction.bands,
            "margin": fraction.margin,
            "span": fraction.span,
            "first_point": first_point,
            "first_bin": first_bin,
        }
        table.append([row[name] for name in FRACTION_FIELDS])
        first_point += _band_points(fraction)
        first_bin += _row_bins(fraction)
    return np.array(table, np.int64)


class _Grid(NamedTuple):
    """The plan as the kernel takes it. Most fields are those of `Geometry`, or arrays over its fractions.

    Attributes:
        fractions: a row of FRACTION_FIELDS for each.
        sample_bytes: for each input slot of each FFT, the byte of a band at which its sample lies.
        phases: for those same slots, the three rows of `kernel_phases` and then the two of `kernel_drifts`.
        ripples: from `_ripple_tables`.
        covered: each stage's range of bins.
        thresholds: the summed power that each stage asks for, in fixed point.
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
    sample_bytes: np.ndarray
    phases: np.ndarray
    ripples: np.ndarray
    covered: np.ndarray
    thresholds: np.ndarray


class _Buffers(NamedTuple):
    """The kernel's working memory, since it can allocate none. The last axis of most is the vector lane.

    Attributes:
        starts: each lane's first bin.
        gains, energies: for the lanes that are being taken to fixed point, their scales and their summed powers.
        bins: one fraction's bins, in fixed point.
        work: the FFT's scratch.
        bands: every fraction's bands, in the time domain.
        template: the chirp of the row that is being made.
        band_offsets, source_bytes: for each sample of that row, the band and the byte that it comes from.
        row_gains: what that row's powers are multiplied by.
        zeros: one vector of them.
        rows, row_numbers: two rows of powers for each fraction, and which rows they are.
        lookups: the byte of `rows` at which each fraction's nearest point lies, for one period of top bins.
        sums: the harmonic sums of a few bins, while the best of them is recorded.
        best_sums, best_places: each stage and cell's highest sum, and its (bin, row, layer).
    """

    starts: np.ndarray
    gains: np.ndarray
    energies: np.ndarray
    bins: np.ndarray
    work: np.ndarray
    bands: np.ndarray
    template: np.ndarray
    band_offsets: np.ndarray
    source_bytes: np.ndarray
    row_gains: np.ndarray
    zeros: np.ndarray
    rows: np.ndarray
    row_numbers: np.ndarray
    lookups: np.ndarray
    sums: np.ndarray
    best_sums: np.ndarray
    best_places: np.ndarray


def _make_grid(plan: SearchPlan, thresholds: np.ndarray, ffts: LanePlans, lanes: int) -> _Grid:
    geometry = plan.geometry
    fractions = geometry.fractions
    lengths = ffts.lengths.tolist()
    # For each FFT, the sample that belongs in each input slot.
    samples = [np.argsort(slots) for slots in np.split(ffts.slots, ffts.offsets[1:-1])]
    times = np.concatenate([midpoints(order.size)[order] for order in samples])
    # A sample is two 16-bit numbers in each lane.
    bytes_per_sample = np.int32(4 * lanes)
    return _Grid(
        numharm=plan.numharm,
        fill=plan.fill,
        lane_bins=geometry.lane_bins,
        first_row=geometry.rows[0],
        last_row=geometry.rows[-1],
        last_layer=geometry.layers[-1],
        w_step=geometry.w_step,
        numerators=np.array([fraction.numerator for fraction in fractions]),
        fractions=_fraction_table(fractions, lengths),
        z_steps=np.array([fraction.z_step for fraction in fractions]),
        sample_bytes=np.concatenate(samples).astype(np.int32) * bytes_per_sample,
        phases=np.vstack([kernel_phases(times, plan.fill), kernel_drifts(times, plan.fill)]),
        ripples=_ripple_tables(fractions, lengths),
        covered=np.array(plan.covered, np.int64),
        thresholds=fixed_point(thresholds),
    )


def _make_buffers(plan: SearchPlan, lanes: int) -> _Buffers:
    fractions = plan.geometry.fractions
    longest_block = max(fraction.length for fraction in fractions)
    longest_span = max(fraction.span for fraction in fractions)
    cells = (plan.stages, plan.geometry.lane_bins // CELL_BINS, lanes)
    return _Buffers(
        starts=np.empty(lanes, np.int64),
        gains=aligned_empty(QUANTISED_LANES, np.float32),
        energies=aligned_empty(QUANTISED_LANES, np.float32),
        bins=aligned_empty((longest_span, 2, lanes), np.int16),
        work=aligned_empty((longest_block, 2, lanes), np.int16),
        bands=aligned_empty((sum(map(_band_points, fractions)), 2, lanes), np.int16),
        template=aligned_empty(2 * longest_block, np.int32),
        band_offsets=aligned_empty(longest_block, np.float32),
        source_bytes=aligned_empty(longest_block, np.int32),
        row_gains=aligned_empty(longest_block, np.int32),
        zeros=np.zeros(lanes, np.uint16),
        rows=aligned_empty((sum(map(_row_bins, fractions)), lanes), np.uint16),
        row_numbers=np.empty((len(fractions), 2), np.int64),
        lookups=np.empty((len(fractions), max(BINS_PER_SUM, plan.numharm)), np.int64),
        sums=aligned_empty((BINS_PER_SUM, lanes), np.uint16),
        best_sums=aligned_empty(cells, np.uint16),
        best_places=np.empty((*cells, 3), np.int32),
    )


class Scanner:
    """Sums harmonic powers over the coarse grid of one plan, and keeps each cell's best if it passes a threshold."""

    def __init__(self, plan: SearchPlan, thresholds: np.ndarray) -> None:
        from parfourier.native.cpu import vector_bits

        lanes = vector_bits() // 16
        lengths = sorted({fraction.length for fraction in plan.geometry.fractions})
        self._ffts = plan_lanes(lengths, True, _block_radices)
        self._grid = _make_grid(plan, thresholds, self._ffts, lanes)
        self._buffers = _make_buffers(plan, lanes)
        max_survivors = plan.stages * plan.section_tiles * plan.tile_bins // CELL_BINS
        self._survivors = np.empty((max_survivors, SURVIVOR_FIELDS))

    def scan(self, spectrum: np.ndarray, origins: np.ndarray, tiles: range) -> np.ndarray:
        """The SURVIVOR rows of one section's tiles.

        Whitened bin b of the stretch at k / numharm times the tiles' frequency is spectrum[origins[k] + b].
        """
        count = _scan_tiles(
            self._grid, self._ffts, self._buffers, spectrum, origins, tiles.start, tiles.stop, self._survivors
        )
        survivors = self._survivors[:count].copy().view(SURVIVOR).reshape(count)
        survivors["power"] /= POWER_UNIT
        # The order must not depend on the width of the vectors.
        return survivors[np.lexsort((survivors["r"], survivors["stage"]))]
