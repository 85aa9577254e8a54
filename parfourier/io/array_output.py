"""A series or spectrum file that all ranks write at once, and that appears only when it is complete."""

import hashlib
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from parfourier.errors import InputError
from parfourier.io.atomic import partial_name, write_text, writing
from parfourier.io.inf import format_inf, must_write_inf
from parfourier.io.storage import FileArray, reserve
from parfourier.observation import Observation
from parfourier.parallel import Ranks
from parfourier.parallel.memory import format_size

HDF5_SUFFIXES = (".h5", ".hdf5")
_HDF5_HEADER = 1 << 14


def check_space(needs: Sequence[tuple[Path, int]]) -> None:
    """Refuse at once if folders, some of which may share a disk or not exist yet, lack room for so many bytes."""
    taken: dict[int, int] = {}
    for folder, size in needs:
        existing = next(place for place in (folder.absolute(), *folder.absolute().parents) if place.exists())
        disk, free = existing.stat().st_dev, shutil.disk_usage(existing).free
        taken[disk] = taken.get(disk, 0) + size
        if taken[disk] > free:
            raise InputError(
                f"{folder}: {format_size(taken[disk])} of space is needed, but {format_size(free)} is free. "
                "Free some, or choose another folder (--scratch for temporary files)."
            )


@contextmanager
def shared_file(ranks: Ranks, label: Path, size: int = 0) -> Iterator[Path]:
    """A new file of `size` bytes beside `label` that every rank can see. It is gone when the block ends."""
    path = partial_name(label)
    try:
        with ranks.together(), writing(label):
            if ranks.is_root:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.unlink(missing_ok=True)
                path.touch(exist_ok=False)
                reserve(path, size)
        with ranks.together():
            if not path.exists():
                raise InputError(f"{label.parent}: is not shared by all the nodes. Choose a folder that is.")
        yield path
    finally:
        with suppress(OSError):
            path.unlink()


def scratch_name(scratch: Path | None, output: Path) -> Path:
    """A name in the scratch folder, or beside the output, that no other output's work shares."""
    tag = hashlib.sha256(os.fsencode(output.absolute())).hexdigest()[:12]
    return (scratch or output.parent) / f"parfourier-{tag}.scratch"


@contextmanager
def array_output(
    ranks: Ranks, path: Path, observation: Observation, dtype: DTypeLike, size: int
) -> Iterator[FileArray]:
    """Yield the values of a new .dat, .fft, .npy or HDF5 file. Collective."""
    dtype, suffix, inf = np.dtype(dtype).newbyteorder("<"), path.suffix.lower(), path.with_suffix(".inf")
    needs_inf, offset = False, 0
    with shared_file(ranks, path) as partial:
        with ranks.together(), writing(path):
            if ranks.is_root:
                check_space([(path.parent, size * dtype.itemsize)])
            if ranks.is_root and suffix in HDF5_SUFFIXES:
                from parfourier.io.hdf5 import create_array_file

                # HDF5 does not survive a failure to extend its file, so that is tried first.
                os.truncate(partial, size * dtype.itemsize + _HDF5_HEADER)
                offset = create_array_file(
                    partial, "spectrum" if dtype.kind == "c" else "series", observation, dtype, size
                )
            elif ranks.is_root and suffix == ".npy":
                with partial.open("wb") as file:
                    np.lib.format.write_array_header_1_0(
                        file, {"descr": dtype.str, "fortran_order": False, "shape": (size,)}
                    )
                    offset = file.tell()
            elif ranks.is_root:
                needs_inf = must_write_inf(inf, observation, path)
            if ranks.is_root:
                reserve(partial, offset + size * dtype.itemsize)
        values = FileArray(partial, dtype, size, ranks.broadcast(offset), writable=True, label=path)
        yield values
        with ranks.together():
            values.close()
        with ranks.together(), writing(path):
            if needs_inf:
                write_text(inf, format_inf(observation, path.stem, observation.n_samples, observation.dt))
            if ranks.is_root:
                os.replace(partial, path)
