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
# A sinc of so many taps under this Kaiser window is true to 1e-4 up to this fraction of the Nyquist frequency.
_TAPS, _KAISER_BETA, FLAT_BAND = 64, 8.0, 0.92
# It is tabulated, with its slope, at so many fractions of a sample. The kernel makes a block of samples from each.
_FRACTIONS, _BLOCK = 256, 32
# So many rows, or samples, are read at once. Neighbouring rows lag by nearly the same.
_ROWS, _SAMPLES = 64, 1 << 17


@cache
def _filters() -> np.ndarray:
    """The taps, by (fraction, tap, value or slope), for a place that lies that fraction after tap _TAPS / 2 - 1."""

    def taps(fractions: np.ndarray) -> np.ndarray:
        x = np.arange(_TAPS) - (_TAPS // 2 - 1) - fractions[:, None]
        values = np.sinc(x) * np.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (2 * x / _TAPS) ** 2, 0)))
        return values / values.sum(axis=1, keepdims=True)

    fractions, small = (np.arange(_FRACTIONS) + 0.5) / _FRACTIONS, 1e-4
    slopes = (taps(fractions + small) - taps(fractions - small)) / (2 * small)
    return np.stack([taps(fractions), slopes], axis=-1).astype(np.float32)


class ResampledSamples:
    """`size` samples at steps of `dt` seconds on the corrected clock. Each is made when it is read.

    Attributes:
        original: the series on its own clock, where it has to be cleaned.
    """

    def __init__(self, original: Series, correction: "Correction", dt: float, size: int) -> None:
        self.original, self.correction, self.size = original, correction, size
        self._source, old_dt = original.samples, original.observation.dt
        self.dtype = np.result_type(self._source.dtype, np.float32)
        self._real = min(round(original.observation.duration / old_dt), self._source.size)
        # Sample j is the original's at j plus a lag, which is a cubic in each cell of so many samples.
        self._cell = max(correction.step / dt, float(_BLOCK))
        cells = np.arange(int((size + _BLOCK) / self._cell) + 1)
        lags = cubics(lambda j: correction.lag(j * dt) / old_dt + j * (dt / old_dt - 1), cells, self._cell)
        self._lags = np.ascontiguousarray(lags.T)
        self._level: float | None = None

    def of_repaired(self, samples: Storage) -> "ResampledSamples":
        """The same for a cleaned copy of the original's samples."""
        other = copy.copy(self)
        other._source, other._level = samples, None
        return other

    def _offset(self) -> float:
        """A typical value. It is taken off meanwhile, since the sums are in single precision."""
        if self._level is None:
            self._source.read(0, first := np.empty(min(_TAPS, self._real)))
            self._level = float(np.float32(np.nan_to_num(np.sort(first)[first.size // 2])))
        return self._level

    def _places(self, numbers: np.ndarray) -> np.ndarray:
        """The original samples that some lie just after."""
        cells, x = np.divmod(numbers / self._cell, 1)
        lags = self._lags[np.minimum(cells.astype(int), len(self._lags) - 1)]
        return numbers + np.floor(((lags[:, 3] * x + lags[:, 2]) * x + lags[:, 1]) * x + lags[:, 0]).astype(int)

    def _read_original(self, start: int, stride: int, rows: np.ndarray) -> None:
        """As `read_rows`, with the samples mirrored beyond the ends."""
        if start >= 0 and start + (len(rows) - 1) * stride + rows.shape[1] <= self._real:
            self._source.read_rows(start, stride, rows)
            return
        for number, row in enumerate(rows):
            first = start + number * stride
            low = min(max(first, 0), self._real - 1)
            high = max(min(first + row.size, self._real), low + 1)
            self._source.read(low, inside := np.empty(high - low, row.dtype))
            before, after = max(low - first, 0), max(first + row.size - high, 0)
            row[:] = np.pad(inside, (before, after), "reflect")[max(first - low, 0) :][: row.size]

    def _read_group(self, start: int, stride: int, out: np.ndarray) -> None:
        numbers = np.arange(len(out))
        firsts, lasts = (self._places(start + end + stride * numbers) for end in (0, out.shape[1]))
        step = round((firsts[-1] - firsts[0]) / max(len(out) - 1, 1))
        margin = _TAPS // 2 + 2 * _BLOCK
        low, high = int((firsts - step * numbers).min()) - margin, int((lasts - step * numbers).max()) + margin
        self._read_original(low, step, rows := np.empty((len(out), high - low), self.dtype))
        rows -= self._offset()
        made = np.empty(out.shape, np.float32)
        source = (rows.astype(np.float32, copy=False), low, step)
        _resample_rows(*source, self._lags, self._cell, _filters(), start, stride, made, np.empty(_BLOCK, np.float32))
        np.add(made, self._offset(), out=out, dtype=out.dtype)

    def read(self, start: int, out: np.ndarray) -> None:
        """Fill `out` with the samples from `start` on."""
        self.read_rows(start, out.size, out[None])

    def read_rows(self, start: int, stride: int, out: np.ndarray) -> None:
        """Fill row i of `out` with the samples from start + i * stride on."""
        count = min(max(_SAMPLES // max(out.shape[1], 1), 1), _ROWS)
        for row in range(0, len(out), count):
            for column in range(0, out.shape[1], _SAMPLES):
                part = out[row : row + count, column : column + _SAMPLES]
                self._read_group(start + row * stride + column, stride, part)
