"""Whitened bins as pairs of bytes, on a scale that each cell's highest power sets."""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled

# The largest int8, which stands for the amplitude of a cell's highest bin.
_MAX_PACKED = 127
# Stands in for the highest power of a cell that is all zeros.
_TINY_POWER = 1e-30


@compiled
def pack_cells(parts: Any, edges: Any, peaks: Any, packed: Any) -> None:
    """Round the real and imaginary `parts` of bins to `packed`."""
    for cell in range(edges.size - 1):
        source = parts[2 * edges[cell] : 2 * edges[cell + 1]]
        target = packed[2 * edges[cell] : 2 * edges[cell + 1]]
        scale = np.float32(_MAX_PACKED / math.sqrt(max(peaks[cell], _TINY_POWER)))
        for index in range(source.size):
            target[index] = np.int32(np.rint(source[index] * scale))


@compiled
def unpack_cells(packed: Any, edges: Any, peaks: Any, parts: Any) -> None:
    """Fill the real and imaginary `parts` of bins from the bytes that `pack_cells` made."""
    for cell in range(edges.size - 1):
        source = packed[2 * edges[cell] : 2 * edges[cell + 1]]
        target = parts[2 * edges[cell] : 2 * edges[cell + 1]]
        step = np.float32(math.sqrt(peaks[cell]) / _MAX_PACKED)
        for index in range(source.size):
            target[index] = np.float32(source[index]) * step
