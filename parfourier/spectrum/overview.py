"""A sketch of the spectrum, small enough to keep with the results."""

import math

import numpy as np

from parfourier.results import OVERVIEW
from parfourier.spectrum.levels import LOG_LEVEL
from parfourier.spectrum.packing import PackedChunk

# The bands of an overview. More would show finer detail, and make every results file larger.
_BANDS = 1200
# The log level of a line that comes without one. It is finite, and below any real level.
_NO_LOG_LEVEL = -np.finfo(float).max


class Overview:
    """The highest noise level and whitened power in log-spaced bands. Adding a part twice changes nothing.

    Attributes:
        maxima: a row of log noise levels and a row of powers, which ranks merge by taking the larger.
    """

    def __init__(self, low_bin: float, high_bin: float) -> None:
        self._low_bin = low_bin
        self._log_range = math.log(high_bin / low_bin)
        self.maxima = np.full((2, _BANDS), -np.inf)

    def add(self, bins: np.ndarray, log_levels: np.ndarray, powers: np.ndarray) -> None:
        """Note the log noise levels and the highest whitened powers of the cells centred on `bins`."""
        bands = np.log(bins / self._low_bin) / self._log_range * _BANDS
        is_inside = (bands >= 0) & (bands < _BANDS) & np.isfinite(log_levels)
        for maxima, values in zip(self.maxima, (log_levels, powers), strict=True):
            np.maximum.at(maxima, bands[is_inside].astype(int), values[is_inside])

    def add_chunk(self, packed: PackedChunk, start: int, cell_size: int) -> None:
        """Note the chunk that begins at bin `start`: by its cells' peaks, or bin by bin where a band is narrower."""
        edges = packed.edges
        log_levels = packed.levels[:, LOG_LEVEL]
        band_bins = max(start, self._low_bin) * self._log_range / _BANDS
        if band_bins < cell_size:
            bins = np.empty(edges[-1], np.complex64)
            packed.unpack(bins)
            powers = np.abs(bins[edges[0] :]).astype(float) ** 2
            self.add(start + np.arange(edges[0], edges[-1]), np.repeat(log_levels, np.diff(edges)), powers)
        else:
            self.add(start + (edges[1:] + edges[:-1]) / 2, log_levels, packed.peaks)

    def add_lines(self, bins: np.ndarray, powers: np.ndarray) -> None:
        """Note lines that were subtracted before the spectrum was whitened."""
        self.add(bins, np.full(bins.size, _NO_LOG_LEVEL), powers)

    def table(self, span: float) -> np.ndarray:
        """OVERVIEW rows of the bands that were seen, for a transform of `span` seconds."""
        log_levels, powers = self.maxima
        with_level = np.flatnonzero(log_levels > _NO_LOG_LEVEL)
        if not with_level.size:
            return np.zeros(0, OVERVIEW)
        bands = np.flatnonzero(np.isfinite(powers))
        table = np.zeros(bands.size, OVERVIEW)
        table["frequency"] = self._low_bin * np.exp((bands + 0.5) / _BANDS * self._log_range) / span
        # A line can lie in a band that holds no bin, and so no level.
        table["noise_level"] = np.exp(np.interp(bands, with_level, log_levels[with_level]))
        table["max_power"] = powers[bands]
        return table
