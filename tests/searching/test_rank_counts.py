import numpy as np
import pytest
from signals import noise, photons, pulses, sinusoid, write_dat

import parfourier
from parfourier.observation import sampled
from parfourier.results import COLUMNS
from parfourier.searching.detections import Detections, Gathered
from parfourier.searching.options import SearchOptions
from parfourier.searching.plan import SearchPlan

N = 1 << 20


def on_every_edge():
    """A series with signals where 2, 3 and 5 ranks' slabs meet, and on the edges of tiles and sections."""
    plan = SearchPlan(sampled("x", N, 1, "x"), SearchOptions(zmax=50))
    edges = [
        N / 4,
        171 * 1024 + 0.4,
        103 * 1024 - 0.3,
        7 * plan.tile_bins,
        3 * plan.section_tiles * plan.tile_bins - 0.5,
    ]
    pulsars = [11 * plan.tile_bins / 8 + 0.01, 342 * 1024 / 7]
    signals = [sinusoid(N, 70, r, 20 * (i - 2)) for i, r in enumerate(edges)] + [
        pulses(N, 12, 0.07, r, 3) for r in pulsars
    ]
    return noise(N, 1) + sum(signals), edges + pulsars


def table(result):
    return np.array([[getattr(candidate, name) for name in COLUMNS] for candidate in result.candidates])


def assert_same(result, alone):
    assert table(result) == pytest.approx(table(alone), rel=1e-6, nan_ok=True)
    assert np.array_equal(result.overview, alone.overview)


def test_one_two_three_and_five_ranks_write_the_same_table(run, tmp_path):
    samples, planted = on_every_edge()
    path, tables = write_dat(tmp_path / "edges.dat", samples), []
    for ranks in (1, 2, 3, 5):
        run("search", path, "--zmax", 50, "--sigma=-1", "-o", tmp_path / str(ranks), ranks=ranks)
        tables.append((tmp_path / str(ranks) / "edges.candidates.csv").read_text())
    assert len(set(tables)) == 1
    found = parfourier.read_results(tmp_path / "5" / "edges.candidates.h5").candidates
    assert sorted(candidate.r for candidate in found[: len(planted)]) == pytest.approx(sorted(planted), abs=0.2)


@pytest.mark.mpi
@pytest.mark.parametrize("form", ["samples", "spectrum", "small messages"])
def test_series(comm, form, monkeypatch):
    samples = on_every_edge()[0]
    if form == "small messages":
        monkeypatch.setenv("PARFOURIER_MAX_MESSAGE", "30001")
    source = np.fft.rfft(samples) if form == "spectrum" else samples
    options = {"dt": 1e-3, "zmax": 50, "sigma": -1, "checkpoint_every": 0}
    assert_same(parfourier.search(source, comm=comm, **options), parfourier.search(source, **options))


@pytest.mark.mpi
def test_events(comm):
    times = photons(3000, 2e4, 1, frequency=7.3, fraction=0.3, good=lambda t: t % 5000 < 3000)
    options = {"kind": "events", "fmax": 10, "zmax": 10, "sigma": -1}
    result = parfourier.search(times, comm=comm, **options)
    assert result.candidates[0].frequency == pytest.approx(7.3, abs=1e-5)
    assert_same(result, parfourier.search(times, **options))


@pytest.mark.mpi
def test_a_list_of_inputs_comes_back_in_order(comm):
    sources = [noise(n, n) + sinusoid(n, 200, 500 + i) for i, n in enumerate((1 << 14, 1 << 20, 1 << 15, 1 << 14))]
    results = parfourier.search(sources, dt=1, zmax=4, comm=comm)
    assert [round(result.candidates[0].r) for result in results] == [500, 501, 502, 503]


@pytest.mark.mpi
def test_the_other_commands(comm, shared_path):
    pulsar = parfourier.Pulsar(100.0, snr=30, width=0.5)
    recipe = {"pulsars": [pulsar], "samples": 2_500_000, "red_knee": 3, "gaps": [(10, 20)], "seed": 4}
    parfourier.simulate(shared_path / "a.dat", comm=comm, **recipe)
    assert np.array_equal(np.fromfile(shared_path / "a.dat", "f4"), parfourier.simulate(**recipe))
    events = {"events": 3e6, "duration": 100.0, "seed": 2}
    assert np.array_equal(parfourier.simulate(comm=comm, **events), parfourier.simulate(**events))
    path = shared_path / "a.dat"
    assert parfourier.inspect(path, 100, comm=comm).candidate.r == parfourier.inspect(path, 100).candidate.r
    assert (
        parfourier.limit(path, fmin=200, comm=comm).amplitude_limit == parfourier.limit(path, fmin=200).amplitude_limit
    )


@pytest.mark.mpi
@pytest.mark.parametrize(("source", "memory"), [("a.dat", "1G"), ("a.dat", "48M"), ("a.fft", "40M")])
def test_nodes_that_exchange_whitened_bins_give_the_rows_of_one_rank(comm, shared_path, monkeypatch, source, memory):
    n = 1 << 22
    if comm.rank == 0:
        samples = noise(n, 1) + np.arange(n) / n + pulses(n, 200, 0.05, 150_000.3, 5) + pulses(n, 12, 0.1, 44_444.4)
        parfourier.fft(write_dat(shared_path / "a.dat", samples), shared_path / "a.fft")
    alone = comm.bcast(parfourier.search(shared_path / source, zmax=10, sigma=-1) if comm.rank == 0 else None)
    monkeypatch.setattr("socket.gethostname", lambda: f"node{comm.rank}")
    monkeypatch.setattr("parfourier.searching.shares._BATCH_SECONDS", 0.001)
    together = parfourier.search(shared_path / source, zmax=10, sigma=-1, memory=memory, comm=comm)
    assert len(alone.candidates) >= 2
    assert [(row.sigma, row.r) for row in together.candidates] == [(row.sigma, row.r) for row in alone.candidates]
    assert np.array_equal(together.overview, alone.overview)


def test_rank_zero_keeps_each_sections_best_in_whatever_order_they_come():
    random = np.random.default_rng(2)
    powers = [1e4 * random.random(300), *random.random((5, 4))]
    kept = []
    for order in ([0, 1, 2, 3, 4, 5], [5, 2, 4, 0, 3, 1]):
        gathered = Gathered(np.zeros(1), 29)
        for section in order:
            own, numbers = np.sqrt(powers[section])[:, None], np.zeros(len(powers[section]), int)
            gathered.add([section], numbers + section, Detections(numbers, numbers, numbers, own, own, own, own), None)
        assert gathered.has_overflowed
        kept.append(gathered.detections().r ** 2)
    assert np.array_equal(*kept)
    assert sorted(kept[0]) == pytest.approx(sorted([*np.sort(powers[0])[-10:], *np.ravel(powers[1:])]))
