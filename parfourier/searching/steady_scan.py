"""Set up and call the scan with no drift, whose inner loops are in kernels/steady.py."""

import numpy as np

from parfourier.native import Kernel, aligned_empty
from parfourier.searching.kernels.constants import CELL, POWER_UNIT
from parfourier.searching.plan import SearchPlan
from parfourier.searching.scan import SURVIVOR

_half_bin_powers = Kernel("searching.kernels.steady", "half_bin_powers")
_sum_cells = Kernel("searching.kernels.steady", "sum_cells")
# The kernel counts harmonics in this many parts of the top one.
_PARTS = 2 * CELL
# The bins whose powers are made at once, in the L1 cache.
_BINS_AT_ONCE = 1024


def half_bin_powers(bins: np.ndarray) -> np.ndarray:
    """The fixed-point power of whitened bins and of the half bin after each, but for the first and last few."""
    pairs = aligned_empty(bins.size, np.uint32)
    _half_bin_powers(bins.view(np.float32), POWER_UNIT, *aligned_empty((2, _BINS_AT_ONCE), np.float32), pairs)
    return pairs.view(np.uint16)


class SteadyScanner:
    """Sums harmonic powers at every half bin, and keeps the best of each cell that passes its stage's threshold."""

    def __init__(self, plan: SearchPlan, thresholds: np.ndarray) -> None:
        self._plan = plan
        self._thresholds = np.rint(thresholds * POWER_UNIT).astype(np.uint16)
        self._covered = np.array([(low // CELL, -(-high // CELL)) for low, high in plan.covered])
        self._tile_cells = plan.tile_bins // CELL
        self._sums = aligned_empty((plan.stages, _PARTS), np.uint16)
        self._survivors = np.empty((plan.stages * plan.section_tiles * self._tile_cells, 3), np.int64)

    def scan(self, powers: np.ndarray, origins: np.ndarray, tiles: range) -> np.ndarray:
        """The SURVIVOR rows of one section's tiles, from `half_bin_powers`. `origins` is as for `Scanner.scan`."""
        numharm = self._plan.numharm
        starts = np.zeros(_PARTS + 1, np.int64)
        starts[:: _PARTS // numharm] = 2 * origins[: numharm + 1]
        cells = tiles.start * self._tile_cells, tiles.stop * self._tile_cells
        count = _sum_cells(powers, starts, *cells, self._covered, self._thresholds, self._sums, self._survivors)
        found = self._survivors[:count]
        stages, half_bins, sums = found[np.argsort(found[:, 0], kind="stable")].T
        survivors = np.zeros(count, SURVIVOR)
        survivors["stage"] = stages
        survivors["r"] = half_bins * self._plan.fill / (2 << stages)
        survivors["power"] = sums / POWER_UNIT
        return survivors
