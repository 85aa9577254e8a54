"""Each label is on the signal that it describes, and not on one that is nearly like it."""

import numpy as np
import pytest
from signals import nearest, noise, photons, pulses, sinusoid

import parfourier
from parfourier.candidates.evolution import folded_profile

N = 1 << 16
DAY = 86400


def search(signal, seed, **options):
    return parfourier.search(noise(N, seed) + signal, **{"dt": 1 / N, "zmax": 0, "sigma": 4} | options)


@pytest.mark.parametrize(("period", "label"), [(5760, "orbit"), (DAY, "day"), (600, "window")])
def test_a_signal_that_keeps_step_with_the_gaps(period, label):
    def best(frequency):
        times = photons(20_000, 30 * period, 1, frequency, 0.6, lambda times: times % period < 0.6 * period)
        return parfourier.search(times, kind="events", fmax=10 / period, zmax=0).candidates[0]

    assert {"orbit", "day", "window"} & set(best(1 / period).labels) == {label}
    assert best(2.6 / period).labels == ()


def test_a_fundamental_below_the_band():
    pulsar = pulses(N, 60, 0.05, 700.3)
    (row,) = search(pulsar, 2, fmin=1000).candidates
    assert row.r == pytest.approx(700.3, abs=0.05)
    assert row.labels == ("below-fmin",)
    assert search(pulsar, 2, fmin=600).candidates[0].labels == ()


@pytest.mark.parametrize(
    ("z", "w", "labels"), [(15, 0, ()), (40, 0, ("beyond-zmax",)), (15, 60, ("beyond-wmax",))], ids=str
)
def test_a_drift_or_a_jerk_beyond_the_search(z, w, labels):
    (row,) = search(sinusoid(N, 3000, 9000.3, z, w), 3, zmax=20).candidates
    assert row.labels == labels


def test_close_neighbours_are_blended():
    result = search(sum(sinusoid(N, 2000, r, phase=r) for r in (5000.2, 5001.9, 9000.4)), 4, zmax=20)
    assert [nearest(result, r).labels for r in (5000.2, 5001.9, 9000.4)] == [("blended",), ("blended",), ()]
    # Wider errors must not make a higher profile.
    profile = folded_profile(nearest(result, 5000.2), np.linspace(0, 1, 100))
    assert profile.max() == pytest.approx(2 * np.sqrt(2000 / N), rel=0.07)


def test_a_star_above_the_band_is_found_by_its_alias():
    random = np.random.default_rng(5)
    days = np.sort(random.choice(600, 250, replace=False) + random.normal(0, 0.06, 250))
    table = {"time": days, "flux": np.sin(2 * np.pi * 3.31 * days) + 0.1 * noise(250, 6)}
    within, beyond = (parfourier.search(table, time_unit="d", fmax=top / DAY).candidates[0] for top in (4, 3))
    assert [within.frequency * DAY, beyond.frequency * DAY] == pytest.approx([3.31, 3.31], abs=1e-3)
    assert (within.labels, beyond.labels) == ((), ("above-fmax",))


@pytest.mark.parametrize(("second_depth", "labels"), [(0, ("dip", "maybe-half")), (0.4, ("dip",))])
def test_a_lone_dip_may_be_at_half_the_period(second_depth, labels):
    days = np.arange(19_000) / 720
    phases = days / 0.7137 % 1
    dips = np.exp(-0.5 * ((phases - 0.3) / 0.02) ** 2) + second_depth * np.exp(-0.5 * ((phases - 0.7) / 0.02) ** 2)
    table = {"time": days, "flux": 1000 - 1.5 * dips + noise(days.size, 7)}
    (row,) = parfourier.search(table, time_unit="d", sigma=4).candidates
    assert row.labels == labels


@pytest.mark.parametrize(("modulation", "labels"), [(0, ()), (0.3, ("unsteady",))])
def test_an_uneven_light_curve_whose_amplitude_changes(modulation, labels):
    days = np.sort(np.random.default_rng(8).uniform(0, 600, 400))
    amplitudes = 1 + modulation * np.cos(2 * np.pi * days / 900 + 1)
    table = {"time": days, "flux": amplitudes * np.sin(2 * np.pi * 1.7 * days) + 0.03 * noise(400, 1)}
    row = parfourier.search(table, time_unit="d", fmax=3 / DAY, sigma=4).candidates[0]
    assert row.labels == labels


def test_an_oscillation_that_is_only_in_a_burst():
    random = np.random.default_rng(10)
    burst = 100 + random.exponential(3, 12_000)
    burst = burst[random.uniform(0, 1.15, burst.size) < 1 + 0.15 * np.cos(2 * np.pi * 17.3 * burst)]
    times = np.concatenate([photons(20_000, 600, 11, 3.1, 0.1), burst])
    rows = parfourier.search(times, kind="events", fmax=30, zmax=0, sigma=3.5).candidates
    assert {round(row.frequency, 1): "burst" in row.labels for row in rows} == {3.1: False, 17.3: True}
