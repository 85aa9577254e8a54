"""Keep the finished part of a search on disk, so that the same command can resume it."""

import hashlib
import logging
import math
import time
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
# A fingerprint covers so many bytes of each file, which hold any header.
_HEADER_BYTES = 1 << 14
# The arrays of `Detections` that are stored under their own names.
_STORED = ("tracks", "amplitudes", "levels", "level_bins", "orbits")


def fingerprint(sources: Sequence[Input], settings: object) -> str:
    """A digest that changes whenever the input, the settings that decide the result, or the package does."""
    digest = hashlib.sha256(repr((__version__, settings)).encode())
    for source in sources:
        digest.update(digest_of(arrays_of(source)).encode())
        for path in files_of(source):
            status = path.stat()
            # The change time cannot be set back, as the modification time can.
            digest.update(repr((str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode())
            with path.open("rb") as file:
                digest.update(file.read(_HEADER_BYTES))
    return digest.hexdigest()


def other_origin(stored: Mapping[str, Any], key: str, cut: str) -> str:
    """What the work in a checkpoint with these attributes is from, unless it has this fingerprint and checksum."""
    if stored["fingerprint"] != key:
        version = stored["package_version"]
        return "another input or other options" if version == __version__ else f"parfourier {version}"
    return "a machine that cut the search into other sections" if stored.get("sections") != cut else ""


def discard_checkpoint(path: Path | None) -> None:
    """Remove the file, once the results are safe."""
    if path is not None and path.exists():
        with claim(path), suppress(OSError):
            path.unlink()


class Checkpoint:
    """The file that rank 0's gathered work is saved in.

    Args:
        path: None to keep no file.
        key: the search's fingerprint, which a file must carry to be resumed.
        cut: the checksum of the plan's sections, which it must carry too.
        every: seconds between saves.
    """

    def __init__(self, path: Path | None, key: str, cut: str, every: float, gathered: Gathered) -> None:
        self._path = path
        self._key = key
        self._cut = cut
        self.every = every
        self.gathered = gathered
        self._saved_at, self._saved_count = time.monotonic(), 0

    def save(self, if_older_than: float = 0.0) -> None:
        """Write the file if there is new work, unless that was done in the last `if_older_than` seconds."""
        done = self.gathered.done
        if self._path is None or len(done) == self._saved_count or time.monotonic() - self._saved_at < if_older_than:
            return
        owners, found = self.gathered.joined()
        with claim(self._path), atomic_output(self._path) as partial, creating(partial, "checkpoint") as file:
            file.attrs.update(fingerprint=self._key, sections=self._cut)
            if self.gathered.has_overflowed:
                file.attrs["most_detections"] = self.gathered.most
            file.update(done=np.array(done), owners=owners, maxima=self.gathered.maxima)
            file["classes"] = np.column_stack([found.zones, found.templates, found.counts])
            file.update({name: getattr(found, name) for name in _STORED})
        self._saved_at, self._saved_count = time.monotonic(), len(done)

    def _other_origin(self, stored: Mapping[str, Any]) -> str:
        """What a file's work is from, if it cannot be part of this search."""
        if other := other_origin(stored, self._key, self._cut):
            return other
        if stored.get("most_detections", math.inf) < self.gathered.most:
            return "a run that had too little memory to keep its detections"
        return ""

    def resume(self) -> None:
        """Take up the work in the file, or say why that cannot be done."""
        if self._path is None or not self._path.exists():
            return
        try:
            with reading(self._path, "checkpoint") as file:
                if other := self._other_origin(file.attrs):
                    log.warning("%s: is from %s, so the search starts afresh", self._path, other)
                    return
                found = Detections(*file["classes"][()].T, *(file[name][()] for name in _STORED))
                self.gathered.add(file["done"][()].tolist(), file["owners"][()], found, file["maxima"][()])
                self._saved_count = len(self.gathered.done)
        except InputError as error:
            log.warning("%s The search starts afresh.", error)
