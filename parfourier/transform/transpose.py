"""The global transpose of the six-step FFT, through mpi4py-fft if that is the chosen engine.

A matrix is shared among the ranks in two ways. By columns, rank p has all rows of widths[p] columns. By rows, each has
an even share of the rows, as one tile for each rank's columns.
"""

from collections.abc import Sequence
from importlib import import_module
from itertools import pairwise
from types import ModuleType

import numpy as np

from parfourier.parallel.exchange import exchange, message_cap
from parfourier.parallel.ranks import Ranks, even_bounds
from parfourier.transform.fftw import chosen_engine, use_fftw


def transpose(
    ranks: Ranks, by_columns: np.ndarray, by_rows: np.ndarray, widths: Sequence[int], to_rows: bool
) -> list[np.ndarray]:
    """Move a matrix between its two distributions, in the direction that `to_rows` says. Collective.

    `by_rows` is a flat array, laid out as the tiles that `row_tiles` gives. Those tiles are returned.
    """
    rows = by_columns.shape[0]
    tiles = row_tiles(ranks, rows, by_rows, widths)
    mpi4py_fft = _transfer_module(ranks, rows, widths, by_rows.itemsize)
    if mpi4py_fft is None:
        exchange_tiles(ranks, by_columns, tiles, to_rows)
        return tiles
    columns = sum(widths)
    slab = by_rows[: len(tiles[0]) * columns].reshape(-1, columns)
    # Each distribution is given by its shape on this rank, and the axis along which it is whole.
    transfer = mpi4py_fft.pencil.Transfer(ranks.comm, (rows, columns), slab.dtype, by_columns.shape, 0, slab.shape, 1)
    if to_rows:
        transfer.forward(by_columns, slab)
    else:
        transfer.backward(slab, by_columns)
    transfer.destroy()
    return tiles


def exchange_tiles(ranks: Ranks, by_columns: np.ndarray, tiles: Sequence[np.ndarray], to_rows: bool) -> None:
    """Make the transpose with the package's own messages, to or from contiguous tiles. Collective."""
    bounds = even_bounds(by_columns.shape[0], ranks.size)
    band_parcels = [(rank, by_columns[low:high]) for rank, (low, high) in enumerate(pairwise(bounds))]
    tile_parcels = list(enumerate(tiles))
    if to_rows:
        exchange(ranks.comm, sends=band_parcels, receives=tile_parcels)
    else:
        exchange(ranks.comm, sends=tile_parcels, receives=band_parcels)


def _transfer_module(ranks: Ranks, rows: int, widths: Sequence[int], itemsize: int) -> ModuleType | None:
    """mpi4py-fft if it is chosen and its Transfer can do this: even, non-empty tiles, each within the message cap."""
    is_even = list(widths) == np.diff(even_bounds(sum(widths), ranks.size)).tolist()
    has_no_empty_tile = ranks.size <= rows and min(widths) > 0
    max_height = -(-rows // ranks.size)
    fits_in_message = max_height * max(widths) * itemsize <= message_cap()
    is_possible = ranks.size > 1 and has_no_empty_tile and is_even and fits_in_message
    if is_possible and chosen_engine() == "fftw" and use_fftw():
        # With more than one rank MPI has started already, so the import does no harm.
        return import_module("mpi4py_fft")
    return None


def contiguous_tiles(buffer: np.ndarray, height: int, widths: Sequence[int]) -> list[np.ndarray]:
    """A flat buffer as matrices of one height and these widths, one after another."""
    edges = np.cumsum([0, *widths]).tolist()
    return [buffer[height * low : height * high].reshape(height, high - low) for low, high in pairwise(edges)]


def row_tiles(ranks: Ranks, rows: int, buffer: np.ndarray, widths: Sequence[int]) -> list[np.ndarray]:
    """Views of `buffer` that hold this rank's rows of each rank's columns."""
    height = len(ranks.share(rows))
    if _transfer_module(ranks, rows, widths, buffer.itemsize) is None:
        return contiguous_tiles(buffer, height, widths)
    # mpi4py-fft wants the tiles side by side in one matrix.
    slab = buffer[: height * sum(widths)].reshape(height, -1)
    return np.split(slab, np.cumsum(widths)[:-1].tolist(), axis=1)
