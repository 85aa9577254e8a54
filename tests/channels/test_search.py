"""Whole searches of raw data."""

import struct
from types import SimpleNamespace

import numpy as np
import pytest
from raw_data import DT, digitised, interfere, noise, pulsar, write_filterbank
from signals import rms

import parfourier
from parfourier.channels.leads import in_order
from parfourier.fourier import false_candidates
from parfourier.io.results import format_csv
from parfourier.jobs.trials import TrialSearcher
from parfourier.parallel.signals import Stopped

SHAPE = (1 << 15, 64)


def search(tmp_path, values, bits=32, **options):
    path = write_filterbank(tmp_path / "beam.fil", values, bits)
    return parfourier.search(path, **{"dm": (0, 100), "zmax": 0, "sigma": 3.5} | options)


def assert_is(row, frequency, dm, snr, share=0.9):
    assert row.frequency == pytest.approx(frequency, abs=4 * row.frequency_err + 1e-4)
    assert row.dm == pytest.approx(dm, abs=4 * row.dm_err)
    assert share * snr - 3 < row.snr < 1.08 * snr + 3
    assert not {"dm0", "mains", "narrowband"} & set(row.labels)


def test_pulsars_under_interference(tmp_path):
    sky = noise(1) + pulsar(SHAPE, 31.7, 56.8, 25) + pulsar(SHAPE, 120.03, 21.0, 15, 0.2)
    result = search(tmp_path, interfere(sky, 1), 8, output=tmp_path, report=True, presto=True)
    first, second, hum = result.candidates
    assert_is(first, 31.7, 56.8, 25 * 0.95)
    assert_is(second, 120.03, 21.0, 15 * 0.95)
    assert hum.frequency == pytest.approx(50.01, abs=0.02) and {"mains", "dm0"} <= set(hum.labels)
    # The file's channels fall in frequency.
    assert np.flatnonzero(result.bandpass["masked"][::-1] == 1).tolist() == [0, 11, 25, 40]
    assert "2 dead channels; 2 jammed channels" in result.notices[0]

    stored = parfourier.read_results(tmp_path / "beam.candidates.h5")
    assert format_csv(stored) == format_csv(result) and format_csv(stored).splitlines()[0].endswith(",dm,dm_err")
    np.testing.assert_array_equal(stored.candidates[1].cube, second.cube)
    assert first.dm_curve["dm"][first.dm_curve["snr"].argmax()] == pytest.approx(56.8, abs=1)
    page = (tmp_path / "beam.report.html").read_text()
    assert (
        page.index('id="best"') < page.index('id="candidates"') and 'alt="The mask"' in page and 'failed">' not in page
    )

    # Undo the delays between the subbands, as a reader of the .pfd would.
    raw = (tmp_path / "beam_cand1.pfd").read_bytes()
    subbands, parts, bins = struct.unpack("<3i", raw[12:24])
    cube = np.frombuffer(raw[: -56 * subbands * parts][-8 * parts * subbands * bins :]).reshape(parts, subbands, bins)
    tops = 1200 + 12.5 * np.arange(1, 33) - 3.125
    shifts = np.rint(31.7 * bins * first.dm / 2.41e-4 * (tops**-2 - tops[-1] ** -2)).astype(int)
    profile = sum(np.roll(cube[:, subband].sum(axis=0), -shift) for subband, shift in enumerate(shifts))
    assert np.corrcoef(profile, first.fold["value"])[0, 1] > 0.99


@pytest.mark.parametrize(("frequency", "dm"), [(3.3, 3.0), (41.0, 3.0), (11.1, 70.0)])
def test_a_very_bright_pulsar_is_one_row_and_hides_no_other(tmp_path, frequency, dm):
    bright, faint = search(
        tmp_path, noise(2) + pulsar(SHAPE, frequency, dm, 1000) + pulsar(SHAPE, 301.7, 33, 15, 0.3)
    ).candidates
    assert_is(bright, frequency, dm, 1000)
    assert_is(faint, 301.7, 33, 15)


@pytest.mark.parametrize("dm", [3.0, 50.0])
def test_a_pulsar_whose_single_pulses_stand_out(tmp_path, dm):
    heights = np.random.default_rng(3).lognormal(0, 0.8, 40)
    (row,) = search(tmp_path, noise(3) + pulsar(SHAPE, 4.77, dm, 150, 0.02, heights=heights)).candidates
    assert_is(row, 4.77, dm, 150)


def test_a_dispersed_burst_is_spared_and_a_spark_is_not(tmp_path):
    values = noise(1) + pulsar(SHAPE, 0.1, 10, 60, 2e-4)
    values[20000:20005, 30:] += 4
    (path,) = parfourier.dedisperse(write_filterbank(tmp_path / "a.fil", values), tmp_path, dm=10)
    series = np.fromfile(path, "f4")
    assert series.argmax() == pytest.approx(2 / DT, abs=3)
    assert np.sqrt(np.sum(series[7800:7825] ** 2) - 25) == pytest.approx(60, rel=0.07)
    assert abs(series[19950:20005].mean()) < 0.5


def test_a_tone_in_one_channel_is_narrowband(tmp_path):
    values = noise(4) + pulsar(SHAPE, 31.7, 56.8, 12)
    values[:, 20] += 2 * np.sin(2 * np.pi * 77.7 * DT * np.arange(SHAPE[0]))
    first, tone = search(tmp_path, values, clean=False).candidates
    assert_is(first, 31.7, 56.8, 12)
    assert tone.frequency == pytest.approx(77.7, abs=0.01) and "narrowband" in tone.labels and tone.snr > first.snr


def test_a_dispersed_pulse_at_the_frequency_of_the_mains_is_no_hum(tmp_path):
    (row,) = search(tmp_path, noise(4) + pulsar(SHAPE, 50.02, 56.8, 25)).candidates
    assert_is(row, 50.02, 56.8, 25)


@pytest.mark.parametrize("label", ["dm0", "mains", "narrowband"])
def test_interference_comes_last(label):
    bright, faint = (
        SimpleNamespace(sigma=snr, snr=snr, labels=own) for snr, own in ((50, (label,)), (8, ("blended",)))
    )
    assert in_order([bright, faint]) == (faint, bright)


@pytest.mark.long
def test_errors_in_dm_are_true_for_any_spectrum(tmp_path):
    random, pulls = np.random.default_rng(5), []
    for seed in range(5):
        frequencies, dms = np.array([17.3, 23.9, 30.1, 39.4, 55.7, 66.2, 87.9, 104.3]), random.uniform(38, 42, 8)
        spectrum = np.exp(-seed * np.linspace(0, 1, 64)).astype("f4")
        values = noise(seed, 1 << 14)
        values += (
            sum(pulsar(values.shape, *pair, 14, 0.15) for pair in zip(frequencies, dms, strict=True))
            * spectrum
            / spectrum.mean()
        )
        rows = sorted(search(tmp_path, values, dm=(35, 45)).candidates, key=lambda row: row.frequency)
        pulls += [(row.dm - dm) / row.dm_err for row, dm in zip(rows, dms, strict=True)]
    assert 0.7 < rms(np.array(pulls)) < 1.3


@pytest.mark.long
def test_sigma_counts_the_dm_trials(tmp_path):
    count = sum(len(search(tmp_path, noise(seed, 1 << 12, 32), dm=(0, 40), sigma=-2).candidates) for seed in range(16))
    assert 0.6 < count / (16 * false_candidates(-2)) < 1.4


def test_a_drift_and_a_zap_list(tmp_path):
    (tmp_path / "a.zaplist").write_text("99.0 0.5\n")
    values = noise(6) + pulsar(SHAPE, 151.3, 42, 20, 0.2, fdot=0.1) + pulsar(SHAPE, 99.0, 44, 20, 0.5)
    (row,) = search(tmp_path, values, dm=(40, 45), zmax=60, zaplist=tmp_path / "a.zaplist").candidates
    assert_is(row, 151.3, 42, 20)
    assert row.fdot == pytest.approx(0.1, abs=4 * row.fdot_err)


@pytest.mark.parametrize("snr", [12, 25])
def test_an_orbit(tmp_path, snr):
    def turns_of(times):
        return 301.0 * (times + 0.006 * np.sin(2 * np.pi * times / 3.1))

    values = noise(7) + pulsar(SHAPE, 0, 42, snr, 0.3, turns_of=turns_of)
    orbits = {"orbit_period": (2.8, 3.4), "orbit_radius": 0.007, "fmin": 298, "fmax": 304, "numharm": 2}
    (row,) = search(tmp_path, values, dm=(41, 43), **orbits).candidates
    assert_is(row, 301.0, 42, snr)
    assert row.orbit_period == pytest.approx(3.1, abs=4 * row.orbit_period_err)


def test_barycentring_and_a_timing_solution(tmp_path):
    path, place = tmp_path / "a.fil", {"site": "GBT", "ra": "17:48:04.85", "dec": "-24:46:45"}
    parfourier.simulate(path, pulsars=[parfourier.Pulsar(401.3, 60)], samples=1 << 16, dt=128e-6, dm=12, **place)
    (local,), (row,) = (
        parfourier.search(path, dm=(10, 14), zmax=0, barycentre=own).candidates for own in (False, True)
    )
    assert_is(row, 401.3, 12, 60)
    assert abs(local.frequency - 401.3) > 20 * local.frequency_err
    (tmp_path / "a.par").write_text("RAJ 17:48:04.85\nDECJ -24:46:45\nF0 401.3\nPEPOCH 60000\nDM 12.2\nUNITS TDB\n")
    known = parfourier.inspect(path, par=tmp_path / "a.par", presto=True, output=tmp_path).candidate
    assert_is(known, 401.3, 12, 60)
    assert (tmp_path / "a.pfd").stat().st_size > 8 * known.cube.size


def test_a_limit_at_one_dm(tmp_path):
    path = write_filterbank(tmp_path / "a.fil", noise(8) + pulsar(SHAPE, 91.1, 60, 12, 0.4))
    assert [parfourier.limit(path, 91.1, dm=dm).detected for dm in (60, 30)] == [True, False]


def test_a_stopped_search_resumes_with_the_same_rows(tmp_path, monkeypatch):
    path = write_filterbank(
        tmp_path / "a.fil", digitised(noise(9) + pulsar(SHAPE, 31.7, 5, 15) + pulsar(SHAPE, 77, 25, 15)), 8
    )
    options = {"dm": (0, 30), "zmax": 0, "sigma": 0}
    whole = parfourier.search(path, **options)
    detect, seen = TrialSearcher.detect, []

    def stopping(self, series, trial, *rest):
        seen.append(trial)
        if len(seen) == 50:
            raise Stopped(15)
        return detect(self, series, trial, *rest)

    monkeypatch.setattr(TrialSearcher, "detect", stopping)
    with pytest.raises(Stopped):
        parfourier.search(path, tmp_path, **options)
    assert format_csv(parfourier.search(path, tmp_path, memory="70M", **options)) == format_csv(whole)
    assert seen == [*range(50), *range(49, whole.options["dm_trials"])]
    assert not (tmp_path / "a.checkpoint.h5").exists()


@pytest.mark.mpi
def test_any_number_of_ranks_gives_the_same_rows(comm, shared_path):
    path = shared_path / "a.fil"
    if comm.rank == 0:
        values = noise(1, 40000) + pulsar((40000, 64), 31.7, 56.8, 25) + pulsar((40000, 64), 7.7, 140, 15)
        write_filterbank(path, interfere(values, 1), 8)
    comm.Barrier()
    options = {"dm": (0, 160), "dm_step": 2.0, "zmax": 0, "sigma": 0}
    together, alone = (parfourier.search(path, comm=own, **options) for own in (comm, None))
    assert format_csv(together) == format_csv(alone) and len(alone.candidates) > 2
    np.testing.assert_array_equal(together.candidates[0].cube, alone.candidates[0].cube)
    rows = [parfourier.inspect(path, 31.7, dm=55, comm=own).candidate for own in (comm, None)]
    assert rows[0].dm == pytest.approx(rows[1].dm, abs=1e-6)
    shared = parfourier.dedisperse(path, shared_path / "all", dm=(50, 54), dm_step=1, comm=comm)
    own = parfourier.dedisperse(path, shared_path / str(comm.rank), dm=(50, 54), dm_step=1)
    assert [one.read_bytes() for one in shared] == [one.read_bytes() for one in own]
