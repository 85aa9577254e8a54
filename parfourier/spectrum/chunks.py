"""The fixed chunks that a spectrum is whitened in."""

import math
from collections.abc import Sequence

import numpy as np

from parfourier.observation import Observation
from parfourier.spectrum.ranges import Range, merge_ranges

# Bins in a cell, and cells in a chunk.
CELL, CHUNK_CELLS = 128, 256
# A whitened bin is packed in two bytes. Each cell adds its three numbers of noise level and its highest power.
PACKED_BYTES_PER_BIN = 2 + 32 / CELL
# Gaps and padding correlate neighbouring bins, so chunks grow to hold as much, by up to so many doublings.
_MOST_DOUBLINGS = 4


class Chunks:
    """Runs of `size` bins, numbered from 0. The last one runs on to the Nyquist frequency."""

    def __init__(self, observation: Observation) -> None:
        self.size = CELL * CHUNK_CELLS << min(
            _MOST_DOUBLINGS, round(math.log2(observation.span / observation.exposure))
        )
        self.n_bins = observation.n_bins
        self.last = max(self.n_bins // self.size - 1, 0)

    def of(self, index: int) -> int:
        """The chunk that holds a bin, or is nearest to it."""
        chunk = index // self.size
        return 0 if chunk < 0 else self.last if chunk > self.last else chunk

    def covering(self, start: int, stop: int) -> range:
        """The chunks that hold a range of bins."""
        return range(self.of(start), self.of(stop - 1) + 1)

    def bounds(self, chunk: int) -> Range:
        """The bins of a chunk."""
        return chunk * self.size, self.n_bins if chunk == self.last else (chunk + 1) * self.size

    def holding(self, ranges: Sequence[Range]) -> np.ndarray:
        """The chunks that hold any of some ranges of bins, in order."""
        runs = merge_ranges((own.start, own.stop) for own in (self.covering(*span) for span in ranges))
        return np.concatenate([np.zeros(0, int), *(np.arange(*run) for run in runs)])
