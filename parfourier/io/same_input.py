"""Check that every rank has the same input. On nodes with their own disks, one path can lead to different bytes."""

import hashlib
import math
import os
import socket
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parfourier.errors import InputError
from parfourier.io.formats.objects import Opened, arrays_of, as_input
from parfourier.io.inputs import Input, files_of, is_path
from parfourier.keywords import PathLike
from parfourier.parallel import Ranks
from parfourier.parallel.agreement import check_same_values, digest_of
from parfourier.results import SearchResult

# Copies of a file are compared in pieces of this many bytes, which the ranks that see one copy share out.
_PIECE_BYTES = 16 << 20
_REMEDY = "Put the file on a disk that all the nodes share, or search each node's own file in a job of its own."


class _Identity(NamedTuple):
    """What the file system says of a file. No two files on one device have the same identity."""

    size: int
    inode: int
    modified_ns: int
    changed_ns: int


def _status(path: Path) -> os.stat_result | None:
    """A file's status, or None if this rank cannot see it."""
    with suppress(OSError):
        return path.stat()
    return None


def _identity(status: os.stat_result | None) -> _Identity | None:
    return status and _Identity(status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns)


def _machine() -> str:
    """A name for the running operating system. Device numbers can be compared only within one."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    return socket.gethostname()


def _doubtful_paths(ranks: Ranks, statuses: Sequence[os.stat_result | None]) -> list[int]:
    """The numbers of the paths that may not lead to one file on all the ranks. Collective."""
    machines = ranks.allgather(_machine())
    first_on_machine = machines.index(machines[ranks.rank])
    identities = [_identity(status) for status in statuses]
    devices = [status and status.st_dev for status in statuses]
    root_identities = ranks.broadcast(identities)
    # Each rank compares its devices with those of the first rank on its machine, so only those ranks send theirs.
    sent_devices = devices if ranks.rank == first_on_machine else []
    machine_devices = ranks.allgather(sent_devices)[first_on_machine]
    differing = [
        number
        for number in range(len(statuses))
        if identities[number] != root_identities[number] or devices[number] != machine_devices[number]
    ]
    return sorted({number for numbers in ranks.allgather(differing) for number in numbers})


def _piece_digest(path: Path, number: int) -> bytes:
    with path.open("rb") as file:
        file.seek(number * _PIECE_BYTES)
        return hashlib.sha256(file.read(_PIECE_BYTES)).digest()


def _digests_by_rank(ranks: Ranks, path: Path, status: os.stat_result, piece_count: int) -> list[dict[int, bytes]]:
    """For each rank, the checksums of the first pieces of the copy that it sees, by their number. Collective."""
    copies = ranks.allgather((_machine(), status.st_dev, status.st_ino))
    readers = [rank for rank, copy in enumerate(copies) if copy == copies[ranks.rank]]
    pieces_to_read = range(readers.index(ranks.rank), piece_count, len(readers))
    with ranks.together():
        digests_read = {number: _piece_digest(path, number) for number in pieces_to_read}
    by_copy: dict[object, dict[int, bytes]] = {}
    for copy, digests in zip(copies, ranks.allgather(digests_read), strict=True):
        by_copy.setdefault(copy, {}).update(digests)
    return [by_copy[copy] for copy in copies]


def _compare_copies(ranks: Ranks, path: Path, status: os.stat_result | None) -> None:
    """Refuse unless every rank's file at this path holds the same bytes. Collective."""
    hosts = ranks.allgather(socket.gethostname())
    sizes = ranks.allgather(status and status.st_size)
    if None in sizes:
        rank = sizes.index(None)
        raise InputError(f"{path}: rank {rank}, on {hosts[rank]}, cannot see this file, though others can. {_REMEDY}")
    assert status is not None
    # Copies of different sizes need not be read.
    piece_count = math.ceil(status.st_size / _PIECE_BYTES) if len(set(sizes)) == 1 else 0
    digests = _digests_by_rank(ranks, path, status, piece_count)
    for rank in range(ranks.size):
        if sizes[rank] != sizes[0] or digests[rank] != digests[0]:
            raise InputError(
                f"{path}: is a different file for rank {rank}, on {hosts[rank]}, than for rank 0, on {hosts[0]}. "
                + _REMEDY
            )


def check_same_files(ranks: Ranks, paths: Sequence[Path]) -> None:
    """Refuse unless each path leads to the same bytes on every rank, or to nothing on all. Collective.

    A file on a shared disk is known by its inode and times. Only separate copies are read.
    """
    if ranks.size > 1:
        statuses = [_status(path) for path in paths]
        for number in _doubtful_paths(ranks, statuses):
            _compare_copies(ranks, paths[number], statuses[number])


def _name_of(source: Input) -> object:
    """What stands for an input when the ranks compare theirs: its path, or else a checksum."""
    return source if is_path(source) else f"data of checksum {digest_of(arrays_of(source))[:16]}"


def check_same_inputs(ranks: Ranks, sources: Sequence[Input], other_files: Sequence[Path] = ()) -> None:
    """Refuse unless all ranks have the same inputs, as `as_input` gives them, and `other_files`. Collective."""
    if ranks.size == 1:
        return
    with ranks.together():
        names = [_name_of(source) for source in sources]
    check_same_values(ranks, {"the input": names})
    input_files = [path for source in sources for path in files_of(source, if_missing=True)]
    check_same_files(ranks, [*input_files, *other_files])


def same_input(ranks: Ranks, source: Input, kind: str | None, other_files: Sequence[Path] = ()) -> Opened:
    """One input as `as_input` gives it, once it is known to be the same on every rank. Collective."""
    with ranks.together():
        opened = as_input(source, kind)
    check_same_inputs(ranks, [opened], other_files)
    return opened


def _name_of_result(result: PathLike | SearchResult) -> object:
    """What stands for a result when the ranks compare theirs: its path, or else its name and a checksum."""
    if not isinstance(result, SearchResult):
        return result
    rows = np.array([(row.frequency, row.sigma) for row in result.candidates])
    return f"the result of {result.observation.name} with checksum {digest_of([rows])[:16]}"


def check_same_results(ranks: Ranks, results: Sequence[PathLike | SearchResult]) -> None:
    """Refuse unless all ranks name the same results files or folders, or hold the same results. Collective."""
    if ranks.size > 1:
        check_same_values(ranks, {"the results": [_name_of_result(result) for result in results]})
