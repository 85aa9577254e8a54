import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from signals import noise, sinusoid, turns

from parfourier import fourier

U = (np.arange(40_000) + 0.5) / 40_000


def brute_force(offset, signal):
    return np.array([np.mean(signal * np.exp(-2j * np.pi * value * U)) for value in offset])


def test_scalloping():
    assert abs(fourier.sinc_response(0.5)) == pytest.approx(2 / np.pi)
    assert 1 - np.mean(np.abs(fourier.sinc_response(U / 2)) ** 2) == pytest.approx(0.226, abs=5e-4)


def test_binning_loss_matches_averaged_samples():
    assert 1 - fourier.binning_response([250, 500], 1000) ** 2 == pytest.approx([0.189, 0.595], abs=5e-4)
    binned = np.cos(2 * np.pi * 130 * U).reshape(400, 100).mean(axis=1)
    assert abs(np.fft.rfft(binned)[130]) / 200 == pytest.approx(fourier.binning_response(130, 400), rel=1e-4)


def test_windowed_response_is_that_of_a_partial_signal():
    offsets = np.linspace(-3, 3, 13)
    expected = brute_force(offsets, (U > 0.1) & (U < 0.5)) / 0.4
    assert fourier.windowed_response(offsets, 0.3, 0.4) == pytest.approx(expected, abs=1e-5)


@settings(max_examples=25)
@given(st.floats(-150, 150), st.sampled_from([0, 0, -300, 40]))
def test_chirp_response_matches_a_direct_sum(z, w):
    offsets = np.linspace(-90, 90, 11) + 0.3
    expected = brute_force(offsets, np.exp(2j * np.pi * turns(U, 0, z, w)))
    assert fourier.chirp_response(offsets, z, w) == pytest.approx(expected, abs=1e-5)


def test_interbinning_loses_least_where_the_paper_says():
    def best(offset):
        return np.abs(fourier.interbin(np.fft.rfft(np.cos(2 * np.pi * (9000 + offset) * U)))).max() / 20_000

    worst = optimize.minimize_scalar(best, bounds=(0.05, 0.45), options={"xatol": 1e-4})
    assert (worst.x, worst.fun) == pytest.approx((0.215, 0.926), abs=1e-3)


@pytest.mark.parametrize(
    ("z", "kept"), [(0, (0.975, 0.987, 0.994)), (200, (0.992, 0.995, 0.997))], ids=["steady", "drifting"]
)
def test_wider_templates_keep_more(z, kept):
    bins = np.fft.rfft(np.cos(2 * np.pi * turns(np.arange(1 << 16) / (1 << 16), 16000.5, z))) / (1 << 15)
    found = [abs(fourier.interpolate(bins, 16000.5, z, width=width)) for width in (16, 32, 64)]
    assert found == pytest.approx(kept, abs=1e-3)


def test_interpolation_and_the_plane_match_direct_sums():
    n = 8192
    samples, u = noise(n, 1) + sinusoid(n, 900, 1500.3, -14, 0, 1.0), np.arange(n) / n
    r, z = np.array([1499.0, 1500.3, 1502.75]), np.array([-14, 0, 6.5])
    exact = np.array([[samples @ np.exp(-2j * np.pi * turns(u, a, b)) for a in r] for b in z]) / np.sqrt(n)
    bins = np.fft.rfft(samples) / np.sqrt(n)
    assert fourier.ffdot_plane(bins, r, z, width=2048) == pytest.approx(exact, abs=0.05)
    assert np.array([fourier.interpolate(bins, r, b, width=2048) for b in z]) == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("z", [-60, 45])
def test_stretching_makes_a_drifting_signal_steady(z):
    power = np.abs(np.fft.rfft(fourier.stretch(sinusoid(1 << 16, 1, 700, z), z, 700))) ** 2 / (1 << 16)
    assert power[700] == pytest.approx(1, abs=0.01)


def test_orbit_phase_solves_keplers_equation():
    period, radius, eccentricity, omega = 5000.0, 2.0, 0.6, 1.1
    anomaly = np.linspace(0, 12, 200)
    true = 2 * np.arctan(np.sqrt((1 + eccentricity) / (1 - eccentricity)) * np.tan(anomaly / 2))
    delay = radius * (1 - eccentricity * np.cos(anomaly)) * np.sin(true + omega)
    emitted = 300 + (anomaly - eccentricity * np.sin(anomaly) + omega) * period / (2 * np.pi)
    phase = fourier.orbit_phase(100, 1e4, period, radius, 300, eccentricity, omega)
    assert phase((emitted + delay) / 1e4) == pytest.approx(-100 * delay, abs=1e-3)
