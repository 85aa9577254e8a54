"""The form in which the search sees a whitened chunk: two bytes a bin, which is a quarter of the traffic.

In noise the rounding adds under 0.01% to the power. It is done on one rank too, so that the rows are the same.
"""

import numpy as np

from parfourier.native import Kernel

_pack_cells = Kernel("spectrum.kernels.packing", "pack_cells")
_unpack_cells = Kernel("spectrum.kernels.packing", "unpack_cells")
# The bytes of a cell's row of levels, and of its peak.
LEVEL_BYTES, _PEAK_BYTES = 24, 8


def packed_size(edges: np.ndarray) -> int:
    """The bytes of a chunk whose cells have these edges, in whole words."""
    return (LEVEL_BYTES + _PEAK_BYTES) * (edges.size - 1) + 8 * -(-int(edges[-1]) // 4)


class PackedChunk:
    """Views of a chunk's bytes.

    Attributes:
        levels: a row of (log level, slope, bins behind it) for each cell.
        peaks: each cell's highest whitened power.
    """

    def __init__(self, edges: np.ndarray, raw: np.ndarray | None = None) -> None:
        raw = np.empty(packed_size(edges), np.uint8) if raw is None else raw
        first, second = LEVEL_BYTES * (edges.size - 1), (LEVEL_BYTES + _PEAK_BYTES) * (edges.size - 1)
        self.levels, self.peaks = raw[:first].view(float).reshape(-1, 3), raw[first:second].view(float)
        self._edges, self._parts = edges, raw[second:].view(np.int8)

    def pack(self, bins: np.ndarray, levels: np.ndarray, peaks: np.ndarray) -> None:
        """Take in the chunk's whitened bins."""
        self.levels[:], self.peaks[:] = levels, peaks
        _pack_cells(bins.view(np.float32), self._edges, self.peaks, self._parts)

    def unpack(self, bins: np.ndarray) -> None:
        """Fill an array with them."""
        bins[: self._edges[0]] = 0
        _unpack_cells(self._parts, self._edges, self.peaks, bins.view(np.float32))
