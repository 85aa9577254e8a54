import numpy as np
import pytest
from signals import nearest, noise, pulses, red_noise, sinusoid, write_dat

import parfourier
from parfourier.observation import sampled
from parfourier.searching.options import SearchOptions
from parfourier.searching.plan import SearchPlan
from parfourier.searching.scan import SURVIVOR

N = 1 << 19


def search(samples, **options):
    return parfourier.search(samples, **{"dt": 1 / samples.size, "sigma": 3} | options)


def test_every_bin_up_to_the_limits_is_covered():
    plan = SearchPlan(sampled("x", N, 1 / N, "x"), SearchOptions())
    lane, tile = plan.geometry.lane_bins, plan.tile_bins
    tracks = [
        (4.4, 0),
        (3 * lane - 0.2, 199),
        (tile, -199),
        (2 * tile - 0.5, 0),
        (5 * tile + 0.4, 77),
        (N / 2 - 2.5, 0),
    ]
    result = search(noise(N, 1) + sum(sinusoid(N, 1500 if r < 9 else 80, r, z) for r, z in tracks))
    assert sorted(candidate.r for candidate in result.candidates) == pytest.approx([r for r, _ in tracks], abs=0.2)


def test_fmin_and_fmax_bound_the_fundamental():
    samples = noise(N, 2) + sum(pulses(N, 15, 0.08, r) for r in (990.0, 1001.3, 1198.9, 1211.1))
    result = search(samples, fmin=1000, fmax=1200)
    assert sorted(candidate.r for candidate in result.candidates) == pytest.approx([1001.3, 1198.9], abs=0.05)
    assert [(stage.numharm, stage.fmax, stage.zmax) for stage in result.stages][-1] == (8, 1200, 25)


@pytest.mark.parametrize("numharm", [1, 2, 4, 8, 16, 32])
def test_a_bright_pulsar_is_one_row(numharm):
    (found,) = search(noise(N, 3) + pulses(N, 300, 0.03, 1234.56, 1.5), numharm=numharm, zmax=60).candidates
    assert (found.r, found.z) == pytest.approx((1234.56, 1.5), abs=0.02)
    assert (found.snr, found.width) == pytest.approx((300, 0.03), rel=0.1)
    assert b"harmonic" in found.relatives["relation"]


def test_jerk():
    samples = noise(N, 4) + pulses(N, 14, 0.15, 5000.2, -11, 61) + sinusoid(N, 70, 150_000.7, 43, -270)
    result = search(samples, zmax=50, wmax=300, numharm=4)
    assert len(result.candidates) == 2
    for truth in ((5000.2, -11, 61), (150_000.7, 43, -270)):
        found = nearest(result, truth[0])
        errors = np.array([found.r_err, found.z_err, found.w_err])
        assert np.all(np.abs(np.subtract((found.r, found.z, found.w), truth)) < 4 * errors)
        assert (found.fddot, found.frequency) == pytest.approx((found.w, found.r - found.w / 24))


def test_a_detection_on_a_jerks_side_peak_is_moved_to_the_main_one(monkeypatch):
    monkeypatch.setattr(
        "parfourier.searching.scan.Scanner.scan",
        lambda *_: np.array([(0, 150_006.5, 50, -200, 33)], SURVIVOR),
    )
    samples = noise(N, 4) + sinusoid(N, 70, 150_000.7, 43, -270)
    (found,) = search(samples, zmax=50, wmax=300, numharm=1, fmin=149_900, fmax=150_100).candidates
    assert (found.z, found.w) == (pytest.approx(43, abs=2), pytest.approx(-270, abs=25))


def test_a_profile_unlike_any_template_is_found_by_its_summed_power():
    phases = np.pi * np.arange(8) ** 2 / 8
    samples = noise(N, 5) + sum(sinusoid(N, 7, 3000.3 * k, phase=phase) for k, phase in enumerate(phases, 1))
    assert search(samples).candidates[0].r == pytest.approx(3000.3, abs=0.1)


def test_a_weak_fundamental_is_still_the_fundamental():
    samples = noise(N, 6) + sum(sinusoid(N, power, 2000.25 * k) for k, power in ((1, 40), (2, 3000), (3, 60), (4, 900)))
    (found,) = search(samples).candidates
    assert found.r == pytest.approx(2000.25, abs=0.02)


def test_faint_pulsars_outlive_bright_ones_birdies_and_red_noise():
    birdies = np.random.default_rng(7).uniform(3000, N / 2 - 100, 25)
    samples = red_noise(N, 7, 800, 3) + pulses(N, 1000, 0.05, 7011.3, 3) + pulses(N, 11, 0.1, 9123.4, -7)
    result = search(samples + sum(sinusoid(N, 2000, r) for r in birdies))
    assert result.candidates[0].r == pytest.approx(7011.3, abs=0.01)
    assert sorted(found.r for found in result.candidates) == pytest.approx(sorted([7011.3, 9123.4, *birdies]), abs=0.1)


def test_close_neighbours_are_both_reported():
    result = search(noise(N, 8) + sinusoid(N, 400, 50_000.3) + sinusoid(N, 90, 50_025.8))
    assert [found.r for found in result.candidates] == pytest.approx([50_000.3, 50_025.8], abs=0.15)


def test_zapping_removes_birdies_and_leaves_the_noise_level(tmp_path):
    samples = noise(N, 9) + sum(sinusoid(N, 300, 6000.6 * k) for k in (1, 2, 3)) + sinusoid(N, 100, 12_200.0)
    (tmp_path / "mains.birds").write_text("6000 100 3 1\n")
    (found,) = search(samples, zaplist=tmp_path / "mains.birds", baryv=1e-4).candidates
    assert (found.r, found.harmonics["noise_level"][0] / N) == pytest.approx((12_200, 1), abs=0.15)


@pytest.mark.parametrize("width", [0, 3, 12])
def test_the_wings_of_a_zapped_line_are_no_candidates(tmp_path, width):
    birdies = 7000.5 + 13_111.17 * np.arange(8)
    samples = noise(N, 14) + sum(sinusoid(N, 100 * 3**i, r) for i, r in enumerate(birdies)) + sinusoid(N, 70, 7100.0)
    (tmp_path / "a.zaplist").write_text("".join(f"{r} {width}\n" for r in birdies))
    assert [round(found.r) for found in search(samples, zaplist=tmp_path / "a.zaplist").candidates] == [7100]


@pytest.mark.parametrize("normalise", ["median", "mean", "variance", "photon"])
def test_each_normalisation_gives_the_poisson_power(normalise):
    counts = np.random.default_rng(10).poisson(3 * (1 + 0.02 * np.cos(2 * np.pi * 77_000 * np.arange(N) / N)))
    (found,) = search(counts, normalise=normalise, zmax=0).candidates
    assert found.harmonics["power"][0] == pytest.approx(
        abs(np.fft.rfft(counts)[77_000]) ** 2 / counts.sum(), rel=0.2 if normalise == "mean" else 0.07
    )


@pytest.mark.parametrize("pad", [1, 1.37, 2, 4])
def test_padding_changes_no_property(pad):
    n = 200_003
    samples = 500 + noise(n, 11) + pulses(n, 60, 0.2, 4000.4, 12, phase=1.0)
    plain, padded = (parfourier.search(samples, dt=1e-3, pad=value, sigma=3) for value in (None, pad))
    assert padded.observation.duration == pytest.approx(200.003)
    for name in ("frequency", "fdot", "r", "z", "amplitude", "phase", "centroid", "purity"):
        (before,), (after,) = plain.candidates, padded.candidates
        assert getattr(after, name) == pytest.approx(getattr(before, name), abs=0.5 * getattr(before, f"{name}_err"))
        assert getattr(after, f"{name}_err") == pytest.approx(getattr(before, f"{name}_err"), rel=0.15)


def test_the_memory_budget_changes_nothing(tmp_path):
    n = 1 << 23
    path = write_dat(tmp_path / "long.dat", noise(n, 12) + pulses(n, 12, 0.1, 300_000.3, 2) + sinusoid(n, 60, 4e6, 15))
    roomy, tight = (parfourier.search(path, zmax=20, sigma=-1, memory=size, scratch=tmp_path) for size in ("2G", "28M"))
    assert len(roomy.candidates) >= 2
    assert [found.r for found in tight.candidates] == pytest.approx([found.r for found in roomy.candidates], abs=1e-6)
    assert sorted(item.name for item in tmp_path.iterdir()) == ["long.dat", "long.inf"]


@pytest.mark.parametrize("n", [4, 16, 100, 1001])
def test_tiny_inputs_are_searched(n):
    assert search(noise(n, n)).candidates == ()


def test_a_spectrum_in_numpys_form_gives_what_its_samples_give():
    samples = noise(N, 13) + pulses(N, 20, 0.1, 800.5)
    (direct,), (transformed,) = search(samples).candidates, search(np.fft.rfft(samples), dt=1 / N).candidates
    assert (transformed.r, transformed.amplitude) == pytest.approx((direct.r, direct.amplitude), rel=1e-4)


@pytest.mark.parametrize(("height", "duty"), [(3, 0.001), (30, 0.002), (8, 0.01)])
def test_a_needle_of_a_pulse_is_one_row_at_its_fundamental(height, duty):
    result = search(noise(N, 15) + height * (np.arange(N) / N * 300.37 % 1 < duty))
    assert [found.r for found in result.candidates] == pytest.approx([300.37], abs=0.01)


def test_harmonics_that_alias_past_the_nyquist_frequency_are_folded():
    phases = np.arange(N) / N * 30_011.3
    result = search(noise(N, 16) + 1.5 * np.exp(60 * (np.cos(2 * np.pi * phases) - 1)))
    assert [found.r for found in result.candidates] == pytest.approx([30_011.3], abs=0.01)


def test_a_cliff_in_the_noise_gives_no_candidate():
    bins = np.fft.rfft(noise(N, 17))
    bins[40_000:] *= 1e-3
    assert search(np.fft.irfft(bins), sigma=4).candidates == ()


@pytest.mark.parametrize("r", [5000, 5000.3, 1024])
def test_a_sinusoid_with_no_noise(r):
    (found,) = search(np.sin(2 * np.pi * r * np.arange(100_000) / 100_000)).candidates
    assert (found.r, found.amplitude) == pytest.approx((r, 1), abs=0.01)
