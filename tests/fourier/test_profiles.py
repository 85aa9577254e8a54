import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from parfourier import fourier

PHASES = np.arange(100_000) / 100_000


def test_values_that_the_paper_misprints():
    assert fourier.mvmd_width(5) == pytest.approx(0.1696, abs=5e-5)
    assert fourier.mvmd_maximum(0.5) == pytest.approx(2.2807, abs=5e-5)


@pytest.mark.parametrize("kappa", [0, 0.5, 5, 300, 5000])
def test_width_mean_and_minimum_of_the_sampled_profile(kappa):
    profile = fourier.mvmd(PHASES, kappa)
    assert np.mean(profile > profile.max() / 2) == pytest.approx(fourier.mvmd_width(kappa), abs=3e-5)
    assert (profile.mean(), profile.min()) == pytest.approx((1, 0), abs=1e-9)


@pytest.mark.parametrize("kappa", [0.3, 5, 300])
def test_harmonics_are_bessel_functions(kappa):
    expected = 2 * special.ive(np.arange(1, 41), kappa) / (special.ive(0, kappa) - np.exp(-2 * kappa))
    assert fourier.mvmd_harmonics(kappa, 40) == pytest.approx(expected, abs=1e-9)
    assert fourier.significant_harmonics(kappa) == np.count_nonzero(expected > expected[0] / 2)


@given(st.floats(0.002, 0.5))
def test_kappa_inverts_width(width):
    assert fourier.mvmd_width(fourier.mvmd_kappa(width)) == pytest.approx(width, rel=1e-6)


def test_best_number_of_harmonics_finds_the_most_in_simulation():
    kappa, random = fourier.mvmd_kappa(0.05), np.random.default_rng(0)
    best = fourier.best_numharm(kappa)
    amplitudes = fourier.summing_sensitivity(kappa, best) * fourier.mvmd_harmonics(kappa, 32)
    sums = np.cumsum(np.abs(amplitudes + random.normal(size=(20_000, 32, 2)) @ (1, 1j) / np.sqrt(2)) ** 2, axis=1)
    found = [np.mean(sums[:, count - 1] > fourier.detection_threshold(0.01, count, 1e6)) for count in range(1, 33)]
    assert found[best - 1] == pytest.approx(0.5, abs=0.015)
    assert found[best - 1] > max(found) - 0.01
    assert fourier.best_numharm(0) == 1
