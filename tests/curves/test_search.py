"""The least-squares search of unevenly sampled light curves."""

import numpy as np
import pytest
from astropy.timeseries import LombScargle
from signals import rms, wrapped

import parfourier
from parfourier.curves.noise import CurveNoise
from parfourier.fourier import false_candidates
from parfourier.results import COLUMNS

DAY = 86400


def nights(random, count):
    """Three seasons, in the same part of each night."""
    days = random.choice(np.flatnonzero(np.arange(1100) % 365 < 240), count, replace=False)
    return 58300 + np.sort(days) + random.uniform(0.15, 0.45, count)


def wave(days, per_day):
    return np.cos(2 * np.pi * per_day * days)


def walk(random, days, lifetime):
    covariance = np.exp(-np.abs(days[:, None] - days) / lifetime)
    return np.linalg.cholesky(covariance) @ random.standard_normal(days.size)


def search(*columns, **options):
    return parfourier.search(columns, kind="lightcurve", time_unit="d", **{"sigma": 3.5, "fmax": 5 / DAY} | options)


def per_day(result):
    return [row.frequency * DAY for row in result.candidates]


def dip(days, centre):
    return np.exp(-0.5 * ((days * 1.7 % 1 - centre) / 0.02) ** 2)


STARS = {
    "sawtooth": (lambda days, _: days * 1.7 % 1, [1.7]),
    "no noise to speak of": (lambda days, _: 1e4 * wave(days, 1.7), [1.7]),
    "Algol": (lambda days, _: -3 * dip(days, 0.3) - dip(days, 0.8), [1.7]),
    "W UMa": (lambda days, _: wave(days, 3.4) + 0.1 * wave(days, 1.7), [1.7]),
    "double mode": (lambda days, _: wave(days, 2.7) + 0.5 * wave(days, 2.01) + 0.2 * wave(days, 5.4), [2.7, 2.01]),
    "on a trend": (lambda days, _: 0.1 * wave(days, 1.7) + days / 300, [1.7]),
    "in red noise": (lambda days, random: 0.3 * wave(days, 1.7) + walk(random, days, 50), [1.7]),
    "with outliers": (lambda days, random: 0.2 * wave(days, 1.7) + 20 * (random.random(days.size) < 0.02), [1.7]),
    "only red noise": (lambda days, random: walk(random, days, 200), []),
}


@pytest.mark.parametrize("star", STARS)
def test_each_mode_is_one_row_at_its_own_frequency(star):
    random, (shape, frequencies) = np.random.default_rng(1), STARS[star]
    days = nights(random, 300)
    result = search(days, shape(days, random) + 0.03 * random.standard_normal(300))
    assert per_day(result) == pytest.approx(frequencies, abs=2e-4)


def test_unrelated_modes_are_not_taken_for_harmonics():
    random = np.random.default_rng(2)
    days = (np.sort(random.choice(60, 25, replace=False))[:, None] + np.arange(40) / 160).ravel()
    modes = random.uniform(10, 20, 6)
    values = np.geomspace(1, 0.05, 6) @ wave(days, modes[:, None]) + 0.03 * random.standard_normal(days.size)
    assert per_day(search(days, values, fmax=None)) == pytest.approx(modes, abs=3e-3)


@pytest.mark.parametrize("red", [0, 1])
@pytest.mark.long
def test_errors_are_true_with_stated_errors_extra_scatter_and_red_noise(red):
    random, pulls = np.random.default_rng(3), []
    for _ in range(60):
        days, errors = nights(random, 150), random.uniform(0.05, 0.5, 150)
        noise = np.hypot(errors, 0.1) * random.standard_normal(150) + red * walk(random, days, 30)
        result = search(days, wave(days, 1.7) + 0.3 * wave(days, 3.4) + noise, errors, fmin=1.5 / DAY, fmax=1.9 / DAY)
        row, phase = result.candidates[0], 2 * np.pi * 1.7 * result.observation.mjd(0)
        misses = row.frequency - 1.7 / DAY, row.amplitude - 1, wrapped(row.phase - phase)
        pulls.append(np.divide(misses, (row.frequency_err, row.amplitude_err, row.phase_err)))
    assert [rms(column) for column in np.transpose(pulls)] == pytest.approx([1, 1, 1], abs=0.25)


def test_false_alarms_keep_to_sigma_in_noise_that_is_far_from_gaussian():
    random, count = np.random.default_rng(4), 0
    for _ in range(100):
        count += len(search(nights(random, 60), random.exponential(size=60) ** 2, sigma=0).candidates)
    assert 0.5 < count / (100 * false_candidates(0)) < 1.5


def test_a_drift_is_searched_if_asked_for():
    random = np.random.default_rng(5)
    days = nights(random, 100)
    u = (days - days[0]) / np.ptp(days) - 0.5
    values = np.cos(2 * np.pi * (1.7 * days + 15 * u**2)) + 0.2 * random.standard_normal(100)
    (row,) = search(days, values, zmax=40, numharm=1).candidates
    assert row.z == pytest.approx(30, abs=1)


def test_times_on_a_grid_have_a_nyquist_frequency_and_barycentric_ones_do_not():
    random = np.random.default_rng(6)
    days = np.sort(random.choice(2000, 300, replace=False)) * 1.0
    result = search(days, wave(days, 0.2644) + random.standard_normal(300))
    assert (per_day(result), result.stages[0].fmax * DAY) == (pytest.approx([0.2644], abs=1e-4), pytest.approx(0.5))
    days = np.arange(4000) * 0.1
    days += 0.011 * wave(days, 1 / 372)
    assert per_day(search(days, wave(days, 7.3) + random.standard_normal(4000), fmax=12 / DAY)) == pytest.approx(
        [7.3], abs=1e-3
    )


def test_an_alias_that_cannot_be_ruled_out_is_labelled_and_listed():
    random = np.random.default_rng(7)
    days = np.floor(nights(random, 100)) + random.uniform(0, 0.09, 100)
    (row,) = search(days, wave(days, 1.3) + random.standard_normal(100)).candidates
    assert "ambiguous" in row.labels
    assert np.abs(np.append(row.relatives["frequency"], row.frequency) * DAY - 1.3).min() < 1e-3


def test_inspect_finds_nothing_at_an_alias():
    random = np.random.default_rng(8)
    days = nights(random, 200)
    curve = {"mjd": days, "mag": wave(days, 1.7) + 0.1 * random.standard_normal(200)}
    true, alias = (parfourier.inspect(curve, guess / DAY).candidate for guess in (1.7005, 0.7))
    assert (true.frequency * DAY, true.amplitude) == pytest.approx((1.7, 1), abs=0.03)
    assert "not-significant" in alias.labels


@pytest.mark.parametrize("count", [80, 500])
def test_the_periodogram_is_lomb_scargles(count):
    random = np.random.default_rng(count)
    days = nights(random, count)
    values = wave(days, 1.7) + random.standard_normal(count)
    table = parfourier.periodogram({"mjd": days, "flux": values}, 1.2 / DAY, 1.8 / DAY)
    expected = LombScargle(days, values).power(table["frequency"] * DAY, method="cython") * (count - 1) / 2
    assert table["power"] == pytest.approx(expected, abs=0.01)
    assert table["amplitude"][table["power"].argmax()] == pytest.approx(1, abs=0.3)


def test_whitening_inverts_the_covariance():
    random = np.random.default_rng(9)
    times, white = np.sort(random.random(30)), random.uniform(0.5, 2, 30)
    rows = CurveNoise(white, 3.0, np.exp(-np.diff(times, prepend=0) / 0.2)).whitened(np.eye(30))
    covariance = np.diag(white) + 3 * np.exp(-np.abs(times[:, None] - times) / 0.2)
    assert rows @ rows.T == pytest.approx(np.linalg.inv(covariance))


@pytest.mark.mpi
def test_any_number_of_ranks_gives_the_same_rows(comm):
    random = np.random.default_rng(10)
    days = nights(random, 100)
    values = wave(days, 1.7) + 0.5 * wave(days, 31.3) + 0.1 * random.standard_normal(100)
    together, alone = (search(days, values, fmax=160 / DAY, comm=own) for own in (comm, None))
    assert per_day(together) == pytest.approx([1.7, 31.3], abs=1e-4)
    for name in COLUMNS:
        np.testing.assert_equal(*([getattr(row, name) for row in own.candidates] for own in (together, alone)))
    assert np.array_equal(together.overview, alone.overview)
