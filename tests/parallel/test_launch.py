"""Which processes join a world, and that a call with no communicator leaves MPI to its caller."""

import subprocess
import sys

import pytest

SERIAL_CALLS = """
import subprocess, sys
import numpy as np
import parfourier

samples = np.random.default_rng(0).standard_normal(4096)
assert np.allclose(parfourier.fft(samples, dt=1), np.fft.rfft(samples))
parfourier.search(samples, dt=1), parfourier.distributed_rfft(samples)
assert "MPI" in parfourier.info()["MPI_library"]
assert "mpi4py.MPI" not in sys.modules
subprocess.run(sys.argv[1:], check=True)

from mpi4py import MPI
assert MPI.Is_initialized()
assert np.allclose(parfourier.fft(samples, comm=MPI.COMM_WORLD), np.fft.rfft(samples))
"""
OWN_USE_OF_MPI4PY_FFT = """
import numpy as np, parfourier
{}
from mpi4py_fft import fftw
values = fftw.aligned(8, dtype="d", fill=0)
plan = fftw.rfftn(values)
values[:] = np.arange(8)
assert np.allclose(plan(), parfourier.fft(np.arange(8.0)))
"""


def test_mpiexec_and_mpi_both_work_after_serial_calls(command, engine):
    done = subprocess.run(
        [sys.executable, "-c", SERIAL_CALLS, *command("info", ranks=2)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert ["ranks", "2"] in map(str.split, done.stdout.splitlines())


@pytest.mark.parametrize("engine", ["fftw"], indirect=True)
@pytest.mark.parametrize("before", ["pass", "parfourier.fft(np.arange(8.0))"])
def test_the_caller_can_use_mpi4py_fft_too(engine, before):
    done = subprocess.run([sys.executable, "-c", OWN_USE_OF_MPI4PY_FFT.format(before)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


SLURM_SHELL = {
    "SLURM_STEP_NUM_TASKS": "4",
    "SLURM_PROCID": "0",
    "SLURM_PTY_PORT": "1",
    "PMI_SIZE": "4",
    "PMI_RANK": "0",
}


@pytest.mark.parametrize(
    ("inherited", "ranks"), [(SLURM_SHELL, 1), (SLURM_SHELL, 2), ({"PMI_SIZE": "1", "SLURM_STEP_NUM_TASKS": "1"}, 2)]
)
def test_variables_from_an_outer_launcher_do_not_count(run, inherited, ranks):
    lines = map(str.split, run("info", ranks=ranks, env=inherited).stdout.splitlines())
    assert [words[1] for words in lines if words[0] == "ranks"] == [str(ranks)]


def test_a_second_task_that_is_alone_in_its_world_is_refused(run):
    assert "world of size 1" in run("info", status=2, env={"PALS_RANKID": "1"}).stderr
