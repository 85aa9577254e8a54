"""Keep the finished part of a search on disk, so that the same command can resume it."""

import hashlib
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from parfourier import __version__
from parfourier.errors import InputError
from parfourier.io.atomic import atomic_output
from parfourier.io.claims import claim
from parfourier.io.hdf5 import creating, reading
from parfourier.io.inputs import Input, files_of
from parfourier.io.objects import arrays_of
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
        for array in arrays_of(source):
            digest.update(repr((array.dtype, array.shape)).encode())
            digest.update(np.ascontiguousarray(array).view(np.uint8).data)
        for path in files_of(source):
            status = path.stat()
            # The change time cannot be set back, as the modification time can.
            digest.update(repr((str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode())
            with path.open("rb") as file:
                digest.update(file.read(_HEADER_BYTES))
    return digest.hexdigest()


class Checkpoint:
    """The file that rank 0's gathered work is saved in.

    Args:
        path: None to keep no file.
        key: the search's fingerprint, which a file must carry to be resumed.
        every: seconds between saves.
    """

    def __init__(self, path: Path | None, key: str, every: float, gathered: Gathered) -> None:
        self._path, self._key, self.every, self.gathered = path, key, every, gathered
        self._saved_at, self._saved_count = time.monotonic(), 0

    def save(self, if_older_than: float = 0.0) -> None:
        """Write the file if there is new work, unless that was done in the last `if_older_than` seconds."""
        done = self.gathered.done
        if self._path is None or len(done) == self._saved_count or time.monotonic() - self._saved_at < if_older_than:
            return
        owners, found = self.gathered.joined()
        with claim(self._path), atomic_output(self._path) as partial, creating(partial, "checkpoint") as file:
            file.attrs["fingerprint"] = self._key
            file.update(done=np.array(done), owners=owners, maxima=self.gathered.maxima)
            file["classes"] = np.column_stack([found.zones, found.templates, found.counts])
            file.update({name: getattr(found, name) for name in _STORED})
        self._saved_at, self._saved_count = time.monotonic(), len(done)

    def resume(self) -> None:
        """Take up the work in the file, or say why that cannot be done."""
        if self._path is None or not self._path.exists():
            return
        try:
            with reading(self._path, "checkpoint") as file:
                if file.attrs["fingerprint"] != self._key:
                    version = file.attrs["package_version"]
                    other = "another input or other options" if version == __version__ else f"parfourier {version}"
                    log.warning("%s: is from %s, so the search starts afresh", self._path, other)
                    return
                found = Detections(*file["classes"][()].T, *(file[name][()] for name in _STORED))
                self.gathered.add(file["done"][()].tolist(), file["owners"][()], found, file["maxima"][()])
                self._saved_count = len(self.gathered.done)
        except InputError as error:
            log.warning("%s The search starts afresh.", error)

    def discard(self) -> None:
        """Remove the file, once the results are safe."""
        if self._path is not None:
            with claim(self._path), suppress(OSError):
                self._path.unlink()
