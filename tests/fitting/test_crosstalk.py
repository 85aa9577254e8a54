"""Gaps that keep step with a signal leak its harmonics into each other."""

import numpy as np
import pytest
from signals import noise

import parfourier

N = 1 << 16
GAPS = 200
AMPLITUDES = np.array([1.0, 0.5, 0.33, 0.25, 0.2, 0.16])


@pytest.mark.parametrize("frequency", [GAPS / 2 + 0.5, GAPS / 3 + 0.3, 0.61 * GAPS])
def test_a_sawtooth_seen_through_regular_gaps(frequency):
    """The gaps are not daily, which would send a light curve to the least-squares search."""
    u = np.arange(N) / N
    numbers = np.arange(1, AMPLITUDES.size + 1)
    values = AMPLITUDES @ np.sin(2 * np.pi * frequency * np.outer(numbers, u)) + noise(N, 1)
    is_seen = u * GAPS % 1 < 0.5
    result = parfourier.search({"time": u[is_seen], "flux": values[is_seen]}, time_unit="s", zmax=0, sigma=4)
    (row,) = result.candidates
    assert row.frequency == pytest.approx(frequency, abs=0.03)
    assert row.harmonics["amplitude"][: AMPLITUDES.size] == pytest.approx(AMPLITUDES, abs=0.025)


@pytest.mark.parametrize(("frequency", "is_biased"), [(122.3, True), (9122.3, False)])
def test_a_series_says_when_its_filled_gaps_follow_a_signal(frequency, is_biased):
    u = np.arange(N) / N
    samples = np.ma.array(0.15 * np.sin(2 * np.pi * frequency * u) + noise(N, 2), mask=u * GAPS % 1 > 0.8)
    result = parfourier.search(samples, dt=1 / N, zmax=0, sigma=4)
    assert any("shorter than the period" in notice for notice in result.notices) == is_biased
    assert is_biased or result.candidates[0].amplitude == pytest.approx(0.15, abs=0.02)
