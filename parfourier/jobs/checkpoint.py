"""The finished part of a search, kept on rank 0 and on disk so that the same command can resume."""

import hashlib
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

import numpy as np

from parfourier import __version__
from parfourier.candidates.relatives import Detections
from parfourier.errors import InputError
from parfourier.io.atomic import atomic_output, partial_name
from parfourier.io.hdf5 import creating, reading
from parfourier.io.inputs import Input, files_of

log = logging.getLogger(__name__)
_GLANCE = 1 << 14


def fingerprint(sources: Sequence[Input], settings: object) -> str:
    """Changes whenever the input, the settings that decide the result, or the package does."""
    digest = hashlib.sha256(repr((__version__, settings)).encode())
    for source in sources:
        if isinstance(source, np.ndarray):
            digest.update(repr((source.dtype, source.shape)).encode())
            digest.update(np.ascontiguousarray(source).view(np.uint8).data)
        for path in files_of(source):
            status = path.stat()
            # The change time cannot be set back, as the modification time can.
            digest.update(repr((str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode())
            with path.open("rb") as file:
                digest.update(file.read(_GLANCE))
    return digest.hexdigest()


class Ledger:
    """Which sections are done and what they found. With no `path` it is never saved."""

    def __init__(self, path: Path | None, key: str, every: float, maxima: np.ndarray) -> None:
        self._path, self._key, self.every, self.maxima = path, key, every, maxima
        self.done: list[int] = []
        self._parts: list[tuple[np.ndarray, Detections]] = []
        self._saved_at, self._saved_count = time.monotonic(), 0

    def add(self, sections: Sequence[int], owners: np.ndarray, detections: Detections) -> None:
        """`owners` holds the section of each detection."""
        self.done += sections
        self._parts.append((owners, detections))

    def _joined(self) -> tuple[np.ndarray, Detections]:
        owners, detections = zip(*self._parts, strict=True)
        self._parts = [(np.concatenate(owners), Detections.join(list(detections)))]
        return self._parts[0]

    def detections(self) -> Detections:
        """In the order of their sections, whoever searched them and when."""
        owners, found = self._joined()
        order = np.argsort(owners, kind="stable")
        return Detections(*(getattr(found, item.name)[order] for item in fields(Detections)))

    def save(self, after: float = 0.0) -> None:
        """Write a checkpoint if there is new work and the last is at least `after` seconds old."""
        if self._path is None or len(self.done) == self._saved_count or time.monotonic() - self._saved_at < after:
            return
        owners, found = self._joined()
        with atomic_output(self._path) as partial, creating(partial, "checkpoint") as file:
            file.attrs["fingerprint"] = self._key
            file.update(done=np.array(self.done), owners=owners, maxima=self.maxima, **vars(found))
        self._saved_at, self._saved_count = time.monotonic(), len(self.done)

    def resume(self) -> None:
        if self._path is None or not self._path.exists():
            return
        try:
            with reading(self._path, "checkpoint") as file:
                if file.attrs["fingerprint"] != self._key:
                    log.warning("%s: is from another input or other options, so the search starts afresh", self._path)
                    return
                found, maxima = (
                    Detections(*(file[item.name][()] for item in fields(Detections))),
                    file["maxima"][()],
                )
                self.add(file["done"][()].tolist(), file["owners"][()], found)
                self.maxima[:], self._saved_count = maxima, len(self.done)
        except InputError as error:
            log.warning("%s The search starts afresh.", error)

    def discard(self) -> None:
        for path in (self._path, partial_name(self._path)) if self._path else ():
            with suppress(OSError):
                path.unlink()
