"""A long array that is spread over the ranks, of which any rank can fetch any part."""

from collections.abc import Sequence

import numpy as np

from parfourier.parallel.exchange import exchange
from parfourier.parallel.ranks import Ranks


class SharedArray:
    """A long array of which rank p holds elements [bounds[p], bounds[p + 1])."""

    def __init__(self, ranks: Ranks, local: np.ndarray, bounds: Sequence[int]) -> None:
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
        exchange(self.ranks.comm, sends, receives)

    def fetch_for_root(self, requests: Sequence[tuple[int, np.ndarray]]) -> None:
        """`fetch` on rank 0, while the others are in `serve`."""
        self.ranks.broadcast(True)
        self.fetch(requests)

    def serve(self) -> None:
        """On rank 0, end the service; elsewhere, answer rank 0's fetches until it does."""
        while self.ranks.broadcast(False):
            self.fetch([])
