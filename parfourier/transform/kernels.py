"""numba source of the long FFT's copies, imported only when they must be compiled."""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled

_TILE = 16


@compiled
def columns_to_rows(block: Any, column: int, step: int, count: int, panel: Any, offset: Any) -> None:
    """panel[j, i] = block[i, column + j step] - offset[0], for `count` rows j."""
    shift = offset[0]
    for first in range(0, block.shape[0], _TILE):
        tile = block[first : first + _TILE]
        for j in range(count):
            row, source = panel[j, first:], np.uintp(column + j * step)
            for i in range(tile.shape[0]):
                row[i] = tile[i, source] - shift


@compiled
def rows_to_columns(panel: Any, count: int, block: Any, column: int, offset: Any) -> None:
    """block[i, column + j] = panel[j, i] + offset[0], for `count` rows j."""
    shift = offset[0]
    for i in range(block.shape[0]):
        row = block[i, column:]
        for j in range(count):
            row[j] = panel[j, i] + shift


@compiled
def mirror_to_columns(panel: Any, count: int, block: Any, column: int) -> None:
    """block[i, column - j] = conj(panel[j, -1 - i]): the bins beyond Nyquist, as those below it."""
    for i in range(block.shape[0]):
        row, source = block[i], np.uintp(panel.shape[1] - 1 - i)
        for j in range(count):
            row[np.uintp(column - j)] = panel[j, source].conjugate()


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
