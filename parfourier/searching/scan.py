"""Set up and call the first pass, kernels/plane.py."""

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


def kernel_phases(u: np.ndarray, fill: float) -> np.ndarray:
    """The turns of one bin, one z and one w at fractions `u` of the span. Drift stops at the padding."""
    linear, quadratic, cubic = phase_terms(np.minimum(u / fill, 1))
    return np.array([u, quadratic, cubic + R_PER_W * linear], np.float32)


class _Grid(NamedTuple):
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


class _Room(NamedTuple):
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
    spill: np.ndarray
    best: np.ndarray
    where: np.ndarray


class Scanner:
    """Scans the tiles of one plan."""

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
            covered=plan.covered,
            thresholds=np.rint(plan.volume.scan_thresholds * POWER_UNIT).astype(np.uint16),
        )
        longest, points = int(plans.lengths.max()), int(plans.offsets[-1])
        cells = (plan.stages, geometry.lane_bins // CELL, LANES)
        self._room = _Room(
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
            spill=aligned_empty((8, LANES), np.uint16),
            best=aligned_empty(cells, np.uint16),
            where=np.empty((*cells, 3), np.int32),
        )
        self._survivors = np.empty((self._room.best.size, 5))

    def scan(self, spectrum: np.ndarray, origins: np.ndarray, tile: int) -> np.ndarray:
        """Rows of (stage, r - R_PER_W w, z, w, summed power).

        Whitened bin b of the stretch at k / numharm times the tile's frequency is spectrum[origins[k] + b].
        """
        count = _scan_tile(self._grid, self._plans, self._room, spectrum, origins, tile, self._survivors)
        self._survivors[:count, 4] /= POWER_UNIT
        return self._survivors[:count].copy()
