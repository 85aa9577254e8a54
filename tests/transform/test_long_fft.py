import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from signals import noise, write_dat

import parfourier
from parfourier.io.disk.joint_file import JointFile
from parfourier.io.disk.storage import FileArray
from parfourier.native import Kernel
from parfourier.parallel import Ranks
from parfourier.transform.layout import Layout, factorise, fast_length
from parfourier.transform.long_fft import LongFFT


def error(path, exact):
    """The largest error in a .fft file over the noise amplitude, with the mean's own bin taken as a ratio."""
    bins = np.fromfile(path, "c8")
    assert bins[0].real == pytest.approx(exact[0].real, rel=2e-7)
    return np.abs(np.append(bins[1:], bins[0].imag) - exact[1:]).max() / np.sqrt(2 * bins.size)


def offset_noise(n):
    return (1000 + noise(n, n)).astype("f4")


@pytest.mark.parametrize(
    ("n", "memory"), [(16, "1G"), (13_865_600, "1G"), (13_865_600, "8M"), (2_000_006, "1G"), (520 * 8191, "7M")]
)
@pytest.mark.long
def test_accuracy_with_a_large_mean(run, tmp_path, n, memory):
    samples = offset_noise(n)
    path, exact = write_dat(tmp_path / "a.dat", samples), np.fft.rfft(samples.astype(float))
    for ranks in (1, 2, 3, 5):
        done = run("fft", path, "-o", tmp_path / "a.fft", "--memory", memory, ranks=ranks)
        assert error(tmp_path / "a.fft", exact) < 1e-4, ranks
        assert ("out of core" in done.stderr) == (memory != "1G")
        assert sorted(item.name for item in tmp_path.iterdir()) == ["a.dat", "a.fft", "a.inf"]
        (tmp_path / "a.fft").unlink()


def round_trip(ranks, folder, n, real, lines, way):
    """Both directions through one layout, with blocks of so many lines."""
    rows, columns = factorise(n)
    real = np.dtype(real)
    layout = Layout(
        rows, columns, real, lines * 2 * (max(rows, columns) + 2) * real.itemsize, way != "disk", way == "staged", 0
    )
    samples, paths = (1000 + noise(n, n)).astype(real), [folder / name for name in ("in", "bins", "back")]
    if ranks.is_root:
        samples.tofile(paths[0])
        for path in paths[1:]:
            path.write_bytes(b"")
    ranks.barrier()
    transform = LongFFT(ranks, layout, folder / "scratch")
    bins = FileArray(paths[1], layout.complex, n // 2, writable=True)
    transform.forward_values(FileArray(paths[0], real, n), real, 1000, JointFile(ranks, bins))
    stored, exact = np.fromfile(paths[1], layout.complex), np.fft.rfft(samples.astype(float) - 1000)
    tolerance = 100 * float(np.finfo(real).eps)
    assert np.abs(np.append(stored[1:], stored[0].imag) - exact[1:]).max() < tolerance * np.sqrt(n)
    transform.inverse_values(bins, complex(stored[0]), JointFile(ranks, FileArray(paths[2], real, n, writable=True)))
    assert np.abs(np.fromfile(paths[2], real) - samples).max() <= 30 * tolerance
    ranks.barrier()


LAYOUTS = (
    st.integers(1, 1500),
    st.sampled_from(["f4", "f8"]),
    st.integers(1, 40),
    st.sampled_from(["direct", "staged", "disk"]),
)


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(*LAYOUTS)
def test_any_length_and_layout(engine, half, real, lines, way):
    with tempfile.TemporaryDirectory() as folder:
        round_trip(Ranks(), Path(folder), 2 * half, real, lines, way)


@pytest.mark.mpi
@pytest.mark.parametrize("cap", ["97", "1000000"])
def test_any_length_and_layout_on_ranks(comm, shared_path, engine, cap, monkeypatch):
    monkeypatch.setenv("PARFOURIER_MAX_MESSAGE", cap)
    random = np.random.default_rng(comm.size)
    for index, half in enumerate([1, 2, 8, 101, 512, *random.integers(3, 1200, 7).tolist()]):
        way = ("direct", "staged", "disk")[index % 3]
        round_trip(Ranks(comm), shared_path, 2 * half, random.choice(["f4", "f8"]), int(random.integers(4, 30)), way)


@pytest.mark.mpi
@pytest.mark.parametrize("n", [2, 6, 1000, 2 * 997, 1 << 16])
@pytest.mark.parametrize("real", ["f4", "f8"])
def test_distributed_arrays(comm, engine, n, real):
    samples = noise(n, 1).astype(real)
    cuts = np.sort(np.random.default_rng(n).integers(0, n, comm.size - 1))
    bins, first = parfourier.distributed_rfft(np.split(samples, cuts)[comm.rank], comm)
    exact, tolerance = np.fft.rfft(samples.astype(float)), 50 * float(np.finfo(real).eps)
    assert comm.allreduce(bins.size) == exact.size
    assert bins == pytest.approx(exact[first : first + bins.size], abs=tolerance * np.sqrt(n))
    back, start = parfourier.distributed_irfft(bins, comm)
    assert comm.allreduce(back.size) == n
    assert back.dtype == real
    assert back == pytest.approx(samples[start : start + back.size], abs=tolerance)


def test_hdf5_keeps_double_precision_and_metadata(tmp_path):
    samples = 1e6 + noise(10_000, 2)
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("group/flux", data=samples, compression="gzip").attrs["dt"] = 0.25
    parfourier.fft(tmp_path / "in.h5", tmp_path / "bins.h5")
    parfourier.fft(tmp_path / "bins.h5", tmp_path / "back.h5", inverse=True)
    with h5py.File(tmp_path / "back.h5") as file:
        assert file["samples"][()] == pytest.approx(samples, abs=1e-8)
    assert parfourier.info(tmp_path / "back.h5")["duration"] == 2500


@pytest.mark.parametrize(
    ("n", "pad", "padded"), [(1001, None, 1002), (1009, 1, 1024), (1000, 2, 2000), (1001, 1.5, 1502)]
)
def test_padding_is_with_the_mean_and_keeps_the_duration(tmp_path, caplog, n, pad, padded):
    samples = offset_noise(n)
    parfourier.fft(write_dat(tmp_path / "a.dat", samples, dt=0.5), tmp_path / "b.fft", pad=pad)
    extended = np.append(samples, [np.float32(samples.mean(dtype=float))] * (padded - n))
    assert error(tmp_path / "b.fft", np.fft.rfft(extended.astype(float))) < 1e-4
    facts = parfourier.info(tmp_path / "b.fft")
    assert (facts["samples"], facts["duration"]) == (padded, n / 2)
    assert ("odd number" in caplog.text) == (pad is None)


def test_padding_never_spoils_the_inputs_own_inf(tmp_path):
    path = write_dat(tmp_path / "a.dat", noise(1000, 1))
    before = (tmp_path / "a.inf").read_bytes()
    with pytest.raises(parfourier.InputError, match="would replace"):
        parfourier.fft(path, tmp_path / "a.fft", pad=2)
    parfourier.fft(path, tmp_path / "a.fft")
    assert (tmp_path / "a.inf").read_bytes() == before


def test_a_large_prime_beyond_the_budget_names_the_remedy(tmp_path):
    path = write_dat(tmp_path / "a.dat", noise(2_000_006, 1))
    with pytest.raises(parfourier.InputError, match="--pad to avoid its prime factor 1000003"):
        parfourier.fft(path, tmp_path / "b.fft", memory="16M")
    parfourier.fft(path, tmp_path / "b.fft", memory="16M", pad=1)


@given(st.integers(1, 3000))
def test_fast_length_is_the_least_smooth_multiple_of_four(n):
    def is_smooth(value):
        return (210**12) % value == 0

    assume(n > 1)
    assert fast_length(n) == next(value for value in range(n, 2 * n + 4) if value % 4 == 0 and is_smooth(value))


@pytest.mark.long
def test_twiddles_are_accurate_beyond_32_bits():
    n, row, columns = 3 << 40, 1_234_567, 1 << 20
    values = np.ones((1, columns), np.complex64)
    Kernel("transform.kernels", "twiddle")(values, values, row, n, -1, np.empty(129, np.complex64))
    assert values[0] == pytest.approx(np.exp(-2j * np.pi * (row * np.arange(columns) / n)), abs=3e-7)


def test_offsets_beyond_32_bits(tmp_path):
    (tmp_path / "sparse").touch()
    values, out = FileArray(tmp_path / "sparse", "f4", 1 << 34, writable=True), np.empty((2, 3), "f4")
    values.write_rows(5 << 30, 1 << 32, np.arange(6, dtype="f4").reshape(2, 3))
    values.read_rows(5 << 30, 1 << 32, out)
    assert out.ravel().tolist() == list(range(6))
    assert (tmp_path / "sparse").stat().st_size == 4 * ((9 << 30) + 3)


@pytest.mark.mpi
@pytest.mark.parametrize("n", [16, 2 * 1_000_003])
def test_out_of_core_at_lengths_that_no_budget_sends_there(comm, shared_path, n):
    round_trip(Ranks(comm), shared_path, n, "f4", 1, "disk")
