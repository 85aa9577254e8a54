"""Narrow dips, and bands that differ."""

import numpy as np
import pytest
from signals import rms

import parfourier
from parfourier.curves.dips import DipSearch

DAY = 86400


def nights(random, count):
    return 58300 + np.sort(
        random.choice(np.flatnonzero(np.arange(1500) % 365 < 240), count) + random.uniform(0.15, 0.45, count)
    )


def trapezium(days, period, phase, width):
    return np.clip(1.5 - 3 * np.abs((days / period - phase + 0.5) % 1 - 0.5) / width, 0, 1)


def rows_of(days, mag, **columns):
    return parfourier.search({"mjd": days, "mag": mag, **columns}, fmax=3 / DAY, sigma=3.5).candidates


@pytest.mark.parametrize(
    ("depth", "phase", "ratio", "labels"),
    [(0.2, 0.38, 1, ("dip",)), (0.25, 0.5, 1, ("dip",)), (0.5, 0.5, 0.5, ("dip", "maybe-half"))],
    ids=["eccentric", "unlike", "alike"],
)
def test_two_narrow_eclipses(depth, phase, ratio, labels):
    random = np.random.default_rng(1)
    days = nights(random, 700)
    mag = 0.5 * trapezium(days, 9.3137, 0.1, 0.02) + depth * trapezium(days, 9.3137, 0.1 + phase, 0.02)
    mag += 14 + 0.015 * random.standard_normal(700)
    mag[random.integers(0, 700, 3)] += 0.8
    (row,) = rows_of(days, mag)
    assert row.period / DAY == pytest.approx(9.3137 * ratio, rel=3e-5)
    assert row.labels == labels and row.width < 0.05
    inspected = parfourier.inspect({"mjd": days, "mag": mag}, row.frequency, numharm=8).candidate
    assert inspected.frequency == pytest.approx(row.frequency, rel=3e-5)


@pytest.mark.long
def test_the_period_of_an_eclipse_has_a_true_error():
    random, pulls = np.random.default_rng(2), []
    for _ in range(40):
        days, period = nights(random, 600), random.uniform(3, 12)
        rows = rows_of(days, 14 + 0.3 * trapezium(days, period, 0.4, 0.03) + 0.02 * random.standard_normal(600))
        pulls.append((rows[0].period - period * DAY) / rows[0].period_err)
    assert 0.6 < rms(pulls) < 1.4


def test_dips_keep_to_their_share_of_false_alarms_in_any_noise():
    """Their share is about a fiftieth. The points come in pairs, and the noise has a long low tail."""
    random, best = np.random.default_rng(3), []
    for _ in range(150):
        u = np.repeat(nights(random, 100) - 58300, 2) / 1500 + np.tile([0, 1e-6], 100)
        best.append(DipSearch(np.sort(u), -(random.exponential(size=200) ** 2), 1500 * DAY, 4, 600).best())
    # Half of all searches have a false alarm at the significance where ln 2 of them are expected.
    share = np.log(2) * np.exp(np.median([found.significance for found in best]))
    assert 0.01 < share < 0.03
    assert 0.015 < np.mean([len(found.dips) == 2 for found in best]) < 0.2


@pytest.mark.parametrize("sign", [-1, 1], ids=["flux", "magnitudes"])
def test_a_shallow_narrow_transit_in_an_even_curve(sign):
    days = np.arange(19_000) / 720
    is_in = days / 3.3137 % 1 < 0.008
    values = 15 + 1e-3 * (
        np.random.default_rng(4).standard_normal(days.size) + sign * is_in * 12 / np.sqrt(is_in.sum())
    )
    (row,) = parfourier.search({"bjd": 2459000 + days, "flux" if sign < 0 else "mag": values}, sigma=3.5).candidates
    assert row.period / DAY == pytest.approx(3.3137, rel=1e-3) and "dip" in row.labels


def test_each_band_has_its_own_amplitude_and_shape():
    random = np.random.default_rng(5)
    days = nights(random, 240)
    band, phase = (days > 58800).astype(int) + (days > 59400), 2 * np.pi * days / 0.5671
    mag = 15 + band + (0.3 + 0.1 * band) * np.cos(phase + 0.1 * band) + 0.1 * (band - 0.5) * np.sin(2 * phase)
    (row,) = rows_of(days, mag + 0.01 * random.standard_normal(240), band=np.array(["g", "R", "i"])[band])
    assert abs(row.period - 0.5671 * DAY) < 4 * row.period_err
    assert row.amplitude == pytest.approx(0.3 + 0.1 * band.mean(), rel=0.03)


def test_a_noise_peak_lends_its_sigma_to_no_other():
    """With wild points, the values and their order favour different peaks."""
    random = np.random.default_rng(5)
    for _ in range(12):
        days = nights(random, 300)
        mag = 14 + 0.015 * random.standard_normal(300) + random.uniform(0, 0.5, 300) * (random.random(300) < 0.08)
        rows = parfourier.search({"mjd": days, "mag": mag}, fmax=3 / DAY, sigma=-1).candidates
        assert sum(row.sigma > 1 for row in rows) <= 1 and len(rows) <= 4


def test_the_daily_alias_of_a_trend_is_labelled():
    random = np.random.default_rng(2)
    days = nights(random, 400)
    # One cycle in the data is too few to be searched as a period.
    mag = 14 + 0.05 * np.sin(2 * np.pi * (days - days[0]) / 1500) + 0.02 * random.standard_normal(400)
    rows = parfourier.search(
        {"mjd": days, "mag": mag}, fmin=0.5 / DAY, fmax=1.5 / DAY, sigma=3.5, normalise="variance"
    ).candidates
    assert "day" in rows[0].labels
