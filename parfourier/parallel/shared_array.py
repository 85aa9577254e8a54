"""A long array that is spread over the ranks, of which any rank can fetch any part."""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from parfourier.parallel.exchange import Parcel, Transfer, exchange, receive_idly
from parfourier.parallel.ranks import Ranks

# The tag of rank 0's requests. Any would do that differs from that of the arrays in `exchange.py`.
_REQUEST_TAG = 2003
# Each request is the number of an element, and an array to fill from there on.
Requests = Sequence[tuple[int, np.ndarray]]
# Each span is the (start, stop) of a run of elements, counted from the first that their rank holds.
Spans = list[tuple[int, int]]


class SharedArray:
    """A long array of which rank p holds elements [bounds[p], bounds[p + 1])."""

    def __init__(self, ranks: Ranks, local: np.ndarray, bounds: Sequence[int]) -> None:
        self.ranks = ranks
        self.local = local
        self.bounds = tuple(bounds)

    def split(self, requests: Requests) -> tuple[dict[int, Spans], list[Parcel]]:
        """The spans that are wanted from each rank, and the parts of the requests' arrays that they will fill."""
        wanted: dict[int, Spans] = {}
        receives = []
        for start, out in requests:
            stop = min(start + out.size, self.bounds[-1])
            low = start
            while low < stop:
                rank = bisect_right(self.bounds, low) - 1
                high = min(stop, self.bounds[rank + 1])
                rank_start = self.bounds[rank]
                wanted.setdefault(rank, []).append((low - rank_start, high - rank_start))
                receives.append((rank, out[low - start : high - start]))
                low = high
        return wanted, receives

    def parcels(self, rank: int, spans: Spans) -> list[Parcel]:
        """What to send to a rank that wants these spans of this rank's elements."""
        return [(rank, self.local[low:high]) for low, high in spans]

    def start_fetch(self, requests: Requests) -> Transfer:
        """Begin to fill arrays from the ranks that hold them. Collective."""
        wanted, receives = self.split(requests)
        asked = self.ranks.alltoall([wanted.get(rank, []) for rank in range(self.ranks.size)])
        sends = [parcel for rank, spans in enumerate(asked) for parcel in self.parcels(rank, spans)]
        return Transfer(self.ranks.comm, sends, receives)

    def fetch(self, requests: Requests) -> None:
        """Fill arrays from the ranks that hold them, and wait until they are full. Collective."""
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
        sends_to_itself = array.parcels(0, wanted.get(0, []))
        exchange(self._ranks.comm, sends_to_itself, receives)

    def finish(self) -> None:
        """On rank 0, end the service; elsewhere, answer rank 0 until it does."""
        comm = self._ranks.comm
        if self._ranks.is_root:
            for rank in range(1, self._ranks.size):
                comm.send(None, rank, _REQUEST_TAG)
            return
        while request := receive_idly(comm, 0, _REQUEST_TAG):
            array_number, spans = request
            exchange(comm, sends=self.arrays[array_number].parcels(0, spans), receives=[])
