import numpy as np
import pytest
from scipy import signal
from signals import noise, photons, pulses, read_csv, rms, sinusoid, wrapped

import parfourier
from parfourier import Pulsar, fourier
from parfourier.candidates.evolution import folded_profile, verdict

N = 1 << 14


@pytest.mark.parametrize("power", [3, 12])
@pytest.mark.long
def test_a_limit_at_one_frequency_has_its_coverage(power):
    limits = [
        parfourier.limit(noise(N, seed) + sinusoid(N, power, 5000.3, phase=seed), 5000.3, confidence=0.9, dt=1 / N)
        for seed in range(400)
    ]
    assert np.mean([found.amplitude_limit > 2 * np.sqrt(power / N) for found in limits]) == pytest.approx(
        0.9, abs=0.045
    )


@pytest.mark.long
def test_a_band_has_its_coverage_sensitivity_and_false_alarms():
    options, random = (
        {"fmin": 3000, "fmax": 6000, "confidence": 0.9, "false_alarm": 0.2, "dt": 1 / N},
        np.random.default_rng(0),
    )
    empty = [parfourier.limit(noise(N, seed), **options) for seed in range(200)]
    assert np.mean([found.detected for found in empty]) == pytest.approx(0.2, abs=0.09)
    amplitude = np.median([found.amplitude_sensitivity for found in empty])
    signals = (sinusoid(N, N * amplitude**2 / 4, random.uniform(3000, 6000)) for _ in empty)
    limits = [parfourier.limit(noise(N, seed) + wave, **options) for seed, wave in enumerate(signals)]
    assert 0.88 <= np.mean([found.amplitude_limit > amplitude for found in limits]) < 1
    assert 0.88 <= np.mean([found.detected for found in limits]) < 1


def test_a_pulsed_fraction_limit_has_its_coverage():
    lists = (photons(2000, 100, seed, frequency=9.0, fraction=0.1) for seed in range(100))
    limits = [parfourier.limit(times, 9.0, kind="events", confidence=0.8).pulsed_fraction_limit for times in lists]
    assert np.mean(np.array(limits) > 0.1) == pytest.approx(0.8, abs=0.11)


def test_the_orbit_template_recovers_a_binary():
    n, frequency, period, radius = 1 << 20, 200.123, 230.0, 0.05
    times = np.arange(n) * 1e-3
    emitted = times
    for _ in range(4):
        emitted = times - radius * np.sin(2 * np.pi * (emitted - 40) / period)
    samples = noise(n, 1) + 2 * np.sqrt(2000 / n) * np.cos(2 * np.pi * frequency * emitted + 1)
    orbit = fourier.orbit_phase(frequency, n * 1e-3, period, radius, 40)
    best = parfourier.correlate(samples, orbit, dt=1e-3, normalise="variance", oversample=16)[0]
    assert best["power"] > 0.9 * 2000
    assert best["frequency"] == pytest.approx(frequency, abs=1e-4)
    assert best["phase"] == pytest.approx(1, abs=0.15)
    assert parfourier.correlate(samples, dt=1e-3)["power"][0] < 0.2 * 2000


def test_an_amplitude_template_recovers_a_decaying_signal():
    n = 1 << 17
    wave = sinusoid(n, 3000, 40_000.25) * np.exp(-8 * np.arange(n) / n)
    best = parfourier.correlate(noise(n, 2) + wave, amplitude=lambda u: np.exp(-8 * u), dt=1 / n)[0]
    assert best["power"] == pytest.approx(np.sum(wave**2) / 2, rel=0.25)
    assert best["r"] == pytest.approx(40_000.25, abs=0.5)


def test_inspect_follows_phase_and_amplitude_in_time():
    n = 1 << 17
    u = np.arange(n) / n
    lead, strength = 0.5 * np.cos(10 * np.pi * u), 1 + 0.4 * np.sin(6 * np.pi * u)
    samples = noise(n, 3) + 0.5 * strength * np.cos(2 * np.pi * 30_000 * u + lead)
    table = parfourier.inspect(samples, 30_000, refine=False, slices=64, dt=1 / n).evolution
    lead, strength = (values.reshape(64, -1).mean(axis=1) for values in (lead, strength))
    assert rms((table["phase"] - lead) / table["phase_err"]) == pytest.approx(1, abs=0.35)
    assert np.corrcoef(table["amplitude"], strength)[0, 1] > 0.95


def test_inspect_climbs_from_a_rough_guess_and_folds_the_pulse():
    n = 1 << 17
    pulse = pulses(n, 200, 0.1, 1024, phase=2.0)
    found = parfourier.inspect(noise(n, 4) + pulse, 1025.4, fdot=-7, dt=1 / n).candidate
    assert (found.r, found.z) == pytest.approx((1024, 0), abs=0.05)
    assert folded_profile(found, np.arange(128) / 128) == pytest.approx(pulse[:128], abs=0.08 * pulse.max())


def test_inspect_finds_nothing_significant_in_noise():
    sigmas = [parfourier.inspect(noise(1 << 16, seed), 1500, dt=1 / (1 << 16)).candidate.sigma for seed in range(40)]
    assert max(sigmas) < 3.2
    assert (
        parfourier.inspect(noise(1 << 16, 0) + pulses(1 << 16, 9, 0.1, 1500.4), 1500, dt=1 / (1 << 16)).candidate.sigma
        > 5
    )


@pytest.mark.parametrize(
    ("envelope", "offset", "word"),
    [
        (lambda u: 1, 0, "Steady"),
        (lambda u: u > 0.6, 0, "Transient"),
        (lambda u: 1, 1.43, "Sidelobe"),
        (lambda u: u + 0.3, 0, "Variable"),
    ],
)
def test_plain_readings(envelope, offset, word):
    n = 1 << 16
    samples = noise(n, 5) + sinusoid(n, 20_000, 9000) * envelope(np.arange(n) / n)
    result = parfourier.inspect(samples, 9000 + offset, refine=False, numharm=1, dt=1 / n)
    assert verdict(result.candidate, result.observation).startswith(word)


def test_simulated_pulsars_have_what_was_asked_for():
    pulsar = Pulsar(300.0, snr=80, width=0.07, fdot=2e-3, fddot=1e-5, phase=2.5)
    found = parfourier.search(parfourier.simulate(pulsars=[pulsar], seed=1), dt=64e-6, zmax=100, wmax=40).candidates[0]
    for name in ("frequency", "fdot", "fddot"):
        assert getattr(found, name) == pytest.approx(getattr(pulsar, name), abs=4 * getattr(found, f"{name}_err"))
    assert abs(wrapped(found.phase - 2.5)) < 4 * found.phase_err
    assert (found.snr, found.width) == pytest.approx((80, 0.07), rel=0.08)


@pytest.mark.parametrize("index", [1, 2, 4])
def test_simulated_red_noise_has_its_spectrum(index):
    samples = parfourier.simulate(samples=3_000_000, dt=1e-3, red_knee=4, red_index=index, seed=2)
    frequency, density = signal.welch(samples.astype(float), 1e3, "blackmanharris", 1 << 16)
    ratio = density[16:] * 500 / (1 + (4 / frequency[16:]) ** index)
    assert [part.mean() for part in np.split(ratio, [30, 200, 1000, 5000])[:4]] == pytest.approx([1] * 4, abs=0.35)


def test_simulated_events_and_gaps(tmp_path):
    pulsar = Pulsar(11.0, width=0.5, pulsed_fraction=0.2)
    parfourier.simulate(tmp_path / "a.evt", pulsars=[pulsar], events=50_000, duration=1000, gaps=[(200, 700)])
    result = parfourier.inspect(tmp_path / "a.evt", 11.0)
    assert result.observation.good_times == ((0, 200), (700, 1000))
    assert result.observation.n_samples == pytest.approx(50_000, abs=900)
    assert result.candidate.pulsed_fraction == pytest.approx(0.2, abs=0.025)
    assert result.candidate.amplitude == pytest.approx(20, abs=2.5)


def test_sift_returns_a_pulsar_once_at_its_dm(tmp_path):
    for dm in range(0, 60, 5):
        smear = np.hypot(1, (dm - 35) / 8)
        signals = [Pulsar(123.4, 30 / np.sqrt(smear), min(0.05 * smear, 0.5)), Pulsar(50.0, 60 / (1 + dm / 3), 0.5)]
        signals += [Pulsar(777.7, 12, 0.5)] * (dm == 50)
        parfourier.simulate(tmp_path / f"=b_DM{dm}.dat", pulsars=signals, samples=1 << 18, dm=dm, seed=dm)
    parfourier.search(sorted(tmp_path.glob("*.dat")), tmp_path / "out", zmax=10, sigma=3.5)
    signals = parfourier.sift(tmp_path / "out", tmp_path)
    found = [(round(item.best.candidate.frequency, 1), item.best.dm, item.flags) for item in signals]
    assert found == [(50.0, 0, ("dm0",)), (123.4, 35, ()), (777.7, 50, ("single",))]
    assert [(row["name"], row["hits"]) for row in read_csv(tmp_path / "sifted.csv")][1] == ("'=b_DM35", "12")
    assert (tmp_path / "sifted.png").read_bytes().startswith(b"\x89PNG")


def test_sift_folds_a_harmonic_from_another_search():
    results = [parfourier.search(noise(N, k) + sinusoid(N, 400 / k, 700.3 * k), dt=1, sigma=3) for k in (1, 3)]
    (only,) = parfourier.sift(results)
    assert (round(only.best.candidate.r), len(only.harmonics), only.flags) == (700, 1, ())
