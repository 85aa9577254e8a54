import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from parfourier import fourier
from parfourier.fourier.statistics import log_chance_of


@given(st.floats(0.1, 500), st.integers(1, 64))
def test_noise_tail_is_chi_squared(power, numharm):
    expected = stats.chi2.logsf(2 * power, 2 * numharm)
    assert fourier.log_noise_tail(power, numharm) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@given(st.floats(-8, 3000))
def test_sigma_survives_tails_that_underflow(sigma):
    assert log_chance_of(sigma) == pytest.approx(special.log_ndtr(-sigma), rel=1e-7)
    assert fourier.sigma_of(special.log_ndtr(-sigma)) == pytest.approx(sigma, abs=1e-6)


def test_huge_powers_keep_their_order():
    sigmas = [fourier.search_sigma(power, 8, 1e9) for power in (1e3, 1e6, 1e12)]
    assert sigmas == sorted(sigmas)
    assert sigmas[1] == pytest.approx(math.sqrt(2e6), rel=1e-3)


def test_threshold_and_sigma_hold_in_simulated_searches():
    best = np.random.default_rng(1).gamma(4, size=(20_000, 50)).max(axis=1)
    threshold = fourier.detection_threshold(0.05, 4, 50)
    assert np.mean(best > threshold) == pytest.approx(0.05, abs=0.005)
    assert fourier.search_sigma(threshold, 4, 50) == pytest.approx(1.645, abs=1e-3)


def test_signal_in_noise_follows_groth():
    random = np.random.default_rng(2)
    powers = np.sum(np.abs(2 + (random.normal(size=(50_000, 3, 2)) @ (1, 1j)) / math.sqrt(2)) ** 2, axis=1)
    assert fourier.signal_tail(20, 12, 3) == pytest.approx(np.mean(powers > 20), abs=0.006)
    assert fourier.signal_power_exceeding(np.quantile(powers, 0.1), 0.9, 3) == pytest.approx(12, rel=0.02)
    assert fourier.signal_power(powers.mean(), 3) == pytest.approx((12, powers.std()), rel=0.02)
    assert fourier.signal_power_exceeding(0.01, 0.9) == 0


def test_h_statistic_stops_at_the_last_useful_harmonic():
    assert fourier.h_statistic([10, 5, 1, 1]) == 2 * 15 - 4
