"""The folds and the power spectrum are those of the data themselves."""

import numpy as np
import pytest
from signals import noise, photons, pulses, rms, sinusoid, turns

import parfourier
from parfourier.folding.folds import _fold_series
from parfourier.fourier.orbit import Motion, Orbit
from parfourier.fourier.track import Track
from parfourier.io.disk.storage import SlicedArray
from parfourier.observation import sampled
from parfourier.parallel import Ranks
from parfourier.sources import Series

N = 1 << 16
SAMPLES = 5 + noise(N, 1) + pulses(N, 40, 0.1, 700.3, 6)


def folded_by_hand(row, values, kept=slice(None)):
    bins = (turns(np.arange(N) / N, row.r, row.z, row.w) % 1 * row.fold.size).astype(int)[kept]
    return np.bincount(bins, values[kept]) / np.bincount(bins), 1 / np.sqrt(np.bincount(bins))


def test_a_series_with_a_gap():
    is_gap = np.abs(np.arange(N) - 20_000) < 5000
    row = parfourier.search(np.ma.array(SAMPLES, mask=is_gap), dt=1, zmax=20).candidates[0]
    values, errors = folded_by_hand(row, SAMPLES, ~is_gap)
    assert row.fold["value"] == pytest.approx(values, abs=0.1 * errors.min())
    assert row.fold["error"] == pytest.approx(errors, rel=0.03)
    assert np.isnan(row.fold["by_time"][:, 9]).all()


@pytest.mark.mpi
def test_the_ranks_share_a_fold(comm):
    row = parfourier.search(SAMPLES, dt=1, zmax=20, comm=comm).candidates[0]
    values, errors = folded_by_hand(row, SAMPLES)
    assert row.fold["value"] == pytest.approx(values, abs=0.1 * errors.min())


@pytest.mark.parametrize("r", [3.7, 700.3, 5000.1, 31_000.9])
@pytest.mark.parametrize("z, w, orbit", [(0, 0, None), (-2.5, 4, None), (0, 0, Orbit(2.3, 0.1, -0.07))])
def test_slow_and_fast_signals_put_each_sample_in_its_own_bin(r, z, w, orbit):
    motion = Motion(Track(r, z, w), orbit)
    series = Series(sampled("a", N, 1.0, ""), SlicedArray(SAMPLES), "a")
    (fold,) = _fold_series(Ranks(), series, [motion], [37])
    bins = (motion.turns(np.arange(N) / N) % 1 * 37).astype(int)
    expected = np.bincount(bins, SAMPLES) / np.bincount(bins)
    assert fold["value"] == pytest.approx(expected, abs=0.1 * fold["error"].min())


def test_photons_of_few_turns_are_divided_by_the_exposure_of_each_phase():
    times = photons(60_000, 1000, 2, 0.0123, 0.3, lambda times: times % 170 < 100)
    inspection = parfourier.inspect(times, 0.0123, kind="events", refine=False)
    fold, start = inspection.candidate.fold, inspection.observation.header["time_zero"]
    expected = 1 + 0.3 * np.cos(2 * np.pi * (fold["phase"] + 0.0123 * start))
    assert rms((fold["value"] - expected * np.mean(fold["value"] / expected)) / fold["error"]) == pytest.approx(
        1, abs=0.4
    )


def test_an_even_light_curve_is_weighted_by_its_errors():
    errors = np.where(np.random.default_rng(3).random(4000) < 0.3, 30.0, 1.0)
    table = {
        "time": np.arange(4000.0),
        "flux": sinusoid(4000, 100, 300.2) + errors * noise(4000, 4),
        "flux_err": errors,
    }
    row = parfourier.search(table, zmax=0, clean=False).candidates[0]
    assert (row.r, row.snr) == (pytest.approx(300.2, abs=0.2), pytest.approx(np.sqrt(200 * 0.7), abs=2.5))
    assert row.fold["error"].mean() == pytest.approx(np.sqrt(row.fold.size / 2800), rel=0.15)


def test_errors_that_are_the_root_of_the_counts_do_not_bias_the_amplitude():
    counts = np.random.default_rng(5).poisson(4 + 2 * np.cos(2 * np.pi * 0.0123 * np.arange(20_000)))
    table = {"time": np.arange(20_000.0), "rate": counts, "error": np.sqrt(counts)}
    (row,) = parfourier.search(table, zmax=0, sigma=3).candidates
    assert (row.amplitude, row.pulsed_fraction) == pytest.approx((2, 0.5), rel=0.03)


@pytest.mark.parametrize("oversample", [1, 4])
def test_the_power_spectrum_of_a_band(oversample):
    samples = noise(N, 6) + sinusoid(N, 400, 9000.25)
    table = parfourier.periodogram(samples, 8000, 10_000, dt=1 / N, oversample=oversample, normalise="variance")
    sums = np.abs(np.fft.rfft(samples, oversample * N))[8000 * oversample : 10_000 * oversample + 1]
    assert table["frequency"][[0, -1]].tolist() == [8000, 10_000]
    assert np.sqrt(table["power"]) == pytest.approx(sums / np.sqrt(N * samples.var()), abs=0.06)
    assert table["amplitude"] == pytest.approx(2 * sums / N, abs=5e-4)
