"""What is taken off the spectrum for a line must be the float64 transform of that line in time."""

import numpy as np
import pytest
from signals import noise, sinusoid, turns, write_dat

import parfourier
from parfourier.io.inputs import open_input
from parfourier.io.tables.selection import Selection
from parfourier.spectrum.lines import Lines, pieces_of
from parfourier.spectrum.response import WindowResponse

N = 1 << 14


def spectrum_of(data, track, amplitude):
    response, bins = WindowResponse(data), np.zeros(data.observation.n_bins, np.complex64)
    lines = Lines(np.array([track], float), np.array([amplitude]), np.array([1e-6 * abs(amplitude)]))
    for piece in pieces_of(lines, data.observation, response):
        piece.add_to(0, bins, response, 1)
    return bins


@pytest.mark.parametrize("on_off", [(), ((0, 5000), (7000, 9000), (12_000, N - 1))], ids=["whole", "gaps"])
@pytest.mark.parametrize("seed", range(6))
def test_a_line_in_a_series(tmp_path, on_off, seed):
    random = np.random.default_rng(seed)
    r = (3.3, N / 2 - 4.6, N / 2 + 700.2)[seed] if seed < 3 else random.uniform(500, 7000)
    track, phase = (r, *random.uniform(-1, 1, 2) * min(r / 4, 200)), random.uniform(0, 6)
    is_on = np.zeros(N, bool) if on_off else np.ones(N, bool)
    for first, last in on_off:
        is_on[first : last + 1] = True
    wave = 2 * np.cos(2 * np.pi * turns(np.arange(N) / N, *track) + phase)
    exact = np.fft.rfft(np.where(is_on, wave - wave[is_on].mean(), 0))
    data = open_input(write_dat(tmp_path / "a.dat", noise(N, 0), on_off=on_off), Selection(), "a")
    ours = spectrum_of(data, track, is_on.sum() * np.exp(1j * phase))
    assert np.abs(ours - exact[: ours.size])[1:].max() < 1e-4 * is_on.sum()


def test_a_bright_spread_signal_keeps_its_power_in_a_correlation():
    n, r = 1 << 18, 60_000.0
    u = np.arange(n) / n

    def orbit(u):
        return 37 / (2 * np.pi) * np.sin(2 * np.pi * 2.3 * u)

    for snr in (35, 1000):
        samples = noise(n, snr) + sinusoid(n, snr**2 / 2, r, phase=2 * np.pi * orbit(u))
        direct = abs(samples @ np.exp(-2j * np.pi * (r * u + orbit(u)))) ** 2 / n
        assert parfourier.correlate(samples, orbit, dt=1 / n)[0]["power"] == pytest.approx(direct, rel=0.05)


@pytest.mark.parametrize("fault", ["none", "pulsar", "padding", "spikes", "noisy stretch"])
def test_a_spectrum_of_unsteady_noise_gets_a_warning(tmp_path, fault):
    n = 1 << 17
    samples, on_off = noise(n, 3), ((0, n // 2), (n - 1, n - 1)) if fault == "padding" else ()
    if fault == "pulsar":
        samples += 8 * (np.arange(n) * 41.3 / n % 1 < 0.02)
    elif fault == "spikes":
        samples[np.random.default_rng(3).integers(0, n, 30)] += 60
    elif fault == "noisy stretch":
        samples[: n // 10] *= 3
    elif fault == "padding":
        samples[n // 2 :] = 0
    parfourier.fft(write_dat(tmp_path / "a.dat", samples, on_off=on_off), tmp_path / "a.fft")
    notices = parfourier.search(tmp_path / "a.fft", zmax=0).notices
    assert any("stationary" in notice for notice in notices) == (fault in ("spikes", "noisy stretch"))
