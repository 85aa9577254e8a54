"""A sketch of the spectrum, small enough to keep with the results."""

import math

import numpy as np

from parfourier.results import OVERVIEW

_POINTS = 1200


class Overview:
    """The highest noise level and whitened power in log-spaced bands. Adding a part twice changes nothing.

    Attributes:
        maxima: a row of log noise levels and a row of powers, which ranks merge by taking the larger.
    """

    def __init__(self, low_bin: float, high_bin: float) -> None:
        self._low, self._log_range = low_bin, math.log(high_bin / low_bin)
        self.maxima = np.full((2, _POINTS), -np.inf)

    def add(self, bins: np.ndarray, log_levels: np.ndarray, powers: np.ndarray) -> None:
        """Note the log noise levels and the highest whitened powers of the cells centred on `bins`."""
        bands = np.log(bins / self._low) / self._log_range * _POINTS
        inside = (bands >= 0) & (bands < _POINTS) & np.isfinite(log_levels)
        for maxima, values in zip(self.maxima, (log_levels, powers), strict=True):
            np.maximum.at(maxima, bands[inside].astype(int), values[inside])

    def resolves(self, first: int, cell: int) -> bool:
        """Whether a band is narrower than a cell of so many bins, from bin number `first` on."""
        return max(first, self._low) * self._log_range / _POINTS < cell

    def add_lines(self, bins: np.ndarray, powers: np.ndarray) -> None:
        """Note lines that were subtracted before the spectrum was whitened."""
        self.add(bins, np.full(bins.size, -np.finfo(float).max), powers)

    def table(self, span: float) -> np.ndarray:
        """OVERVIEW rows of the bands that were seen, for a transform of `span` seconds."""
        log_levels, powers = self.maxima
        known = np.flatnonzero(log_levels > -np.finfo(float).max)
        # A line can lie in a band that holds no bin, and so no level.
        bands = np.flatnonzero(np.isfinite(powers)) if known.size else known
        table = np.zeros(bands.size, OVERVIEW)
        table["frequency"] = self._low * np.exp((bands + 0.5) / _POINTS * self._log_range) / span
        if known.size:
            table["noise_level"], table["max_power"] = np.exp(np.interp(bands, known, log_levels[known])), powers[bands]
        return table
