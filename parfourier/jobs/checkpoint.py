"""Keep the finished part of a search on disk, so that the same command can resume it."""

import hashlib
import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from parfourier import __version__
from parfourier.errors import InputError
from parfourier.io.disk.atomic import atomic_output
from parfourier.io.disk.claims import claim
from parfourier.io.formats.hdf5 import creating, reading
from parfourier.io.formats.objects import arrays_of
from parfourier.io.inputs import Input, files_of
from parfourier.parallel.agreement import digest_of
from parfourier.searching.detections import Detections, Gathered

log = logging.getLogger(__name__)
# A fingerprint covers this many bytes from the start of each file, which is enough to hold any header.
_HEADER_BYTES = 1 << 14
# The arrays of `Detections` that are stored under their own names.
_STORED_ARRAYS = ("tracks", "amplitudes", "levels", "level_bins", "orbits")


def fingerprint(sources: Sequence[Input], settings: object) -> str:
    """A digest that changes whenever the input, the settings that decide the result, or the package does."""
    digest = hashlib.sha256(repr((__version__, settings)).encode())
    for source in sources:
        digest.update(digest_of(arrays_of(source)).encode())
        for path in files_of(source):
            status = path.stat()
            # The change time cannot be set back, as the modification time can.
            identity = (str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
            digest.update(repr(identity).encode())
            with path.open("rb") as file:
                digest.update(file.read(_HEADER_BYTES))
    return digest.hexdigest()


def discard_checkpoint(path: Path | None) -> None:
    """Remove a checkpoint, once the results are safe."""
    if path is not None and path.exists():
        with claim(path), suppress(OSError):
            path.unlink()


class CheckpointFile(ABC):
    """When rank 0's work is saved, and whether a file may be resumed. A subclass says what the work is.

    Args:
        path: None to keep no file.
        key: the search's fingerprint, which a file must carry to be resumed.
        checksum: of how the work is cut into sections or trials, which the file must carry too.
    """

    def __init__(self, path: Path | None, key: str, checksum: str) -> None:
        self._path = path
        self._key = key
        self._checksum = checksum
        self._saved_at = time.monotonic()
        self._saved_count = 0

    @abstractmethod
    def _done_count(self) -> int:
        """How many sections or trials are finished."""

    @abstractmethod
    def _write(self, file: Any) -> None:
        """Put the finished work in an open HDF5 file."""

    @abstractmethod
    def _read(self, file: Any) -> None:
        """Take up the work in an open HDF5 file."""

    def _foreign_origin(self, attributes: Mapping[str, Any]) -> str | None:
        """Where the work in a file with these attributes is from, if it cannot be part of this search."""
        if attributes["fingerprint"] != self._key:
            version = attributes["package_version"]
            return "another input or other options" if version == __version__ else f"parfourier {version}"
        if attributes.get("sections") != self._checksum:
            return "a machine that cut the search into other sections"
        return None

    def save(self, if_older_than: float = 0.0) -> None:
        """Write the file if there is new work, unless that was done in the last `if_older_than` seconds."""
        if self._path is None or self._done_count() == self._saved_count:
            return
        if time.monotonic() - self._saved_at < if_older_than:
            return
        with claim(self._path), atomic_output(self._path) as partial, creating(partial, "checkpoint") as file:
            file.attrs.update(fingerprint=self._key, sections=self._checksum)
            self._write(file)
        self._saved_at = time.monotonic()
        self._saved_count = self._done_count()

    def resume(self) -> None:
        """Take up the work in the file, or say why that cannot be done."""
        if self._path is None or not self._path.exists():
            return
        try:
            with reading(self._path, "checkpoint") as file:
                if origin := self._foreign_origin(file.attrs):
                    log.warning("%s: is from %s, so the search starts afresh", self._path, origin)
                    return
                self._read(file)
                self._saved_count = self._done_count()
        except InputError as error:
            log.warning("%s The search starts afresh.", error)


class Checkpoint(CheckpointFile):
    """The checkpoint of the search of one spectrum.

    Attributes:
        every: seconds between saves.
        gathered: rank 0's finished sections and their detections.
    """

    def __init__(self, path: Path | None, key: str, checksum: str, every: float, gathered: Gathered) -> None:
        super().__init__(path, key, checksum)
        self.every = every
        self.gathered = gathered

    def _done_count(self) -> int:
        return len(self.gathered.done)

    def _write(self, file: Any) -> None:
        owners, found = self.gathered.joined()
        if self.gathered.has_overflowed:
            file.attrs["most_detections"] = self.gathered.max_detections
        file.update(done=np.array(self.gathered.done), owners=owners, maxima=self.gathered.maxima)
        file["classes"] = np.column_stack([found.zones, found.templates, found.counts])
        file.update({name: getattr(found, name) for name in _STORED_ARRAYS})

    def _read(self, file: Any) -> None:
        zones, templates, counts = file["classes"][()].T
        arrays = [file[name][()] for name in _STORED_ARRAYS]
        found = Detections(zones, templates, counts, *arrays)
        self.gathered.add(file["done"][()].tolist(), file["owners"][()], found, file["maxima"][()])

    def _foreign_origin(self, attributes: Mapping[str, Any]) -> str | None:
        if origin := super()._foreign_origin(attributes):
            return origin
        if attributes.get("most_detections", math.inf) < self.gathered.max_detections:
            return "a run that had too little memory to keep its detections"
        return None
