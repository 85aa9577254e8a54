"""A long array that is spread over the ranks, of which any rank can fetch any part."""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from parfourier.parallel.exchange import Parcel, Transfer, exchange, receive_idly
from parfourier.parallel.ranks import Ranks

_REQUEST_TAG = 2003
# Each is the number of an element, and an array to fill from there on.
Requests = Sequence[tuple[int, np.ndarray]]
Spans = list[tuple[int, int]]


class SharedArray:
    """A long array of which rank p holds elements [bounds[p], bounds[p + 1])."""

    def __init__(self, ranks: Ranks, local: np.ndarray, bounds: Sequence[int]) -> None:
        self.ranks, self.local, self.bounds = ranks, local, tuple(bounds)

    def split(self, requests: Requests) -> tuple[dict[int, Spans], list[Parcel]]:
        """The (start, stop) of each holder's own elements that are wanted, and where they go."""
        wanted: dict[int, Spans] = {}
        receives = []
        for start, out in requests:
            low, stop = start, min(start + out.size, self.bounds[-1])
            while low < stop:
                rank = bisect_right(self.bounds, low) - 1
                high = min(stop, self.bounds[rank + 1])
                wanted.setdefault(rank, []).append((low - self.bounds[rank], high - self.bounds[rank]))
                receives.append((rank, out[low - start : high - start]))
                low = high
        return wanted, receives

    def parcels(self, rank: int, spans: Spans) -> list[Parcel]:
        """What to send to a rank that wants these of this rank's own elements."""
        return [(rank, self.local[low:high]) for low, high in spans]

    def start_fetch(self, requests: Requests) -> Transfer:
        """Begin to fill arrays from the ranks that hold them. Collective."""
        wanted, receives = self.split(requests)
        asked = self.ranks.alltoall([wanted.get(rank, []) for rank in range(self.ranks.size)])
        sends = [parcel for rank, spans in enumerate(asked) for parcel in self.parcels(rank, spans)]
        return Transfer(self.ranks.comm, sends, receives)

    def fetch(self, requests: Requests) -> None:
        """The same, and wait for them."""
        self.start_fetch(requests).wait()


class Service:
    """Lets rank 0 read some shared `arrays` while the others wait. Only the ranks that hold a part hear of it."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self.arrays: list[SharedArray] = []

    def fetch(self, array: SharedArray, requests: Requests) -> None:
        """On rank 0, fill arrays with one request to each rank that holds any of them."""
        wanted, receives = array.split(requests)
        for rank in wanted.keys() - {0}:
            self._ranks.comm.send((self.arrays.index(array), wanted[rank]), rank, _REQUEST_TAG)
        exchange(self._ranks.comm, array.parcels(0, wanted.get(0, [])), receives)

    def finish(self) -> None:
        """On rank 0, end the service; elsewhere, answer rank 0 until it does."""
        comm = self._ranks.comm
        if self._ranks.is_root:
            for rank in range(1, self._ranks.size):
                comm.send(None, rank, _REQUEST_TAG)
            return
        while request := receive_idly(comm, 0, _REQUEST_TAG):
            exchange(comm, self.arrays[request[0]].parcels(0, request[1]), [])
