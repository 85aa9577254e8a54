"""Binaries in eccentric orbits, and binaries whose pulses come and go."""

import numpy as np
import pytest
from signals import noise

import parfourier
from parfourier.io.formats.par_terms import Terms

N, DT = 1 << 17, 0.01
T = N * DT
TIMES = np.arange(N) * DT


def keplerian_delay(period, radius, eccentricity, omega):
    anomaly = mean = 2 * np.pi * TIMES / period + 1
    for _ in range(20):
        anomaly = mean + eccentricity * np.sin(anomaly)
    along, across = np.cos(anomaly) - eccentricity, np.sqrt(1 - eccentricity**2) * np.sin(anomaly)
    return radius * (np.sin(omega) * along + np.cos(omega) * across)


@pytest.mark.parametrize(
    "eccentricity, radius", [(0, 0.15), (0.1, 0.15), pytest.param(0.1, 0.6, marks=pytest.mark.long)]
)
def test_an_eccentricity_is_fitted_where_it_is_needed(tmp_path, eccentricity, radius):
    delay = keplerian_delay(T / 2.4, radius, eccentricity, 2.0)
    unit_signal = np.sqrt(2 / N) * np.cos(2 * np.pi * 21 * (TIMES - delay))
    samples = noise(N, 1) + 30 * unit_signal
    options = {"dt": DT, "fmin": 20.85, "fmax": 21.15, "sigma": 4}
    (row,) = parfourier.search(
        samples, tmp_path, orbit_period=(500, 600), orbit_radius=1.2 * radius, **options
    ).candidates
    assert row.snr > 0.95 * (samples @ unit_signal)
    assert ("eccentric" in row.labels) == bool(eccentricity)
    assert abs(row.orbit_period - T / 2.4) < 4 * row.orbit_period_err
    par = tmp_path / "array.candidate-1.par"
    terms = Terms(par)
    assert np.hypot(terms.number("EPS1"), terms.number("EPS2")) == pytest.approx(eccentricity, abs=0.01)
    (steady,) = parfourier.search(samples, zmax=0, par=par, **options).candidates
    assert steady.snr == pytest.approx(row.snr, rel=0.03)


def search_of_spells(seed):
    """The rows and the true period, radius and frequency of a binary that pulses for a tenth to a half of the time."""
    random = np.random.default_rng(seed)
    frequency, period, radius = random.uniform(20, 22), T / random.uniform(0.8, 7), random.uniform(0.02, 0.06)
    delay = radius * np.sin(2 * np.pi * TIMES / period + random.uniform(0, 6.3))
    duty, spells = random.uniform(0.1, 0.5), random.integers(1, 4)
    starts = random.uniform(0, 1 - duty / spells, spells)
    is_on = np.any(np.abs(TIMES / T - starts[:, None] - duty / spells / 2) < duty / spells / 2, axis=0)
    amplitude = random.uniform(12, 40) * np.sqrt(2 / N) * is_on / is_on.mean()
    samples = random.normal(size=N) + amplitude * np.cos(2 * np.pi * frequency * (TIMES - delay))
    band = {"fmin": frequency - 0.15, "fmax": frequency + 0.15, "numharm": 1, "sigma": 3}
    result = parfourier.search(samples, dt=DT, orbit_period=(period / 1.3, period * 1.3), orbit_radius=0.07, **band)
    return result.candidates, {"orbit_period": period, "orbit_radius": radius, "frequency": frequency}


@pytest.mark.long
def test_the_orbits_of_pulses_that_come_and_go_are_true_or_not_given():
    given = ambiguous = 0
    for seed in range(100, 112):
        rows, truth = search_of_spells(seed)
        assert rows
        assert all(("ambiguous" in row.labels) == (row.other_orbits.size > 0) for row in rows)
        ambiguous += any(row.other_orbits.size for row in rows)
        for row in (own for own in rows if own.orbit_period > 0):
            given += 1
            assert all(abs(getattr(row, name) - truth[name]) < 4 * getattr(row, name + "_err") for name in truth), seed
    assert given and ambiguous


@pytest.mark.long
@pytest.mark.parametrize("detector", [2, 3])
def test_cen_x3_has_no_wrong_orbit(data, tmp_path, detector):
    options = {"fmin": 0.2, "fmax": 0.22, "orbit_period": (1e5, 3e5), "orbit_radius": 60}
    result = parfourier.search(data / f"ixpe-cenx3/det{detector}.evt", tmp_path, **options)
    row = result.candidates[0]
    # The orbit moves the frequency that is seen by up to 0.0003 Hz.
    assert abs(row.frequency - 0.20848) < 3e-4 + 4 * row.frequency_err
    assert "partial-orbit" in row.labels or abs(row.orbit_period - 180316) < 4 * row.orbit_period_err
    assert row.other_orbits.size > 1
    stored = parfourier.read_results(tmp_path / f"det{detector}.candidates.h5").candidates[0]
    assert np.array_equal(stored.other_orbits, row.other_orbits)
