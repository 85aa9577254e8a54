"""numba source of the direct sums over events, imported only when they must be compiled."""

from typing import Any

import numpy as np

from parfourier.native.compiler import compiled
from parfourier.native.simd import load, scalar_phasor, splat, store

# The bits of an event's place within a cell that choose its row in the table of taps, which `dense.py` makes.
_TABLE_ROW_BITS = 8
# The rows in that table.
_TABLE_ROWS = 1 << _TABLE_ROW_BITS


@compiled
def heterodyne(times: Any, weights: Any, frequency: float, out: Any) -> None:
    """out = weights exp(-2 pi i frequency times), which moves that frequency, in Hz, to zero."""
    for event in range(times.size):
        real, imag = scalar_phasor(frequency * times[event])
        out[event] = complex(weights[event] * real, weights[event] * imag)


@compiled
def recurrence_sums(turns: Any, step_turns: Any, weights: Any, state: Any, out: Any) -> None:
    """Add sum(weights exp(-2 pi i (turns + k step_turns))) to out[k], by the paper's recurrence.

    A step multiplies a term by 1 - alpha + i beta. Since alpha is small, it keeps precision that a cosine would lose.
    `state` is a buffer with four rows, and a column for each event of a batch.
    """
    batch_size = state.shape[1]
    reals, imags = state[0], state[1]
    alphas, betas = state[2], state[3]
    for first in range(0, turns.size, batch_size):
        count = min(batch_size, turns.size - first)
        for event in range(count):
            real, imag = scalar_phasor(turns[first + event])
            reals[event], imags[event] = weights[first + event] * real, weights[first + event] * imag
            half_cosine, half_sine = scalar_phasor(step_turns[first + event] / 2)
            alphas[event] = 2 * half_sine * half_sine
            betas[event] = 2 * half_sine * half_cosine
        for k in range(out.size):
            real_sum = imag_sum = 0.0
            for event in range(count):
                real, imag = reals[event], imags[event]
                real_sum += real
                imag_sum += imag
                reals[event] = real - (alphas[event] * real + betas[event] * imag)
                imags[event] = imag - (alphas[event] * imag - betas[event] * real)
            out[k] += complex(real_sum, imag_sum)


@compiled
def slice_moments(times: Any, weights: Any, frequency: float, edges: Any, width: float, out: Any) -> None:
    """Sub-vectors at `frequency` Hz in out[0], and their first two moments in time in out[1] and out[2].

    Slice s lasts `width` seconds and holds events edges[s] to edges[s + 1]. Moments are about its middle, in widths.
    """
    for number in range(edges.size - 1):
        slice_times = times[edges[number] : edges[number + 1]]
        slice_weights = weights[edges[number] : edges[number + 1]]
        real0 = imag0 = real1 = imag1 = real2 = imag2 = 0.0
        for event in range(slice_times.size):
            real, imag = scalar_phasor(frequency * slice_times[event])
            real, imag = real * slice_weights[event], imag * slice_weights[event]
            offset = slice_times[event] / width - (number + 0.5)
            real0 += real
            real1 += real * offset
            real2 += real * offset * offset
            imag0 += imag
            imag1 += imag * offset
            imag2 += imag * offset * offset
        out[0, number] = complex(real0, imag0)
        out[1, number] = complex(real1, imag1)
        out[2, number] = complex(real2, imag2)


@compiled
def spread(times: Any, mixed: Any, cells_per_second: float, taps: Any, is_real: Any, grid: Any) -> None:
    """Add each event's `mixed` value to the 8 cells of a grid round its time. Both are float32 views of complex.

    Each row of `taps` is four vectors. Two hold each tap twice, and two its change up to the next row.
    `is_real` is 1, 0, 1, 0, ...
    """
    real_lanes = load(is_real, 0)
    imag_lanes = splat(np.float32(1)) - real_lanes
    for event in range(times.size):
        # The event's place on the grid, counted in rows of the table.
        place = times[event] * cells_per_second * _TABLE_ROWS
        whole_rows = np.int64(place)
        fraction = splat(np.float32(place - whole_rows))
        row = taps[whole_rows & (_TABLE_ROWS - 1)]
        cells = grid[2 * (whole_rows >> _TABLE_ROW_BITS) :]
        value = splat(mixed[2 * event]) * real_lanes + splat(mixed[2 * event + 1]) * imag_lanes
        for half in range(2):
            before = load(cells, half)
            shares = load(row, half) + fraction * load(row, 2 + half)
            store(cells, half, before + value * shares)
