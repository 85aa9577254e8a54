"""Each signal is one row, however bright, slow, close to another or far outside the search it is."""

import numpy as np
import pytest
from signals import nearest, noise, photons, pulses, rms, sinusoid, wrapped

import parfourier

N = 1 << 18
U = np.arange(N) / N


def search(signal, seed, **options):
    return parfourier.search(noise(N, seed) + signal, **{"dt": 1 / N, "zmax": 50, "sigma": 3.5} | options)


def tone(snr, r, z=0.0, phase=0.0):
    return sinusoid(N, snr**2 / 2, r, z, phase=phase)


def box(r, duty, phase):
    return 1.0 * ((U * r + phase) % 1 < duty)


def test_two_signals_two_bins_apart_have_true_errors():
    random, misses = np.random.default_rng(1), []
    for seed in range(8):
        places = np.linspace(0.53, 0.97, 10) * N / 2 + random.uniform(0, 300, 10)
        truths = [(snr, r + step, random.uniform(0, 7)) for r in places for snr, step in ((40, 0), (25, 2))]
        result = search(sum(tone(snr, r, phase=phase) for snr, r, phase in truths), seed, zmax=0)
        assert len(result.candidates) == len(truths)
        for snr, r, phase in truths:
            found = nearest(result, r)
            differences = found.r - r, found.amplitude - snr * np.sqrt(2 / N), wrapped(found.phase - phase)
            misses.append(np.divide(differences, (found.r_err, found.amplitude_err, found.phase_err)))
    assert [rms(column) for column in np.transpose(misses)] == pytest.approx([1, 1, 1], abs=0.15)


@pytest.mark.parametrize(("bright", "faint", "apart"), [(30, 15, 4), (1000, 12, 100), (1000, 14, 3), (300, 300, 2)])
def test_a_signal_beside_a_brighter_one(bright, faint, apart):
    result = search(tone(bright, 7000.3) + tone(faint, 7000.3 + apart, phase=2), 2)
    assert sorted(found.r for found in result.candidates) == pytest.approx([7000.3, 7000.3 + apart], abs=0.4)
    assert nearest(result, 7000.3).snr == pytest.approx(bright, rel=0.1)


def test_a_faint_signal_that_crosses_a_bright_one():
    result = search(tone(40, 5158.1, 50) + tone(11, 5161.1, -70), 14, zmax=100)
    assert [found.z for found in result.candidates] == pytest.approx([50, -70], abs=3)


def test_a_line_near_a_harmonic_of_a_bright_pulsar_is_kept():
    lines = [3000.3 * number + offset for number, offset in ((2, 90), (9, -150), (21, 70), (30, -40))]
    result = search(pulses(N, 800, 0.05, 3000.3, 4) + sum(tone(50, r) for r in lines), 3)
    assert sorted(found.r for found in result.candidates) == pytest.approx([3000.3, *lines], abs=0.1)
    assert result.candidates[0].labels == ()


@pytest.mark.parametrize(("number", "offset"), [(2, 0.9), (3, 2.4)])
def test_two_lines_near_a_whole_ratio_keep_their_own_frequencies(number, offset):
    lines = [6070.9, 6070.9 * number + offset]
    result = search(tone(140, lines[0]) + tone(240, lines[1], phase=2), 15)
    assert sorted(found.r for found in result.candidates) == pytest.approx(lines, abs=0.03)


@pytest.mark.parametrize("r", [60709.3, 68217.7])
def test_a_bright_transient_is_one_row(r):
    (found,) = search(tone(100, r) * (np.abs(U - 0.4) < 0.1), 16).candidates
    assert found.centroid == pytest.approx(0.4, abs=3 * found.centroid_err)
    assert found.purity == pytest.approx(0.2, abs=3 * found.purity_err)


@pytest.mark.parametrize("r", [5.4, 12.3])
def test_a_bright_signal_with_few_cycles_does_not_raise_its_own_noise(r):
    (found,) = search(tone(362, r, phase=1), 4).candidates
    assert found.r == pytest.approx(r, abs=0.01)
    assert found.snr == pytest.approx(362, rel=0.35)


@pytest.mark.parametrize(("z", "w", "label"), [(300, 0, "beyond-zmax"), (20, 150, "beyond-wmax")])
def test_a_drift_beyond_the_search_is_one_labelled_row(z, w, label):
    (found,) = search(pulses(N, 300, 0.2, 9000.4, z, w), 5).candidates
    assert (found.r, found.z, found.w) == pytest.approx((9000.4, z, w), abs=1)
    assert label in found.labels


def test_a_tone_above_the_band_is_a_notice_and_no_row():
    result = search(tone(150, 40_000.5), 6, fmax=15_000)
    assert not result.candidates
    assert "40000.5 Hz" in result.notices[0]


def test_a_pulsar_that_scintillates_is_one_row():
    (found,) = search(pulses(N, 200, 0.1, 6000.7) * np.exp(np.sin(17 * U) + np.cos(40 * U) / 2), 7).candidates
    assert (round(found.r), found.labels) == (6001, ("unsteady",))


@pytest.mark.parametrize("r", [4.6, 37.2])
def test_transits_are_dips_at_their_own_period(r):
    samples = noise(N, 8) - 2 * box(r, 0.04, 0.4)
    (found,) = parfourier.search(samples, dt=1 / N, zmax=0).candidates
    assert found.r == pytest.approx(r, abs=0.01)
    assert "dip" in found.labels
    assert parfourier.inspect(samples, r, dt=1 / N).candidate.r == pytest.approx(r, abs=0.01)


def test_the_strongest_of_many_modes_comes_first():
    random = np.random.default_rng(9)
    snrs, places = np.geomspace(600, 15, 12), random.uniform(2000, 2600, 12)
    result = search(sum(tone(snr, r, phase=r) for snr, r in zip(snrs, places, strict=True)), 9, zmax=0)
    assert [found.r for found in result.candidates] == pytest.approx(places, abs=0.2)


def nightly_sawtooth(period):
    random = np.random.default_rng(10)
    days = np.sort(random.integers(0, 200, 3000) + random.uniform(0, 0.25, 3000))
    phases = days / period % 1
    flux = np.where(phases < 0.15, phases / 0.15, (1 - phases) / 0.85) + 0.01 * random.standard_normal(days.size)
    return np.c_[days * 86400, flux]


@pytest.mark.parametrize("period", [0.6137, 2.001])
def test_a_sawtooth_that_is_seen_only_at_night(tmp_path, period):
    np.savetxt(tmp_path / "star.txt", nightly_sawtooth(period))
    result = parfourier.search(tmp_path / "star.txt", kind="lightcurve", time_unit="s", fmax=5 / 86400, zmax=0)
    assert result.candidates[0].period / 86400 == pytest.approx(period, rel=1e-3)
    assert result.candidates[0].amplitude < 1


def test_inspect_stays_where_it_is_sent_or_finds_nothing():
    samples = noise(N, 11) + tone(500, 5030.2) + tone(12, 5000.4)
    assert parfourier.inspect(samples, 5000, dt=1 / N).candidate.r == pytest.approx(5000.4, abs=0.3)
    nothing = parfourier.inspect(samples, 5015, dt=1 / N).candidate
    assert nothing.r == pytest.approx(5015, abs=3)
    assert "not-significant" in nothing.labels


def test_mains_are_labelled():
    result = search(tone(30, 50.02 * 100) + tone(30, 179.9 * 100) + tone(30, 71.3 * 100), 12, dt=100 / N)
    labels = {round(found.frequency): found.labels for found in result.candidates}
    assert labels == {50: ("mains",), 180: ("mains",), 71: ()}


def test_a_background_that_follows_the_orbit_is_labelled():
    orbit = 5760.0
    times = photons(40_000, 30 * orbit, 13, 1 / orbit, 0.5, lambda times: times % orbit < 0.6 * orbit)
    best = parfourier.search(times, kind="events", fmax=0.01, zmax=0).candidates[0]
    assert "orbit" in best.labels
