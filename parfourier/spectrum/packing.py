"""The form in which the search sees a whitened chunk: two bytes a bin, which is a quarter of the traffic.

In noise the rounding adds under 0.01% to the power. It is done on one rank too, so that the rows are the same.
"""

import numpy as np

from parfourier.native import Kernel

_pack_cells = Kernel("spectrum.kernels.packing", "pack_cells")
_unpack_cells = Kernel("spectrum.kernels.packing", "unpack_cells")
# A cell's row of the level table is three float64.
LEVEL_BYTES = 24
# A cell's highest power is one float64.
_PEAK_BYTES = 8
# A chunk fills whole words, so that the float64 of the next one are aligned.
_WORD_BYTES = 8
_BINS_PER_WORD = 4


def packed_size(edges: np.ndarray) -> int:
    """The bytes of a chunk whose cells have these edges."""
    n_cells = edges.size - 1
    words_of_bins = -(-int(edges[-1]) // _BINS_PER_WORD)
    return (LEVEL_BYTES + _PEAK_BYTES) * n_cells + _WORD_BYTES * words_of_bins


class PackedChunk:
    """Views of a chunk's bytes, which hold its level table, then its peaks, then its bins.

    Args:
        edges: of its cells, in bins from its first.
        buffer: its bytes, or None to allocate them.

    Attributes:
        levels: its level table.
        peaks: each cell's highest whitened power.
    """

    def __init__(self, edges: np.ndarray, buffer: np.ndarray | None = None) -> None:
        if buffer is None:
            buffer = np.empty(packed_size(edges), np.uint8)
        n_cells = edges.size - 1
        peaks_start = LEVEL_BYTES * n_cells
        bins_start = peaks_start + _PEAK_BYTES * n_cells
        self.edges = edges
        self.levels = buffer[:peaks_start].view(float).reshape(-1, 3)
        self.peaks = buffer[peaks_start:bins_start].view(float)
        self._rounded = buffer[bins_start:].view(np.int8)

    def pack(self, bins: np.ndarray, levels: np.ndarray, peaks: np.ndarray) -> None:
        """Take in the chunk's whitened bins, with its level table and its cells' highest powers."""
        self.levels[:] = levels
        self.peaks[:] = peaks
        _pack_cells(bins.view(np.float32), self.edges, self.peaks, self._rounded)

    def unpack(self, bins: np.ndarray) -> None:
        """Fill an array with the chunk's whitened bins."""
        bins[: self.edges[0]] = 0
        _unpack_cells(self._rounded, self.edges, self.peaks, bins.view(np.float32))
