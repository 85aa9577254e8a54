"""The scores that every decision rests on, against slower ways to work them out."""

import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from parfourier.fitting.comb import best_comb, gain_over_multiples
from parfourier.fitting.evidence import falling_evidence
from parfourier.fitting.modes import Modes


def complex_noise(random, *shape):
    return random.standard_normal((*shape, 2)) @ (1, 1j) / np.sqrt(2)


def comb_modes(powers, seed):
    """Steady harmonics of these powers, at random phases, in noise."""
    random = np.random.default_rng(seed)
    modes = complex_noise(random, len(powers), 32)
    modes[:, 0] += np.sqrt(powers) * np.exp(2j * np.pi * random.random(len(powers)))
    return modes


@pytest.mark.parametrize("seed", range(20))
def test_levels_are_the_isotonic_regression_and_nats_the_likelihood_ratio(seed):
    random = np.random.default_rng(seed)
    sizes = np.array([1, 1, 2, 4, 8, 16, 32])
    powers = random.exponential(np.repeat(10 ** random.uniform(1, 4, sizes.size), sizes))
    evidence = falling_evidence(powers[None], np.ones(64), cost=7)

    means = np.add.reduceat(powers, np.cumsum(sizes) - sizes) / sizes
    levels = np.repeat(isotonic_regression(means, weights=sizes, increasing=False).x, sizes)
    log_ratio = np.sum(-powers / levels - np.log(levels)) - np.sum(-powers)
    assert evidence.levels[0] == pytest.approx(levels)
    assert evidence.nats[0] == pytest.approx(log_ratio - 1.5 * sizes.size - 7)


def test_noise_seldom_has_evidence():
    powers = np.random.default_rng(1).exponential(size=(50_000, 256))
    assert np.count_nonzero(falling_evidence(powers, np.ones(256), cost=7, first=2).nats) < 15


def test_a_lone_line_is_no_skirt():
    powers = np.random.default_rng(2).exponential(size=(1, 256))
    powers[0, 100] = 1e4
    assert falling_evidence(powers, np.ones(256), cost=7).nats[0] > 1000
    assert falling_evidence(powers, np.ones(256), cost=7, ignores_lines=True).nats[0] == 0


@pytest.mark.parametrize("number", [2, 3, 17])
def test_a_pulsar_does_not_pay_as_a_harmonic_of_nothing(number):
    powers = np.zeros(8 * number)
    powers[number - 1 :: number] = 1e4 * np.exp(-np.arange(8))
    modes = comb_modes(powers, number)
    assert gain_over_multiples(modes, best_comb(modes), number, r=1000) < 0


@pytest.mark.parametrize("seed", range(5))
def test_faint_odd_harmonics_show_the_longer_period(seed):
    powers = np.tile([12.0, 1e5], 8)
    modes = comb_modes(powers, seed)
    assert gain_over_multiples(modes, best_comb(modes), 2, r=1000) > 20


def test_a_mode_is_not_the_24th_harmonic_of_another():
    powers = np.zeros(32)
    powers[[0, 1, 23]] = 5000, 400, 3000
    assert np.flatnonzero(best_comb(comb_modes(powers, 3)).is_stray).tolist() == [23]


@pytest.mark.parametrize("good", [1.0, 0.4])
def test_modes_follow_a_smooth_change_in_spite_of_gaps(good):
    u = (np.arange(512) + 0.5) / 512
    shares = 1.0 * (u * 5 % 1 < good)
    shares /= shares.sum()
    change = np.exp(2 * u + 3j * u**2)
    change -= shares @ change
    modes = Modes(shares)
    amplitudes = modes.amplitudes((shares * change)[None].astype("c8"), shares, np.zeros(1))[0]
    envelope = modes.envelope(amplitudes)
    rebuilt = np.exp(1j * np.pi * np.outer(u, np.arange(envelope.size) - envelope.size // 2)) @ envelope
    assert shares @ np.abs(rebuilt - change) ** 2 < 1e-4 * (shares @ np.abs(change) ** 2)
