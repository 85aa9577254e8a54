"""Outputs survive NFS, a node's crash, and a second run."""

import errno
import mmap
import os
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from signals import noise, sinusoid, write_dat

import parfourier
from parfourier.io.array_output import array_output
from parfourier.io.disk.claims import claim
from parfourier.io.results import format_csv
from parfourier.observation import sampled
from parfourier.parallel import Ranks

SAMPLES = (noise(300_000, 1) + sinusoid(300_000, 100, 700)).astype("f4")


@pytest.mark.mpi
@pytest.mark.parametrize("memory", ["450K", "1G"])
def test_no_page_is_written_from_two_nodes(comm, shared_path, monkeypatch, memory):
    pages, pwrite = set(), os.pwrite

    def watched(descriptor, raw, position):
        name = os.readlink(f"/proc/self/fd/{descriptor}")
        pages.update(
            (name, at // mmap.PAGESIZE)
            for at in (*range(position, position + len(raw), mmap.PAGESIZE), position + len(raw) - 1)
        )
        return pwrite(descriptor, raw, position)

    monkeypatch.setattr("socket.gethostname", lambda: f"node{comm.rank}")
    monkeypatch.setattr(os, "pwrite", watched)
    parfourier.fft(SAMPLES, shared_path / "a.h5", dt=1, memory=memory, comm=comm)
    parfourier.fft(shared_path / "a.h5", shared_path / "a.dat", inverse=True, memory=memory, comm=comm)
    parfourier.simulate(shared_path / "b.npy", samples=3 << 20, comm=comm)
    writers = Counter(page for own in comm.allgather(pages) for page in own)
    assert any("scratch" in name for name, _ in writers) == (memory != "1G")
    assert max(writers.values()) == 1
    assert np.abs(np.fromfile(shared_path / "a.dat", "f4") - SAMPLES).max() < 1e-4
    assert np.array_equal(np.load(shared_path / "b.npy"), parfourier.simulate(samples=3 << 20))


def test_every_output_is_on_the_disk_before_it_has_its_name(tmp_path, monkeypatch):
    synced, renamed, fsync, replace = set(), [], os.fsync, os.replace
    monkeypatch.setattr(os, "fsync", lambda own: synced.add(os.readlink(f"/proc/self/fd/{own}")) or fsync(own))

    def watched(old, new):
        if new.parent == tmp_path:
            renamed.append((new.name, str(old) in synced))
            synced.discard(str(old))
        replace(old, new)

    monkeypatch.setattr(os, "replace", watched)
    parfourier.fft(SAMPLES, tmp_path / "a.fft", dt=1)
    parfourier.search(tmp_path / "a.fft", tmp_path, zmax=0, checkpoint_every=0)
    names = ("fft", "inf", "checkpoint.h5", "candidates.h5", "candidates.csv")
    assert set(renamed) == {(f"a.{name}", True) for name in names}


def test_an_output_that_another_run_is_writing_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("parfourier.io.disk.claims._MAX_WAIT_SECONDS", 0.1)
    with claim(tmp_path / "array.candidates.h5"), pytest.raises(parfourier.InputError, match="another run"):
        parfourier.search(SAMPLES, tmp_path, dt=1)
    with claim(tmp_path / "a.fft"), pytest.raises(parfourier.InputError, match="another run"):
        parfourier.fft(SAMPLES, tmp_path / "a.fft", dt=1)
    assert not os.listdir(tmp_path)


def test_where_locks_do_not_work_one_run_wins_whole(tmp_path, monkeypatch, run):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "no locks")

    monkeypatch.setattr("fcntl.flock", no_locks)
    path = write_dat(tmp_path / "a.dat", SAMPLES)
    with (
        pytest.raises(parfourier.InputError, match="b.fft: cannot be written"),
        array_output(Ranks(), tmp_path / "b.fft", sampled("b", SAMPLES.size, 1e-3, "b"), "c8", 4) as out,
    ):
        run("fft", path, "-o", tmp_path / "b.fft")
        out.write(0, np.ones(4))
    assert np.abs(np.fromfile(tmp_path / "b.fft", "c8")[1:] - np.fft.rfft(SAMPLES)[1:-1]).max() < 0.01


def test_runs_that_start_together_leave_one_whole_result(tmp_path, command):
    path = write_dat(tmp_path / "a.dat", SAMPLES)
    processes = [subprocess.Popen(command("search", path, "-o", tmp_path / "out", "--zmax", z)) for z in (0, 1, 2)]
    assert [process.wait() for process in processes] == [0, 0, 0]
    result = parfourier.read_results(tmp_path / "out/a.candidates.h5")
    assert result.candidates[0].r == pytest.approx(700, abs=0.3)
    assert (tmp_path / "out/a.candidates.csv").read_text() == format_csv(result)
    assert sorted(os.listdir(tmp_path / "out")) == ["a.candidates.csv", "a.candidates.h5"]


def test_what_a_killed_run_left_is_cleared_by_the_next(tmp_path):
    dying = (
        "import os, sys, numpy, parfourier; os.fsync = os._exit; parfourier.fft(numpy.arange(8.0), sys.argv[1], dt=1)"
    )
    subprocess.run([sys.executable, "-c", dying, tmp_path / "a.fft"])
    assert [name[:7] for name in os.listdir(tmp_path)] == [".a.fft."] * 2
    parfourier.fft(SAMPLES, tmp_path / "a.fft", dt=1)
    assert sorted(os.listdir(tmp_path)) == ["a.fft", "a.inf"]
