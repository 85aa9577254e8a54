"""Moving arrays between ranks, in messages of bounded size."""

import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from parfourier.errors import InputError

if TYPE_CHECKING:
    from parfourier.parallel.ranks import Ranks

_TAG = 2002
Parcel = tuple[int, np.ndarray]


def message_cap() -> int:
    """The most bytes in one message. MPI counts are 32-bit."""
    text = os.environ.get("PARFOURIER_MAX_MESSAGE", str(1 << 28))
    if not text.isdecimal() or not 0 < int(text) <= 1 << 30:
        raise InputError(f"PARFOURIER_MAX_MESSAGE must be a number of bytes from 1 to {1 << 30}, not {text!r}")
    return int(text)


def _pieces(parcels: Sequence[Parcel], skip: int) -> Iterator[Parcel]:
    cap = message_cap()
    for rank, array in parcels:
        if rank != skip and array.size:
            assert array.flags.c_contiguous
            raw = array.reshape(-1).view(np.uint8)
            yield from ((rank, raw[start : start + cap]) for start in range(0, raw.size, cap))


def exchange(ranks: "Ranks", sends: Sequence[Parcel], receives: Sequence[Parcel]) -> None:
    """Send and receive contiguous arrays, given as (rank, array). Each pair of ranks lists them in one order."""
    requests = [ranks.comm.Irecv(piece, rank, _TAG) for rank, piece in _pieces(receives, ranks.rank)]
    requests += [ranks.comm.Isend(piece, rank, _TAG) for rank, piece in _pieces(sends, ranks.rank)]
    own = ([array for rank, array in parcels if rank == ranks.rank] for parcels in (sends, receives))
    for source, target in zip(*own, strict=True):
        target[...] = source
    if requests:
        type(requests[0]).Waitall(requests)


class SharedArray:
    """A long array of which rank p holds elements [bounds[p], bounds[p + 1])."""

    def __init__(self, ranks: "Ranks", local: np.ndarray, bounds: Sequence[int]) -> None:
        self.ranks, self.local, self.bounds = ranks, local, tuple(bounds)

    def fetch(self, requests: Sequence[tuple[int, np.ndarray]]) -> None:
        """Fill each (start, array) from the ranks that hold it. Collective."""
        first, last = self.bounds[self.ranks.rank : self.ranks.rank + 2]
        sends, receives = [], []
        for rank, wanted in enumerate(self.ranks.allgather([(start, start + out.size) for start, out in requests])):
            overlaps = ((max(start, first), min(stop, last)) for start, stop in wanted)
            sends += [(rank, self.local[low - first : high - first]) for low, high in overlaps if low < high]
        for start, out in requests:
            for rank in range(self.ranks.size):
                low, high = max(start, self.bounds[rank]), min(start + out.size, self.bounds[rank + 1])
                if low < high:
                    receives.append((rank, out[low - start : high - start]))
        exchange(self.ranks, sends, receives)

    def fetch_for_root(self, requests: Sequence[tuple[int, np.ndarray]]) -> None:
        """`fetch` on rank 0, while the others are in `serve`."""
        self.ranks.broadcast(True)
        self.fetch(requests)

    def serve(self) -> None:
        """On rank 0, end the service; elsewhere, answer rank 0's fetches until it does."""
        while self.ranks.broadcast(False):
            self.fetch([])
