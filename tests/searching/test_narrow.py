"""The coherent stages, for slow and narrow pulses."""

import numpy as np
import pytest
from signals import noise, photons, pulses, rms, sinusoid

import parfourier
from parfourier.fourier import false_candidates
from parfourier.results import COLUMNS
from parfourier.searching.null import sigma_of_significance

N = 1 << 17


def search(samples, **options):
    return parfourier.search(samples, **{"dt": 1 / N, "zmax": 0, "numharm": 128, "fmax": 150, "sigma": 3} | options)


def red(seed, n=N):
    bins = np.fft.rfft(noise(n, seed))
    bins[1:] *= np.hypot(1, 100 / np.arange(1, bins.size))
    return np.fft.irfft(bins)


@pytest.mark.parametrize("width", [0.002, 0.004, 0.01, 0.02])
def test_a_faint_pulsar_is_one_row_with_its_own_width(width):
    (row,) = search(red(1) + pulses(N, 10, width, 101.37)).candidates
    assert row.r == pytest.approx(101.37, abs=4 * row.r_err)
    assert (row.snr, row.width) == (pytest.approx(10, abs=2.5), pytest.approx(width, rel=0.5))


@pytest.mark.parametrize(("z", "w", "pad"), [(1, 0, None), (-2.5, 0, 1.7), (0.5, 2, None)])
def test_drift_and_jerk(z, w, pad):
    samples = noise(N, 2) + pulses(N, 10, 0.01, 77.7, z, w)
    (row,) = search(samples, zmax=200, wmax=100 * w, numharm=64, fmin=70, fmax=85, pad=pad).candidates
    assert (row.r, row.z) == pytest.approx((77.7, z), abs=0.1)


def test_a_bright_pulsar_has_no_echoes_and_hides_no_other():
    samples = noise(N, 3) + pulses(N, 60, 0.005, 60.2) + pulses(N, 10, 0.01, 131.9) + sinusoid(N, 80, 2500.4)
    assert [row.r for row in search(samples).candidates] == pytest.approx([60.2, 131.9], abs=0.02)


def test_one_burst_is_no_pulsar():
    samples = noise(N, 4)
    samples[50_000:50_100] += 1.5
    assert not search(samples, fmin=8, clean=False).candidates


def test_errors_are_true():
    rows = [search(noise(N, seed) + pulses(N, 14, 0.005, 90.4), fmin=89, fmax=92).candidates[0] for seed in range(25)]
    assert rms(np.array([(row.r - 90.4) / row.r_err for row in rows])) == pytest.approx(1, abs=0.35)


def test_photons_seen_through_gaps():
    times = photons(30_000, 1000, 5, good=lambda times: times % 170 < 100)
    turns = np.random.default_rng(6).normal(np.arange(211) + 0.3, 0.002, (3, 211)).ravel()
    pulsed = turns[turns / 0.211 % 170 < 100] / 0.211
    (row,) = parfourier.search(
        np.append(times, pulsed), kind="events", fmax=0.3, zmax=0, numharm=128, sigma=3
    ).candidates
    assert (row.frequency, row.width) == (pytest.approx(0.211, abs=1e-5), pytest.approx(0.0047, rel=0.5))


def test_a_default_search_is_not_blind_to_them():
    n = 1 << 21
    (row,) = parfourier.search(noise(n, 7) + pulses(n, 9.5, 0.005, 150.3), dt=1e-3, sigma=4).candidates
    assert row.r == pytest.approx(150.3, abs=0.01)


def test_false_alarms_in_red_noise(monkeypatch):
    sigmas = []

    def count(extractor, queue, least):
        rows = {round(queue.detections.r[row]): significance for row, significance in reversed(list(queue))}
        sigmas.extend(map(sigma_of_significance, rows.values()))

    # Measuring them all would take a minute.
    monkeypatch.setattr("parfourier.jobs.pipeline.extract_detections", count)
    for seed in range(60):
        parfourier.search(red(seed, 1 << 14), dt=1, zmax=0, numharm=128, sigma=-1)
    assert len(sigmas) / (60 * false_candidates(-1)) == pytest.approx(1, abs=0.35)


@pytest.mark.mpi
def test_any_number_of_ranks_gives_the_same_rows(comm):
    samples = red(8) + pulses(N, 11, 0.005, 101.37, 0.4)
    together, alone = (search(samples, zmax=60, fmin=90, fmax=120, comm=own).candidates for own in (comm, None))
    assert len(together) == 1
    np.testing.assert_equal(*([getattr(own[0], name) for name in COLUMNS] for own in (together, alone)))
