"""The batch scripts under a real SLURM, in a folder with a space in its name."""

import os
import pty
import re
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


def survey_of(count):
    names = [f"{number}.dat" for number in range(count)]
    for number, name in enumerate(names):
        parfourier.simulate(name, samples=1 << 14, seed=number)
    Path("list").write_text("\n".join(names))
    return names


@pytest.mark.parametrize("array", ["1-3", "4-10:3", "2,3,9"])
def test_any_array_searches_every_file_once(folder, array):
    names = survey_of(7)
    log = finish(call("sbatch", "--parsable", "--array", array, SCRIPTS / "trials.sbatch", "list", "out", "--zmax", 0))
    assert [log.count(f"out/{name[:-4]}.candidates.csv") for name in names] == [1] * 7


def test_the_task_with_the_arrays_id_is_requeued_alone(folder):
    parfourier.simulate("long.dat", samples=1 << 22)
    Path("list").write_text(f"{survey_of(1)[0]}\nlong.dat")
    options = ["--zmax", 200, "--wmax", 200, "--checkpoint-every", 0.5]
    job = call("sbatch", "--parsable", "--array", "0-1", SCRIPTS / "trials.sbatch", "list", "out", *options)
    wait_for(lambda: (folder / "out/long.checkpoint.h5").exists() and len(call("squeue", "-h").splitlines()) == 1)
    assert call("squeue", "-h", "-o", "%A") == job
    call("scancel", "--batch", "--signal", "USR1", f"{job}_1")
    wait_for(lambda: "PD" in call("squeue", "-h", "-j", job, "-o", "%t"))
    assert "resuming with" in finish(job)
    assert ["Restarts=1" in call("scontrol", "show", "job", f"{job}_{task}") for task in (0, 1)] == [False, True]


def test_a_sift_names_the_inputs_that_have_no_result(folder):
    Path(survey_of(4)[2]).write_bytes(b"")
    array, sift = call(SCRIPTS / "submit_survey.sh", "list", "out", 2, "--", "--zmax", 0).split()
    assert [line for line in finish(sift).splitlines() if "no result" in line] == [
        "2.dat: has no result in out, so it is not in the sift"
    ]


@pytest.mark.parametrize("plugin", ["none", "pmi2"])
def test_commands_in_an_interactive_shell(folder, plugin):
    commands = (
        "parfourier info >one; mpiexec -launcher fork -n 2 parfourier info >two;"
        "srun --mpi=pmi2 --overlap -n 2 sh -c 'parfourier info; true' >step"
    )
    keyboard, terminal = pty.openpty()
    words = [
        "srun",
        f"--mpi={plugin}",
        "-n",
        "2",
        "--pty",
        "bash",
        "-c",
        f"[ $SLURM_PROCID = 0 ] || exit 0; {commands}",
    ]
    subprocess.run(words, stdin=terminal, stdout=terminal, timeout=40, check=True)
    os.close(keyboard), os.close(terminal)
    counts = [re.findall(r"ranks +(\d+)", Path(name).read_text()) for name in ("one", "two", "step")]
    assert counts == [["1"], ["2"], ["2"]]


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
