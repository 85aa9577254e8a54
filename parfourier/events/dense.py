"""Blocks of the spectrum of a long event list, which is never all in memory.

This is the usual non-uniform FFT: spread the events on a fine grid, transform that, and divide by the transform
of the spreading. finufft does the same, but only for events that it holds all at once, at 64 bytes each.
"""

from collections.abc import Iterable
from functools import cache

import numpy as np

from parfourier.native import Kernel

_heterodyne, _spread = Kernel("events.kernels", "heterodyne"), Kernel("events.kernels", "spread")
# The bins in a block. Each costs a pass over all the events, and 40 bytes while it is made.
BLOCK_BINS = 1 << 21
# The spreading is exp(beta (sqrt(1 - x^2) - 1)) over 8 cells of a grid that is twice as fine as the block needs,
# which is good to 1e-7 (Barnett et al. 2019). It is tabulated at so many places within a cell.
_TAPS, _BETA, _ROWS = 8, 2.3 * 8, 256
_CELLS = 2 * BLOCK_BINS
# The events' values are made so many at a time, which stay in the cache.
_BATCH = 1 << 14


def _shape(cells: np.ndarray) -> np.ndarray:
    return np.exp(_BETA * (np.sqrt(np.maximum(1 - (2 * cells / _TAPS) ** 2, 0)) - 1))


@cache
def _taps() -> np.ndarray:
    """The kernel's table. Tap j of an event in cell c goes to element c + j, which is cell c + j - 3."""
    values = np.repeat(_shape(np.arange(_TAPS) - (_TAPS // 2 - 1) - np.arange(_ROWS + 1)[:, None] / _ROWS), 2, axis=1)
    return np.hstack([values[:-1], np.diff(values, axis=0)]).astype(np.float32)


@cache
def _gains() -> np.ndarray:
    """What undoes the spreading, from the middle of a block to its edge."""
    cells, frequencies = np.arange(-_TAPS / 2, _TAPS / 2, 1 / 32), np.linspace(0, 0.25, 4097)
    smooth = 32 / (np.cos(2 * np.pi * np.outer(frequencies, cells)) @ _shape(cells))
    return np.interp(np.arange(BLOCK_BINS // 2 + 1) / _CELLS, frequencies, smooth).astype(np.float32)


def dense_block(pieces: Iterable[tuple[np.ndarray, np.ndarray]], span: float, start: int) -> np.ndarray:
    """sum(weights exp(-2 pi i k times / span)) for a block of k from `start`, over pieces of (times, weights)."""
    from scipy import fft

    half, lead = BLOCK_BINS // 2, _TAPS // 2 - 1
    grid, mixed = np.zeros(_CELLS + 2 * _TAPS, np.complex64), np.empty(_BATCH, np.complex64)
    is_real = np.tile(np.array([1, 0], np.float32), _TAPS // 2)
    for times, weights in pieces:
        for first in range(0, times.size, _BATCH):
            own = times[first : first + _BATCH]
            _heterodyne(own, weights[first : first + _BATCH], (start + half) / span, mixed)
            _spread(own, mixed.view(np.float32), _CELLS / span, _taps(), is_real, grid.view(np.float32))
    cells, beyond = grid[lead : lead + _CELLS], grid[lead + _CELLS :]
    cells[-lead:] += grid[:lead]
    cells[: beyond.size] += beyond
    cells, bins = fft.fft(cells, overwrite_x=True), np.empty(BLOCK_BINS, np.complex64)
    np.multiply(cells[-half:], _gains()[:0:-1], out=bins[:half])
    np.multiply(cells[:half], _gains()[:-1], out=bins[half:])
    return bins
