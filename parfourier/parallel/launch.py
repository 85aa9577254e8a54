"""Joining the ranks that a launcher started, and ending them all when one fails."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from parfourier.errors import InputError
from parfourier.parallel.ranks import Ranks

# Each launcher's variables for the count of tasks and for this task's number. One may be started from within
# another and inherit its variables, so the innermost comes first and SLURM last. SLURM_NTASKS is left out: it
# is also set for a serial command inside a larger allocation.
_OPEN_MPI, _MVAPICH = ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"), ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK")
_PMI, _SLURM = ("PMI_SIZE", "PMI_RANK"), ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID")
# How long a failed rank waits for the others to fail too, before it aborts them.
_GRACE_SECONDS = 2.0
# On a busy node an abort can overtake the message that the launcher has yet to pass on.
_FORWARDING_SECONDS = 0.25
_PRINT_LIBRARY = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; print(MPI.Get_library_version())"


class _Launch(NamedTuple):
    """What the launcher says: that it started at least `tasks`, and which this is. `is_counted` if no more."""

    tasks: int = 1
    number: int = 0
    is_counted: bool = True


def _number(name: str) -> int | None:
    return int(os.environ[name]) if os.environ.get(name, "").isdecimal() else None


def _is_in_slurm_shell() -> bool:
    """Whether this was typed into the shell of `srun --pty`, whose variables describe the shell's own step."""
    task = _number("SLURM_TASK_PID")
    if task == os.getpid():
        return False
    with suppress(OSError):
        parent = Path(f"/proc/{task}/stat").read_text().rpartition(")")[2].split()[1]
        if Path(f"/proc/{parent}/comm").read_text().startswith("slurmstepd"):
            # A step that is started from the shell inherits its variables, but not its terminal.
            return os.readlink(f"/proc/{task}/fd/0").startswith("/dev/pts/")
    return "SLURM_PTY_PORT" in os.environ


def _launch() -> _Launch:
    is_in_shell = _is_in_slurm_shell()
    # Only MPICH's own mpiexec sets this. Without it, PMI's variables may be SLURM's.
    is_hydra = "MPI_LOCALNRANKS" in os.environ
    for count, number in (_OPEN_MPI, _MVAPICH, *[_PMI] * is_hydra):
        if tasks := _number(count):
            return _Launch(tasks, _number(number) or 0)
    if (own := _number("PALS_RANKID")) is not None:
        return _Launch(max(own + 1, _number("PALS_LOCAL_SIZE") or 1), own, is_counted=False)
    if is_in_shell and not is_hydra:
        return _Launch()
    tasks = max(_number(_PMI[0]) or 0, 0 if is_hydra else _number(_SLURM[0]) or 0)
    own = next((own for name in (_PMI[1], "PMIX_RANK", "PMI_ID", _SLURM[1]) if (own := _number(name)) is not None), 0)
    is_uncounted = "PMIX_RANK" in os.environ or "PMI_PORT" in os.environ
    return _Launch(max(tasks, own + 1 if is_uncounted else 1), own, not is_uncounted)


def is_first_task() -> bool:
    """Whether this is the launcher's first task, which speaks for all before MPI has started."""
    return _launch().number == 0


def must_explain_refusal() -> bool:
    """Whether this task should say why `join_world` refused. The first of uncounted tasks may not know of the rest."""
    return is_first_task() or not (_launch().is_counted or _number(_SLURM[0]))


def join_world() -> Ranks:
    """All the ranks that the launcher started. A lone process never loads MPI, which is slow to start."""
    launch = _launch()
    if launch.tasks == 1 and launch.is_counted:
        return Ranks()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "a launcher started several tasks, but mpi4py finds no MPI library. "
            "Load your site's MPI module, or install parfourier's `mpich` extra."
        ) from error
    if launch.tasks > 1 and MPI.COMM_WORLD.Get_size() == 1:
        raise InputError(
            f"the launcher started {launch.tasks} tasks, but each sees an MPI world of size 1, so all would write "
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
                time.sleep(_FORWARDING_SECONDS)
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
