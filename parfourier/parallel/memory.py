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

_UNITS = {"": 1, "K": 1 << 10, "M": 1 << 20, "G": 1 << 30, "T": 1 << 40}
# The interpreter, its libraries and MPI's buffers come on top of the arrays.
OVERHEAD = 200 << 20
_SHARE = 0.7
_MIN_DEFAULT_BUDGET = 64 << 20
# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def parse_size(size: str | int) -> int:
    """Bytes from a number or from text such as 512M, 1.5G or 4GiB."""
    match = re.fullmatch(r"\s*(\d{1,18}\.?\d*|\.\d+)\s*([KMGT]?)(?:I?B)?\s*", str(size).upper())
    if not match or float(match[1]) * _UNITS[match[2]] < 1:
        raise InputError(f"--memory must be a size such as 512M or 4G, not {size!r}")
    return int(float(match[1]) * _UNITS[match[2]])


def format_size(size: float) -> str:
    """Bytes as --memory takes them, such as 1.5G."""
    unit = max((unit for unit in _UNITS if _UNITS[unit] <= max(size, 1)), key=_UNITS.__getitem__)
    return f"{size / _UNITS[unit]:.4g}{unit or ' bytes'}"


def give_back(array: np.ndarray) -> None:
    """Let the system have the whole pages of a contiguous array whose values are no longer needed."""
    skipped = -array.ctypes.data % mmap.PAGESIZE
    if (size := (array.nbytes - skipped) // mmap.PAGESIZE * mmap.PAGESIZE) > 0:
        ctypes.CDLL(None).madvise(
            ctypes.c_void_p(array.ctypes.data + skipped), ctypes.c_size_t(size), mmap.MADV_DONTNEED
        )


def keep_freed_memory(size: int) -> None:
    """Have glibc keep so many freed bytes for the next arrays. Fresh pages can cost a survey a fifth of its time."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, min(size, 1 << 30))
        mallopt(_M_TRIM_THRESHOLD, min(size, 1 << 30))


def _cgroup_limits() -> list[int]:
    """The limits on this process's control group and on those above it, in either version of the interface."""
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for level in (Path(group), *Path(group).parents):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path(f"/sys/fs/cgroup/{controllers}{level}/{name}").read_text()))
    return limits


def _own_limit(neighbours: int) -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits()]
    with suppress(OSError):
        limits += [int(kb) << 10 for kb in re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())]
    node, cpu, cpus = (os.environ.get(f"SLURM_{name}", "") for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_PER_TASK"))
    if node.isdecimal() and int(node):
        limits.append(int(node) << 20)
    if cpu.isdecimal() and int(cpu):
        limits.append((int(cpu) << 20) * (int(cpus) if cpus.isdecimal() else 1) * neighbours)
    return min(limits) // neighbours


def _default_budget(neighbours: int) -> int:
    return max(int(_SHARE * (_own_limit(neighbours) - OVERHEAD)), _MIN_DEFAULT_BUDGET)


def hosts(ranks: Ranks) -> list[str]:
    """Each rank's node. Collective."""
    return ranks.allgather(socket.gethostname())


def memory_budget(ranks: Ranks, size: str | int | None) -> int:
    """Bytes of arrays for each rank: `size`, or a share of what the machine, cgroup and SLURM allow. Collective."""
    neighbours = hosts(ranks).count(socket.gethostname())
    with ranks.together():
        own = _default_budget(neighbours) if size is None else parse_size(size)
    return min(ranks.allgather(own))
