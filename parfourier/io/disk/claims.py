"""Keep two runs from working on one output at once, and clear up after a run that was killed."""

import errno
import fcntl
import logging
import os
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from parfourier.errors import InputError

log = logging.getLogger(__name__)
# Seconds to wait for another run. One that SLURM has just requeued may still be saving its work.
_MAX_WAIT_SECONDS = 10.0
# Seconds between two tries for a lock.
_RETRY_SECONDS = 0.05
# Tells this run from one on another node that has the same process id.
_RANDOM_PREFIX = os.urandom(4).hex()
# More than the length of any token.
_MAX_TOKEN_BYTES = 64


def _token() -> str:
    """What marks this process's unfinished files. A forked process shares the random part."""
    return f"{_RANDOM_PREFIX}{os.getpid():x}"


def partial_name(path: Path) -> Path:
    """The hidden name that this process writes `path` under. No other run uses it, even where locks do not work."""
    return path.with_name(f".{path.name}.{_token()}.partial")


def _try_lock(lock: Path) -> int | None:
    """An open descriptor of the locked file, or None if another run holds it."""
    descriptor = os.open(lock, os.O_CREAT | os.O_RDWR, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # Its last holder may have removed it meanwhile.
        is_ours = os.path.samestat(os.fstat(descriptor), lock.stat())
    except OSError as error:
        # These errors mean that it is locked or gone. Any other is from a file system with no locks, so go ahead.
        is_ours = error.errno not in (errno.EAGAIN, errno.EACCES, errno.ENOENT, errno.ESTALE)
    if is_ours:
        return descriptor
    os.close(descriptor)
    return None


def _wait_for_lock(lock: Path, path: Path) -> int:
    """An open descriptor of the locked file, once any other run that is writing `path` has let go of it."""
    descriptor = _try_lock(lock)
    if descriptor is None:
        log.warning("%s: another run is writing it, so this one waits", path)
    deadline = time.monotonic() + _MAX_WAIT_SECONDS
    while descriptor is None:
        if time.monotonic() > deadline:
            raise InputError(f"{path}: another run is writing it. Let that finish, or choose another output.")
        time.sleep(_RETRY_SECONDS)
        descriptor = _try_lock(lock)
    return descriptor


def _clear_up_after_killed_run(descriptor: int, folder: Path) -> None:
    """Remove the unfinished files of the run whose token is in a lock file. Only a killed run leaves one there."""
    token = os.read(descriptor, _MAX_TOKEN_BYTES).decode("latin-1")
    if not re.fullmatch(r"[0-9a-f]+", token):
        return
    for leftover in folder.glob(f".*.{token}.partial"):
        if leftover.is_dir():
            shutil.rmtree(leftover)
        else:
            leftover.unlink(missing_ok=True)


@contextmanager
def claim(path: Path) -> Iterator[None]:
    """Hold the right to make `path`. A folder that cannot be written is left for the writing itself to report."""
    lock = path.with_name(f".{path.name}.lock")
    descriptor = None
    try:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = _wait_for_lock(lock, path)
            _clear_up_after_killed_run(descriptor, path.parent)
            os.ftruncate(descriptor, 0)
            os.pwrite(descriptor, _token().encode(), 0)
            # Version 0.1 left its unfinished files under this name.
            path.with_name(f".{path.name}.partial").unlink(missing_ok=True)
        yield
    finally:
        if descriptor is not None:
            with suppress(OSError):
                lock.unlink()
            os.close(descriptor)
