"""Sigma promises a number of false candidates. These count them."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from signals import noise, photons, red_noise

import parfourier
from parfourier.fourier import false_candidates

N = 1 << 17
COUNTING = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/calibration.py"))


def check(results):
    for sigma in (-2, -0.5):
        count = sum(candidate.sigma >= sigma for result in results for candidate in result.candidates)
        promised = len(results) * false_candidates(sigma)
        # The model may be 10% too hopeful or 20% too careful, beyond the scatter of the count.
        assert 0.8 * promised - 2.5 * promised**0.5 < count < 1.1 * promised + 2.5 * promised**0.5
    assert max(candidate.sigma for result in results for candidate in result.candidates) < 4


@pytest.mark.parametrize("colour", ["white", "red", "random walk"])
@pytest.mark.parametrize(("zmax", "wmax", "numharm"), [(0, 0, 16), (100, 0, 8), (40, 120, 4)])
def test_gaussian_noise(colour, zmax, wmax, numharm):
    make = {
        "white": lambda seed: noise(N, seed),
        "red": lambda seed: red_noise(N, seed, 2000, 3),
        "random walk": lambda seed: noise(N, seed) + 0.2 * np.cumsum(noise(N, 1000 + seed)),
    }[colour]
    check([parfourier.search(make(seed), dt=1, zmax=zmax, wmax=wmax, numharm=numharm, sigma=-2) for seed in range(40)])


@pytest.mark.parametrize("good", [1.0, 0.2])
@pytest.mark.parametrize("count", [100, 10_000])
def test_poisson_events(count, good):
    lists = [photons(count, 1e4, seed, good=lambda t: t % 1100 < 1100 * good) for seed in range(30)]
    check([parfourier.search(times, kind="events", fmax=2, zmax=20, numharm=4, sigma=-2) for times in lists])


def test_a_binned_series_of_few_photons():
    counts = (np.random.default_rng(seed).poisson(150 / N, N) for seed in range(30))
    check([parfourier.search(samples, dt=1, zmax=20, sigma=-2) for samples in counts])


def test_rounding_of_very_strong_red_noise_makes_no_lines():
    for seed in range(12):
        samples = red_noise(4 * N, seed, 6000, 4).astype("f4")
        assert parfourier.search(samples, dt=1, zmax=0, sigma=3.5).candidates == ()


@pytest.mark.long
@pytest.mark.parametrize(
    ("factor", "documented"),
    [
        ("DRIFT_EFFICIENCY", 0.96),
        ("SUM_EFFICIENCY", 0.61),
        ("GAP_EFFICIENCY", 1.33),
        ("COHERENT_EFFICIENCY", 0.73),
        ("PHOTON_SHARING", 0.89),
        ("MAX_ORBIT_EFFICIENCY", 1.05),
        ("ORBIT_EFFICIENCY_SEGMENTS", 0.92),
    ],
)
def test_each_counted_factor_where_it_matters_most(factor, documented):
    """docs/performance.md has these ratios, from other seeds. A count of 40 files scatters by about 7%."""
    ratio, _ = COUNTING["false_alarm_ratio"](COUNTING["CASES"][factor], range(40))
    assert ratio == pytest.approx(documented, rel=0.2)
