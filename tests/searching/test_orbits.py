"""The search for circular orbits, and orbits that are fitted to bright signals."""

import logging
import math

import numpy as np
import pytest
from signals import noise, read_csv, rms, write_dat
from topocentric import write_observed

import parfourier
from parfourier.fourier import false_candidates
from parfourier.io.formats.par import read_par
from parfourier.results import COLUMNS

N, DT = 1 << 17, 0.064
T = N * DT
OPTIONS = {"dt": DT, "fmin": 1, "fmax": 2, "zmax": 20, "orbit_period": (2700, 43200), "orbit_radius": 4}


def binary_turns(times, frequency, period, radius, node):
    return frequency * (times - radius * np.sin(2 * np.pi * (times - node) / period))


def binary(snr, frequency, *orbit, second=0.4):
    """A pulse of two harmonics."""
    phases = 2 * np.pi * binary_turns(np.arange(N) * DT, frequency, *orbit)
    return snr * np.sqrt(2 / N / (1 + second**2)) * (np.cos(phases) + second * np.cos(2 * phases))


def pulls(row, frequency, period, radius, node):
    misses = (row.frequency - frequency, row.orbit_period - period, row.orbit_radius - radius)
    late = (row.orbit_epoch - node + period / 2) % period - period / 2
    errors = (row.frequency_err, row.orbit_period_err, row.orbit_radius_err, row.orbit_epoch_err)
    return np.array([*misses, late]) / errors


def at(result, frequency, within=0.01):
    (row,) = [own for own in result.candidates if abs(own.frequency - frequency) < within]
    return row


@pytest.fixture(scope="module")
def crowd():
    """Binaries of 2.6, 1.1 and 0.2 orbits, a bright one, a lone pulsar and one that drifts slowly."""
    orbits = {1.13: (3200, 3.5, 400), 1.37: (7600, 3, 5000), 1.52: (42000, 4, 9000), 1.71: (4100, 2, 100)}
    samples = noise(N, 1) + sum(binary(60 if f == 1.71 else 13, f, *orbit) for f, orbit in orbits.items())
    return samples + binary(10, 1.25, 1, 0, 0) + binary(12, 1.9, 3e5, 20, 1e5), orbits


def test_each_pulsar_is_one_row(crowd):
    result = parfourier.search(crowd[0], sigma=3, **OPTIONS)
    assert len(result.candidates) == 6
    for frequency in (1.13, 1.37, 1.71):
        row = at(result, frequency)
        assert np.abs(pulls(row, frequency, *crowd[1][frequency])).max() < 4
        assert 0 <= row.orbit_epoch < row.orbit_period and row.numharm >= 2 and not row.labels
    assert at(result, 1.71).snr == pytest.approx(60, abs=4)
    assert math.isnan(at(result, 1.25).orbit_period) and not at(result, 1.25).labels
    # Of a fifth of an orbit only the drift is known.
    partial, rate = at(result, 1.52), 2 * np.pi / 42000
    assert partial.labels == ("partial-orbit",) and math.isnan(partial.orbit_period)
    assert partial.fdot == pytest.approx(
        1.52 * 4 * rate**2 * np.sin(rate * (T / 2 - 9000)), abs=4 * partial.fdot_err + 3e-9
    )


@pytest.mark.mpi
def test_ranks_agree(comm, crowd):
    alone, shared = (
        parfourier.search(crowd[0], comm=own, **OPTIONS | {"fmax": 1.4}).candidates for own in (None, comm)
    )
    tables = [np.array([[getattr(row, name) for name in COLUMNS] for row in rows]) for rows in (alone, shared)]
    assert len(alone) >= 3 and tables[1] == pytest.approx(tables[0], rel=1e-6, nan_ok=True)


def test_padding_gaps_and_a_zap(tmp_path):
    samples = noise(N, 2) + binary(16, 1.3, 3000, 3, 0) + binary(300, 1.5, 1, 0, 0, second=0)
    path = write_dat(tmp_path / "a.dat", samples, DT, on_off=((0, 50000), (62000, N - 1)))
    (tmp_path / "a.birds").write_text("1.5 0.002\n")
    options = OPTIONS | {"fmin": 1.2, "fmax": 1.6, "pad": 1.5, "zaplist": tmp_path / "a.birds", "memory": "40M"}
    (row,) = parfourier.search(path, sigma=3, **options).candidates
    assert np.abs(pulls(row, 1.3, 3000, 3, 0)).max() < 4


def test_photons_in_a_40_minute_orbit_through_a_low_earth_orbits_gaps():
    random, truth = np.random.default_rng(3), (314.1, 2400, 0.012, 700)
    times = np.sort(random.uniform(0, 25500, 200_000))
    times = times[times % 5700 < 2700]
    times = times[random.random(times.size) * 1.08 < 1 + 0.06 * np.cos(2 * np.pi * binary_turns(times, *truth))]
    options = {"fmin": 314.05, "fmax": 314.15, "zmax": 0, "orbit_period": (2000, 3000), "orbit_radius": 0.02}
    (row,) = parfourier.search(times, kind="events", sigma=3, **options).candidates
    assert np.abs(pulls(row, *truth[:3], truth[3] - times[0])).max() < 4
    assert row.pulsed_fraction == pytest.approx(0.06, abs=4 * row.pulsed_fraction_err)
    direct = 2 * abs(np.exp(2j * np.pi * binary_turns(times, *truth)).sum()) ** 2 / times.size
    assert direct < row.z2n < direct + 25
    assert np.ptp(row.fold["value"]) / row.fold["value"].mean() > 0.09


@pytest.mark.parametrize("cycles, radians", [(0.7, 60), (1.2, 100), (2.3, 10), (8, 30), (20, 2), (5, 0.7)])
def test_a_bright_binary_is_one_row_in_an_ordinary_search(cycles, radians):
    truth = (1.7, T / cycles, radians / (2 * np.pi * 1.7), 1000)
    (row,) = parfourier.search(noise(N, 4) + binary(60, *truth), dt=DT, sigma=4).candidates
    assert np.abs(pulls(row, *truth)).max() < 4
    assert row.snr == pytest.approx(60, abs=4)


@pytest.mark.parametrize("seed", range(4))
def test_wander_and_a_neighbour_are_not_taken_for_orbits(seed):
    times, wander = np.arange(N) * DT, np.cumsum(noise(N, 10 + seed)) * (0.6 / np.sqrt(N))
    samples = noise(N, seed) + 0.4 * np.cos(2 * np.pi * (1.3 * times + wander)) + 0.3 * np.cos(2 * np.pi * 1.7 * times)
    result = parfourier.search(samples + 0.1 * np.cos(2 * np.pi * (1.7 + (3 + seed) / T) * times), dt=DT, zmax=20)
    assert len(result.candidates) >= 3 and all(math.isnan(row.orbit_period) for row in result.candidates)


@pytest.mark.long
def test_inspect_refines_an_orbit_and_its_errors_are_true():
    random, found = np.random.default_rng(5), []
    for seed in range(40):
        truth = (random.uniform(1, 2), T / random.uniform(1, 3), random.uniform(1, 4), random.uniform(0, 2000))
        guess = np.multiply(truth[1:], (1.002, 0.98, 1)) + (0, 0, 5)
        row = parfourier.inspect(noise(N, seed) + binary(20, *truth), truth[0], dt=DT, orbit=guess).candidate
        found.append(pulls(row, *truth))
    assert [rms(column) for column in np.transpose(found)] == pytest.approx([1] * 4, abs=0.3)


@pytest.mark.long
def test_false_alarms_keep_to_sigmas_promise():
    options = OPTIONS | {"fmax": 1.5, "sigma": -4}
    rows = [row for seed in range(8) for row in parfourier.search(noise(N, 100 + seed), **options).candidates]
    with_orbits = sum(bool(row.motion.size) for row in rows)
    assert 0.5 < len(rows) / (8 * false_candidates(-4)) < 2
    assert 0.25 < with_orbits / len(rows) < 0.75


def test_a_par_file_for_data_that_have_no_date(tmp_path):
    samples = noise(N, 8) + binary(40, 1.3, 3500, 1, 800)
    (row,) = parfourier.search(samples, tmp_path, dt=DT, sigma=4).candidates
    (steady,) = parfourier.search(samples, dt=DT, zmax=0, sigma=4, par=tmp_path / "array.candidate-1.par").candidates
    assert steady.snr == pytest.approx(row.snr, rel=0.02) and not steady.motion.size


def test_the_par_file_takes_the_orbit_out_and_the_report_draws_it(tmp_path, run):
    path = write_observed(tmp_path / "a.dat", noise(N, 6) + binary(25, 1.3, 3500, 1, 800), DT, barycentred=1)
    flags = ("--fmin", 1.25, "--fmax", 1.35, "--orbit-period", 3000, 5000, "--orbit-radius", 2, "-o", tmp_path)
    assert "circular orbits" in run("search", path, *flags, "--dry-run").stdout
    run("search", path, *flags, "--report")
    row, par = read_csv(tmp_path / "a.candidates.csv")[0], tmp_path / "a.candidate-1.par"
    assert list(row)[-8:-2:2] == ["orbit_period", "orbit_radius", "orbit_epoch"]
    assert read_par(par).ignored == ()
    steady = parfourier.inspect(path, par=par, refine=False).candidate
    assert steady.snr == pytest.approx(float(row["snr"]), rel=0.02)
    stored = parfourier.read_results(tmp_path / "a.candidates.h5").candidates[0]
    assert np.ptp(stored.fold["value"]) == pytest.approx(np.ptp(steady.fold["value"]), rel=0.2)
    page = (tmp_path / "a.report.html").read_text()
    assert "a sin i" in page and "could not be drawn" not in page
    run("search", path, "--fmin", 3, "-o", tmp_path)
    assert not par.exists()


def test_refusals(caplog):
    for options, message in (
        ({"orbit_radius": None}, "needs both"),
        ({"orbit_period": (5000, 3000)}, "shortest period"),
        ({"orbit_radius": 100}, "speed of light"),
    ):
        with pytest.raises(parfourier.InputError, match=message):
            parfourier.search(np.zeros(N), **OPTIONS | options)
    times = np.sort(np.random.default_rng(0).uniform(0, 1e5, 1000))
    for shortest in (600, 10_000):
        with pytest.raises(parfourier.InputError, match="years.*orbit.radius"):
            parfourier.search(times, kind="events", fmax=2000, orbit_period=(shortest, 1e5), orbit_radius=1.9)
    with caplog.at_level(logging.WARNING):
        parfourier.search(noise(N, 7), **OPTIONS | {"orbit_radius": 1e-3})
    assert "the ordinary search covers them" in caplog.text
