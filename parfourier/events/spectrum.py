"""Any part of the spectrum of events or of an unevenly sampled light curve, with no binning."""

import math
import os
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from parfourier.events.dense import BLOCK_BINS, dense_block
from parfourier.events.stored import StoredColumn
from parfourier.native import Kernel
from parfourier.sources import Events

_heterodyne = Kernel("events.kernels", "heterodyne")
_slice_moments = Kernel("events.kernels", "slice_moments")
# Up to this many bins, sub-vectors are cheaper than a block of the NUFFT.
_MAX_SHORT_READ_BINS = 1 << 13
# The slices of time that a short read takes for each of its bins, at least.
_SLICES_PER_BIN = 8
# The smallest block of the NUFFT, which is longer than any short read.
_MIN_BLOCK_BINS = 1 << 14
# The largest block of the NUFFT, which bounds the memory of its grids.
_MAX_BLOCK_BINS = 1 << 22
# With this many bins in a block for each event, spreading the events costs no more than the block's FFT.
_MIN_BLOCK_BINS_PER_EVENT = 3
# Single precision adds noise of under 1% of the data's rms to blocks up to this size. That is nothing beside
# Poisson noise, but too much for the light curve of a strong variable.
_MAX_SINGLE_PRECISION_BINS = 1 << 14
# The relative error that is asked of the NUFFT in single precision.
_SINGLE_TOLERANCE = 1e-3
# The relative error that is asked of the NUFFT in double precision.
_DOUBLE_TOLERANCE = 1e-6
# The cells of the NUFFT's grid for each bin. This is the lower of finufft's two standard values, for a shorter FFT.
_CELLS_PER_BIN = 1.25
# The bytes that the NUFFT takes for each event, with the event itself and its mixed copy.
_BYTES_PER_EVENT = 64
# The bytes that the NUFFT's grids take for each bin of a block.
_BYTES_PER_BLOCK_BIN = 128
# The bins of the last blocks that are kept in memory, so that a narrow band is transformed only once.
MAX_KEPT_BINS = 1 << 22
# The response of the good times is taken out wherever it may exceed this fraction of the noise amplitude.
_MIN_WINDOW_OVER_NOISE = 0.02
# The bins that the response of the good times is taken out of at a time, which keeps the temporary arrays small.
_WINDOW_BATCH_BINS = 1 << 13
# A list of more photons than this is dense: it is transformed a piece at a time, by `dense.py`.
_MAX_SPARSE_EVENTS = 1 << 17
# The memory that the transform of a dense list takes, however long that is.
_DENSE_BYTES = 150 << 20
# Rank 0 comes back to many blocks, so those of a stored list are saved beside it, up to this many bins for each event.
_MAX_SAVED_BINS_PER_EVENT = 4


def _is_dense(events: Events) -> bool:
    return events.observation.kind == "events" and events.times.size > _MAX_SPARSE_EVENTS


def _block_bins(events: Events) -> int:
    """The bins that are transformed together, a power of two."""
    if _is_dense(events):
        return BLOCK_BINS
    wanted = 1 << (_MIN_BLOCK_BINS_PER_EVENT * events.times.size).bit_length()
    return min(max(wanted, _MIN_BLOCK_BINS), _MAX_BLOCK_BINS)


class PointSums:
    """sum(weights exp(-2 pi i k times / span)) over runs of k.

    Args:
        times: sorted seconds, from 0 to `span`.
        block_bins: the length of every run that is too long to be a short read.
        single: whether single precision is enough for those long runs.
    """

    def __init__(
        self, times: np.ndarray, weights: np.ndarray, span: float, block_bins: int, single: bool = False
    ) -> None:
        self._times = times
        self._weights = weights
        self._span = span
        self._block_bins = block_bins
        self._real = np.dtype(np.float32 if single else np.float64)
        self._complex = np.result_type(self._real, np.complex64)
        self._tolerance = _SINGLE_TOLERANCE if single else _DOUBLE_TOLERANCE

    def block(self, start: int, size: int) -> np.ndarray:
        """The sums for `size` bins from number `start`: a whole block, or a short read."""
        middle_frequency = (start + size // 2) / self._span
        if size > _MAX_SHORT_READ_BINS:
            return self._by_nufft(middle_frequency)
        return self._by_subvectors(middle_frequency, size)

    @cached_property
    def _plan(self) -> Any:
        """finufft's plan of type 1, from uneven points to even frequencies."""
        import finufft

        plan = finufft.Plan(
            1,
            (self._block_bins,),
            eps=self._tolerance,
            isign=-1,
            dtype=self._complex,
            nthreads=1,
            upsampfac=_CELLS_PER_BIN,
        )
        plan.setpts((2 * np.pi * self._times / self._span).astype(self._real))
        return plan

    def _by_nufft(self, middle_frequency: float) -> np.ndarray:
        """A block of bins round a frequency in Hz."""
        plan = self._plan
        mixed = np.empty(self._times.size, self._complex)
        _heterodyne(self._times, self._weights, middle_frequency, mixed)
        return plan.execute(mixed)

    def _by_subvectors(self, middle_frequency: float, size: int) -> np.ndarray:
        """A few bins round a frequency in Hz, from the FFT of the sub-vectors at that frequency."""
        slices = _SLICES_PER_BIN << (size - 1).bit_length()
        slice_seconds = self._span / slices
        edges = np.searchsorted(self._times, np.arange(slices + 1) * slice_seconds)
        edges[-1] = self._times.size
        moments = np.empty((3, slices), complex)
        _slice_moments(self._times, self._weights, middle_frequency, edges, slice_seconds, moments)
        offsets = np.arange(size) - size // 2
        sums, first_moments, second_moments = np.fft.fft(moments)[:, offsets]
        # A Taylor series in the phase from the middle of a slice, which is at most 1/32 of a turn.
        exponent = -2j * np.pi * offsets / slices
        series = sums + exponent * (first_moments + exponent / 2 * second_moments)
        return series * np.exp(exponent / 2)


class EventSpectrum:
    """The Fourier amplitudes of events, less the response of a steady rate in their good times.

    Long reads are cut from blocks on a fixed grid, so a bin's value does not depend on who asks for it.

    Attributes:
        size: the bins in the spectrum.
        block_bins: the bins in each block.
        noise_level: the mean raw power of white noise, which is the sum of the squared weights.
    """

    dtype = np.dtype(np.complex64)

    def __init__(self, events: Events) -> None:
        observation = events.observation
        self._events = events
        self._span = observation.span
        self.size = observation.n_bins
        self.block_bins = _block_bins(events)
        # The bin below which the response of the good times matters. A light curve loses its mean instead.
        self._window_reach = 0.0
        weights = events.weights
        if observation.kind == "lightcurve":
            mean = np.average(weights, weights=events.point_weights)
            weights = (weights - mean) * events.point_weights
            self.noise_level = float(weights @ weights)
        else:
            self.noise_level = events.weight_sum(2)
            self._prepare_window()
        # A dense list has no such sums, since they need all of it in memory.
        self._sums = None
        if not _is_dense(events):
            single = observation.kind == "events" and self.block_bins <= _MAX_SINGLE_PRECISION_BINS
            self._sums = PointSums(events.times, weights, self._span, self.block_bins, single)
        # The last blocks by the number of their first bin, oldest first.
        self._kept_blocks: dict[int, np.ndarray] = {}

    def _prepare_window(self) -> None:
        """Describe a steady rate in the good times by its steps. Its bin k is theirs times span / (2 pi i k)."""
        observation = self._events.observation
        edges, heights = observation.coverage
        rate = self._events.weight_sum() / observation.exposure
        step_times = np.clip(edges, 0, self._span)
        step_sizes = rate * np.diff(heights, prepend=0, append=0)
        self._steps = step_times, step_sizes
        self._step_sums = PointSums(step_times, step_sizes, self._span, self.block_bins)
        # At worst all the steps add in phase.
        noise_amplitude = math.sqrt(self.noise_level)
        self._window_reach = rate * self._span * edges.size / (2 * np.pi * _MIN_WINDOW_OVER_NOISE * noise_amplitude)

    @staticmethod
    def memory_bytes(events: Events) -> int:
        """The memory of the events, their mixed copy and the NUFFT's grids."""
        if _is_dense(events):
            return _DENSE_BYTES
        return _BYTES_PER_EVENT * events.times.size + _BYTES_PER_BLOCK_BIN * _block_bins(events)

    def _subtract_window(self, start: int, bins: np.ndarray) -> None:
        """Take the response of a steady rate out of the bins from number `start` on."""
        size = bins.size
        steps = self._step_sums.block(start, size) if self._sums else dense_block([self._steps], self._span, start)
        for first in range(0, size, _WINDOW_BATCH_BINS):
            end = min(first + _WINDOW_BATCH_BINS, size)
            # Bin 0 is taken as bin 1, to avoid dividing by zero.
            numbers = np.maximum(np.arange(start + first, start + end), 1)
            bins[first:end] -= steps[first:end] * (self._span / (2j * np.pi * numbers))

    def _compute(self, start: int, size: int) -> np.ndarray:
        """A whole block from bin `start` on, or for a sparse list perhaps a short read."""
        bins = self._sums.block(start, size) if self._sums else dense_block(self._events.pieces(), self._span, start)
        if start < self._window_reach:
            self._subtract_window(start, bins)
        return bins

    def _saved_path(self, first: int) -> Path | None:
        """The file for the block from bin `first` on, if the events are in a scratch folder."""
        times = self._events.times
        if isinstance(times, StoredColumn) and times.path:
            return times.path.with_name(f"block-{first}")
        return None

    def _save(self, bins: np.ndarray, path: Path) -> None:
        """Write a block if there is room. Other ranks see all of it or none."""
        partial = path.with_name(os.urandom(8).hex())
        with suppress(OSError):
            try:
                saved_bins = len(os.listdir(path.parent)) * bins.size
                if saved_bins < _MAX_SAVED_BINS_PER_EVENT * self._events.times.size:
                    partial.write_bytes(bins.data)
                    partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def _part_of_block(self, first: int, skipped: int, count: int) -> np.ndarray:
        """`count` bins of the block from bin `first` on, after the `skipped`: from memory, from a file or made now."""
        if first not in self._kept_blocks:
            path = self._saved_path(first)
            if path and path.exists():
                return np.fromfile(path, self.dtype, count, offset=skipped * self.dtype.itemsize)
            if len(self._kept_blocks) * self.block_bins >= MAX_KEPT_BINS:
                oldest = next(iter(self._kept_blocks))
                del self._kept_blocks[oldest]
            self._kept_blocks[first] = self._compute(first, self.block_bins).astype(np.complex64, copy=False)
            if path:
                self._save(self._kept_blocks[first], path)
        return self._kept_blocks[first][skipped : skipped + count]

    def read(self, start: int, out: np.ndarray) -> None:
        """Fill `out` with the bins from number `start` on."""
        if out.size <= _MAX_SHORT_READ_BINS and self._sums:
            out[:] = self._compute(start, out.size)
            return
        end = start + out.size
        for first in range(start - start % self.block_bins, end, self.block_bins):
            low, high = max(first, start), min(first + self.block_bins, end)
            out[low - start : high - start] = self._part_of_block(first, low - first, high - low)
