"""A file that all ranks write at once, with no page of it written from two nodes.

An NFS client reads a page that it writes in part, and writes all of it back. So two nodes that write
neighbouring bytes can each undo the other's. Here a rank writes only the pages that it has whole, and hands
the pieces of any other page to that page's one owner.
"""

import mmap
from itertools import chain

import numpy as np

from parfourier.io.disk.storage import FileArray
from parfourier.parallel import Ranks
from parfourier.parallel.memory import hosts

# The rows between two exchanges of pieces. Each leaves at most two, so with pages of 4 kB a rank holds 4 MB of them.
_ROWS_PER_EXCHANGE = 512
# Less than a page of bytes, after their position in the file.
_Piece = tuple[int, bytes]


class JointFile:
    """Writes to a file that every rank has open. Every method is collective."""

    def __init__(self, ranks: Ranks, file: FileArray) -> None:
        self._ranks = ranks
        self.file = file
        # Ranks on one node share their pages and need no care, which a page of 0 bytes stands for.
        self._page_bytes = 0
        if len(set(hosts(ranks))) > 1:
            self._page_bytes = max(ranks.allgather(mmap.PAGESIZE))

    def _write_whole_pages(self, start: int, stride: int, rows: np.ndarray) -> list[list[_Piece]]:
        """Write the pages that these rows fill, and return the pieces that are left, listed by the rank to get them."""
        page_bytes = self._page_bytes
        first_page = self.file.offset // page_bytes
        pieces: list[list[_Piece]] = [[] for _ in range(self._ranks.size)]
        for raw, position in self.file.runs(start, stride, rows):
            whole_start = min(-position % page_bytes, len(raw))
            whole_end = len(raw) - (len(raw) - whole_start) % page_bytes
            self.file.write_bytes(position + whole_start, raw[whole_start:whole_end])
            for low, high in ((0, whole_start), (whole_end, len(raw))):
                if low < high:
                    # The first page is rank 0's, which has written any header in it.
                    owner = ((position + low) // page_bytes - first_page) % self._ranks.size
                    pieces[owner].append((position + low, bytes(raw[low:high])))
        return pieces

    def write_rows(self, start: int, stride: int, rows: np.ndarray) -> None:
        """Write this rank's row i at element start + i * stride. It may have none."""
        ranks = self._ranks
        if not self._page_bytes:
            with ranks.together():
                self.file.write_rows(start, stride, rows)
            return
        if stride == rows.shape[1]:
            # Rows that lie end to end are one run.
            rows = rows.reshape(1, -1)
        # Every rank joins in every exchange, even when it has no rows left.
        max_rows = max(ranks.allgather(len(rows)))
        for first in range(0, max_rows, _ROWS_PER_EXCHANGE):
            batch = rows[first : first + _ROWS_PER_EXCHANGE]
            with ranks.together():
                pieces = self._write_whole_pages(start + first * stride, stride, batch)
            received = ranks.alltoall(pieces)
            with ranks.together():
                for position, raw in sorted(chain.from_iterable(received)):
                    self.file.write_bytes(position, memoryview(raw))

    def write(self, start: int, values: np.ndarray) -> None:
        """Write this rank's values from element `start` on."""
        self.write_rows(start, values.size, values[None])
