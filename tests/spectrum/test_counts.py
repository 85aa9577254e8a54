"""Which series are taken for counts of photons."""

import numpy as np
import pytest
from signals import write_dat

import parfourier

N = 1 << 17
WAVE = np.cos(2 * np.pi * 5000 * np.arange(N) / N)


def is_taken_for_counts(source, **options):
    return bool(np.isfinite(parfourier.inspect(source, 5000 / (N * 1e-4), **options).candidate.z2n))


@pytest.mark.parametrize("mean", [0.05, 4, 128])
def test_with_no_header_the_samples_decide(mean):
    random = np.random.default_rng(1)
    rates = mean + 0.1 * np.sqrt(mean) * WAVE
    assert is_taken_for_counts(random.poisson(rates), dt=1e-4)
    assert not is_taken_for_counts(random.normal(rates, np.sqrt(mean)), dt=1e-4)


@pytest.mark.parametrize(("band", "is_counts"), [("Radio", False), ("X-ray", True), ("Gamma", True)])
def test_the_header_decides(tmp_path, band, is_counts):
    path = write_dat(tmp_path / "a.dat", np.random.default_rng(2).poisson(128 + WAVE), 1e-4)
    inf = path.with_suffix(".inf")
    inf.write_text(f"Type of observation (EM band) = {band}\n" + inf.read_text())
    parfourier.fft(path, tmp_path / "b.fft")
    assert is_taken_for_counts(path) == is_taken_for_counts(tmp_path / "b.fft") == is_counts


def test_the_spectrum_of_an_array_is_not_called_radio(tmp_path):
    parfourier.fft(np.random.default_rng(3).poisson(0.1 + 0.03 * WAVE), tmp_path / "a.fft", dt=1e-4)
    assert is_taken_for_counts(tmp_path / "a.fft")
