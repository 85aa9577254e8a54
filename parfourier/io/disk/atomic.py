"""Output files that are either complete or absent, even after the node crashes."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from parfourier.errors import InputError
from parfourier.io.disk.claims import partial_name


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into an error that names it."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(f"{path}: cannot be written: {cause}. Free some space or choose another folder.") from error


def sync(descriptor: int) -> None:
    """Wait until an open file is on the disk. A file system that cannot sync is no error."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
            raise


def _sync_path(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def publish(partial: Path, path: Path) -> None:
    """Give a finished file its name. Unless it is synced first, a crash can keep the name and lose the contents."""
    _sync_path(partial)
    os.replace(partial, path)
    # The new name must be safe too before anything that it replaces, such as a checkpoint, is removed.
    with suppress(PermissionError):
        _sync_path(path.parent)


@contextmanager
def atomic_output(path: Path) -> Iterator[Path]:
    """Yield a temporary name, which becomes `path` only if the block succeeds."""
    partial = partial_name(path)
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            publish(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file that is complete or absent."""
    with atomic_output(path) as partial:
        partial.write_bytes(text.encode(errors="replace"))


def check_writable(path: Path) -> None:
    """Fail now, and not after hours of work, if `path` cannot be made."""
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = partial_name(path)
        partial.touch()
        partial.unlink()
