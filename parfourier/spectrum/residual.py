"""The raw spectrum with the signals that have been found so far taken out."""

from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field

import numpy as np

from parfourier.parallel.shared_array import Requests
from parfourier.sources import Data
from parfourier.spectrum.chunks import Chunks
from parfourier.spectrum.edges import STEP_BINS
from parfourier.spectrum.lines import Lines, Piece, pieces_of
from parfourier.spectrum.ranges import Range
from parfourier.spectrum.response import WindowResponse

# Fills arrays with bins. It is collective where the ranks share the spectrum.
Fetch = Callable[[Requests], None]
# The most bytes of chunks that rank 0 keeps while it fits signals.
CACHE_BYTES = 48 << 20


@dataclass
class ChunkModel:
    """What has been found in one chunk, by the key of each signal.

    Attributes:
        pieces: what is subtracted.
        cores: the bins nearest each line. Its fit took their noise too, so they play no part in the noise level.
    """

    pieces: dict[Hashable, list[Piece]] = field(default_factory=dict)
    cores: dict[Hashable, np.ndarray] = field(default_factory=dict)


class Residual:
    """Subtracts signals as bins are read, so the stored spectrum is never changed.

    Attributes:
        model: what has been found, by chunk. It is small, and is all that another rank needs.
        changed: the chunks whose noise must be measured again. The reader clears it.
        has_new_ends: whether the lowest bins have changed, so that the step between the ends must be fitted again.
            The reader clears it.
    """

    def __init__(self, data: Data, fetch: Fetch, cache_bytes: int = CACHE_BYTES) -> None:
        self.observation = data.observation
        self.chunks = Chunks(data.observation)
        self.response = WindowResponse(data)
        self.model: dict[int, ChunkModel] = {}
        self.changed: set[int] = set()
        self.has_new_ends = False
        self._fetch = fetch
        self._pieces: dict[Hashable, list[Piece]] = {}
        # Whole chunks of the residual, with the one that was used last at the end.
        self._cache: OrderedDict[int, np.ndarray] = OrderedDict()
        chunk_bytes = self.chunks.size * np.dtype(np.complex64).itemsize
        self._max_cached_chunks = max(cache_bytes // chunk_bytes, 1)

    def _subtract_model(self, start: int, bins: np.ndarray) -> None:
        """Take all the signals out of raw `bins`, the first of which is bin `start`."""
        if not self.model:
            return
        for chunk in self.chunks.covering(start, start + bins.size):
            if chunk not in self.model:
                continue
            low, high = self.chunks.bounds(chunk)
            in_chunk = bins[max(low - start, 0) : high - start]
            for pieces in self.model[chunk].pieces.values():
                for piece in pieces:
                    piece.add_to(max(low, start), in_chunk, self.response, -1)

    def _is_read_whole(self, chunk: int) -> bool:
        """Whether a request for part of a chunk should read it all, so that it can be cached."""
        # A chunk with signals in it is fitted again and again. From events, a part costs as much as the whole.
        return chunk in self.model or self.observation.kind != "series"

    def fetch(self, requests: Requests, keep: bool = False) -> None:
        """Fill arrays with residual bins, in one fetch. Only rank 0 may ask to `keep` what is read in the cache."""
        if keep or self._cache:
            self._fetch_through_cache(requests, keep)
            return
        self._fetch(requests)
        for start, out in requests:
            self._subtract_model(start, out)

    def _fetch_through_cache(self, requests: Requests, keep: bool) -> None:
        # Requests for bins that have nothing subtracted, which are read straight into place.
        direct = []
        # The chunks to read whole, and the (target, source) arrays to copy once they have been.
        whole_chunks: dict[int, np.ndarray] = {}
        copies = []
        for start, out in requests:
            for chunk in self.chunks.covering(start, start + out.size):
                first, end = self.chunks.bounds(chunk)
                low = max(first, start)
                target = out[low - start : end - start]
                offset = low - first
                if chunk in self._cache:
                    target[:] = self._cache[chunk][offset : offset + target.size]
                    self._cache.move_to_end(chunk)
                elif self._is_read_whole(chunk):
                    whole = whole_chunks.setdefault(chunk, np.empty(end - first, np.complex64))
                    copies.append((target, whole[offset : offset + target.size]))
                else:
                    direct.append((low, target))

        whole_requests = [(chunk * self.chunks.size, bins) for chunk, bins in whole_chunks.items()]
        if direct or whole_requests:
            self._fetch(direct + whole_requests)
        for start, bins in whole_requests:
            self._subtract_model(start, bins)
        for target, source in copies:
            target[:] = source

        if keep:
            self._cache.update(whole_chunks)
        while len(self._cache) > self._max_cached_chunks:
            self._cache.popitem(last=False)

    def _apply(self, pieces: list[Piece], sign: int) -> dict[int, list[Piece]]:
        """Add pieces, times `sign`, to the cached chunks. Returns the pieces by chunk."""
        by_chunk: dict[int, list[Piece]] = {}
        for piece in pieces:
            if piece.low < STEP_BINS:
                self.has_new_ends = True
            for chunk in self.chunks.covering(piece.low, piece.high):
                by_chunk.setdefault(chunk, []).append(piece)
                if chunk in self._cache:
                    piece.add_to(chunk * self.chunks.size, self._cache[chunk], self.response, sign)
        self.changed.update(by_chunk)
        return by_chunk

    def restore(self, key: Hashable) -> None:
        """Put back the signal that was subtracted under this key, if any."""
        pieces = self._pieces.pop(key, [])
        for chunk in self._apply(pieces, 1):
            del self.model[chunk].pieces[key]
            del self.model[chunk].cores[key]

    def subtract(self, key: Hashable, lines: Lines, cores: np.ndarray) -> None:
        """Take out a signal's lines in place of any under the same key. `cores` are bins, as in `ChunkModel`."""
        self.restore(key)
        self._pieces[key] = pieces_of(lines, self.observation, self.response)
        for chunk, pieces in self._apply(self._pieces[key], -1).items():
            model = self.model.setdefault(chunk, ChunkModel())
            low, high = self.chunks.bounds(chunk)
            model.pieces[key] = pieces
            model.cores[key] = cores[(cores >= low) & (cores < high)]

    def put_back(self, keys: Collection[Hashable], start: int, bins: np.ndarray) -> None:
        """Add to some residual bins what is subtracted under these keys, unless that is only its far wings."""
        for key in keys:
            for piece in self._pieces.get(key, []):
                lowest_sinusoid = piece.first // 2
                highest_sinusoid = (piece.first + piece.components.size) // 2
                if lowest_sinusoid < start + bins.size and highest_sinusoid >= start:
                    piece.add_to(start, bins, self.response, 1)

    def keys_beside(self, key: Hashable) -> set[Hashable]:
        """The keys of all that is subtracted from the chunks that a key's own lines reach."""
        chunks: set[int] = set()
        for piece in self._pieces.get(key, []):
            chunks.update(self.chunks.covering(piece.low, piece.high))
        return {neighbour for chunk in chunks for neighbour in self.model[chunk].pieces}

    def touched_by(self, keys: Collection[Hashable]) -> list[Range]:
        """The ranges of bins that are changed under some keys."""
        return [(piece.low, piece.high) for key in keys for piece in self._pieces.get(key, [])]

    def adopt(self, model: dict[int, ChunkModel]) -> None:
        """Take rank 0's model, and drop all that was cached, so that every rank now computes the same bins."""
        self.model = model
        self.changed.update(model)
        if 0 in model:
            self.has_new_ends = True
        self._cache.clear()
