"""Ranks that differ in their job are refused, and ranks that differ in their rounding do one job."""

import shutil

import numpy as np
import pytest
from signals import noise, sinusoid, write_dat

import parfourier
from parfourier.searching import plan

pytestmark = pytest.mark.mpi
N = 1 << 14
SAMPLES = noise(N, 1) + sinusoid(N, 100, 1000)
CALLS = {
    "search": lambda source, comm: parfourier.search(source, zmax=0, dt=1e-3, comm=comm),
    "survey": lambda source, comm: parfourier.search([source, source], zmax=0, dt=1e-3, comm=comm),
    "fft": lambda source, comm: parfourier.fft(source, dt=1e-3, comm=comm),
    "inspect": lambda source, comm: parfourier.inspect(source, 61, dt=1e-3, comm=comm),
    "limit": lambda source, comm: parfourier.limit(source, dt=1e-3, comm=comm),
    "correlate": lambda source, comm: parfourier.correlate(source, dt=1e-3, comm=comm),
    "periodogram": lambda source, comm: parfourier.periodogram(source, dt=1e-3, comm=comm),
    "barycentre": lambda source, comm: parfourier.barycentre(source, "b.dat", comm=comm),
    "info": lambda source, comm: parfourier.info(source, dt=1e-3, comm=comm),
}


@pytest.fixture
def is_last(comm):
    return comm.rank == comm.size - 1


@pytest.fixture
def own_disk(tmp_path, comm, monkeypatch):
    """Each rank works in a folder of its own, as on a node's local disk."""
    (folder := tmp_path / str(comm.rank)).mkdir()
    monkeypatch.chdir(folder)
    return folder


@pytest.mark.parametrize("name", CALLS)
def test_different_inputs_are_refused(comm, own_disk, is_last, name):
    samples = SAMPLES.copy()
    samples[N // 2] += is_last
    write_dat(own_disk / "a.dat", samples, 1e-3)
    with pytest.raises(parfourier.InputError, match="differ in the input.*name all the files"):
        CALLS[name](samples, comm)
    with pytest.raises(parfourier.InputError, match=f"differ in the input: rank 0 has a.dat.* rank {comm.size - 1}"):
        CALLS[name]("b.dat" if is_last else "a.dat", comm)
    with pytest.raises(parfourier.InputError, match=f"a.dat: is a different file for rank {comm.size - 1}"):
        CALLS[name]("a.dat", comm)


def test_true_copies_are_one_input(comm, own_disk, is_last, monkeypatch):
    monkeypatch.setattr("parfourier.io.same_input._PIECE_BYTES", 5000)
    path = write_dat(own_disk / "a.dat", SAMPLES, 1e-3)
    assert CALLS["search"]("a.dat", comm).candidates[0].r == pytest.approx(1000, abs=0.3)
    if is_last:
        path.with_suffix(".inf").unlink()
    with pytest.raises(parfourier.InputError, match=f"a.inf: rank {comm.size - 1}, on .*, cannot see this file"):
        CALLS["search"]("a.dat", comm)


def test_one_file_may_be_named_in_two_ways(comm, shared_path, is_last, monkeypatch):
    comm.bcast(comm.rank or write_dat(shared_path / "a.dat", SAMPLES, 1e-3))
    monkeypatch.chdir(shared_path)
    source, memory = ("a.dat", "1G") if is_last else (shared_path / "a.dat", "200M")
    assert parfourier.search(source, zmax=0.0 if is_last else 0, memory=memory, comm=comm).candidates


def test_different_calls_are_refused(comm, is_last, monkeypatch):
    with pytest.raises(parfourier.InputError, match="differ in `zmax`: rank 0 has 0, and rank . has 10"):
        parfourier.search(SAMPLES, dt=1, zmax=10 * is_last, comm=comm)
    with pytest.raises(parfourier.InputError, match="differ in `normalise`"):
        parfourier.limit(SAMPLES, dt=1, comm=comm, **({"normalise": "mean"} if is_last else {}))
    with pytest.raises(parfourier.InputError, match="differ in `seed`"):
        parfourier.simulate(samples=100, seed=comm.rank, comm=comm)
    with pytest.raises(parfourier.InputError, match="differ in `phase`"):
        parfourier.correlate(SAMPLES, lambda u: comm.rank * u**2, dt=1, comm=comm)
    with pytest.raises(parfourier.InputError, match="differ in the function"):
        CALLS["fft" if is_last else "search"](SAMPLES, comm)
    with pytest.raises(parfourier.InputError, match="differ in the function"):
        (parfourier.distributed_irfft if is_last else parfourier.distributed_rfft)(SAMPLES, comm)
    monkeypatch.setenv("PARFOURIER_MAX_MESSAGE", str(1000 + is_last))
    with pytest.raises(parfourier.InputError, match="differ in PARFOURIER_MAX_MESSAGE"):
        parfourier.distributed_rfft(SAMPLES, comm)


def test_different_results_are_refused(comm, own_disk, is_last):
    result = parfourier.search(noise(N, comm.rank) + sinusoid(N, 100, 1000), "out", dt=1, zmax=0)
    for function in (parfourier.sift, parfourier.report):
        with pytest.raises(parfourier.InputError, match="differ in the results"):
            function(result, comm=comm)
    with pytest.raises(parfourier.InputError, match="is a different file"):
        parfourier.sift("out", comm=comm)
    if is_last:
        shutil.copy("out/array.candidates.h5", "out/b.candidates.h5")
    with pytest.raises(parfourier.InputError, match="differ in the results files"):
        parfourier.sift("out", comm=comm)


@pytest.mark.parametrize("call", [parfourier.distributed_rfft, lambda samples, comm: CALLS["search"](samples, comm)])
def test_a_callers_pending_receive_gets_none_of_our_messages(comm, call):
    from mpi4py import MPI

    room = np.zeros(1 << 20, np.uint8)
    pending = comm.Irecv(room, MPI.ANY_SOURCE, MPI.ANY_TAG)
    call(SAMPLES, comm)
    assert not pending.Test()
    comm.Send(np.full(1, 7, np.uint8), comm.rank)
    pending.Wait()
    assert room[0] == 7


def test_ranks_that_would_plan_differently_follow_rank_zero(comm, is_last, monkeypatch):
    samples = noise(1 << 18, 2) + sum(sinusoid(1 << 18, 80, r) for r in range(9000, 130_000, 15_000))
    options = {"dt": 1e-3, "zmax": 10, "sigma": -1}
    alone = comm.bcast(parfourier.search(samples, **options) if comm.rank == 0 else None)
    if is_last:
        monkeypatch.setattr(plan, "_SECTION_POINTS", 1e6)
        monkeypatch.setattr("parfourier.searching.shares._BATCH_SECONDS", 1e-6)
    together = parfourier.search(samples, **options, comm=comm)
    assert [row.r for row in together.candidates] == [row.r for row in alone.candidates]
