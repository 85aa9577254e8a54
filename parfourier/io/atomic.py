"""Output files that are either complete or absent."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from parfourier.errors import InputError


def partial_name(path: Path) -> Path:
    """The hidden name that `path` is written under. It is fixed, so a second try reclaims what a killed one left."""
    return path.with_name(f".{path.name}.partial")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into an error that names it."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(f"{path}: cannot be written: {cause}. Free some space or choose another folder.") from error


@contextmanager
def atomic_output(path: Path) -> Iterator[Path]:
    """Yield a temporary name, which becomes `path` only if the block succeeds."""
    partial = partial_name(path)
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            os.replace(partial, path)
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
        partial_name(path).touch()
        partial_name(path).unlink()
