"""The batch scripts under a real SLURM, in a folder with a space in its name."""

import os
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from signals import read_csv

import parfourier
from parfourier import Pulsar

pytestmark = pytest.mark.slurm
SCRIPTS = Path(__file__).parents[2] / "slurm"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    if "SLURM_CONF" not in os.environ:
        pytest.skip("no SLURM is running; use `make test-slurm`")
    (tmp_path / "my data").mkdir()
    monkeypatch.chdir(tmp_path / "my data")
    return tmp_path / "my data"


def call(*words):
    return subprocess.run(list(map(str, words)), capture_output=True, text=True, check=True).stdout.strip()


def submit(script, *arguments):
    return call("sbatch", "--parsable", "--ntasks", 2, SCRIPTS / script, *arguments)


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline, call("squeue") + "".join(log.read_text() for log in Path().glob("*.out"))
        time.sleep(0.2)


def finish(job):
    """The job's log, once it has ended well."""
    wait_for(lambda: job not in call("squeue", "-h", "-o", "%F").split())
    log = "".join(path.read_text() for path in Path().glob(f"slurm-{job}*.out"))
    assert "JobState=COMPLETED" in call("scontrol", "show", "job", job), log
    return log


def test_a_signalled_search_is_requeued_and_finishes_the_same(folder):
    parfourier.simulate(folder / "a b.dat", samples=1 << 22, pulsars=[Pulsar(77.7, 12), Pulsar(6000.1, 12, 0.5)])
    options = ["--zmax", 200, "--wmax", 200, "--sigma=-1", "--checkpoint-every", 0.5]
    assert "on 2 ranks" in finish(submit("search.sbatch", folder / "a b.dat", "-o", "in one go", *options))
    job = submit("search.sbatch", folder / "a b.dat", "-o", "in two", *options)
    wait_for((folder / "in two/a b.checkpoint.h5").exists)
    call("scancel", "--batch", "--signal", "USR1", job)
    wait_for(lambda: call("squeue", "-h", "-j", job, "-o", "%t") == "PD")
    log = finish(job)
    assert "stopped by SIGUSR1" in log
    assert "resuming with" in log
    assert "Restarts=1" in call("scontrol", "show", "job", job)
    tables = [read_csv(folder / name / "a b.candidates.csv") for name in ("in one go", "in two")]
    assert len(tables[0]) >= 2
    assert tables[0] == tables[1]


def test_an_out_of_core_fft(folder):
    parfourier.simulate(folder / "a b.dat", samples=1 << 22)
    log = finish(submit("fft.sbatch", "a b.dat", "-o", "a b.fft", "--memory", "6M", "--scratch", folder / "tmp dir"))
    assert "out of core" in log
    exact = np.fft.rfft(np.fromfile("a b.dat", "f4").astype(float))
    assert np.abs(np.fromfile("a b.fft", "c8")[1:] - exact[1:-1]).max() < 0.1
    assert not list((folder / "tmp dir").iterdir())


def test_a_survey_and_its_sift(folder):
    names = [f"beam 1_DM{dm}.00.dat" for dm in range(10, 60, 10)]
    for index, name in enumerate(names):
        pulsar = Pulsar(55.5, snr=30 - 8 * abs(index - 2))
        parfourier.simulate(name, samples=1 << 17, pulsars=[pulsar], dm=10 * (index + 1), seed=index)
    Path("the list").write_text("\n".join(names))
    jobs = call(
        SCRIPTS / "submit_survey.sh", "the list", "the results", 2, "--time", 10, "--", "--zmax", 10, "--sigma", 4
    )
    for job in jobs.split():
        finish(job)
    assert [(row["dm"], row["hits"]) for row in read_csv("the results/sifted.csv")] == [("30.0", "5")]


def test_the_scaling_benchmark(folder):
    finish(submit("scaling.sbatch", folder / "scaling run", 18, "--zmax", 10))
    rows = read_csv("scaling run/scaling.csv")
    assert [row["tasks"] for row in rows] == ["1", "2"]
    assert all(float(row["search_seconds"]) > 0 for row in rows)


def test_tasks_that_cannot_see_each_other_are_refused(folder):
    done = subprocess.run(["srun", "--mpi=none", "-n", "2", "parfourier", "info"], capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.count("srun --mpi=pmi2") == 1


def test_serial_steps_in_a_larger_allocation_are_allowed(folder):
    log = finish(call("sbatch", "--parsable", "-n", 2, "--wrap", "parfourier info && srun -n 1 parfourier info"))
    assert [line.split()[-1] for line in log.splitlines() if line.startswith("ranks")] == ["1", "1"]
