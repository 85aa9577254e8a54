"""Set up and call the scan with no drift, whose inner loops are in kernels/steady.py."""

import numpy as np

from parfourier.native import Kernel, aligned_empty
from parfourier.searching.kernels.constants import CELL_BINS, CELL_HALF_BINS, POWER_UNIT
from parfourier.searching.plan import SearchPlan
from parfourier.searching.scan import SURVIVOR, fixed_point

_half_bin_powers = Kernel("searching.kernels.steady", "half_bin_powers")
_sum_cells = Kernel("searching.kernels.steady", "sum_cells")
# The bins whose powers are made at once, in the L1 cache.
_BINS_AT_ONCE = 1024


def half_bin_powers(bins: np.ndarray) -> np.ndarray:
    """The fixed-point power of whitened bins and of the half bin after each, but for the first and last few."""
    pairs = aligned_empty(bins.size, np.uint32)
    real_scratch, imag_scratch = aligned_empty((2, _BINS_AT_ONCE), np.float32)
    _half_bin_powers(bins.view(np.float32), POWER_UNIT, real_scratch, imag_scratch, pairs)
    return pairs.view(np.uint16)


class SteadyScanner:
    """Sums harmonic powers at every half bin, and keeps the best of each cell that passes its stage's threshold."""

    def __init__(self, plan: SearchPlan, thresholds: np.ndarray) -> None:
        self._plan = plan
        self._thresholds = fixed_point(thresholds)
        self._covered_cells = np.array([(low // CELL_BINS, -(-high // CELL_BINS)) for low, high in plan.covered])
        self._tile_cells = plan.tile_bins // CELL_BINS
        self._sums = aligned_empty((plan.stages, CELL_HALF_BINS), np.uint16)
        self._survivors = np.empty((plan.stages * plan.section_tiles * self._tile_cells, 3), np.int64)

    def scan(self, powers: np.ndarray, origins: np.ndarray, tiles: range) -> np.ndarray:
        """The SURVIVOR rows of one section's tiles, from `half_bin_powers`. `origins` is as for `Scanner.scan`."""
        numharm = self._plan.numharm
        # The kernel counts in half bins, and numbers the harmonics as if the top one were number CELL_HALF_BINS.
        starts = np.zeros(CELL_HALF_BINS + 1, np.int64)
        starts[:: CELL_HALF_BINS // numharm] = 2 * origins[: numharm + 1]
        first_cell = tiles.start * self._tile_cells
        end_cell = tiles.stop * self._tile_cells
        count = _sum_cells(
            powers, starts, first_cell, end_cell, self._covered_cells, self._thresholds, self._sums, self._survivors
        )
        found = self._survivors[:count]
        by_stage = np.argsort(found[:, 0], kind="stable")
        stages, half_bins, sums = found[by_stage].T
        survivors = np.zeros(count, SURVIVOR)
        survivors["stage"] = stages
        survivors["r"] = half_bins * self._plan.fill / (2 << stages)
        survivors["power"] = sums / POWER_UNIT
        return survivors
