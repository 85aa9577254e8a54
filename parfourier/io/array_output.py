"""A series or spectrum file that all ranks write at once, and that appears only when it is complete."""

import hashlib
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from parfourier.errors import InputError
from parfourier.io.disk.atomic import publish, write_text, writing
from parfourier.io.disk.claims import claim, partial_name
from parfourier.io.disk.joint_file import JointFile
from parfourier.io.disk.storage import FileArray, reserve
from parfourier.io.formats.inf import format_inf, must_write_inf
from parfourier.observation import Observation
from parfourier.parallel import Ranks
from parfourier.parallel.memory import format_size

HDF5_SUFFIXES = (".h5", ".hdf5")
# What our HDF5 files of series and spectra hold besides their values is taken to fit in this.
_MAX_HDF5_HEADER_BYTES = 1 << 14


def check_space(needs: Sequence[tuple[Path, int]]) -> None:
    """Refuse at once if there is no room for some (folder, bytes). The folders may share a disk, or not exist yet."""
    needed_on_disk: dict[int, int] = {}
    for folder, size in needs:
        existing = next(place for place in (folder.absolute(), *folder.absolute().parents) if place.exists())
        disk = existing.stat().st_dev
        free = shutil.disk_usage(existing).free
        needed_on_disk[disk] = needed_on_disk.get(disk, 0) + size
        if needed_on_disk[disk] > free:
            raise InputError(
                f"{folder}: {format_size(needed_on_disk[disk])} of space is needed, but {format_size(free)} is free. "
                "Free some, or choose another folder (--scratch for temporary files)."
            )


@contextmanager
def claimed(ranks: Ranks, path: Path) -> Iterator[None]:
    """Hold the right to make `path` for all the ranks. Collective."""
    with ExitStack() as stack:
        with ranks.together():
            if ranks.is_root:
                stack.enter_context(claim(path))
        yield


@contextmanager
def shared_file(ranks: Ranks, final_path: Path, n_bytes: int = 0) -> Iterator[Path]:
    """Yield a new hidden file beside `final_path` that every rank can see. Collective.

    It is removed when the block ends, unless it has been renamed by then.
    """
    path = final_path.with_name(ranks.broadcast(partial_name(final_path).name))
    with claimed(ranks, final_path):
        try:
            with ranks.together(), writing(final_path):
                if ranks.is_root:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.touch(exist_ok=False)
                    reserve(path, n_bytes)
            with ranks.together():
                if not path.exists():
                    raise InputError(f"{final_path.parent}: is not shared by all the nodes. Choose a folder that is.")
            yield path
        finally:
            with suppress(OSError):
                path.unlink()


def scratch_name(scratch: Path | None, output: Path) -> Path:
    """A name in the scratch folder, or beside the output, that no other output's work shares."""
    tag = hashlib.sha256(os.fsencode(output.absolute())).hexdigest()[:12]
    return (scratch or output.parent) / f"parfourier-{tag}.scratch"


def _write_header(partial: Path, suffix: str, observation: Observation, dtype: np.dtype, size: int) -> int:
    """Start a file of `size` values in the format that `suffix` names, and return the byte where they begin."""
    if suffix in HDF5_SUFFIXES:
        from parfourier.io.formats.hdf5 import create_array_file

        # Check that a file this long is allowed, since HDF5 does not survive finding that it is not.
        os.truncate(partial, size * dtype.itemsize + _MAX_HDF5_HEADER_BYTES)
        kind = "spectrum" if dtype.kind == "c" else "series"
        return create_array_file(partial, kind, observation, dtype, size)
    if suffix == ".npy":
        with partial.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": (size,)})
            return file.tell()
    # PRESTO's files have their header in the .inf.
    return 0


@contextmanager
def array_output(
    ranks: Ranks, path: Path, observation: Observation, dtype: DTypeLike, size: int
) -> Iterator[JointFile]:
    """Yield the `size` values of a new .dat, .fft, .npy or HDF5 file. Collective."""
    dtype = np.dtype(dtype).newbyteorder("<")
    suffix = path.suffix.lower()
    inf = path.with_suffix(".inf")
    # Only rank 0 finds these out.
    needs_inf = False
    offset = 0
    with shared_file(ranks, path) as partial:
        with ranks.together(), writing(path):
            if ranks.is_root:
                check_space([(path.parent, size * dtype.itemsize)])
                needs_inf = suffix not in (".npy", *HDF5_SUFFIXES) and must_write_inf(inf, observation, path)
                offset = _write_header(partial, suffix, observation, dtype, size)
                reserve(partial, offset + size * dtype.itemsize)
        values = FileArray(partial, dtype, size, ranks.broadcast(offset), writable=True, label=path)
        yield JointFile(ranks, values)
        # The file has had its full length from the start, so only the name tells a whole one from a cut one.
        with ranks.together():
            values.close(durably=True)
        with ranks.together(), writing(path):
            if needs_inf:
                write_text(inf, format_inf(observation, path.stem, observation.n_samples, observation.dt))
            if ranks.is_root:
                publish(partial, path)
