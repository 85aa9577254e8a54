"""Interference goes, and signals stay."""

import numpy as np
import pytest
from signals import gaussian_pulses, interfered, noise, photons, pulses, red_noise, rms, sinusoid, write_dat

import parfourier
from parfourier.io.inputs import open_input
from parfourier.io.tables.selection import Selection
from parfourier.parallel import Ranks
from parfourier.preparation.cleaning import clean

N = 1 << 18
U = np.arange(N) / N


def cleaned(values, comm=None, **reading):
    return clean(Ranks(comm), open_input(values, Selection(**reading or {"dt": 1.0})), True)


def samples_of(result):
    out = np.empty(result.data.samples.size)
    result.data.samples.read(0, out)
    return out


CLEAN = {
    "white noise": lambda random: 1e4 + random.standard_normal(N),
    "a random walk": lambda random: random.standard_normal(N) + np.cumsum(random.standard_normal(N)),
    "steep red noise": lambda random: red_noise(N, random.integers(99), 3000, 4),
    "few counts": lambda random: random.poisson(0.002, N),
    "counts that flare": lambda random: random.poisson(0.5 + 20 * np.exp(-(((U - 0.4) / 0.05) ** 2))),
    "two-bit samples": lambda random: np.digitize(random.standard_normal(N), [-1, 0, 1]),
    "chi-squared noise": lambda random: random.chisquare(4, N),
    "a step": lambda random: random.standard_normal(N) + 50 * (U > 0.37),
    "a flare": lambda random: random.standard_normal(N) + 30 * (U > 0.6) * np.exp(-np.abs(U - 0.6) * 30),
    "a tone that turns on": lambda random: random.standard_normal(N) + 20 * (U > 0.7) * np.cos(1.3 * N * U),
    "two long transits": lambda random: random.standard_normal(N) - 9 * (U % 0.55 < 0.03) * (U > 0.01),
}
PULSED = {
    "needles": lambda random: gaussian_pulses(N, 300.37, 0.001, 30),
    "drifting needles": lambda random: gaussian_pulses(N, 200.37, 0.001, 30, z=5),
    "pulses near the threshold": lambda random: gaussian_pulses(N, 150.3, 0.002, 4.0),
    "pulses of every height": lambda random: gaussian_pulses(N, 90.3, 0.004, random.lognormal(1, 1, 99)),
    "a few giant pulses": lambda random: gaussian_pulses(N, 240.2, 0.002, 40 * (random.random(242) < 0.08)),
    "an interpulse": lambda random: (train := gaussian_pulses(N, 60.2, 0.001, 25)) + np.roll(train, 1700) / 2,
    "four short transits": lambda random: -gaussian_pulses(N, 4.1, 0.001, 12),
    "a fast pulsar": lambda random: gaussian_pulses(N, 1000.3, 0.004, 50),
}


@pytest.mark.parametrize("name", CLEAN)
def test_clean_data_are_left_alone(name):
    assert sum(cleaned(CLEAN[name](np.random.default_rng(seed))).removed.size for seed in range(5)) <= 1


@pytest.mark.parametrize("name", PULSED)
def test_pulses_survive_and_spikes_among_them_do_not(name):
    kept, spikes_left = [], 0
    for seed in range(5):
        random = np.random.default_rng(seed)
        train, spikes = PULSED[name](random), random.integers(0, N, 4)
        samples = random.standard_normal(N) + train
        dirty = samples.copy()
        dirty[spikes] += 1000
        after = samples_of(cleaned(dirty))
        spikes_left += np.count_nonzero(after[spikes] > 500)
        after[spikes] = samples[spikes]
        kept.append(after @ train / (samples @ train))
    assert np.median(kept) > 0.995
    assert min(kept) > 0.97
    assert spikes_left <= 4


def test_eclipses_in_photon_counts_survive():
    assert cleaned(np.random.default_rng(0).poisson(4.0 * (U * 7.3 % 1 > 0.1))).removed.size == 0


@pytest.mark.parametrize("seed", range(4))
def test_the_spectrum_of_dirty_noise_is_white_and_as_low_as_it_can_be(seed):
    result = cleaned(interfered(100 + noise(N, seed), seed))
    powers = np.abs(np.fft.rfft(samples_of(result))[1:]) ** 2 / result.data.observation.exposure
    assert result.data.observation.exposure > 0.85 * N
    assert [part.mean() for part in np.split(powers, [300, 3000, 30_000])] == pytest.approx([1] * 4, abs=0.2)
    assert set(result.removed["kind"]) == {b"spike", b"dropout", b"noisy"}


@pytest.mark.long
def test_amplitudes_and_errors_are_true_after_cleaning():
    rows = []
    for seed in range(60):
        samples = interfered(noise(N, seed) + sinusoid(N, 2000, 30_000.3, 4, phase=1.0), seed)
        rows.append(parfourier.inspect(samples, 30_000, numharm=1, dt=1 / N).candidate)
    for name, true in (("amplitude", 2 * np.sqrt(2000 / N)), ("r", 30_000.3), ("z", 4), ("phase", 1)):
        pulls = [(getattr(row, name) - true) / getattr(row, f"{name}_err") for row in rows]
        assert (np.mean(pulls), rms(pulls)) == pytest.approx((0, 1), abs=0.35), name


def test_a_search_says_what_it_removed_and_keeps_it(tmp_path, caplog):
    path = write_dat(tmp_path / "a.dat", interfered(noise(N, 1) + pulses(N, 12, 0.1, 2000.3), 1))
    result = parfourier.search(path, tmp_path, zmax=20, sigma=3, report=True)
    assert [round(found.r, 0) for found in result.candidates] == [2000]
    assert result.notices[0] in caplog.text
    assert "spikes and 4 dropouts, and weighted down 26" in result.notices[0]
    stored = parfourier.read_results(tmp_path / "a.candidates.h5")
    assert (stored.notices, stored.observation, stored.removed.tolist()) == (
        result.notices,
        result.observation,
        result.removed.tolist(),
    )
    assert "what was cleaned" in (tmp_path / "a.report.html").read_text()
    assert parfourier.search(path, zmax=0, sigma=30, clean=False).removed.size == 0
    assert parfourier.fft(path) == pytest.approx(np.fft.rfft(np.fromfile(path, "f4").astype(float)), rel=1e-4, abs=0.5)


@pytest.mark.parametrize("clean", [True, False])
@pytest.mark.parametrize("filler", [0, 1e6, np.nan])
def test_samples_marked_as_off_are_not_data(tmp_path, filler, clean):
    samples = 100 + noise(N, 2) + sinusoid(N, 400, 7000.3)
    samples[100_000:130_000] = samples[250_000:] = filler
    path = write_dat(tmp_path / "a.dat", samples, 1 / N, [(0, 99_999), (130_000, 249_999), (N - 1, N - 1)])
    (found,) = parfourier.search(path, zmax=0, sigma=3, clean=clean).candidates
    assert found.amplitude == pytest.approx(2 * np.sqrt(400 / N), abs=3 * found.amplitude_err)
    assert found.amplitude_err == pytest.approx(np.sqrt(2 / 220_000), rel=0.05)


@pytest.mark.parametrize(("count", "seconds"), [(100, 1e-4), (12, 1e-6), (300, 0.3), (500, 0)])
def test_bursts_of_events_are_removed(count, seconds):
    random, times = np.random.default_rng(count), photons(30_000, 1000, 3, frequency=7.7, fraction=0.1)
    bursts = [start + seconds * random.random(count) for start in random.uniform(0, 999, 3)]
    result = parfourier.search(np.concatenate([times, *bursts]), kind="events", fmax=50, zmax=0, sigma=3)
    assert result.removed["kind"].tolist() == [b"burst"] * 3
    assert result.observation.n_samples == pytest.approx(30_000, abs=40)
    (found,) = result.candidates
    assert found.pulsed_fraction == pytest.approx(0.1, abs=3 * found.pulsed_fraction_err)


def test_pulses_flares_and_frames_of_events_are_no_bursts():
    random = np.random.default_rng(4)
    steady = random.uniform(0, 1000, 30_000)
    pulsed = np.append(steady, random.integers(0, 130, 3000) * 7.61 + 0.01 * random.standard_normal(3000) + 1)
    flaring = np.append(steady, 400 + random.exponential(10, 8000))
    staggered = np.floor(steady / 3.2) * 3.2 + 0.041 * random.integers(0, 2, steady.size)
    assert [cleaned(times, kind="events").removed.size for times in (steady, pulsed, flaring, staggered)] == [0] * 4


def test_a_light_curve_loses_its_spikes_and_keeps_its_transits_and_flares():
    times = np.delete(np.arange(20_000.0), np.s_[7000:9000])
    values = noise(times.size, 5) - 15 * (times % 8111 < 5) + 25 * (times > 3000) * np.exp(-np.abs(times - 3000) / 6)
    values[[123, 4567, 15_000]] += (40, -300, 12)
    values[11_000:12_000] *= 10
    result = cleaned(np.column_stack([times, values]), kind="lightcurve")
    assert set(times) - set(result.data.times - 0.5) == set(times[[123, 4567, 15_000]])
    assert np.median(result.data.precision[11_000:12_000]) == pytest.approx(0.01, rel=0.3)
    assert np.all(result.data.precision[:10_900] == 1)


@pytest.mark.mpi
def test_the_ranks_clean_alike(comm):
    samples = interfered(noise(3_500_000, 6), 6)
    samples[2_000_000:2_200_000] = 7
    together, alone = cleaned(samples, comm), cleaned(samples)
    assert together.notices == alone.notices
    assert np.array_equal(samples_of(together), samples_of(alone))
    assert np.abs(samples_of(alone)[2_000_000:2_200_000]).max() < 0.1
