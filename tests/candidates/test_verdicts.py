"""In random, messy observations each bright signal has one row at its own period, and nothing else has any."""

import numpy as np
import pytest
from signals import noise, red_noise, rms

import parfourier
from parfourier.candidates import motion, queue

N = 1 << 17
U = np.arange(N) / N
SURE = 4.0


def log_uniform(random, low, high):
    return np.exp(random.uniform(np.log(low), np.log(high)))


def smooth(random, cells):
    """A random function of time with unit scatter, which changes about `cells` times."""
    spectrum = random.standard_normal((N + 1, 2)) @ (1, 1j) * np.exp(-(np.minimum(np.arange(N + 1) / cells, 9) ** 2))
    curve = np.fft.irfft(spectrum)
    return curve[:N] / curve.std()


def peaks(turns, width):
    return np.exp(-0.5 * (((turns + 0.5) % 1 - 0.5) / width) ** 2)


def at_snr(signal, snr):
    return signal * snr / np.sqrt(N * np.var(signal))


def pulsar(random, r):
    """One or two peaks a turn, which may scintillate, null and differ from turn to turn."""
    turns, width = r * U + random.random(), log_uniform(random, 0.012, 0.08)
    pulse = peaks(turns, width) + random.choice([0, 0.5]) * peaks(turns + random.choice([0.5, 3 * width]), width)
    pulse = at_snr(pulse, log_uniform(random, 30, 600))
    number = (turns + 0.25).astype(int)
    if random.random() < 0.4:
        pulse *= np.exp(0.5 * smooth(random, random.integers(2, 20)))
    if random.random() < 0.4:
        pulse *= random.lognormal(0, 0.5, number.max() + 1)[number]
    if random.random() < 0.25:
        pulse *= smooth(random, random.integers(5, 20))[np.searchsorted(number, number)] > -0.6
    return pulse


def flares(random):
    starts, heights = random.random(4), random.uniform(2, 10, 4)
    return sum(
        height * (start < U) * np.exp(-np.abs(U - start) * 3000) for start, height in zip(starts, heights, strict=True)
    )


def check(samples, places, **options):
    result = parfourier.search(samples, dt=1 / N, **options)
    found = sorted(row.r for row in result.candidates if row.sigma >= SURE)
    assert found == pytest.approx(sorted(places), abs=0.5)
    return result


@pytest.mark.parametrize("seed", range(16))
def test_a_pulsar_among_birdies(seed):
    random = np.random.default_rng([1, seed])
    r, birdies = log_uniform(random, 150, 1500), random.uniform(0.2 * N, 0.45 * N, 3)
    samples = red_noise(N, seed, log_uniform(random, 5, 100)) + pulsar(random, r)
    samples += sum(at_snr(np.cos(2 * np.pi * birdie * U), log_uniform(random, 15, 200)) for birdie in birdies)
    check(samples, [r, *birdies], zmax=20, numharm=16)


@pytest.mark.parametrize("seed", range(6))
def test_the_modes_of_a_star(seed):
    random = np.random.default_rng([2, seed])
    places = 400 + np.cumsum(random.uniform(4, 90, 15))
    modes = (at_snr(np.cos(2 * np.pi * (r * U + random.random())), log_uniform(random, 15, 500)) for r in places)
    result = check(noise(N, seed) + sum(modes), places, zmax=0, numharm=32)
    assert not any("dip" in row.labels for row in result.candidates)


@pytest.mark.parametrize("seed", range(6))
def test_two_planets_have_their_own_periods(seed):
    random = np.random.default_rng([3, seed])
    places = [random.uniform(4.2, 6), random.uniform(13, 40)]
    transits = (at_snr(peaks(r * U + random.random(), 0.004), log_uniform(random, 40, 150)) for r in places)
    result = check(noise(N, seed) - sum(transits), places, zmax=0, numharm=32)
    assert all("dip" in row.labels for row in result.candidates[:2])


@pytest.mark.parametrize("seed", range(6))
def test_flares_and_red_noise_have_no_period(seed):
    random = np.random.default_rng([4, seed])
    check(noise(N, seed) + 0.02 * np.cumsum(noise(N, 100 + seed)) + flares(random), [], zmax=0, numharm=32, clean=False)


@pytest.mark.long
def test_an_oscillation_in_one_burst_has_a_true_error():
    misses = []
    for seed in range(12):
        random = np.random.default_rng([5, seed])
        burst = 40 + random.exponential(4, 20_000)
        burst = burst[random.uniform(0, 1.2, burst.size) < 1 + 0.2 * np.cos(2 * np.pi * 363 * burst)]
        times = np.sort(np.append(burst, random.uniform(0, 150, 20_000)))
        best = parfourier.search(times, kind="events", fmin=340, fmax=380, numharm=1).candidates[0]
        misses.append((best.frequency - 363) / best.frequency_err)
    assert 0.3 < rms(misses) < 1.6


def test_a_binary_near_a_multiple_of_the_mains_has_its_orbit():
    times = 100 * U
    samples = noise(N, 6) + at_snr(np.cos(2 * np.pi * 401 * (times - 0.004 * np.sin(2 * np.pi * times / 45))), 80)
    (row,) = parfourier.search(samples, dt=100 / N, sigma=SURE).candidates
    assert row.orbit_period == pytest.approx(45, abs=4 * row.orbit_period_err)
    assert row.labels == ()


@pytest.mark.long
def test_the_limit_on_orbits_gives_a_notice(monkeypatch):
    random = np.random.default_rng(7)
    wandering = (np.cos(2 * np.pi * (r * U + 0.4 * smooth(random, 30))) for r in (9000.3, 23_456.7, 41_234.5))
    samples = noise(N, 7) + sum(at_snr(line, 100) for line in wandering)
    assert not parfourier.search(samples, dt=1 / N, zmax=20).notices
    monkeypatch.setattr(motion, "MAX_FAILED_ORBITS", 1)
    assert "no orbit was found" in parfourier.search(samples, dt=1 / N, zmax=20).notices[0]


def test_the_limit_on_detections_gives_a_notice(monkeypatch):
    samples = noise(N, 8) + flares(np.random.default_rng(8))
    monkeypatch.setattr(queue, "_MAX_FAILURES_ELSEWHERE", 1)
    result = parfourier.search(samples, dt=1 / N, zmax=0, numharm=32, sigma=-2, clean=False)
    assert any("were not fitted" in notice for notice in result.notices)
