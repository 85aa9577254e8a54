"""The raw spectrum with the signals that have been found so far taken out."""

from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field

import numpy as np

from parfourier.parallel.shared_array import Requests
from parfourier.sources import Data
from parfourier.spectrum.chunks import Chunks
from parfourier.spectrum.lines import Lines, Piece, pieces_of
from parfourier.spectrum.ranges import Range
from parfourier.spectrum.response import WindowResponse

# Fills arrays with bins. It is collective where the ranks share the spectrum.
Fetch = Callable[[Requests], None]
# Rank 0 keeps up to so many bytes of chunks while it fits signals.
CACHE_BYTES = 48 << 20
# The step between a series' ends shows mostly in so many of the lowest bins.
_LOWEST_BINS = 32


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
        has_new_ends: likewise, whether the lowest bins have changed.
    """

    def __init__(self, data: Data, fetch: Fetch, cache_bytes: int = CACHE_BYTES) -> None:
        self.observation, self._fetch, self._cache_bytes = data.observation, fetch, cache_bytes
        self.chunks, self.response = Chunks(data.observation), WindowResponse(data)
        self.model: dict[int, ChunkModel] = {}
        self.changed: set[int] = set()
        self.has_new_ends = False
        self._cache: OrderedDict[int, np.ndarray] = OrderedDict()
        self._pieces: dict[Hashable, list[Piece]] = {}

    def _subtract(self, start: int, bins: np.ndarray) -> None:
        for chunk in self.chunks.covering(start, start + bins.size) if self.model else ():
            if chunk in self.model:
                low, high = self.chunks.bounds(chunk)
                own = bins[max(low - start, 0) : high - start]
                for pieces in self.model[chunk].pieces.values():
                    for piece in pieces:
                        piece.add_to(max(low, start), own, self.response, -1)

    def _is_read_whole(self, chunk: int) -> bool:
        """A chunk with signals in it is fitted again and again. From events, a part costs as much as the whole."""
        return chunk in self.model or self.observation.kind != "series"

    def fetch(self, requests: Requests, keep: bool = False) -> None:
        """Fill arrays with residual bins, in one fetch. If they are to `keep`, as only rank 0 may ask, it caches."""
        if not (keep or self._cache):
            self._fetch(requests)
            for start, out in requests:
                self._subtract(start, out)
            return
        plain, from_chunks, missing = [], [], dict[int, np.ndarray]()
        for start, out in requests:
            for chunk in self.chunks.covering(start, start + out.size):
                first, last = self.chunks.bounds(chunk)
                low = max(first, start)
                part = out[low - start : last - start]
                if chunk in self._cache:
                    part[:] = self._cache[chunk][low - first : low - first + part.size]
                    self._cache.move_to_end(chunk)
                elif self._is_read_whole(chunk):
                    whole = missing.setdefault(chunk, np.empty(last - first, np.complex64))
                    from_chunks.append((part, whole[low - first : low - first + part.size]))
                else:
                    plain.append((low, part))
        if plain or missing:
            self._fetch([*plain, *((chunk * self.chunks.size, bins) for chunk, bins in missing.items())])
        for chunk, bins in missing.items():
            self._subtract(chunk * self.chunks.size, bins)
        for part, bins in from_chunks:
            part[:] = bins
        self._cache.update(missing if keep else {})
        while len(self._cache) > max(self._cache_bytes // (8 * self.chunks.size), 1):
            self._cache.popitem(last=False)

    def _apply(self, pieces: list[Piece], sign: int) -> dict[int, list[Piece]]:
        """Add pieces to the cached chunks, and return them by chunk."""
        by_chunk: dict[int, list[Piece]] = {}
        for piece in pieces:
            self.has_new_ends |= piece.low < _LOWEST_BINS
            for chunk in self.chunks.covering(piece.low, piece.high):
                by_chunk.setdefault(chunk, []).append(piece)
                if chunk in self._cache:
                    piece.add_to(chunk * self.chunks.size, self._cache[chunk], self.response, sign)
        self.changed.update(by_chunk)
        return by_chunk

    def restore(self, key: Hashable) -> None:
        """Put back the signal that was subtracted under this key, if any."""
        for chunk in self._apply(self._pieces.pop(key, []), 1):
            del self.model[chunk].pieces[key], self.model[chunk].cores[key]

    def subtract(self, key: Hashable, lines: Lines, cores: np.ndarray) -> None:
        """Take out a signal's lines in place of any under the same key. `cores` are bins, as in `ChunkModel`."""
        self.restore(key)
        self._pieces[key] = pieces_of(lines, self.observation, self.response)
        for chunk, pieces in self._apply(self._pieces[key], -1).items():
            model, (low, high) = self.model.setdefault(chunk, ChunkModel()), self.chunks.bounds(chunk)
            model.pieces[key], model.cores[key] = pieces, cores[(cores >= low) & (cores < high)]

    def put_back(self, keys: Collection[Hashable], start: int, bins: np.ndarray) -> None:
        """Add to some residual bins what is subtracted under these keys, unless that is only its far wings."""
        for key in keys:
            for piece in self._pieces.get(key, []):
                if piece.first // 2 < start + bins.size and (piece.first + piece.components.size) // 2 >= start:
                    piece.add_to(start, bins, self.response, 1)

    def keys_beside(self, key: Hashable) -> set[Hashable]:
        """The keys of all that is subtracted from the chunks that a key's own lines reach."""
        chunks = {chunk for piece in self._pieces.get(key, []) for chunk in self.chunks.covering(piece.low, piece.high)}
        return {other for chunk in chunks for other in self.model[chunk].pieces}

    def touched_by(self, keys: Collection[Hashable]) -> list[Range]:
        """The ranges of bins that are changed under some keys."""
        return [(piece.low, piece.high) for key in keys for piece in self._pieces.get(key, [])]

    def adopt(self, model: dict[int, ChunkModel]) -> None:
        """Take rank 0's model, and drop all that was cached, so that every rank now computes the same bins."""
        self.model = model
        self.changed.update(model)
        self.has_new_ends |= 0 in model
        self._cache.clear()
