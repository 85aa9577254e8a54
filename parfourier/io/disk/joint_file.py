"""A file that all ranks write at once, with no page of it written from two nodes.

An NFS client reads a page that it writes in part, and writes all of it back. So two nodes that write
neighbouring bytes can each undo the other's. Here a rank writes only the pages that it has whole, and hands
the pieces of any other page to that page's one owner.
"""

import mmap

import numpy as np

from parfourier.io.disk.storage import FileArray
from parfourier.parallel import Ranks
from parfourier.parallel.memory import hosts

# The pieces of pages are handed over after so many rows, which bounds them to 4 MB a rank with pages of 4 kB.
_ROWS_AT_ONCE = 512


class JointFile:
    """Writes to a file that every rank has open. Every method is collective."""

    def __init__(self, ranks: Ranks, file: FileArray) -> None:
        self._ranks, self.file = ranks, file
        # Ranks on one node share their pages, and need no care.
        self._page = max(ranks.allgather(mmap.PAGESIZE)) if len(set(hosts(ranks))) > 1 else 0

    def _write_whole_pages(self, start: int, stride: int, rows: np.ndarray) -> list[list[tuple[int, bytes]]]:
        """Returns what is left for each rank, as (position, bytes)."""
        page, first_page = self._page, self.file.offset // self._page
        pieces: list[list[tuple[int, bytes]]] = [[] for _ in range(self._ranks.size)]
        for raw, position in self.file.runs(start, stride, rows):
            head = min(-position % page, len(raw))
            tail = len(raw) - (len(raw) - head) % page
            self.file.write_bytes(position + head, raw[head:tail])
            for low, high in ((0, head), (tail, len(raw))):
                if low < high:
                    # The first page is rank 0's, which has written any header in it.
                    owner = ((position + low) // page - first_page) % self._ranks.size
                    pieces[owner].append((position + low, bytes(raw[low:high])))
        return pieces

    def write_rows(self, start: int, stride: int, rows: np.ndarray) -> None:
        """Write this rank's row i at element start + i * stride. It may have none."""
        ranks = self._ranks
        if not self._page:
            with ranks.together():
                self.file.write_rows(start, stride, rows)
            return
        rows = rows.reshape(1, -1) if stride == rows.shape[1] else rows
        for first in range(0, max(ranks.allgather(len(rows))), _ROWS_AT_ONCE):
            with ranks.together():
                pieces = self._write_whole_pages(start + first * stride, stride, rows[first : first + _ROWS_AT_ONCE])
            received = ranks.alltoall(pieces)
            with ranks.together():
                for position, raw in sorted(piece for own in received for piece in own):
                    self.file.write_bytes(position, memoryview(raw))

    def write(self, start: int, values: np.ndarray) -> None:
        """Write this rank's values from element `start` on."""
        self.write_rows(start, values.size, values[None])
