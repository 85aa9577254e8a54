"""numba source of the long FFT's copies, imported only when they must be compiled."""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled
from parfourier.native.simd import prefetch

# The rows of a panel, and often those of a block, lie a power of two apart and so share one cache set.
# Transposing through a small tile reads and writes each cache line once.


@compiled
def columns_to_rows(block: Any, column: int, step: int, count: int, panel: Any, offset: Any, tile: Any) -> None:
    """panel[j, i] = block[i, column + j step] - offset[0], for `count` rows j and a step of 1 or -1."""
    shift, lowest, height = offset[0], min(column, column + (count - 1) * step), tile.shape[1]
    for first in range(0, block.shape[0], height):
        rows = min(height, block.shape[0] - first)
        for i in range(rows):
            source = block[first + i, lowest:]
            prefetch(source, height * block.shape[1], count)
            for j in range(count):
                tile[j, i] = source[j]
        for j in range(count):
            source, target = tile[column + j * step - lowest], panel[j, first:]
            for i in range(rows):
                target[i] = source[i] - shift


@compiled
def rows_to_columns(panel: Any, count: int, block: Any, column: int, offset: Any, tile: Any) -> None:
    """block[i, column + j] = panel[j, i] + offset[0], for `count` rows j."""
    shift, height = offset[0], tile.shape[1]
    for first in range(0, block.shape[0], height):
        rows = min(height, block.shape[0] - first)
        for j in range(count):
            source, target = panel[j, first:], tile[j]
            for i in range(rows):
                target[i] = source[i] + shift
        for i in range(rows):
            target = block[first + i, column:]
            prefetch(target, height * block.shape[1], count)
            for j in range(count):
                target[j] = tile[j, i]


@compiled
def mirror_rows(panel: Any, count: int, kept: int, out: Any) -> None:
    """out[count - 1 - j, i] = conj(panel[j, -1 - i]): the bins beyond Nyquist, as those below it."""
    for j in range(count):
        source, target = panel[j], out[count - 1 - j]
        for i in range(kept):
            target[i] = source[np.uintp(source.size - 1 - i)].conjugate()


@compiled
def twiddle(source: Any, target: Any, first_row: int, n: int, sign: int, table: Any) -> None:
    """target[j, x] = source[j, x] exp(sign 2 pi i (first_row + j) x / n), from exact integer phases."""
    run, unit = table.size - 1, sign * 2 * math.pi / n
    for j in range(source.shape[0]):
        row = first_row + j
        for x in range(min(run, source.shape[1])):
            table[x] = complex(math.cos(unit * (row * x)), math.sin(unit * (row * x)))
        for start in range(0, source.shape[1], run):
            table[run] = complex(math.cos(unit * (row * start)), math.sin(unit * (row * start)))
            coarse, values, out = table[run], source[j, start : start + run], target[j, start:]
            for x in range(values.size):
                out[x] = values[x] * (table[x] * coarse)
