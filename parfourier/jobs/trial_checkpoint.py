"""The finished DM trials of a search of raw data, and the file that lets the same command resume it."""

import logging
import time
from pathlib import Path

import numpy as np

from parfourier.channels.hits import HIT, MAX_HITS, best_hits
from parfourier.errors import InputError
from parfourier.io.disk.atomic import atomic_output
from parfourier.io.disk.claims import claim
from parfourier.io.formats.hdf5 import creating, reading
from parfourier.jobs.checkpoint import other_origin

log = logging.getLogger(__name__)


class TrialCheckpoint:
    """Rank 0's hits, from the first `done` trials.

    Args:
        path: None to keep no file.
        key, cut: the search's fingerprint and the checksum of its trials, which a file must carry to be resumed.
        duration: the seconds of data.
    """

    def __init__(self, path: Path | None, key: str, cut: str, duration: float) -> None:
        self._path = path
        self._key = key
        self._cut = cut
        self._duration = duration
        self._parts = [np.zeros(0, HIT)]
        self._unsorted = 0
        self._saved_at = time.monotonic()
        self._saved_count = 0
        self.done = 0

    def add(self, trials: list[np.ndarray]) -> None:
        """Take in the hits of the next trials."""
        self.done += len(trials)
        self._parts += [hits for hits in trials if hits.size]
        self._unsorted += sum(hits.size for hits in trials)
        if self._unsorted > MAX_HITS:
            self.hits()

    def hits(self) -> np.ndarray:
        """The best so far, best first. One beyond MAX_HITS shows that there were more."""
        self._parts = [best_hits(np.concatenate(self._parts), self._duration)[: MAX_HITS + 1]]
        self._unsorted = 0
        return self._parts[0]

    def save(self, if_older_than: float = 0.0) -> None:
        """Write the file if there is new work, unless that was done in the last `if_older_than` seconds."""
        if self._path is None or self.done == self._saved_count or time.monotonic() - self._saved_at < if_older_than:
            return
        with claim(self._path), atomic_output(self._path) as partial, creating(partial, "checkpoint") as file:
            file.attrs.update(fingerprint=self._key, sections=self._cut, trials_done=self.done)
            file["hits"] = self.hits()
        self._saved_at = time.monotonic()
        self._saved_count = self.done

    def resume(self) -> None:
        """Take up the work in the file, or say why that cannot be done."""
        if self._path is None or not self._path.exists():
            return
        try:
            with reading(self._path, "checkpoint") as file:
                if other := other_origin(file.attrs, self._key, self._cut):
                    log.warning("%s: is from %s, so the search starts afresh", self._path, other)
                    return
                self._parts = [file["hits"][()].astype(HIT)]
                self.done = self._saved_count = int(file.attrs["trials_done"])
        except InputError as error:
            log.warning("%s The search starts afresh.", error)
