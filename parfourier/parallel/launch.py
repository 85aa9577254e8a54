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

# How long a failed rank waits for the others to fail too, before it aborts them.
_GRACE_SECONDS = 2.0
# The time between a failed rank's looks at whether the others have failed.
_POLL_SECONDS = 0.005
# The pause between a report and an abort, which on a busy node could overtake what the launcher has yet to pass on.
_FORWARDING_SECONDS = 0.25
# A program that names the MPI library without starting it.
_PRINT_LIBRARY = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; print(MPI.Get_library_version())"


class _Variables(NamedTuple):
    """The environment variables in which a launcher gives the count of tasks, and this task's number."""

    tasks: str
    number: str


_OPEN_MPI = _Variables("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK")
_MVAPICH = _Variables("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK")
_PMI = _Variables("PMI_SIZE", "PMI_RANK")
# SLURM_NTASKS would not do: it is also set for a serial command inside a larger allocation.
_SLURM = _Variables("SLURM_STEP_NUM_TASKS", "SLURM_PROCID")


class _Launch(NamedTuple):
    """What the launcher says.

    Attributes:
        tasks: how many it started, or if not `is_counted` the fewest that it can have started.
        number: which of them this process is, from 0.
    """

    tasks: int = 1
    number: int = 0
    is_counted: bool = True


def _number(name: str) -> int | None:
    """The whole number in an environment variable, if it holds one."""
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else None


def _is_in_slurm_shell() -> bool:
    """Whether this was typed into the shell of `srun --pty`, whose variables describe the shell's own step."""
    task_pid = _number("SLURM_TASK_PID")
    if task_pid == os.getpid():
        return False
    with suppress(OSError):
        # The command's name, in brackets, is followed by its state and its parent's id.
        after_name = Path(f"/proc/{task_pid}/stat").read_text().rpartition(")")[2]
        parent_pid = after_name.split()[1]
        if Path(f"/proc/{parent_pid}/comm").read_text().startswith("slurmstepd"):
            # A step that is started from the shell inherits its variables, but not its terminal.
            return os.readlink(f"/proc/{task_pid}/fd/0").startswith("/dev/pts/")
    return "SLURM_PTY_PORT" in os.environ


def _launch_by_pmi_or_slurm(is_hydra: bool) -> _Launch:
    """What the variables of PMI, PMIx and SLURM say. With none of them set, that is one task."""
    tasks = _number(_PMI.tasks) or 0
    if not is_hydra:
        tasks = max(tasks, _number(_SLURM.tasks) or 0)
    numbers = map(_number, (_PMI.number, "PMIX_RANK", "PMI_ID", _SLURM.number))
    number = next((number for number in numbers if number is not None), 0)
    if "PMIX_RANK" in os.environ or "PMI_PORT" in os.environ:
        return _Launch(max(tasks, number + 1), number, is_counted=False)
    return _Launch(max(tasks, 1), number)


def _launch() -> _Launch:
    """What the innermost launcher says. One may inherit the variables of another, so SLURM's are tried last."""
    launchers = [_OPEN_MPI, _MVAPICH]
    # Only Hydra, MPICH's own mpiexec, sets this. Without it, PMI's variables may be SLURM's.
    is_hydra = "MPI_LOCALNRANKS" in os.environ
    if is_hydra:
        launchers.append(_PMI)
    for variables in launchers:
        if tasks := _number(variables.tasks):
            return _Launch(tasks, _number(variables.number) or 0)
    # Cray's PALS counts only the tasks on this node.
    pals_number = _number("PALS_RANKID")
    if pals_number is not None:
        tasks_on_node = _number("PALS_LOCAL_SIZE") or 1
        return _Launch(max(pals_number + 1, tasks_on_node), pals_number, is_counted=False)
    if not is_hydra and _is_in_slurm_shell():
        return _Launch()
    return _launch_by_pmi_or_slurm(is_hydra)


def is_first_task() -> bool:
    """Whether this is the launcher's first task, which speaks for all before MPI has started."""
    return _launch().number == 0


def must_explain_refusal() -> bool:
    """Whether this task should say why `join_world` refused. The first of uncounted tasks may not know of the rest."""
    is_count_known = _launch().is_counted or _number(_SLURM.tasks)
    return is_first_task() or not is_count_known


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
            time.sleep(_POLL_SECONDS)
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
    first_line = text.partition("\n")[0].strip("\0")
    return " ".join(first_line.split()) or None
