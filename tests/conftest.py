import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# As in the Makefile, so that one test can be run alone under Open MPI.
os.environ.update(OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1", OMPI_MCA_rmaps_base_oversubscribe="1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
# Tests run side by side, and the threads of a linear algebra library would only fight over the cores.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
NO_DATA = "PARFOURIER_TEST_DATA is not set"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real observations."""
    folder = os.environ.get("PARFOURIER_TEST_DATA")
    if not folder:
        pytest.skip(NO_DATA)
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def command():
    """command(*arguments, ranks=1) is the argument list that runs parfourier."""

    def build(*arguments, ranks=1):
        launcher = []
        if ranks > 1:
            mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
            if mpiexec is None:
                pytest.skip("mpiexec is not installed")
            launcher = [mpiexec, "-n", str(ranks)]
        return [*launcher, sys.executable, "-m", "parfourier", *map(str, arguments)]

    return build


@pytest.fixture(scope="session")
def run(command):
    """run(*arguments, ranks=1, status=0) runs parfourier and checks its exit status unless that is None."""

    def launch(*arguments, ranks=1, status=0, env=None, **options):
        done = subprocess.run(
            command(*arguments, ranks=ranks),
            capture_output=True,
            text=True,
            timeout=300,
            env=os.environ | (env or {}),
            **options,
        )
        assert status is None or done.returncode == status, done.stdout + done.stderr
        return done

    return launch


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(comm, tmp_path):
    """One temporary folder for all ranks."""
    yield comm.bcast(tmp_path)
    comm.Barrier()


@pytest.fixture(params=["lanes", "numpy", "fftw"])
def engine(request, monkeypatch):
    """Each FFT engine in turn."""
    if request.param == "fftw" and importlib.util.find_spec("mpi4py_fft") is None:
        pytest.skip("mpi4py-fft is not installed")
    monkeypatch.setenv("PARFOURIER_FFT_ENGINE", request.param)
    return request.param


def lacks_data(report):
    return NO_DATA in str(report.longrepr)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI") and not lacks_data(report):
        report.outcome, report.longrepr = "failed", f"CI allows no skips: {report.longrepr}"
    return report


def pytest_terminal_summary(terminalreporter):
    skipped = [report for report in terminalreporter.stats.get("skipped", []) if lacks_data(report)]
    if skipped:
        terminalreporter.section(f"skipped, since {NO_DATA}")
        for name in sorted({report.nodeid.partition("[")[0] for report in skipped}):
            terminalreporter.line(name)
