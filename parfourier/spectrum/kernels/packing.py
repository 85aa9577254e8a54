"""Whitened bins as pairs of bytes, on a scale that each cell's highest power sets."""

import math
from typing import Any

import numpy as np

from parfourier.native.compiler import compiled

_LARGEST = 127


@compiled
def pack_cells(parts: Any, edges: Any, peaks: Any, packed: Any) -> None:
    """Round the real and imaginary `parts` of bins to `packed`."""
    for cell in range(edges.size - 1):
        source, target = parts[2 * edges[cell] : 2 * edges[cell + 1]], packed[2 * edges[cell] : 2 * edges[cell + 1]]
        scale = np.float32(_LARGEST / math.sqrt(max(peaks[cell], 1e-30)))
        for index in range(source.size):
            target[index] = np.int32(np.rint(source[index] * scale))


@compiled
def unpack_cells(packed: Any, edges: Any, peaks: Any, parts: Any) -> None:
    """Undo `pack_cells`."""
    for cell in range(edges.size - 1):
        source, target = packed[2 * edges[cell] : 2 * edges[cell + 1]], parts[2 * edges[cell] : 2 * edges[cell + 1]]
        step = np.float32(math.sqrt(peaks[cell]) / _LARGEST)
        for index in range(source.size):
            target[index] = np.float32(source[index]) * step
