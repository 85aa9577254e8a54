"""The whitened spectrum, made once where its bins live, and packed for any rank to fetch."""

import weakref
from collections.abc import Iterable, Sequence

import numpy as np

from parfourier.parallel.exchange import Transfer
from parfourier.parallel.shared_array import SharedArray
from parfourier.spectrum.access import Access
from parfourier.spectrum.packing import LEVEL_BYTES, PackedChunk, packed_size
from parfourier.spectrum.whitening import WhiteSpectrum


def _consecutive_runs(chunks: Iterable[int]) -> list[list[int]]:
    """Chunk numbers in order, in runs with none missing."""
    numbers = np.array(sorted(chunks), int)
    if not numbers.size:
        return []
    breaks = np.flatnonzero(np.diff(numbers) > 1) + 1
    return [run.tolist() for run in np.split(numbers, breaks)]


class WhiteStore:
    """Packed chunks, end to end in one shared array.

    Args:
        numbers: the chunks that it holds, in order.

    Attributes:
        local_chunks: the chunks that this rank whitens and keeps.
    """

    def __init__(self, access: Access, white: WhiteSpectrum, numbers: np.ndarray) -> None:
        self._access = access
        self._white = white
        self._numbers = numbers
        self._offsets = np.append(0, np.cumsum(self._packed_sizes()))

        rank = access.ranks.rank
        shares = access.share_chunks(white.chunks, numbers)
        self.local_chunks: list[int] = numbers[shares[rank] : shares[rank + 1]].tolist()
        bounds = self._offsets[shares].tolist()
        self._array = SharedArray(access.ranks, np.empty(bounds[rank + 1] - bounds[rank], np.uint8), bounds)
        access.service.arrays.append(self._array)

        # A cycle of references would keep this file's arrays in memory while a survey went on to the next.
        weak_method = weakref.WeakMethod(self._tables_for_root)

        def fetch_tables(chunks: Sequence[int]) -> dict[int, np.ndarray]:
            method = weak_method()
            return method(chunks) if method else {}

        white.level_cache.fetch_tables = fetch_tables
        # Nothing has been packed yet, so no earlier change can have outdated it.
        white.level_cache.take_outdated()

    def _packed_sizes(self) -> np.ndarray:
        """The bytes of each chunk. Only the first and last chunks of a spectrum differ from the rest."""
        numbers = self._numbers
        cell_edges = self._white.chunks.cell_edges
        inner_chunk = int(numbers[min(1, numbers.size - 1)])
        sizes = np.full(numbers.size, packed_size(cell_edges(inner_chunk)))
        for place in (0, -1):
            sizes[place] = packed_size(cell_edges(int(numbers[place])))
        return sizes

    def _byte_range(self, chunk: int) -> tuple[int, int]:
        """Where a chunk starts and ends in the shared array."""
        place = self._numbers.searchsorted(chunk)
        return int(self._offsets[place]), int(self._offsets[place + 1])

    def is_own(self, chunk: int) -> bool:
        """Whether one of the store's chunks is in this rank's memory."""
        return bool(self.local_chunks) and self.local_chunks[0] <= chunk <= self.local_chunks[-1]

    def own_chunk(self, chunk: int) -> PackedChunk:
        """A view of a chunk that is in this rank's memory."""
        start, stop = self._byte_range(chunk)
        origin = self._array.bounds[self._access.ranks.rank]
        return PackedChunk(self._white.chunks.cell_edges(chunk), self._array.local[start - origin : stop - origin])

    def _tables_for_root(self, chunks: Sequence[int]) -> dict[int, np.ndarray]:
        """The level tables of those of some chunks that the store holds, in one fetch."""
        places = np.minimum(self._numbers.searchsorted(chunks), self._numbers.size - 1)
        nearest = self._numbers[places].tolist()
        stored = [chunk for chunk, found in zip(chunks, nearest, strict=True) if chunk == found]
        if not (stored and self._access.is_serving):
            return {}
        tables = {}
        requests = []
        for chunk in stored:
            n_cells = self._white.chunks.cell_edges(chunk).size - 1
            buffer = np.empty(LEVEL_BYTES * n_cells, np.uint8)
            start, _ = self._byte_range(chunk)
            requests.append((start, buffer))
            tables[chunk] = buffer.view(float).reshape(-1, 3)
        self._access.service.fetch(self._array, requests)
        return tables

    def update(self) -> None:
        """Whiten again the chunks that subtracted signals have changed, and sketch them all. Collective."""
        white = self._white
        outdated, outdated_below = white.level_cache.take_outdated()
        with self._access.fetching_locally(white.chunks), self._access.ranks.together():
            for chunk in self.local_chunks:
                packed = self.own_chunk(chunk)
                if chunk < outdated_below or chunk in outdated:
                    raw = white.raw_chunk(chunk)
                    white.trim_caches()
                    white.whiten_chunk(chunk, raw, packed)
                white.sketch(chunk, packed)

    def start_fetch(self, chunks: Iterable[int]) -> tuple[dict[int, PackedChunk], Transfer]:
        """Other ranks' chunks, which are filled when the transfer has finished. Collective."""
        requests = []
        fetched = {}
        for run in _consecutive_runs(chunks):
            byte_ranges = [self._byte_range(chunk) for chunk in run]
            first, end = byte_ranges[0][0], byte_ranges[-1][1]
            buffer = np.empty(end - first, np.uint8)
            requests.append((first, buffer))
            for chunk, (start, stop) in zip(run, byte_ranges, strict=True):
                fetched[chunk] = PackedChunk(self._white.chunks.cell_edges(chunk), buffer[start - first : stop - first])
        return fetched, self._array.start_fetch(requests)
