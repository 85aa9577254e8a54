"""The cleaned data as 16-bit counts, with a row for each channel, made as they are needed."""

import math

import numpy as np

from parfourier.channels.band import Band
from parfourier.channels.bandpass import MAX_BLOCK_SPECTRA
from parfourier.native import Kernel, aligned_empty

_to_counts = Kernel("channels.kernels.spectra", "to_counts")

# The kernel works on squares with this number of channels and of times. One side's counts fill a cache line.
_TILE = 32
# The number of places in the table of random dither at which a spectrum's dither can start.
_DITHER_STARTS = 1 << 12
# The dither stays below this, so that adding it to a whole count cannot round up to the next in single precision.
_MAX_DITHER = np.float32(1 - 1e-4)


def _in_odd_tiles(length: int) -> int:
    """About this length, as an odd number of tiles. Rows of such a length keep to different sets of the cache."""
    return (length // _TILE | 1) * _TILE


class CountsWindow:
    """A stretch of the cleaned data that moves on through time. It can hold any `span` spectra.

    Attributes:
        counts: a row for each channel, and then at least one of zeros.
    """

    def __init__(self, band: Band, span: int) -> None:
        self._band = band
        self._block = band.bandpass.block
        channels = band.raw.megahertz.size
        rows, columns = self.shape(channels, span)
        self.counts = aligned_empty((rows, columns), np.int16)
        self.counts[channels:] = 0
        self._spectra = aligned_empty((self._block, channels), np.float32)
        self._scratch = aligned_empty((self._block, _in_odd_tiles(rows)), np.int16)
        self._scratch[:] = 0
        self._dither = np.random.default_rng(0).random(_DITHER_STARTS + channels, np.float32) * _MAX_DITHER
        self._max_blocks = columns // self._block
        # The numbers of the blocks that are in `counts`, from its first column on.
        self._blocks = range(0)

    @staticmethod
    def shape(channels: int, span: int) -> tuple[int, int]:
        """The shape of the `counts` of a window with this span."""
        rows = math.ceil(channels / _TILE) * _TILE + 1
        # Spare room makes it rare that the counts have to be moved back.
        spare = max(span // 2, 4 * MAX_BLOCK_SPECTRA)
        # Only whole blocks are held, and each end of the span may lie within one.
        columns = span + spare + 2 * MAX_BLOCK_SPECTRA
        return rows, _in_odd_tiles(columns)

    def _fill(self, number: int, column: int) -> None:
        """Read and clean block `number`, into the counts from a column on."""
        band = self._band
        block = self._block
        if not 0 <= number < band.bandpass.block_count:
            self.counts[:, column : column + block] = 0
            return
        start = number * block
        band.raw.read(start, self._spectra)
        levels, slopes, gains = band.bandpass.scaling(number)
        # The last block may be short.
        undispersed = band.undispersed.values[start : start + block]
        shared = np.zeros(block, np.float32)
        shared[: undispersed.size] = undispersed
        noise_counts = np.float32(band.noise_counts)
        gains = gains * noise_counts
        shared *= noise_counts
        _to_counts(
            self._spectra, levels, slopes, gains, shared, self._dither, start, self._scratch, self.counts, column
        )

    def _drop_before(self, first_block: int) -> None:
        """Move the blocks from this one on back to the first column."""
        start = (first_block - self._blocks.start) * self._block
        stop = len(self._blocks) * self._block
        # numpy moves overlapping values through a copy, which a few rows at a time keep small.
        for first_row in range(0, len(self.counts), _TILE):
            rows = self.counts[first_row : first_row + _TILE]
            rows[:, : stop - start] = rows[:, start:stop]
        self._blocks = range(first_block, self._blocks.stop)

    def hold(self, start: int, stop: int) -> int:
        """Make sure of the spectra in a range, which are 0 beyond the data. Returns the column of the first."""
        first_block = start // self._block
        end_block = math.ceil(stop / self._block)
        if first_block not in self._blocks:
            self._blocks = range(first_block, first_block)
        elif end_block - self._blocks.start > self._max_blocks:
            self._drop_before(first_block)
        origin = self._blocks.start
        for number in range(self._blocks.stop, end_block):
            self._fill(number, (number - origin) * self._block)
        self._blocks = range(origin, max(self._blocks.stop, end_block))
        return start - origin * self._block
