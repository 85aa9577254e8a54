"""How much memory each rank may use."""

import ctypes
import mmap
import os
import re
import socket
from contextlib import suppress
from pathlib import Path

import numpy as np

from parfourier.errors import InputError
from parfourier.parallel.ranks import Ranks

_BYTES_IN_UNIT = {"": 1, "K": 1 << 10, "M": 1 << 20, "G": 1 << 30, "T": 1 << 40}
# The bytes for the interpreter, its libraries and MPI's buffers, which come on top of the arrays.
OVERHEAD_BYTES = 200 << 20
# The share of a rank's memory that its arrays take by default. The rest is a margin for what is not counted.
_DEFAULT_SHARE = 0.7
# The default budget on a node that seems to have no memory to spare.
_MIN_DEFAULT_BUDGET_BYTES = 64 << 20
# The number in glibc's malloc.h of the setting for how much free memory is kept from the system.
_M_TRIM_THRESHOLD = -1
# The number in glibc's malloc.h of the setting for the size from which an allocation gets fresh pages.
_M_MMAP_THRESHOLD = -3
# The largest power of two that mallopt's C int can hold.
_MAX_MALLOPT_BYTES = 1 << 30


def parse_size(size: str | int) -> int:
    """Bytes from a number or from text such as 512M, 1.5G or 4GiB."""
    match = re.fullmatch(r"\s*(\d{1,18}\.?\d*|\.\d+)\s*([KMGT]?)(?:I?B)?\s*", str(size).upper())
    n_bytes = float(match[1]) * _BYTES_IN_UNIT[match[2]] if match else 0
    if n_bytes < 1:
        raise InputError(f"--memory must be a size such as 512M or 4G, not {size!r}")
    return int(n_bytes)


def format_size(size: float) -> str:
    """Bytes as --memory takes them, such as 1.5G."""
    for unit in "TGMK":
        if size >= _BYTES_IN_UNIT[unit]:
            return f"{size / _BYTES_IN_UNIT[unit]:.4g}{unit}"
    return f"{size:.4g} bytes"


def give_back(array: np.ndarray) -> None:
    """Let the system have the whole pages of a contiguous array whose values are no longer needed."""
    skipped = -array.ctypes.data % mmap.PAGESIZE
    pages = (array.nbytes - skipped) // mmap.PAGESIZE
    if pages > 0:
        first_page = ctypes.c_void_p(array.ctypes.data + skipped)
        ctypes.CDLL(None).madvise(first_page, ctypes.c_size_t(pages * mmap.PAGESIZE), mmap.MADV_DONTNEED)


def keep_freed_memory(size: int) -> None:
    """Have glibc keep `size` freed bytes for the next arrays. Fresh pages can cost a survey a fifth of its time."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        threshold = min(size, _MAX_MALLOPT_BYTES)
        mallopt(_M_MMAP_THRESHOLD, threshold)
        mallopt(_M_TRIM_THRESHOLD, threshold)


def _cgroup_limits() -> list[int]:
    """The limits in bytes on this process's control group and on those above it."""
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            # Version 1 of the interface names the controller, and version 2 names none.
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for level in (Path(group), *Path(group).parents):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path(f"/sys/fs/cgroup/{controllers}{level}/{name}").read_text()))
    return limits


def _machine_limits() -> list[int]:
    """The bytes of memory that the node has, and the bytes that are available if the system says."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError):
        available_kib = re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())
        limits += [int(kib) << 10 for kib in available_kib]
    return limits


def _slurm_limits(ranks_on_node: int) -> list[int]:
    """The bytes that SLURM has granted the ranks on this node. It counts in MiB, and 0 stands for no limit."""
    mib_per_node = os.environ.get("SLURM_MEM_PER_NODE", "")
    mib_per_cpu = os.environ.get("SLURM_MEM_PER_CPU", "")
    cpus_per_task = os.environ.get("SLURM_CPUS_PER_TASK", "")
    limits = []
    if mib_per_node.isdecimal() and int(mib_per_node):
        limits.append(int(mib_per_node) << 20)
    if mib_per_cpu.isdecimal() and int(mib_per_cpu):
        cpus_per_rank = int(cpus_per_task) if cpus_per_task.isdecimal() else 1
        limits.append((int(mib_per_cpu) << 20) * cpus_per_rank * ranks_on_node)
    return limits


def _default_budget(ranks_on_node: int) -> int:
    """The bytes of arrays for each rank on this node, if the user names no size."""
    node_bytes = min(_machine_limits() + _cgroup_limits() + _slurm_limits(ranks_on_node))
    rank_bytes = node_bytes // ranks_on_node
    return max(int(_DEFAULT_SHARE * (rank_bytes - OVERHEAD_BYTES)), _MIN_DEFAULT_BUDGET_BYTES)


def hosts(ranks: Ranks) -> list[str]:
    """Each rank's node. Collective."""
    return ranks.allgather(socket.gethostname())


def memory_budget(ranks: Ranks, size: str | int | None) -> int:
    """Bytes of arrays for each rank: `size`, or a share of what the machine, cgroup and SLURM allow. Collective."""
    ranks_on_node = hosts(ranks).count(socket.gethostname())
    with ranks.together():
        budget = _default_budget(ranks_on_node) if size is None else parse_size(size)
    return min(ranks.allgather(budget))
