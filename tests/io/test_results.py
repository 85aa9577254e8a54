import re
import struct
from dataclasses import astuple
from pathlib import Path

import h5py
import numpy as np
import pytest
from signals import noise, pulses, read_csv, sinusoid, write_dat

import parfourier

N = 1 << 16


@pytest.fixture
def path(tmp_path):
    return write_dat(
        tmp_path / "a_DM12.30.dat", noise(N, 1) + pulses(N, 40, 0.1, 900.3, 4, 10) + sinusoid(N, 80, 20_000)
    )


def test_the_files_hold_what_the_function_returned(path, tmp_path):
    result = parfourier.search(path, tmp_path / "out", sigma=3)
    stored = parfourier.read_results(tmp_path / "out/a_DM12.30.candidates.h5")
    assert (stored.observation, stored.stages, stored.options) == (result.observation, result.stages, result.options)
    assert len(stored.candidates) == 2
    for before, after in zip(result.candidates, stored.candidates, strict=True):
        np.testing.assert_equal(astuple(after), astuple(before))
    rows = read_csv(tmp_path / "out/a_DM12.30.candidates.csv")
    assert [float(row["frequency"]) for row in rows] == [found.frequency for found in result.candidates]
    assert rows[0]["epoch_mjd"] == ""


def test_nothing_found_gives_headers_alone(path, tmp_path):
    parfourier.search(path, tmp_path, sigma=500, presto=True)
    assert (tmp_path / "a_DM12.30.candidates.csv").read_text().count("\n") == 1
    assert parfourier.read_results(tmp_path / "a_DM12.30.candidates.h5").candidates == ()
    assert (tmp_path / "a_DM12.30_ACCEL_200.cand").read_bytes() == b""
    assert " Number of bins in the time series" in (tmp_path / "a_DM12.30_ACCEL_200").read_text()


def test_a_newer_format_is_refused(path, tmp_path):
    parfourier.search(path, tmp_path)
    with h5py.File(tmp_path / "a_DM12.30.candidates.h5", "r+") as file:
        file.attrs["format_version"] += 1
    with pytest.raises(parfourier.InputError, match="newer parfourier"):
        parfourier.read_results(tmp_path / "a_DM12.30.candidates.h5")


@pytest.mark.parametrize("wmax", [0, 100])
def test_accel_files_have_prestos_tokens_and_records(path, tmp_path, wmax):
    result = parfourier.search(path, tmp_path / "out", zmax=50, wmax=wmax, sigma=3, presto=True, pad=2)
    name = tmp_path / "out" / ("a_DM12.30_ACCEL_50" + "_JERK_100" * bool(wmax))
    lines, best = name.read_text().splitlines(), result.candidates[0]
    summary = [line.split() for line in lines if re.match(r"\d", line)]
    assert len(summary) == sum(bool(re.match(r" \d", line)) for line in lines) == 2
    assert [float(summary[0][i].split("(")[0]) for i in (4, 7, 9)] == pytest.approx(
        [best.numharm, best.r, best.z], abs=0.02
    )
    first = next(i for i, line in enumerate(lines) if line.startswith(" 1"))
    powers = [float(lines[first + k].split()[2 + (k == 0)].split("(")[0]) for k in range(best.numharm)]
    assert powers == pytest.approx(best.harmonics["power"][: best.numharm], abs=1)
    record = next(struct.iter_unpack("<df4xdf4xd12f", name.with_name(f"{name.name}.cand").read_bytes()))
    assert record[:5] == pytest.approx((best.r, best.r_err, best.z, best.z_err, best.w), rel=1e-6)
    assert f"=  {N}\n" in (tmp_path / "out/a_DM12.30.inf").read_text()


def test_accel_records_are_means_over_a_padded_file(tmp_path):
    samples = noise(N, 2) + sinusoid(N, 3000, 5000, 20)
    parfourier.fft(write_dat(tmp_path / "a.dat", samples), tmp_path / "b.fft", pad=1.5)
    parfourier.search(tmp_path / "b.fft", tmp_path, presto=True)
    r, _, z, *_ = next(struct.iter_unpack("<df4xdf4xd12f", (tmp_path / "b_ACCEL_200.cand").read_bytes()))
    assert ((r - z / 2) / 1.5, z / 1.5**2) == pytest.approx((4990, 20), abs=0.25)


def test_files_of_format_version_1_still_open():
    """These small simulated files must never be made again: they stand for what users have stored."""
    folder = Path(__file__).parent / "version-1"
    for name in ("series.h5", "spectrum.h5"):
        facts = parfourier.info(folder / name)
        assert (facts["samples"], facts["intervals"], facts["dm"], facts["start_mjd"]) == (1024, 2, 7.5, 60000)
    samples = parfourier.fft(folder / "spectrum.h5", inverse=True)
    assert np.fft.rfft(samples) == pytest.approx(parfourier.fft(folder / "series.h5"), abs=1e-3)
    result = parfourier.read_results(folder / "spectrum.candidates.h5")
    (found,) = result.candidates
    assert found.frequency == pytest.approx(12.5, abs=0.01)
    assert abs(found.subvectors.sum(axis=1)) ** 2 == pytest.approx(found.harmonics["power"], rel=1e-4)
    assert (result.options["zmax"], len(result.stages), found.plain_subvectors.size) == (4, 2, 128)
