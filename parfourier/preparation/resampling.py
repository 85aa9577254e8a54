"""Samples as they would have been taken on another clock, by band-limited interpolation."""

import copy
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from parfourier.native import Kernel
from parfourier.sources import Series, Storage
from parfourier.timing.interpolation import cubics

if TYPE_CHECKING:
    from parfourier.timing.correction import Correction

_resample_rows = Kernel("preparation.kernels", "resample_rows")
# The samples of the original that each new one is made from, by a sinc under a Kaiser window.
_TAPS = 64
# The shape of that window. A higher one is truer within the flat band, and makes that band narrower.
_KAISER_BETA = 8.0
# Resampling is true to 1e-4 up to this fraction of the Nyquist frequency.
FLAT_BAND = 0.92
# The filter is tabulated, with its slope, at this many fractions of a sample.
_FRACTIONS = 256
# The filter's slope is taken from its values this fraction of a sample to each side.
_SLOPE_STEP_SAMPLES = 1e-4
# The samples that the kernel makes with one filter.
_BLOCK_SAMPLES = 32
# The most rows that are read at once. Neighbouring rows lag by nearly the same, so they can share one stride.
_MAX_ROWS_AT_ONCE = 64
# The most samples that are made at once.
_MAX_SAMPLES_AT_ONCE = 1 << 17


def _taps(fractions: np.ndarray) -> np.ndarray:
    """A row of taps for each place that lies one of these fractions of a sample after tap _TAPS / 2 - 1."""
    offsets = np.arange(_TAPS) - (_TAPS // 2 - 1) - fractions[:, None]
    window = np.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (2 * offsets / _TAPS) ** 2, 0)))
    taps = np.sinc(offsets) * window
    return taps / taps.sum(axis=1, keepdims=True)


@cache
def _filters() -> np.ndarray:
    """The table of taps, by (fraction, tap, value or slope)."""
    fractions = (np.arange(_FRACTIONS) + 0.5) / _FRACTIONS
    step = _SLOPE_STEP_SAMPLES
    slopes = (_taps(fractions + step) - _taps(fractions - step)) / (2 * step)
    return np.stack([_taps(fractions), slopes], axis=-1).astype(np.float32)


class ResampledSamples:
    """`size` samples at steps of `dt` seconds on the corrected clock. Each is made when it is read.

    Attributes:
        original: the series on its own clock, where it has to be cleaned.
    """

    def __init__(self, original: Series, correction: "Correction", dt: float, size: int) -> None:
        self.original = original
        self.correction = correction
        self.size = size
        self.dtype = np.result_type(original.samples.dtype, np.float32)
        old_dt = original.observation.dt
        self._source = original.samples
        # The original's samples without their padding.
        self._source_size = min(round(original.observation.duration / old_dt), self._source.size)
        self._typical_value: float | None = None

        # Sample j is the original's at j plus a lag, which is a cubic in each cell of samples.
        def lag(j: np.ndarray) -> np.ndarray:
            return correction.lag(j * dt) / old_dt + j * (dt / old_dt - 1)

        self._cell_samples = max(correction.step / dt, float(_BLOCK_SAMPLES))
        cells = np.arange(int((size + _BLOCK_SAMPLES) / self._cell_samples) + 1)
        self._lags = np.ascontiguousarray(cubics(lag, cells, self._cell_samples).T)

    def of_repaired(self, samples: Storage) -> "ResampledSamples":
        """A copy that resamples these `samples`, which are the original's once they are cleaned."""
        repaired = copy.copy(self)
        repaired._source = samples
        repaired._typical_value = None
        return repaired

    def _offset(self) -> float:
        """A typical value. It is taken off meanwhile, since the sums are in single precision."""
        if self._typical_value is None:
            first_samples = np.empty(min(_TAPS, self._source_size))
            self._source.read(0, first_samples)
            median = np.sort(first_samples)[first_samples.size // 2]
            self._typical_value = float(np.float32(np.nan_to_num(median)))
        return self._typical_value

    def _source_numbers(self, numbers: np.ndarray) -> np.ndarray:
        """The numbers of the original samples that some new ones lie just after."""
        cells, x = np.divmod(numbers / self._cell_samples, 1)
        terms = self._lags[np.minimum(cells.astype(int), len(self._lags) - 1)]
        lags = ((terms[:, 3] * x + terms[:, 2]) * x + terms[:, 1]) * x + terms[:, 0]
        return numbers + np.floor(lags).astype(int)

    def _read_source(self, start: int, stride: int, rows: np.ndarray) -> None:
        """Fill row i with the original's samples from start + i * stride on, mirrored beyond the ends."""
        if start >= 0 and start + (len(rows) - 1) * stride + rows.shape[1] <= self._source_size:
            self._source.read_rows(start, stride, rows)
            return
        for number, row in enumerate(rows):
            first = start + number * stride
            # At least one sample is read, even for a row that lies wholly outside.
            low = min(max(first, 0), self._source_size - 1)
            high = max(min(first + row.size, self._source_size), low + 1)
            inside = np.empty(high - low, row.dtype)
            self._source.read(low, inside)
            before = max(low - first, 0)
            after = max(first + row.size - high, 0)
            mirrored = np.pad(inside, (before, after), "reflect")
            row[:] = mirrored[max(first - low, 0) :][: row.size]

    def _read_group(self, start: int, stride: int, out: np.ndarray) -> None:
        """Fill a few rows, as `read_rows` does, from one strided read of the original."""
        rows = np.arange(len(out))
        firsts = self._source_numbers(start + stride * rows)
        lasts = self._source_numbers(start + out.shape[1] + stride * rows)
        source_stride = round((firsts[-1] - firsts[0]) / max(len(out) - 1, 1))
        # There must be room for half of the taps, and for the whole blocks that a row's ends lie in.
        margin = _TAPS // 2 + 2 * _BLOCK_SAMPLES
        source_start = int((firsts - source_stride * rows).min()) - margin
        source_stop = int((lasts - source_stride * rows).max()) + margin
        source = np.empty((len(out), source_stop - source_start), self.dtype)
        self._read_source(source_start, source_stride, source)
        source -= self._offset()

        resampled = np.empty(out.shape, np.float32)
        block = np.empty(_BLOCK_SAMPLES, np.float32)
        _resample_rows(
            source.astype(np.float32, copy=False), source_start, source_stride,
            self._lags, self._cell_samples, _filters(),
            start, stride, resampled, block,
        )  # fmt: skip
        np.add(resampled, self._offset(), out=out, dtype=out.dtype)

    def read(self, start: int, out: np.ndarray) -> None:
        """Fill `out` with the samples from `start` on."""
        self.read_rows(start, out.size, out[None])

    def read_rows(self, start: int, stride: int, out: np.ndarray) -> None:
        """Fill row i of `out` with the samples from start + i * stride on."""
        rows_at_once = min(max(_MAX_SAMPLES_AT_ONCE // max(out.shape[1], 1), 1), _MAX_ROWS_AT_ONCE)
        for row in range(0, len(out), rows_at_once):
            for column in range(0, out.shape[1], _MAX_SAMPLES_AT_ONCE):
                group = out[row : row + rows_at_once, column : column + _MAX_SAMPLES_AT_ONCE]
                self._read_group(start + row * stride + column, stride, group)
