"""Machine code on disk. Ranks, jobs and different CPUs may share one folder, if not everyone can write to it."""

import fcntl
import hashlib
import logging
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

log = logging.getLogger(__name__)
_DIGEST_BYTES = 32


@cache
def _warn_once(folder: str) -> None:
    log.warning("%s: other users could put machine code there, so it is not used as the kernel cache", folder)


def _is_safe(folder: str) -> bool:
    """Whether a folder exists, and a stranger can neither write in it nor put another in its place."""
    try:
        real = Path(folder).resolve(strict=True)
        chain = [place.stat() for place in (real, *real.parents)]
    except OSError:
        return False
    # In a sticky folder, such as /tmp, anyone can make an entry but only its owner can replace it.
    is_safe = not chain[0].st_mode & stat.S_IWOTH and all(
        parent.st_mode & stat.S_ISVTX and child.st_uid in (0, os.getuid())
        for child, parent in zip(chain, chain[1:], strict=False)
        if parent.st_mode & stat.S_IWOTH
    )
    if not is_safe:
        _warn_once(folder)
    return is_safe


def cache_folder() -> Path | None:
    """The first usable of $PARFOURIER_CACHE, the user's cache folder and a private temporary folder."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    temporary = os.path.join(os.environ.get("TMPDIR", "/tmp"), f"parfourier-{os.getuid()}")
    for name in filter(None, (os.environ.get("PARFOURIER_CACHE"), os.path.join(home, "parfourier"), temporary)):
        with suppress(OSError):
            os.makedirs(name, 0o700 if name == temporary else 0o775, exist_ok=True)
            if os.access(name, os.W_OK) and _is_safe(name):
                return Path(name).resolve()
    return None


def _read(path: Path) -> bytes | None:
    """The code in a file that is whole, and that not everyone can write."""
    with suppress(OSError), open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW), "rb") as file:
        stored, is_open_to_all = file.read(), os.fstat(file.fileno()).st_mode & stat.S_IWOTH
        if not is_open_to_all and hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return stored[_DIGEST_BYTES:]
    return None


@contextmanager
def is_first_to_take(lock: Path) -> Iterator[bool]:
    """Yield whether no other process is at work on the task with this lock file, and keep others from it meanwhile."""
    is_free = True
    with lock.open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            is_free = not isinstance(error, BlockingIOError)
        yield is_free


def cached(name: str, build: Callable[[], bytes]) -> bytes:
    """The bytes stored under `name`. A missing or damaged entry is built, by one process if locks work."""
    chosen = os.environ.get("PARFOURIER_CACHE")
    if chosen and _is_safe(chosen) and (code := _read(Path(chosen, name))):
        return code
    folder = cache_folder()
    if folder is None:
        return build()
    if code := _read(folder / name):
        return code
    log.info("compiling the %s kernel for this CPU (once only)", name.partition("-")[0])
    descriptor = None
    try:
        with suppress(OSError):
            descriptor = os.open(folder / f"{name}.lock", os.O_CREAT | os.O_RDWR, 0o666)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        if code := _read(folder / name):
            return code
        code = build()
        with suppress(OSError):
            partial = folder / f"{name}.{os.urandom(4).hex()}"
            partial.touch(0o644)
            partial.write_bytes(hashlib.sha256(code).digest() + code)
            partial.replace(folder / name)
        return code
    finally:
        if descriptor is not None:
            os.close(descriptor)
