"""Machine code on disk. Ranks, jobs and different CPUs may share one folder, if not everyone can write to it."""

import fcntl
import hashlib
import logging
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import pairwise
from pathlib import Path

log = logging.getLogger(__name__)
# An entry starts with the SHA-256 digest of the code that follows it.
_DIGEST_BYTES = 32


@cache
def _warn_once(folder: str) -> None:
    log.warning("%s: other users could put machine code there, so it is not used as the kernel cache", folder)


def _can_stranger_replace(entry: os.stat_result, parent: os.stat_result) -> bool:
    """Whether any user could put something else in the place of an entry of a folder."""
    if not parent.st_mode & stat.S_IWOTH:
        return False
    # In a sticky folder, such as /tmp, anyone can make an entry but only its owner can replace it.
    is_sticky = parent.st_mode & stat.S_ISVTX
    has_trusted_owner = entry.st_uid in (0, os.getuid())
    return not (is_sticky and has_trusted_owner)


def _is_safe(folder: str) -> bool:
    """Whether a folder exists, and a stranger can neither write in it nor put another in its place."""
    try:
        real = Path(folder).resolve(strict=True)
        chain = [place.stat() for place in (real, *real.parents)]
    except OSError:
        return False
    is_open_to_all = chain[0].st_mode & stat.S_IWOTH
    if is_open_to_all or any(_can_stranger_replace(entry, parent) for entry, parent in pairwise(chain)):
        _warn_once(folder)
        return False
    return True


def cache_folder() -> Path | None:
    """The first usable of $PARFOURIER_CACHE, the user's cache folder and a private temporary folder."""
    chosen = os.environ.get("PARFOURIER_CACHE")
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    temporary = os.path.join(os.environ.get("TMPDIR", "/tmp"), f"parfourier-{os.getuid()}")
    for name in filter(None, (chosen, os.path.join(user_cache, "parfourier"), temporary)):
        mode = 0o700 if name == temporary else 0o775
        with suppress(OSError):
            os.makedirs(name, mode, exist_ok=True)
            if os.access(name, os.W_OK) and _is_safe(name):
                return Path(name).resolve()
    return None


def _read(path: Path) -> bytes | None:
    """The code in an entry. None if it is missing or damaged, or if everyone can write to it."""
    with suppress(OSError), open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW), "rb") as file:
        stored = file.read()
        digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        is_open_to_all = os.fstat(file.fileno()).st_mode & stat.S_IWOTH
        if not is_open_to_all and hashlib.sha256(code).digest() == digest:
            return code
    return None


def _write(path: Path, code: bytes) -> None:
    """Store an entry if the disk allows it. Other processes see all of it or none."""
    with suppress(OSError):
        partial = path.with_name(f"{path.name}.{os.urandom(4).hex()}")
        partial.touch(0o644)
        partial.write_bytes(hashlib.sha256(code).digest() + code)
        partial.replace(path)


@contextmanager
def _locked(lock: Path) -> Iterator[None]:
    """Wait for a lock file and hold it. Where locks do not work, go on without."""
    descriptor = None
    try:
        with suppress(OSError):
            descriptor = os.open(lock, os.O_CREAT | os.O_RDWR, 0o666)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        if descriptor is not None:
            os.close(descriptor)


@contextmanager
def is_first_to_take(lock: Path) -> Iterator[bool]:
    """Yield whether no other process is at work on the task with this lock file, and keep others from it meanwhile."""
    is_free = True
    with lock.open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Any other error means that this disk has no locks.
            is_free = not isinstance(error, BlockingIOError)
        yield is_free


def cached(name: str, build: Callable[[], bytes]) -> bytes:
    """The bytes stored under `name`. A missing or damaged entry is built, by one process if locks work."""
    # The chosen folder is read even if this user cannot write to it.
    chosen = os.environ.get("PARFOURIER_CACHE")
    if chosen and _is_safe(chosen) and (code := _read(Path(chosen, name))):
        return code
    folder = cache_folder()
    if folder is None:
        return build()
    if code := _read(folder / name):
        return code
    log.info("compiling the %s kernel for this CPU (once only)", name.partition("-")[0])
    with _locked(folder / f"{name}.lock"):
        # Another process may have built it while this one waited.
        if code := _read(folder / name):
            return code
        code = build()
        _write(folder / name, code)
        return code
