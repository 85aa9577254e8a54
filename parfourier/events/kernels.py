"""numba source of the direct sums over events, imported only when they must be compiled."""

from typing import Any

import numpy as np

from parfourier.native.compiler import compiled
from parfourier.native.simd import load, scalar_phasor, splat, store


@compiled
def heterodyne(times: Any, weights: Any, frequency: float, out: Any) -> None:
    """out = weights exp(-2 pi i frequency times), which moves that frequency, in Hz, to zero."""
    for event in range(times.size):
        real, imag = scalar_phasor(frequency * times[event])
        out[event] = complex(weights[event] * real, weights[event] * imag)


@compiled
def recurrence_sums(turns: Any, step_turns: Any, weights: Any, state: Any, out: Any) -> None:
    """Add sum(weights exp(-2 pi i (turns + k step_turns))) to out[k], by the paper's recurrence."""
    batch = state.shape[1]
    reals, imags, alphas, betas = state[0], state[1], state[2], state[3]
    for first in range(0, turns.size, batch):
        count = min(batch, turns.size - first)
        for event in range(count):
            real, imag = scalar_phasor(turns[first + event])
            reals[event], imags[event] = weights[first + event] * real, weights[first + event] * imag
            half_cosine, half_sine = scalar_phasor(step_turns[first + event] / 2)
            alphas[event], betas[event] = 2 * half_sine * half_sine, 2 * half_sine * half_cosine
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
    """Sub-vectors and their first two moments about each slice's middle, in slice widths."""
    for part in range(edges.size - 1):
        own_times, own_weights = times[edges[part] : edges[part + 1]], weights[edges[part] : edges[part + 1]]
        real0 = imag0 = real1 = imag1 = real2 = imag2 = 0.0
        for event in range(own_times.size):
            real, imag = scalar_phasor(frequency * own_times[event])
            real, imag = real * own_weights[event], imag * own_weights[event]
            offset = own_times[event] / width - (part + 0.5)
            real0, real1, real2 = real0 + real, real1 + real * offset, real2 + real * offset * offset
            imag0, imag1, imag2 = imag0 + imag, imag1 + imag * offset, imag2 + imag * offset * offset
        out[0, part], out[1, part], out[2, part] = (
            complex(real0, imag0),
            complex(real1, imag1),
            complex(real2, imag2),
        )


@compiled
def spread(times: Any, mixed: Any, cells_a_second: float, taps: Any, is_real: Any, grid: Any) -> None:
    """Add each event's `mixed` value to the 8 cells of a grid round its time. Both are float32 views of complex.

    Each of the 256 rows of `taps` has each tap twice, and then its change up to the next row.
    `is_real` is 1, 0, 1, 0, ...
    """
    reals = load(is_real, 0)
    imags = splat(np.float32(1)) - reals
    for event in range(times.size):
        place = times[event] * cells_a_second * 256
        step = np.int64(place)
        fraction, row, cells = splat(np.float32(place - step)), taps[step & 255], grid[2 * (step >> 8) :]
        value = splat(mixed[2 * event]) * reals + splat(mixed[2 * event + 1]) * imags
        for half in range(2):
            store(cells, half, load(cells, half) + value * (load(row, half) + fraction * load(row, 2 + half)))
