"""Any part of the spectrum of events or of an unevenly sampled light curve, with no binning."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from parfourier.events.dense import BLOCK_BINS, dense_block
from parfourier.events.stored import StoredColumn
from parfourier.native import Kernel
from parfourier.sources import Events

_heterodyne = Kernel("events.kernels", "heterodyne")
_slice_moments = Kernel("events.kernels", "slice_moments")
# Up to so many bins, sub-vectors are cheaper than a block of the NUFFT.
_SHORT_READ = 1 << 13
# Single precision adds noise of under 1% of the data's rms to blocks up to this size. That is nothing beside
# Poisson noise, but too much for the light curve of a strong variable.
_LARGEST_SINGLE = 1 << 14
# So many bins of the last blocks are kept, so that a narrow band is transformed only once.
KEPT_BINS = 1 << 22
# The response of the good times is taken out wherever it exceeds this fraction of the noise amplitude.
_WINDOW_MATTERS = 0.02
# More events than this are transformed a piece at a time, which takes so many bytes however many they are.
_MOST_SPARSE, _DENSE_BYTES = 1 << 17, 150 << 20
# Rank 0 comes back to many blocks. Those of a stored list are kept beside it, in up to so many times its size.
_MOST_SAVED = 4


def _is_dense(events: Events) -> bool:
    return events.observation.kind == "events" and events.times.size > _MOST_SPARSE


def _block_size(events: Events) -> int:
    """Spreading the events should cost a block no more than its FFT does."""
    return BLOCK_BINS if _is_dense(events) else 1 << min(max((3 * events.times.size).bit_length(), 14), 22)


class PointSums:
    """sum(weights exp(-2 pi i k times / span)) over runs of k."""

    def __init__(self, times: np.ndarray, weights: np.ndarray, span: float, block: int, single: bool = False) -> None:
        self._times, self._weights, self._span, self._block = times, weights, span, block
        self._plan: Any = None
        self._real = np.dtype(np.float32 if single else np.float64)
        self._dtype = np.result_type(self._real, np.complex64)

    def block(self, start: int, size: int) -> np.ndarray:
        """A whole block, by a NUFFT, or a short run, from sub-vectors."""
        centre = (start + size // 2) / self._span
        if size > _SHORT_READ:
            if self._plan is None:
                import finufft

                accuracy = 1e-3 if self._dtype == np.complex64 else 1e-6
                self._plan = finufft.Plan(1, (size,), 1, accuracy, -1, self._dtype, nthreads=1, upsampfac=1.25)
                self._plan.setpts((2 * np.pi * self._times / self._span).astype(self._real))
            mixed = np.empty(self._times.size, self._dtype)
            _heterodyne(self._times, self._weights, centre, mixed)
            return self._plan.execute(mixed)
        slices = 8 << (size - 1).bit_length()
        edges = np.searchsorted(self._times, np.arange(slices + 1) * (self._span / slices))
        edges[-1] = self._times.size
        moments = np.empty((3, slices), complex)
        _slice_moments(self._times, self._weights, centre, edges, self._span / slices, moments)
        offsets = np.arange(size) - size // 2
        plain, first, second = np.fft.fft(moments)[:, offsets]
        # A Taylor series in the turn within one slice, which is at most 1/32.
        turn = -2j * np.pi * offsets / slices
        return (plain + turn * (first + turn / 2 * second)) * np.exp(turn / 2)


class EventSpectrum:
    """The Fourier amplitudes of events, less the response of a steady rate in their good times.

    Long reads are cut from blocks on a fixed grid, so a bin's value does not depend on who asks for it.
    """

    dtype = np.dtype(np.complex64)

    def __init__(self, events: Events) -> None:
        observation, weights = events.observation, events.weights
        self.size, self._span, self._events = observation.n_bins, observation.span, events
        self.block_bins = _block_size(events)
        self._window_reach = 0.0
        if observation.kind == "lightcurve":
            weights = (weights - np.average(weights, weights=events.point_weights)) * events.point_weights
            self.noise_level = float(weights @ weights)
        else:
            edges, heights = observation.coverage
            rate, self.noise_level = events.weight_sum() / observation.exposure, events.weight_sum(2)
            self._steps = np.clip(edges, 0, self._span), rate * np.diff(heights, prepend=0, append=0)
            self._step_sums = PointSums(*self._steps, self._span, self.block_bins)
            amplitude = math.sqrt(self.noise_level)
            self._window_reach = rate * self._span * edges.size / (2 * np.pi * _WINDOW_MATTERS * amplitude)
        single = observation.kind == "events" and self.block_bins <= _LARGEST_SINGLE
        self._sums = (
            None if _is_dense(events) else PointSums(events.times, weights, self._span, self.block_bins, single)
        )
        self._kept: dict[int, np.ndarray] = {}

    @staticmethod
    def bytes_held(events: Events) -> int:
        """The memory of the events, their mixed copy and the NUFFT's grids."""
        return _DENSE_BYTES if _is_dense(events) else 64 * events.times.size + 128 * _block_size(events)

    def _compute(self, start: int, size: int) -> np.ndarray:
        bins = self._sums.block(start, size) if self._sums else dense_block(self._events.pieces(), self._span, start)
        if start < self._window_reach:
            steps = self._step_sums.block(start, size) if self._sums else dense_block([self._steps], self._span, start)
            for first in range(0, size, _SHORT_READ):
                own = slice(first, first + _SHORT_READ)
                numbers = np.maximum(np.arange(start + first, start + min(own.stop, size)), 1)
                bins[own] -= steps[own] * (self._span / (2j * np.pi * numbers))
        return bins

    def _saved_name(self, first: int) -> Path | None:
        times = self._events.times
        return times.path.with_name(f"block-{first}") if isinstance(times, StoredColumn) and times.path else None

    def _save(self, first: int, bins: np.ndarray) -> None:
        if (path := self._saved_name(first)) is None:
            return
        partial = path.with_name(os.urandom(8).hex())
        with suppress(OSError):
            try:
                if len(os.listdir(path.parent)) * bins.size < _MOST_SAVED * self._events.times.size:
                    partial.write_bytes(bins.data)
                    partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def _part_of_block(self, first: int, skipped: int, count: int) -> np.ndarray:
        if first not in self._kept:
            if (path := self._saved_name(first)) and path.exists():
                return np.fromfile(path, self.dtype, count, offset=skipped * self.dtype.itemsize)
            if len(self._kept) * self.block_bins >= KEPT_BINS:
                del self._kept[next(iter(self._kept))]
            self._kept[first] = self._compute(first, self.block_bins).astype(np.complex64, copy=False)
            self._save(first, self._kept[first])
        return self._kept[first][skipped : skipped + count]

    def read(self, start: int, out: np.ndarray) -> None:
        """Fill `out` with the bins from number `start` on."""
        if out.size <= _SHORT_READ and self._sums:
            out[:] = self._compute(start, out.size)
            return
        for first in range(start - start % self.block_bins, start + out.size, self.block_bins):
            low, high = max(first, start), min(first + self.block_bins, start + out.size)
            out[low - start : high - start] = self._part_of_block(first, low - first, high - low)
