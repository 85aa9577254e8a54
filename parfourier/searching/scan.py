"""Set up and call the scan, whose inner loops are in kernels/plane.py."""

from typing import NamedTuple

import numpy as np

from parfourier.fourier.track import phase_terms
from parfourier.native import Kernel, aligned_empty
from parfourier.searching.kernels.constants import CELL, LANES, POWER_UNIT
from parfourier.searching.lane_plans import plan_lanes
from parfourier.searching.plan import SearchPlan

_scan_tile = Kernel("searching.kernels.plane", "scan_tile")
# The kernels add this times w to r, which makes the phase of w uncorrelated with that of r.
R_PER_W = 1 / 60
# The best template of a cell in one stage: its fundamental, with r less R_PER_W w, and its summed power.
SURVIVOR = np.dtype([(name, "f8") for name in ("stage", "r", "z", "w", "power")])
SURVIVOR_FIELDS = SURVIVOR.itemsize // 8


def kernel_phases(u: np.ndarray, fill: float) -> np.ndarray:
    """The turns of one bin, one z and one w at fractions `u` of the span. Drift stops at the padding."""
    linear, quadratic, cubic = phase_terms(np.minimum(u / fill, 1))
    return np.array([u, quadratic, cubic + R_PER_W * linear], np.float32)


class _Grid(NamedTuple):
    """The plan as the kernel takes it. Most fields are those of `Geometry`, or arrays over its fractions.

    Attributes:
        phases: `kernel_phases` at each point of each fraction's block, in the order that the FFT takes them.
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
    margins: np.ndarray
    z_steps: np.ndarray
    phases: np.ndarray
    covered: np.ndarray
    thresholds: np.ndarray


class _Buffers(NamedTuple):
    """The kernel's working memory, since it can allocate none. The last axis of most is the vector lane.

    Attributes:
        starts, gains, energies: each lane's first bin, its scale to fixed point, and its summed power.
        block, work, series: a block's bins, the FFT's scratch, and every fraction's blocks in the time domain.
        template: the chirp of the row that is being made.
        rows, held: two rows of powers for each fraction, and which rows they are.
        lookups: where in `rows` each fraction's nearest cell lies, for one period of top bins.
        sums: eight harmonic sums, while the best of them is recorded.
        best, where: each stage and cell's highest sum, and its (bin, row, layer).
    """

    starts: np.ndarray
    gains: np.ndarray
    energies: np.ndarray
    block: np.ndarray
    work: np.ndarray
    series: np.ndarray
    template: np.ndarray
    rows: np.ndarray
    held: np.ndarray
    lookups: np.ndarray
    sums: np.ndarray
    best: np.ndarray
    where: np.ndarray


class Scanner:
    """Sums harmonic powers over the coarse grid of one plan, and keeps the best template of each cell."""

    def __init__(self, plan: SearchPlan) -> None:
        geometry, fractions = plan.geometry, plan.geometry.fractions
        self._plans = plans = plan_lanes([fraction.length for fraction in fractions], fixed_point=True)
        slots = np.split(plans.slots, plans.offsets[1:-1])
        times = np.concatenate([(np.argsort(slot) + 0.5) / slot.size for slot in slots])
        self._grid = _Grid(
            numharm=plan.numharm,
            fill=plan.fill,
            lane_bins=geometry.lane_bins,
            first_row=geometry.rows[0],
            last_row=geometry.rows[-1],
            last_layer=geometry.layers[-1],
            w_step=geometry.w_step,
            numerators=np.array([fraction.numerator for fraction in fractions]),
            margins=np.array([fraction.margin for fraction in fractions]),
            z_steps=np.array([fraction.z_step for fraction in fractions]),
            phases=kernel_phases(times, plan.fill),
            covered=np.array(plan.covered, np.int64),
            thresholds=np.rint(plan.volume.scan_thresholds * POWER_UNIT).astype(np.uint16),
        )
        longest, points = int(plans.lengths.max()), int(plans.offsets[-1])
        cells = (plan.stages, geometry.lane_bins // CELL, LANES)
        self._buffers = _Buffers(
            starts=np.empty(LANES, np.int64),
            gains=aligned_empty(LANES, np.float32),
            energies=aligned_empty(LANES, np.float32),
            block=aligned_empty((longest, 2, LANES), np.int16),
            work=aligned_empty((longest + 8, 2, LANES), np.int16),
            series=aligned_empty((points, 2, LANES), np.int16),
            template=aligned_empty(2 * longest, np.int32),
            rows=aligned_empty((2 * points, LANES), np.uint16),
            held=np.empty((len(fractions), 2), np.int64),
            lookups=np.empty((len(fractions), max(8, plan.numharm)), np.int64),
            sums=aligned_empty((8, LANES), np.uint16),
            best=aligned_empty(cells, np.uint16),
            where=np.empty((*cells, 3), np.int32),
        )
        self._survivors = np.empty((self._buffers.best.size, SURVIVOR_FIELDS))

    def scan(self, spectrum: np.ndarray, origins: np.ndarray, tile: int) -> np.ndarray:
        """The SURVIVOR rows of one tile.

        Whitened bin b of the stretch at k / numharm times the tile's frequency is spectrum[origins[k] + b].
        """
        count = _scan_tile(self._grid, self._plans, self._buffers, spectrum, origins, tile, self._survivors)
        survivors = self._survivors[:count].copy().view(SURVIVOR).reshape(count)
        survivors["power"] /= POWER_UNIT
        return survivors
