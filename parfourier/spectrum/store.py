"""The whitened spectrum, made once where its bins live, and packed for any rank to fetch."""

import weakref
from collections.abc import Iterable, Sequence

import numpy as np

from parfourier.parallel.exchange import Transfer
from parfourier.parallel.shared_array import SharedArray
from parfourier.spectrum.access import Access
from parfourier.spectrum.packing import LEVEL_BYTES, PackedChunk, packed_size
from parfourier.spectrum.whitening import WhiteSpectrum


class WhiteStore:
    """Packed chunks, end to end in one shared array.

    Args:
        numbers: the chunks that it holds, in order.

    Attributes:
        own: those of them that this rank whitens and keeps.
    """

    def __init__(self, access: Access, white: WhiteSpectrum, numbers: np.ndarray) -> None:
        self._access, self._white, self._numbers = access, white, numbers
        # Only the first and last chunks of a spectrum are of another size.
        sizes = np.full(numbers.size, packed_size(white.edges(int(numbers[min(1, numbers.size - 1)]))))
        sizes[[0, -1]] = [packed_size(white.edges(int(chunk))) for chunk in numbers[[0, -1]]]
        self._offsets = np.append(0, np.cumsum(sizes))
        shares, rank = access.share_chunks(white.chunks, numbers), access.ranks.rank
        bounds = self._offsets[shares].tolist()
        self._array = SharedArray(access.ranks, np.empty(bounds[rank + 1] - bounds[rank], np.uint8), bounds)
        self.own: list[int] = numbers[shares[rank] : shares[rank + 1]].tolist()
        access.service.arrays.append(self._array)
        # A cycle of references would keep this file's arrays in memory while a survey went on to the next.
        levels = weakref.WeakMethod(self._levels_for_root)
        white.kept_levels = lambda chunks: method(chunks) if (method := levels()) else {}
        white.take_outdated()

    def _span(self, chunk: int) -> tuple[int, int]:
        place = self._numbers.searchsorted(chunk)
        return int(self._offsets[place]), int(self._offsets[place + 1])

    def is_own(self, chunk: int) -> bool:
        """Whether one of its chunks is in this rank's memory."""
        return bool(self.own) and self.own[0] <= chunk <= self.own[-1]

    def own_chunk(self, chunk: int) -> PackedChunk:
        """One of those that are."""
        (start, stop), first = self._span(chunk), self._array.bounds[self._access.ranks.rank]
        return PackedChunk(self._white.edges(chunk), self._array.local[start - first : stop - first])

    def _levels_for_root(self, chunks: Sequence[int]) -> dict[int, np.ndarray]:
        """The levels of those of these chunks that it holds, in one fetch."""
        places = np.minimum(self._numbers.searchsorted(chunks), self._numbers.size - 1)
        held = [chunk for chunk, found in zip(chunks, self._numbers[places].tolist(), strict=True) if chunk == found]
        if not (held and self._access.is_serving):
            return {}
        raws = [np.empty(LEVEL_BYTES * (self._white.edges(chunk).size - 1), np.uint8) for chunk in held]
        requests = [(self._span(chunk)[0], raw) for chunk, raw in zip(held, raws, strict=True)]
        self._access.service.fetch(self._array, requests)
        return {chunk: raw.view(float).reshape(-1, 3) for chunk, raw in zip(held, raws, strict=True)}

    def update(self) -> None:
        """Whiten again the chunks that subtracted signals have changed, and sketch them all. Collective."""
        white = self._white
        outdated, below = white.take_outdated()
        with self._access.own_chunks(white.chunks), self._access.ranks.together():
            for chunk in self.own:
                packed = self.own_chunk(chunk)
                if chunk < below or chunk in outdated:
                    start, stop = white.chunks.bounds(chunk)
                    white.fetch_raw([(start, raw := np.empty(stop - start, np.complex64))])
                    white.forget_levels()
                    white.whiten_chunk(chunk, raw, packed)
                white.sketch(chunk, packed)

    def start_fetch(self, chunks: Iterable[int]) -> tuple[dict[int, PackedChunk], Transfer]:
        """Other ranks' chunks, which are filled when the transfer has finished. Collective."""
        numbers, requests, fetched = np.array(sorted(chunks), int), [], {}
        for run in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1) if numbers.size else ():
            spans = [self._span(chunk) for chunk in run.tolist()]
            first = spans[0][0]
            requests.append((first, raw := np.empty(spans[-1][1] - first, np.uint8)))
            for chunk, (start, stop) in zip(run.tolist(), spans, strict=True):
                fetched[chunk] = PackedChunk(self._white.edges(chunk), raw[start - first : stop - first])
        return fetched, self._array.start_fetch(requests)
