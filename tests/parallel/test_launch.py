"""A call with no communicator leaves MPI to its caller."""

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
