from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from signals import noise, photons, turns

import parfourier
from parfourier.events import good_times
from parfourier.events.assemble import Clock, make_events
from parfourier.events.collecting import Collector
from parfourier.events.spectrum import EventSpectrum
from parfourier.io.disk.spill import ScratchFolder
from parfourier.io.inputs import open_input
from parfourier.io.tables.selection import Selection
from parfourier.notices import Notices


def brute_force(times, weights, frequencies):
    return np.exp(-2j * np.pi * np.outer(frequencies, times)) @ weights


@settings(max_examples=20)
@given(st.integers(1, 1200), st.floats(0, 500), st.floats(-0.1, 0.1))
def test_the_recurrence_matches_a_direct_sum(count, frequency, step):
    times, weights = np.random.default_rng(count).uniform(0, 1000, (2, count)) / [[1], [1000]]
    expected = brute_force(times, weights, frequency + step * np.arange(2100))
    assert parfourier.event_dft(times, frequency, step, 2100, weights) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("size", [300, 150_000])
def test_the_spectrum_is_exact_at_bin_fifty_billion(size):
    events = open_input(photons(200, 2e8, 1), Selection(kind="events"))
    start, bins = 5 * 10**10 + 12_345, np.empty(size, np.complex64)
    EventSpectrum(events).read(start, bins)
    for index in (0, size // 3, size - 1):
        phases = [
            float(Fraction(time) * (start + index) / Fraction(events.observation.span) % 1) for time in events.times
        ]
        assert bins[index] == pytest.approx(
            np.exp(-2j * np.pi * np.array(phases)).sum(), abs=0.01 if size < 1000 else 0.25
        )


def test_the_windows_own_response_is_taken_out():
    times, good = photons(200_000, 1e4, 2, good=lambda t: t % 500 < 100), np.arange(0, 1e4, 500)[:, None] + (0, 100)
    (collector := Collector(ScratchFolder())).add(times, np.ones(times.size))
    events = make_events("x", Notices("x"), collector, Clock(), [good_times.Detector(good, 1)])
    for size in (2000, 20_000):
        bins = np.empty(size, np.complex64)
        EventSpectrum(events).read(1, bins)
        powers = np.abs(bins) ** 2 / 200_000
        assert powers.mean() == pytest.approx(1, abs=0.15)
        assert powers.max() < 15


def test_light_curves_use_their_true_times():
    times = np.delete(np.arange(5000.0) + 0.3 * np.sin(np.arange(5000) / 300), np.s_[1000:1700])
    values = 7 + noise(times.size, 3)
    curve, bins = open_input((times, values), Selection(kind="lightcurve")), np.empty(2000, np.complex64)
    EventSpectrum(curve).read(100, bins)
    expected = brute_force(curve.times, values - values.mean(), np.arange(100, 2100) / curve.observation.span)
    assert bins == pytest.approx(expected, abs=0.15)
    assert len(curve.observation.good_times) == 2


@pytest.mark.parametrize("fraction", [0.25, 0.9])
def test_window_aliases_are_folded_under_their_parent(fraction):
    for seed in range(5):
        times = photons(20_000, 1e5, seed, frequency=2.0, fraction=fraction, good=lambda t: t % 5760 < 1152)
        (found,) = parfourier.search(times, kind="events", fmin=1, fmax=3, zmax=20, numharm=2, sigma=3.5).candidates
        assert found.frequency == pytest.approx(2.0, abs=1e-6)
        assert found.z2n == pytest.approx(
            2 * abs(brute_force(times, np.ones(times.size), [2.0])[0]) ** 2 / 20_000, rel=0.02
        )
        assert b"alias" in found.relatives["relation"]


def test_dead_time_does_not_bias_the_power():
    times = photons(300_000, 100, 4)
    times = times[np.diff(times, prepend=-1) > 2e-4]
    result = parfourier.search(times, kind="events", fmax=3000, zmax=0, numharm=1, sigma=-3)
    assert np.interp(50, result.overview["frequency"], result.overview["noise_level"]) < 0.6 * times.size
    assert 2 <= len(result.candidates) <= 14


@pytest.mark.parametrize("kind", ["events", "samples"])
def test_vector_bending_gives_the_plane_of_a_direct_sum(kind):
    times = photons(5000, 2e6, 5, frequency=30.0, fraction=0.5, good=lambda t: t % 4e5 < 3000)
    values = np.ones(times.size) if kind == "events" else noise(times.size, 6) + np.cos(60 * np.pi * times)
    guess = 30.0 + 1e-6
    parts = parfourier.subvectors(times, guess, values=None if kind == "events" else values, slices=4000, span=(0, 2e6))
    r, z = np.array([-2.0, 0.4, 3.0]), np.array([-8.0, 0.0, 5.0])
    exact = [[values @ np.exp(-2j * np.pi * turns(times / 2e6, guess * 2e6 + a, b)) for a in r] for b in z]
    assert parts.plane(r, z) == pytest.approx(np.array(exact), abs=0.5)
    assert parts.values.size < 40


@given(*[st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), min_size=1, max_size=6)] * 2)
def test_interval_algebra_matches_sets(first, second):
    def members(intervals):
        return {point for start, stop in intervals for point in range(int(start), int(stop))}

    a, b = (good_times.unite(np.array(intervals, float)) for intervals in (first, second))
    assert members(a) == members(first)
    assert members(good_times.intersect(a, b)) == members(first) & members(second)


def test_times_in_frames_are_searched_as_binned_data():
    times = np.floor(photons(200_000, 1000, 7, frequency=3.0, fraction=0.3) / 0.1) * 0.1
    (found,) = parfourier.search(times, kind="events", fmax=20, zmax=0, sigma=3).candidates
    assert (found.frequency, found.pulsed_fraction) == pytest.approx((3.0, 0.3), abs=0.012)
