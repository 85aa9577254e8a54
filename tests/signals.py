"""Test data made from first principles, without the package's own simulator."""

import csv

import numpy as np
from scipy import special


def turns(u, r, z=0.0, w=0.0):
    return r * u + z * (u**2 - u) / 2 + w * (u**3 / 6 - u**2 / 4 + u / 12)


def noise(n, seed):
    return np.random.default_rng(seed).standard_normal(n)


def red_noise(n, seed, knee, index=2):
    """Unit white noise, plus red noise that equals it at bin `knee`."""
    bins = np.fft.rfft(noise(n, seed))
    return np.fft.irfft(bins * np.sqrt(1 + (knee / np.maximum(np.arange(bins.size), 1)) ** index))


def sinusoid(n, power, r, z=0.0, w=0.0, phase=0.0):
    """Of the given normalised power in unit noise."""
    return 2 * np.sqrt(power / n) * np.cos(2 * np.pi * turns(np.arange(n) / n, r, z, w) + phase)


def pulses(n, snr, width, r, z=0.0, w=0.0, phase=0.0):
    """Band-limited von Mises pulses of matched-filter S/N `snr` in unit noise."""
    amplitudes = special.ive(np.arange(min(400, int(n / 2 / r)) + 1), np.log(2) / (1 - np.cos(np.pi * width)))
    amplitudes[0] = 0
    table = np.fft.irfft(amplitudes, 1 << 16)
    index = np.rint((turns(np.arange(n) / n, r, z, w) + phase / (2 * np.pi)) * table.size).astype(int)
    return table[index % table.size] * snr / np.sqrt(n * np.mean(table**2))


def photons(count, duration, seed, frequency=1.0, fraction=0.0, good=None):
    """Arrival times at a rate of 1 + fraction cos(2 pi f t), in the times for which good(t) holds."""
    random, times = np.random.default_rng(seed), np.zeros(0)
    while times.size < count:
        trial = random.uniform(0, duration, 4 * count)
        keep = random.random(trial.size) * (1 + fraction) < 1 + fraction * np.cos(2 * np.pi * frequency * trial)
        times = np.append(times, trial[keep if good is None else keep & good(trial)])
    return np.sort(times[:count])


def gaussian_pulses(n, r, width, heights, z=0.0):
    """Pulses of rms `width` in turns, each with its own of the `heights`."""
    phase = turns(np.arange(n) / n, r, z) + 0.13
    return np.resize(heights, int(r) + 2)[phase.astype(int)] * np.exp(-0.5 * ((phase % 1 - 0.5) / width) ** 2)


def interfered(samples, seed):
    """A copy with spikes, short bursts, dropouts, a radar, and a stretch of strong noise."""
    random, n, samples = np.random.default_rng([seed, 1]), samples.size, samples.copy()
    samples[random.integers(0, n, 20)] += random.choice([-1, 1], 20) * random.uniform(10, 300, 20)
    for start in random.integers(0, n - 100, 5):
        samples[start : start + random.integers(5, 100)] += random.uniform(4, 40)
    start = random.integers(0, n - n // 10)
    samples[start : start + n // 10] += 6 * random.standard_normal(n // 10)
    start = random.integers(0, n - n // 20)
    samples[start : start + n // 20 : random.integers(200, 900)] += 40
    for start in random.integers(0, n - 3000, 4):
        samples[start : start + random.integers(10, 3000)] = -500
    return samples


def write_dat(path, samples, dt=1e-3, on_off=()):
    """A .dat with the shortest .inf that PRESTO writes."""
    samples.astype("<f4").tofile(path)
    rows = {
        "Data file name without suffix": path.stem,
        "Telescope used": "None (Artificial Data Set)",
        "Number of bins in the time series": samples.size,
        "Width of each time series bin (sec)": dt,
        "Any breaks in the data? (1 yes, 0 no)": int(bool(on_off)),
        **{f"On/Off bin pair #{k:3d}": f"{on}, {off}" for k, (on, off) in enumerate(on_off, 1)},
        "Data analyzed by": "Unknown",
    }
    path.with_suffix(".inf").write_text("".join(f" {key:<39}=  {value}\n" for key, value in rows.items()))
    return path


def read_csv(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def nearest(result, r):
    return min(result.candidates, key=lambda candidate: abs(candidate.r - r))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi
