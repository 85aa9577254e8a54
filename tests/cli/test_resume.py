import os
import re
import shutil
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
from signals import noise, pulses, sinusoid, write_dat

import parfourier
from parfourier.jobs.checkpoint import Checkpoint
from parfourier.searching.detections import Detections, Gathered

N = 1 << 21
OPTIONS = ("--zmax", 200, "--wmax", 260, "--sigma=-1", "--checkpoint-every", 0)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    samples = noise(N, 1) + pulses(N, 12, 0.1, 9000.3, 5, 10) + sum(sinusoid(N, 70, r, 100) for r in (3e5, 6e5, 1e6))
    return write_dat(tmp_path_factory.mktemp("resume") / "a.dat", samples)


def saved_sections(folder):
    with suppress(FileNotFoundError), h5py.File(folder / "a.checkpoint.h5", locking=False) as file:
        return file["done"][()].tolist()
    return []


def has_saved_an_orbit(folder):
    with suppress(FileNotFoundError), h5py.File(folder / "a.checkpoint.h5", locking=False) as file:
        return np.any(np.abs(file["amplitudes"][:, 0]) ** 2 * file["orbits"][:, 0] > 100)
    return False


def ranks_of(process):
    """The processes at the ends of a launcher's family tree."""
    children = [
        int(pid) for file in Path(f"/proc/{process}/task").glob("*/children") for pid in file.read_text().split()
    ]
    return [pid for child in children for pid in ranks_of(child)] or [process]


@pytest.mark.long
def test_a_search_killed_twenty_times_ends_with_the_same_candidates(run, command, path, tmp_path):
    run("search", path, *OPTIONS, "-o", tmp_path / "whole", ranks=2)
    expected = (tmp_path / "whole/a.candidates.csv").read_text()
    assert expected.count("\n") > 4
    random, kills, resumed, folder = np.random.default_rng(1), 0, 0, tmp_path / "0"
    while kills < 20:
        before = saved_sections(folder)
        words = command("search", path, *OPTIONS, "-o", folder, ranks=int(random.integers(1, 4)))
        process = subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        try:
            process.wait(random.uniform(0.3, 1.8))
        except subprocess.TimeoutExpired:
            number, kills = random.choice([signal.SIGKILL, signal.SIGTERM]), kills + 1
            with suppress(OSError):
                for pid in ranks_of(process.pid):
                    os.kill(pid, number)
        log, after = process.communicate(timeout=120)[1], saved_sections(folder)
        for count in re.findall(r"resuming with (\d+)", log):
            assert int(count) == len(before)
            resumed += 1
        visible = {item.name for item in folder.glob("[!.]*")}
        assert visible <= {"a.checkpoint.h5", "a.candidates.h5", "a.candidates.csv"}
        if "a.candidates.h5" not in visible:
            assert after[: len(before)] == before
            assert len(set(after)) == len(after)
        if "a.candidates.h5" in visible or kills == 20:
            run("search", path, *OPTIONS, "-o", folder, ranks=2)
            assert (folder / "a.candidates.csv").read_text() == expected
            assert sorted(item.name for item in folder.iterdir()) == ["a.candidates.csv", "a.candidates.h5"]
            folder = tmp_path / f"after {kills}"
    assert resumed > 0


@pytest.mark.long
def test_a_search_for_orbits_resumes_with_those_that_it_had_found(run, command, tmp_path):
    pulsars = [parfourier.Pulsar(frequency, 14, 0.3, orbit=(4000, 3, 500)) for frequency in (1.05, 1.9)]
    parfourier.simulate(path := tmp_path / "a.dat", samples=1 << 17, dt=0.064, pulsars=pulsars)
    flags = ("--fmin", 1, "--fmax", 2, "--orbit-period", 2700, 20000, "--orbit-radius", 6, "--checkpoint-every", 0)
    run("search", path, *flags, "-o", tmp_path / "whole")
    process = subprocess.Popen(command("search", path, *flags, "-o", tmp_path), stderr=subprocess.DEVNULL)
    while not has_saved_an_orbit(tmp_path):
        assert process.poll() is None
        time.sleep(0.01)
    process.kill()
    process.wait()
    assert "resuming" in run("search", path, *flags, "-o", tmp_path, ranks=3).stderr
    assert (tmp_path / "a.candidates.csv").read_text() == (tmp_path / "whole/a.candidates.csv").read_text()
    rows = parfourier.read_results(tmp_path / "a.candidates.h5").candidates
    assert [row.orbit_period for row in rows[:2]] == pytest.approx([4000] * 2, rel=0.01)


def test_sigterm_saves_the_work_and_a_spectrum_on_disk(run, command, path, tmp_path):
    arguments = ("search", path, "--zmax", 400, "--wmax", 200, "--numharm", 1, "--memory", "14M", "-o", tmp_path)
    process = subprocess.Popen(command(*arguments), stderr=subprocess.PIPE, text=True)
    while not list(tmp_path.glob("parfourier-*.h5")):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    time.sleep(0.5)
    process.terminate()
    assert "stopped by SIGTERM" in process.communicate(timeout=60)[1]
    assert process.returncode == 128 + signal.SIGTERM
    assert saved_sections(tmp_path)
    log = run(*arguments).stderr
    assert "resuming" in log
    assert "transform" not in log
    assert sorted(item.name for item in tmp_path.iterdir()) == ["a.candidates.csv", "a.candidates.h5"]


@pytest.mark.parametrize("numbers", [[signal.SIGTERM], [signal.SIGINT], [signal.SIGCONT, signal.SIGKILL]])
def test_signals_to_the_launcher_save_the_work(command, path, tmp_path, numbers):
    words = command("search", path, "--zmax", 1000, "--wmax", 600, "--numharm", 2, "-o", tmp_path, ranks=2)
    process = subprocess.Popen(words, stderr=subprocess.PIPE, text=True)
    assert "on 2 ranks" in process.stderr.readline()
    time.sleep(2)
    if len(numbers) == 1:
        process.send_signal(numbers[0])
    # This is all that the ranks get from an Open MPI launcher that is signalled twice.
    for number in numbers if len(numbers) > 1 else ():
        with suppress(OSError):
            for pid in ranks_of(process.pid):
                os.kill(pid, number)
        time.sleep(1.5 * (number == signal.SIGCONT))
    process.communicate(timeout=60)
    assert saved_sections(tmp_path)


def test_finished_work_is_reused_only_when_nothing_has_changed(tmp_path, caplog):
    path = write_dat(tmp_path / "a.dat", noise(1 << 16, 1) + sinusoid(1 << 16, 100, 700))
    caplog.set_level("INFO")

    def is_reused(**options):
        caplog.clear()
        parfourier.search(path, tmp_path, **options)
        return "already searched" in caplog.text

    assert [is_reused(), is_reused(sigma=2.0, memory="1G"), is_reused(force=True), is_reused(zmax=10)] == [
        False,
        True,
        False,
        False,
    ]
    status = path.stat()
    with path.open("r+b") as file:
        file.seek(100_000)
        file.write(b"\0\0\0\0")
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert [is_reused(zmax=10), is_reused(zmax=10)] == [False, True]


@pytest.mark.parametrize("change", ["options", "damage"])
def test_a_stale_or_damaged_checkpoint_is_not_used(path, tmp_path, caplog, monkeypatch, change):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("parfourier.jobs.pipeline.make_rows", lambda *_: 1 / 0)
        parfourier.search(path, tmp_path, zmax=0, checkpoint_every=0)
    if change == "damage":
        os.truncate(tmp_path / "a.checkpoint.h5", 900)
    options = {"zmax": 0 if change == "damage" else 110}
    assert [row.r for row in parfourier.search(path, tmp_path, **options).candidates] == [
        row.r for row in parfourier.search(path, **options).candidates
    ]
    assert "starts afresh" in caplog.text


def test_a_checkpoint_of_an_older_release_is_redone_with_a_notice(tmp_path, caplog):
    stored = Path(__file__).parents[1] / "io/version-1"
    shutil.copy(stored / "spectrum.checkpoint.h5", tmp_path)
    result = parfourier.search(stored / "spectrum.h5", tmp_path, zmax=0)
    assert "is from parfourier 0.1.0, so the search starts afresh" in caplog.text
    assert [row.r for row in result.candidates] == [
        row.r for row in parfourier.search(stored / "spectrum.h5", zmax=0).candidates
    ]


def test_more_memory_searches_again_after_an_overflow(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("parfourier.jobs.budget._DETECTION_BYTES", 10**6)
    monkeypatch.setattr("parfourier.jobs.budget._MIN_DETECTIONS", 2)
    samples = noise(1 << 16, 1) + sum(sinusoid(1 << 16, 25, r) for r in 1000 * np.sqrt([2, 30, 70, 110, 300, 500]))
    path = write_dat(tmp_path / "a.dat", samples)

    def search(memory):
        caplog.clear()
        return parfourier.search(path, tmp_path, zmax=0, numharm=1, sigma=0, memory=memory)

    short = search("20M")
    assert "raise --memory" in short.notices[-1]
    assert search("20M").seconds == short.seconds
    full = search("4G")
    assert "searched again" in caplog.text
    assert len(full.candidates) > len(short.candidates) and not full.notices
    assert search("8G").seconds == full.seconds


def test_a_checkpoint_that_overflowed_is_not_resumed_with_more_memory(tmp_path, caplog):
    ones, numbers = np.ones((5, 3)), np.zeros(5, int)
    (short := Gathered(np.zeros(1), 3)).add([0], numbers, Detections(*[numbers] * 3, *[ones] * 4), None)
    Checkpoint(tmp_path / "a.h5", "key", "cut", 0, short).save()
    for cut, most, done in (("cut", 3, [0]), ("cut", 30, []), ("another cut", 3, [])):
        Checkpoint(tmp_path / "a.h5", "key", cut, 0, gathered := Gathered(np.zeros(1), most)).resume()
        assert gathered.done == done
    assert "too little memory" in caplog.text and "other sections" in caplog.text
