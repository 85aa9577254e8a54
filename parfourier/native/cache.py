"""Machine code on disk. Ranks, users' jobs and different CPUs may share one folder."""

import fcntl
import hashlib
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

log = logging.getLogger(__name__)
_DIGEST_BYTES = 32


def cache_folder() -> Path | None:
    """The first usable of $PARFOURIER_CACHE, the user's cache folder and a private temporary folder."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for name in filter(None, (os.environ.get("PARFOURIER_CACHE"), os.path.join(home, "parfourier"))):
        with suppress(OSError):
            os.makedirs(name, exist_ok=True)
            if os.access(name, os.W_OK):
                return Path(name)
    with suppress(OSError):
        folder = Path(os.environ.get("TMPDIR", "/tmp"), f"parfourier-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        # Code from a folder that others can write to must never be run.
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            return folder
    return None


def _read(path: Path) -> bytes | None:
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return stored[_DIGEST_BYTES:]
    return None


def cached(name: str, build: Callable[[], bytes]) -> bytes:
    """The bytes stored under `name`. A missing or damaged entry is built, by one process if locks work."""
    chosen = os.environ.get("PARFOURIER_CACHE")
    if chosen and (code := _read(Path(chosen, name))):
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
            partial.write_bytes(hashlib.sha256(code).digest() + code)
            partial.replace(folder / name)
        return code
    finally:
        if descriptor is not None:
            os.close(descriptor)
