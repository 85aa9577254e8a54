"""What a user gets from pip, in new environments outside the checkout."""

import configparser
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from signals import read_csv

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run(["git", "clone", "-q", ROOT, folder / "clone"], check=True)
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, folder / "clone"], check=True
    )
    return next(folder.glob("*.whl")).as_uri()


@pytest.fixture
def call(tmp_path):
    """call(*words, **variables) runs a command in a new, empty virtual environment, and returns its output."""
    programs = tmp_path / "environment/bin"

    def call(*words, **variables):
        environment = os.environ | {"PATH": f"{programs}:/usr/bin:/bin"} | variables
        done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    call(sys.executable, "-m", "venv", programs.parent)
    return call


def test_a_search_on_the_oldest_versions_allowed(wheel, call, tmp_path):
    settings = configparser.ConfigParser()
    settings.read(ROOT / "setup.cfg")
    oldest = settings["options"]["install_requires"].replace(">=", "==").split()
    call("pip", "install", "-q", "--only-binary", ":all:", f"parfourier @ {wheel}", *oldest)
    call("parfourier", "simulate", "-o", "a.dat", "--pulsar", "frequency=123.4")
    call("parfourier", "fft", "a.dat", "-o", "a.h5")
    call("parfourier", "simulate", "-o", "b.evt", "--events", "1e4", "--duration", "50", "--pulsar", "frequency=123.4")
    (tmp_path / "c.csv").write_text("mjd,flux\n" + "".join(f"{58000 + day * day},{day}\n" for day in range(9)))
    call("parfourier", "barycentre", "c.csv", "--ra", "10", "--dec", "20", "--site", "GBT", "-o", "c.fits")
    call("parfourier", "search", "a.h5", "b.evt", "--fmax", "200", "--report")
    for stem in "ab":
        assert float(read_csv(tmp_path / f"{stem}.candidates.csv")[0]["frequency"]) == pytest.approx(123.4, abs=3e-3)
        assert "could not be drawn" not in (tmp_path / f"{stem}.report.html").read_text()


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_search_without_the_extras_and_then_with_them(wheel, source, call, tmp_path):
    url = wheel if source == "wheel" else "git+" + ROOT.as_uri().replace("://", "://localhost")
    call("pip", "install", "-q", f"parfourier @ {url}")
    # This hides an MPI library that the machine may have.
    bare = {"MPI4PY_LIBMPI": str(tmp_path / "none.so")}
    facts = json.loads(call("parfourier", "info", "--json", **bare))
    assert facts["MPI_library"].startswith("none") and "numpy" in facts["FFT_engine"]
    call("parfourier", "simulate", "-o", "a.dat", "--pulsar", "frequency=123.4", **bare)
    call("parfourier", "search", "a.dat", "-o", "alone", "--report", **bare)
    assert "data:image/png" in (tmp_path / "alone/a.report.html").read_text()
    assert Path(call("parfourier", "info", "--slurm-functions").strip()).is_file()

    call("pip", "install", "-q", f"parfourier[mpich,fftw] @ {url}")
    facts = json.loads(call("mpiexec", "-n", "2", "parfourier", "info", "--json"))
    assert facts["ranks"] == 2 and "FFTW" in facts["FFT_engine"]
    call("mpiexec", "-n", "2", "parfourier", "search", "a.dat", "-o", "both")
    for folder in ("alone", "both"):
        assert float(read_csv(tmp_path / folder / "a.candidates.csv")[0]["frequency"]) == pytest.approx(123.4, abs=1e-3)
