"""The global transpose of the six-step FFT, through mpi4py-fft if that is the chosen engine."""

from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

import numpy as np

from parfourier.parallel.exchange import exchange, message_cap
from parfourier.parallel.ranks import Ranks, even_bounds
from parfourier.transform.fftw import chosen_engine, use_fftw


def transpose(
    ranks: Ranks, by_columns: np.ndarray, by_rows: np.ndarray, widths: Sequence[int], to_rows: bool
) -> list[np.ndarray]:
    """Move a matrix between its two distributions, in the direction that `to_rows` says. Collective.

    Rank p has all rows of widths[p] columns in `by_columns`. The flat array `by_rows` has space for all
    columns of an even share of the rows, laid out as the tiles that `row_tiles` gives.
    """
    tiles = row_tiles(ranks, by_columns.shape[0], by_rows, widths)
    module = _transfer_module(ranks, by_columns.shape[0], widths, by_rows.itemsize)
    if module is not None:
        shape = (by_columns.shape[0], sum(widths))
        rows = by_rows[: len(tiles[0]) * shape[1]].reshape(-1, shape[1])
        transfer = module.pencil.Transfer(ranks.comm, shape, rows.dtype, by_columns.shape, 0, rows.shape, 1)
        transfer.forward(by_columns, rows) if to_rows else transfer.backward(rows, by_columns)
        transfer.destroy()
    else:
        bounds = even_bounds(by_columns.shape[0], ranks.size)
        bands = [(rank, by_columns[bounds[rank] : bounds[rank + 1]]) for rank in range(ranks.size)]
        exchange(ranks.comm, *((bands, list(enumerate(tiles))) if to_rows else (list(enumerate(tiles)), bands)))
    return tiles


def _transfer_module(ranks: Ranks, rows: int, widths: Sequence[int], itemsize: int) -> ModuleType | None:
    """mpi4py-fft if its Transfer can do this: even, non-empty blocks, each within the message cap."""
    is_even = list(widths) == np.diff(even_bounds(sum(widths), ranks.size)).tolist()
    fits = -(-rows // ranks.size) * max(widths) * itemsize <= message_cap()
    is_possible = 1 < ranks.size <= rows and min(widths) > 0 and is_even and fits
    # With more than one rank MPI has started already, so the import does no harm.
    return import_module("mpi4py_fft") if is_possible and chosen_engine() == "fftw" and use_fftw() else None


def row_tiles(ranks: Ranks, rows: int, buffer: np.ndarray, widths: Sequence[int]) -> list[np.ndarray]:
    """Views of `buffer` that hold this rank's rows of each rank's columns."""
    height = int(np.diff(even_bounds(rows, ranks.size))[ranks.rank])
    edges = np.cumsum([0, *widths]).tolist()
    if _transfer_module(ranks, rows, widths, buffer.itemsize) is not None:
        return np.split(buffer[: height * edges[-1]].reshape(height, -1), edges[1:-1], axis=1)
    return [
        buffer[height * low : height * high].reshape(height, high - low)
        for low, high in zip(edges, edges[1:], strict=False)
    ]
