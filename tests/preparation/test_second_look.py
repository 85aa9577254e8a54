"""Signals that look like interference: single pulses, short eclipses and bursts."""

import numpy as np
import pytest
from signals import noise, rms, sinusoid

import parfourier
from parfourier.preparation.trains import best_timing

N, DT = 1 << 16, 1e-3


def with_pulses(random, period, turns, heights, jitter=0.0):
    samples, places = random.standard_normal(N), np.arange(N)
    for turn, height in zip(turns, heights, strict=True):
        offsets = places - (turn + 0.3) * period - jitter * random.standard_normal()
        samples += height * np.exp(-0.5 * np.minimum((offsets / 2) ** 2, 100))
    return samples


def rows_of(samples, **options):
    return parfourier.search(samples, dt=DT, zmax=0, sigma=3.5, **options).candidates


def test_a_dozen_pulses_among_spikes_give_their_period_with_true_errors():
    random, pulls = np.random.default_rng(1), []
    for _ in range(15):
        period = random.uniform(200, 500)
        turns = random.choice(int(N / period) - 1, 12, replace=False)
        samples = with_pulses(random, period, turns, random.uniform(10, 40, 12), jitter=1.5)
        samples[random.integers(0, N, 5)] += 60
        (row,) = rows_of(samples)
        assert row.labels == ("sporadic",) and row.fold.size
        pulls.append((row.period - period * DT) / row.period_err)
    assert 0.5 < rms(pulls) < 1.6


@pytest.mark.parametrize(
    ("period", "turns", "label"),
    [(313.7, [3, 8, 21, 40, 77, 130, 191], "ambiguous"), (200.0, [3, 8, 21, 40, 77, 130, 191, 203, 250, 301], "mains")],
)
def test_the_labels_of_single_pulses(period, turns, label):
    samples = with_pulses(np.random.default_rng(6), period, turns, np.linspace(20, 40, len(turns)))
    (row,) = parfourier.search(samples, dt=1e-4, zmax=0, sigma=3).candidates
    assert set(row.labels) == {"sporadic", label}


def test_a_pulsar_that_is_on_for_sixteen_turns_does_not_hide_a_faint_one():
    random = np.random.default_rng(2)
    samples = with_pulses(random, 313.7, 90 + np.arange(16), random.uniform(10, 60, 16)) + sinusoid(N, 50, 9000)
    bright, faint = rows_of(samples)
    assert (bright.period, faint.r) == (pytest.approx(0.3137, rel=1e-4), pytest.approx(9000, abs=0.3))
    assert bright.centroid == pytest.approx(98 * 313.7 / N, abs=0.01)
    assert rows_of(samples, fmin=10)[0].r == pytest.approx(9000, abs=0.3)


def test_a_radar_is_named_and_has_no_row():
    samples = noise(N, 3)
    samples[20_000:24_000:211] += 30
    result = parfourier.search(samples, dt=DT, zmax=0, sigma=3.5)
    assert not result.candidates and "every 0.211 s that is taken for a radar" in result.notices[-1]


def test_spikes_at_random_times_keep_to_their_significance():
    random = np.random.default_rng(4)
    significances = [
        best_timing(np.sort(random.uniform(0, 60, 8)), np.full(8, 0.003), np.ones(8), 5e-4).significance
        for _ in range(200)
    ]
    assert 0.15 < np.mean(np.array(significances) > 1.5) / np.exp(-1.5) < 1.4


@pytest.mark.parametrize(("second", "labels"), [(30, ("dip", "maybe-half")), (12, ("dip",))])
def test_a_few_eclipses_of_one_point(second, labels):
    days = np.arange(20_000) / 720
    flux = 1000 + noise(days.size, 5)
    flux[1500::3001] -= np.resize([30, second], 7)
    (row,) = parfourier.search({"bjd": 2459000 + days, "flux": flux}, sigma=3.5).candidates
    assert row.period == pytest.approx(3001 * 120 * (1 if second == 30 else 2), rel=1e-4)
    assert row.labels == labels


@pytest.mark.long
def test_long_bursts_hide_neither_the_spin_nor_their_own_oscillation():
    random = np.random.default_rng(6)
    steady = random.uniform(0, 600, 20_000)
    steady = steady[random.uniform(0, 1.15, steady.size) < 1 + 0.15 * np.cos(2 * np.pi * 0.27631 * steady)]
    first, second = np.array([[100], [431]]) + random.exponential(3, (2, 12_000))
    first = first[random.uniform(0, 1.4, first.size) < 1 + 0.4 * np.cos(2 * np.pi * 17.3 * first)]
    times = np.concatenate([steady, first, second])
    result = parfourier.search(times, kind="events", fmax=20, zmax=0, numharm=2, sigma=3.5)
    assert sorted(row.frequency for row in result.candidates) == pytest.approx([0.27631, 17.3], abs=0.02)
    assert result.outliers["kind"].tolist() == [b"burst"] * 2 and result.outliers["strength"].min() > 100


def test_outliers_are_kept_and_shown(tmp_path):
    samples = noise(N, 7)
    samples[1000] = 50
    samples[30_000:30_004] = -20
    parfourier.search(samples, tmp_path, dt=DT, zmax=0, report=True)
    outliers = parfourier.read_results(tmp_path / "array.candidates.h5").outliers
    assert outliers["time"] == pytest.approx([1.0005, 30.002], abs=DT)
    assert outliers["width"] == pytest.approx([DT, 4 * DT], abs=DT)
    assert outliers["strength"] == pytest.approx([50, -40], rel=0.1)
    assert "2 strongest of 2 outliers" in (tmp_path / "array.report.html").read_text()


@pytest.mark.mpi
def test_the_ranks_time_the_same_pulses(comm):
    samples = with_pulses(np.random.default_rng(8), 400.3, [3, 9, 10, 31, 58, 77, 101, 140, 151], [20] * 9)
    ((together,), (alone,)) = rows_of(samples, comm=comm), rows_of(samples)
    assert together.frequency == alone.frequency and together.fold.size
