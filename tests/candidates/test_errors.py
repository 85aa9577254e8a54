"""(measured - true) / quoted error must have an rms of 1."""

import numpy as np
import pytest
from signals import nearest, noise, photons, pulses, rms, sinusoid, wrapped

import parfourier
from parfourier import fourier

N = 1 << 18


def injections(make, z_most, w_most, files, top, **options):
    """Rows of (truth, candidate) for ten signals in each file."""
    random, rows = np.random.default_rng(files), []
    for seed in range(files):
        truths = [
            {
                "r": r + random.uniform(0, 300),
                "z": random.uniform(-z_most, z_most),
                "w": random.uniform(-w_most, w_most),
                "phase": random.uniform(0, 6.28),
            }
            for r in np.linspace(0.53 * top, 0.97 * top, 10)
        ]
        result = parfourier.search(noise(N, seed) + sum(make(**truth) for truth in truths), dt=1 / N, **options)
        rows += [(truth, nearest(result, truth["r"])) for truth in truths]
    return rows


def pulls(rows, name, true=None):
    misses = np.array([getattr(found, name) - truth.get(name, true) for truth, found in rows])
    return (wrapped(misses) if name == "phase" else misses) / [getattr(found, f"{name}_err") for _, found in rows]


def check(rows, **steady):
    for name, true in ({"r": None, "z": None, "phase": None, "centroid": 0.5, "purity": 1} | steady).items():
        assert rms(pulls(rows, name, true)) == pytest.approx(1, abs=0.25), name


@pytest.mark.parametrize("power", [60, 400, pytest.param(20_000, marks=pytest.mark.long)])
def test_sinusoids(power):
    rows = injections(lambda **truth: sinusoid(N, power, **truth), 150, 0, 12, N / 2)
    check(rows, amplitude=2 * np.sqrt(power / N))


@pytest.mark.parametrize(("snr", "width"), [(11, 0.1), pytest.param(60, 0.05, marks=pytest.mark.long), (25, 0.3)])
def test_pulses(snr, width):
    check(injections(lambda **truth: pulses(N, snr, width, **truth), 20, 0, 12, N / 40))


def test_jerk():
    check(injections(lambda **truth: sinusoid(N, 150, **truth), 30, 100, 12, N / 2, zmax=40, wmax=120), w=None)


@pytest.mark.long
def test_a_signal_that_is_on_for_the_first_half():
    def make(**truth):
        return sinusoid(N, 3000, **truth) * (np.arange(N) < N // 2)

    rows = injections(make, 100, 0, 12, N / 2)
    assert np.mean([(found.centroid, found.purity) for _, found in rows], axis=0) == pytest.approx(
        (0.25, 0.5), abs=0.01
    )
    check(rows, centroid=0.25, purity=0.5)


@pytest.mark.parametrize(
    ("fddot", "expected"), [(None, (0.390, 3.02, 0, 2.16, 0.204, 0.316)), (0, (0.728, 3.02, 36.2, 2.86, 0.204, 0.316))]
)
def test_errors_have_the_sizes_that_simulations_give(fddot, expected):
    found = parfourier.inspect(noise(N, 1) + sinusoid(N, 900, 70_000.3), 70_000.3, fddot=fddot, dt=1 / N).candidate
    errors = [getattr(found, f"{name}_err") for name in ("r", "z", "w", "phase", "centroid", "purity")]
    assert np.multiply(errors, np.sqrt(found.power)) == pytest.approx(expected, rel=0.04)


def test_the_papers_phase_error_holds_when_nothing_is_fitted():
    found = parfourier.inspect(noise(N, 1) + sinusoid(N, 900, 70_000.3), 70_000.3, refine=False, dt=1 / N).candidate
    assert (found.phase_err * np.sqrt(found.power), found.r_err) == pytest.approx((0.707, 0), abs=0.01)


@pytest.mark.long
def test_gapped_photons():
    rows = []
    for seed in range(100):
        times = photons(2000, 1e4, seed, frequency=3.0, fraction=0.5, good=lambda t: t % 3000 < 1000)
        rows.append(({}, parfourier.inspect(times, 3.0, kind="events").candidate))
    for name, true in (("frequency", 3.0), ("fdot", 0.0), ("pulsed_fraction", 0.5)):
        assert rms(pulls(rows, name, true)) == pytest.approx(1, abs=0.25), name


@pytest.mark.long
def test_a_strongly_pulsed_source_of_few_photons():
    pulsar, rows = parfourier.Pulsar(3.0, width=0.1, pulsed_fraction=0.7), []
    for seed in range(100):
        times = parfourier.simulate(pulsars=[pulsar], events=400, duration=1e4, seed=seed)
        rows.append(({}, parfourier.inspect(times, 3.0, kind="events").candidate))
    fundamental = 0.7 * fourier.mvmd_harmonics(pulsar.kappa, 1)[0]
    for name, true in (("frequency", 3.0), ("fdot", 0.0), ("centroid", 0.5)):
        assert rms(pulls(rows, name, true)) == pytest.approx(1, abs=0.25), name
    assert rms(pulls(rows, "pulsed_fraction", fundamental)) == pytest.approx(1, abs=0.25)


def test_pulsed_fraction_is_corrected_for_binning():
    times = photons(400_000, 100, 3, frequency=400.37, fraction=0.3)
    found = parfourier.search(np.histogram(times, 100_000, (0, 100))[0], dt=1e-3, zmax=0).candidates[0]
    assert found.pulsed_fraction == pytest.approx(0.3, abs=3 * found.pulsed_fraction_err)
    assert found.pulsed_fraction_err < 0.005


@pytest.mark.long
def test_pulse_jitter_widens_the_errors():
    rows = []
    for seed in range(100):
        jitter = np.repeat(0.5 * noise(256, 1000 + seed), N // 256)
        samples = noise(N, seed) + sinusoid(N, 20_000, 50_000.3, phase=jitter)
        rows.append(({"r": 50_000.3, "z": 0}, parfourier.inspect(samples, 50_000.3, numharm=1, dt=1 / N).candidate))
    assert [rms(pulls(rows, name)) for name in "rz"] == pytest.approx([1, 1], abs=0.3)
