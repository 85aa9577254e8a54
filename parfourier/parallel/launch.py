"""Joining the ranks that a launcher started, and ending them all when one fails."""

import os
import sys
import time
from collections.abc import Callable

from parfourier.errors import InputError
from parfourier.parallel.ranks import Ranks

# SLURM_NTASKS is left out: it is also set for a serial command inside a larger allocation.
_TASK_COUNTS = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_TASK_NUMBERS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")
_UNCOUNTED_LAUNCHERS = ("PMIX_RANK", "PALS_RANKID", "PMI_PORT")
# How long a failed rank waits for the others to fail too, before it aborts them.
_GRACE_SECONDS = 2.0
_PRINT_LIBRARY = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; print(MPI.Get_library_version())"


def _first_number(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def is_first_task() -> bool:
    """Whether this is the launcher's first task, which speaks for all before MPI has started."""
    return not _first_number(_TASK_NUMBERS)


def join_world() -> Ranks:
    """All the ranks that the launcher started. A lone process never loads MPI, which is slow to start."""
    tasks = _first_number(_TASK_COUNTS)
    if tasks == 1 or (tasks is None and not any(name in os.environ for name in _UNCOUNTED_LAUNCHERS)):
        return Ranks()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "a launcher started several tasks, but mpi4py finds no MPI library. "
            "Load your site's MPI module, or install parfourier's `mpich` extra."
        ) from error
    if tasks is not None and MPI.COMM_WORLD.Get_size() == 1:
        raise InputError(
            f"the launcher started {tasks} tasks, but each sees an MPI world of size 1, so all would write "
            "the same files. Use `srun --mpi=pmi2` (or pmix), or the mpiexec of the MPI that mpi4py loads."
        )
    return Ranks(MPI.COMM_WORLD)


class FailureReporter:
    """Reports a failure once and ends every rank, whether one rank failed or all did. Made collectively."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._channel = ranks.comm.Dup() if ranks.size > 1 else None

    def fail(self, report: Callable[[], None], status: int) -> int:
        """Call `report` on one failed rank. Returns `status` if all ranks failed, and otherwise aborts."""
        if self._channel is None:
            report()
            return status
        all_failed = self._channel.Ibarrier()
        # Later ranks wait longer, so that the first failed rank's abort usually silences them.
        deadline = time.monotonic() + _GRACE_SECONDS * (1 + self._ranks.rank / self._ranks.size)
        while not all_failed.Test():
            if time.monotonic() > deadline:
                report()
                self._ranks.comm.Abort(status)
            time.sleep(0.005)
        if self._ranks.is_root:
            report()
        self._channel.Barrier()
        return status


def mpi_library() -> str | None:
    """The name and version of the MPI library that mpi4py loads, if there is one."""
    if "mpi4py.MPI" in sys.modules:
        text = sys.modules["mpi4py.MPI"].Get_library_version()
    else:
        import subprocess

        # Importing it here would start MPI, or keep the caller from starting it.
        text = subprocess.run([sys.executable, "-c", _PRINT_LIBRARY], capture_output=True, text=True).stdout
    return " ".join(text.partition("\n")[0].strip("\0").split()) or None
