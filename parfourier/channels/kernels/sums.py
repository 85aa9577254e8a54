"""Sums of delayed rows of 16-bit counts, which is all that dedispersion is."""

from typing import Any

import numpy as np

from parfourier.native.compiler import compiled
from parfourier.native.simd import SHORT_LANES, clipped_sum, load, load_at, store

# The size of one vector of 16-bit counts.
_VECTOR_BYTES = 2 * SHORT_LANES


@compiled
def _sum_run(source: Any, starts: Any, out: Any) -> None:
    """Fill `out` with the sum of the runs of `source` that begin at these elements. A run is eight vectors long."""
    # Each vector of the sum has a variable of its own, so that it can stay in a register.
    byte = 2 * starts[0]
    a = load_at(source, byte)
    b = load_at(source, byte + _VECTOR_BYTES)
    c = load_at(source, byte + 2 * _VECTOR_BYTES)
    d = load_at(source, byte + 3 * _VECTOR_BYTES)
    e = load_at(source, byte + 4 * _VECTOR_BYTES)
    f = load_at(source, byte + 5 * _VECTOR_BYTES)
    g = load_at(source, byte + 6 * _VECTOR_BYTES)
    h = load_at(source, byte + 7 * _VECTOR_BYTES)
    for term in range(1, starts.size):
        run = source[np.uintp(starts[term]) :]
        a = clipped_sum(a, load(run, 0))
        b = clipped_sum(b, load(run, 1))
        c = clipped_sum(c, load(run, 2))
        d = clipped_sum(d, load(run, 3))
        e = clipped_sum(e, load(run, 4))
        f = clipped_sum(f, load(run, 5))
        g = clipped_sum(g, load(run, 6))
        h = clipped_sum(h, load(run, 7))
    store(out, 0, a)
    store(out, 1, b)
    store(out, 2, c)
    store(out, 3, d)
    store(out, 4, e)
    store(out, 5, f)
    store(out, 6, g)
    store(out, 7, h)


@compiled
def sum_delayed(source: Any, starts: Any, length: int, tile: int, out: Any, column: int) -> None:
    """out[i, column + t] = the sum over j of source[starts[i, j] + t], for t up to `length`.

    All rows are made for one `tile` of t before the next. Both lengths are multiples of 256.
    """
    for first in range(0, length, tile):
        for row in range(starts.shape[0]):
            for time in range(first, min(first + tile, length), 8 * SHORT_LANES):
                _sum_run(source[time:], starts[row], out[row, column + time :])


@compiled
def _halve(values: Any, count: int, out: Any) -> None:
    """Fill `out` with the means of the first `count` pairs of values."""
    for index in range(count):
        total = np.int32(values[2 * index]) + np.int32(values[2 * index + 1])
        # Halves are rounded to the even number, so that the mean stays as it is.
        out[index] = (total + ((total >> 1) & 1)) >> 1


@compiled
def downsample(rows: Any, count: int, length: int, factor: int, spare: Any, out: Any, column: int) -> None:
    """Average `length` values of the first `count` rows in runs of `factor`, into `out` from a column on.

    `factor` is a power of two. The rows are spoilt, and `spare` is scratch.
    """
    for row in range(count):
        source, target = rows[row], spare
        size = length // 2
        while size * factor > length:
            _halve(source, size, target)
            source, target = target, source
            size = size // 2
        _halve(source, size, out[row, column:])


@compiled
def fold_subbands(subbands: Any, bins: Any, sums: Any, counts: Any) -> None:
    """Add each time's subbands, which are rows, to the row of `sums` for its bin of phase, and count it there."""
    for time in range(bins.size):
        bin_sums = sums[bins[time]]
        counts[bins[time]] += 1
        for subband in range(bin_sums.size):
            bin_sums[subband] += subbands[subband, time]
