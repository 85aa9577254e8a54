"""numba source of the long FFT's copies and twiddles, imported only when they must be compiled.

The rows of a panel, and often those of a block, lie a power of two apart and so share one cache set. Transposing
through a small `tile` reads and writes each cache line once. An `offset` is an array, so that it has the block's type.
"""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled
from parfourier.native.simd import prefetch


@compiled
def columns_to_rows(block: Any, column: int, step: int, count: int, panel: Any, offset: Any, tile: Any) -> None:
    """panel[j, i] = block[i, column + j step] - offset[0], for `count` rows j and a step of 1 or -1."""
    shift = offset[0]
    leftmost = min(column, column + (count - 1) * step)
    height = tile.shape[1]
    for first in range(0, block.shape[0], height):
        rows = min(height, block.shape[0] - first)
        for i in range(rows):
            source = block[first + i, leftmost:]
            prefetch(source, height * block.shape[1], count)
            for j in range(count):
                tile[j, i] = source[j]
        for j in range(count):
            source = tile[column + j * step - leftmost]
            target = panel[j, first:]
            for i in range(rows):
                target[i] = source[i] - shift


@compiled
def rows_to_columns(panel: Any, count: int, block: Any, column: int, offset: Any, tile: Any) -> None:
    """block[i, column + j] = panel[j, i] + offset[0], for `count` rows j."""
    shift = offset[0]
    height = tile.shape[1]
    for first in range(0, block.shape[0], height):
        rows = min(height, block.shape[0] - first)
        for j in range(count):
            source = panel[j, first:]
            target = tile[j]
            for i in range(rows):
                target[i] = source[i] + shift
        for i in range(rows):
            target = block[first + i, column:]
            prefetch(target, height * block.shape[1], count)
            for j in range(count):
                target[j] = tile[j, i]


@compiled
def mirror_rows(panel: Any, count: int, width: int, out: Any) -> None:
    """out[count - 1 - j, i] = conj(panel[j, -1 - i]) for i < width: the bins beyond Nyquist, as those below it."""
    for j in range(count):
        source = panel[j]
        target = out[count - 1 - j]
        for i in range(width):
            # An unsigned index spares numba's test for a negative one.
            target[i] = source[np.uintp(source.size - 1 - i)].conjugate()


@compiled
def twiddle(source: Any, target: Any, first_row: int, n: int, sign: int, table: Any) -> None:
    """target[j, x] = source[j, x] exp(sign 2 pi i (first_row + j) x / n), from exact integer phases.

    A row is taken in runs. A twiddle is the coarse factor of its run, which is the last entry of `table`, times the
    fine factor of its place in the run, which the other entries hold.
    """
    run = table.size - 1
    radians = sign * 2 * math.pi / n
    for j in range(source.shape[0]):
        row = first_row + j
        for x in range(min(run, source.shape[1])):
            table[x] = complex(math.cos(radians * (row * x)), math.sin(radians * (row * x)))
        for start in range(0, source.shape[1], run):
            # Going through the table rounds the coarse factor to the precision of the data.
            table[run] = complex(math.cos(radians * (row * start)), math.sin(radians * (row * start)))
            coarse = table[run]
            values = source[j, start : start + run]
            out = target[j, start:]
            for x in range(values.size):
                out[x] = values[x] * (table[x] * coarse)
