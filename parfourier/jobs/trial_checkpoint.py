"""The finished DM trials of a search of raw data, and the file that lets the same command resume it."""

from pathlib import Path
from typing import Any

import numpy as np

from parfourier.channels.hits import HIT, MAX_HITS, best_hits
from parfourier.jobs.checkpoint import CheckpointFile


class TrialCheckpoint(CheckpointFile):
    """Rank 0's hits in a search of `duration` seconds of raw data.

    Attributes:
        done: how many trials they are from. The trials are searched in order.
    """

    def __init__(self, path: Path | None, key: str, checksum: str, duration: float) -> None:
        super().__init__(path, key, checksum)
        self._duration = duration
        self._hit_tables = [np.zeros(0, HIT)]
        self._unsorted_count = 0
        self.done = 0

    def add(self, hits_by_trial: list[np.ndarray]) -> None:
        """Take in the hits of the next trials."""
        self.done += len(hits_by_trial)
        self._hit_tables += [hits for hits in hits_by_trial if hits.size]
        self._unsorted_count += sum(hits.size for hits in hits_by_trial)
        if self._unsorted_count > MAX_HITS:
            self._keep_best()

    def hits(self) -> np.ndarray:
        """The best hits so far, best first. One beyond MAX_HITS shows that there were more."""
        self._keep_best()
        return self._hit_tables[0]

    def _keep_best(self) -> None:
        best = best_hits(np.concatenate(self._hit_tables), self._duration)
        self._hit_tables = [best[: MAX_HITS + 1]]
        self._unsorted_count = 0

    def _done_count(self) -> int:
        return self.done

    def _write(self, file: Any) -> None:
        file.attrs["trials_done"] = self.done
        file["hits"] = self.hits()

    def _read(self, file: Any) -> None:
        self._hit_tables = [file["hits"][()].astype(HIT)]
        self.done = int(file.attrs["trials_done"])
