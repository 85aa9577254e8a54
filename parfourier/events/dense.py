"""Blocks of the spectrum of a long event list, which is never all in memory.

This is the usual non-uniform FFT: spread the events on a fine grid, transform that, and divide by the transform
of the spreading. finufft does the same, but only for events that it holds all at once, at 64 bytes each.
"""

from collections.abc import Iterable
from functools import cache

import numpy as np

from parfourier.native import Kernel

_heterodyne = Kernel("events.kernels", "heterodyne")
_spread = Kernel("events.kernels", "spread")
# The bins in a block. Each block costs a pass over all the events, and 40 bytes a bin while it is made.
BLOCK_BINS = 1 << 21
# The cells of the grid, which is twice as fine as a block needs.
_CELLS = 2 * BLOCK_BINS
# The cells that an event is spread over, which on this grid is good to 1e-7 (Barnett et al. 2019).
_TAPS = 8
# The taps that come before the event's own cell.
_LEADING_TAPS = _TAPS // 2 - 1
# The spreading is exp(beta (sqrt(1 - x^2) - 1)), for x from -1 to 1 across the taps (Barnett et al. 2019).
_BETA = 2.3 * _TAPS
# The places within a cell at which the spreading is tabulated. The kernel `spread` has the same number.
_TABLE_ROWS = 256
# The points in each cell from which the transform of the spreading is summed.
_GAIN_POINTS_PER_CELL = 32
# The frequencies at which the transform of the spreading is summed. It is smooth, and is interpolated between them.
_GAIN_FREQUENCIES = 4097
# The events that are heterodyned at a time, whose values stay in the cache until they are spread.
_BATCH_SIZE = 1 << 14


def _spreading(cells: np.ndarray) -> np.ndarray:
    """The share of an event's value that goes to a place some cells away, relative to its own place."""
    x = 2 * cells / _TAPS
    return np.exp(_BETA * (np.sqrt(np.maximum(1 - x**2, 0)) - 1))


@cache
def _tap_table() -> np.ndarray:
    """The table that the kernel `spread` takes. Tap j of an event in cell c is for cell c + j - _LEADING_TAPS."""
    places_in_cell = np.arange(_TABLE_ROWS + 1)[:, None] / _TABLE_ROWS
    taps = _spreading(np.arange(_TAPS) - _LEADING_TAPS - places_in_cell)
    # Each tap multiplies a real part and an imaginary one.
    doubled = np.repeat(taps, 2, axis=1)
    return np.hstack([doubled[:-1], np.diff(doubled, axis=0)]).astype(np.float32)


@cache
def _gains() -> np.ndarray:
    """The factors that undo the spreading, for the bins from the middle of a block to its edge."""
    cells = np.arange(-_TAPS / 2, _TAPS / 2, 1 / _GAIN_POINTS_PER_CELL)
    half = BLOCK_BINS // 2
    # These are in cycles a cell.
    frequencies = np.linspace(0, half / _CELLS, _GAIN_FREQUENCIES)
    transform = np.cos(2 * np.pi * np.outer(frequencies, cells)) @ _spreading(cells)
    gains = _GAIN_POINTS_PER_CELL / transform
    return np.interp(np.arange(half + 1) / _CELLS, frequencies, gains).astype(np.float32)


def _spread_on_grid(pieces: Iterable[tuple[np.ndarray, np.ndarray]], span: float, frequency: float) -> np.ndarray:
    """The cells of a grid over `span` seconds that holds the events, once `frequency` Hz has been moved to zero."""
    padded = np.zeros(_CELLS + 2 * _TAPS, np.complex64)
    mixed = np.empty(_BATCH_SIZE, np.complex64)
    is_real = np.tile(np.array([1, 0], np.float32), _TAPS // 2)
    for times, weights in pieces:
        for first in range(0, times.size, _BATCH_SIZE):
            batch = slice(first, first + _BATCH_SIZE)
            _heterodyne(times[batch], weights[batch], frequency, mixed)
            _spread(times[batch], mixed.view(np.float32), _CELLS / span, _tap_table(), is_real, padded.view(np.float32))
    # The grid is periodic, so what has fallen beyond either end belongs at the other.
    before, cells, beyond = np.split(padded, [_LEADING_TAPS, _LEADING_TAPS + _CELLS])
    cells[-before.size :] += before
    cells[: beyond.size] += beyond
    return cells


def dense_block(pieces: Iterable[tuple[np.ndarray, np.ndarray]], span: float, start: int) -> np.ndarray:
    """sum(weights exp(-2 pi i k times / span)) for a block of k from `start`, over pieces of (times, weights)."""
    from scipy import fft

    half = BLOCK_BINS // 2
    cells = _spread_on_grid(pieces, span, (start + half) / span)
    transform = fft.fft(cells, overwrite_x=True)
    # The middle of the block is at frequency zero, so its lower half is at the negative frequencies.
    bins = np.empty(BLOCK_BINS, np.complex64)
    np.multiply(transform[-half:], _gains()[:0:-1], out=bins[:half])
    np.multiply(transform[:half], _gains()[:-1], out=bins[half:])
    return bins
