"""Whole commands on data that are not barycentred."""

import gzip
import socket

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from signals import noise, photons, write_dat
from topocentric import DEC, MJD, RA, at_barycentre, delays, seconds_after, write_observed

import parfourier
from parfourier.io.inputs import open_input
from parfourier.io.tables.selection import Selection
from parfourier.results import COLUMNS

# Five hours. The Earth's turning drifts this frequency by 2 bins, and moves its phase by 0.2 turns from a line.
N, DT, FREQUENCY, SNR = 1 << 22, 0.0043, 0.3 / 0.0043, 40


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    """A series, and the S/N that a perfect search would find in it."""
    wave, white = np.exp(2j * np.pi * FREQUENCY * at_barycentre(np.arange(N) * DT)), noise(N, 1)
    samples = white + SNR * np.sqrt(2 / N) * wave.real
    path = write_observed(tmp_path_factory.mktemp("observed") / "a.dat", samples + 100, DT)
    return path, np.sqrt(2 / N) * abs(samples @ wave)


def test_a_topocentric_series_is_found_at_its_true_frequency(observed, monkeypatch):
    monkeypatch.setattr(socket, "socket", None)
    (path, snr), options = observed, {"zmax": 0, "numharm": 1, "sigma": 4, "normalise": "variance"}
    (found,) = parfourier.search(path, barycentre=True, **options).candidates
    assert abs(found.frequency - FREQUENCY) < 3 * found.frequency_err
    assert found.snr == pytest.approx(snr, rel=0.005)
    assert parfourier.search(path, **options).candidates[0].frequency != pytest.approx(
        FREQUENCY, abs=20 * found.frequency_err
    )


@pytest.mark.mpi
def test_ranks_agree(comm, shared_path):
    path = shared_path / "a.dat"
    if comm.rank == 0:
        write_observed(path, noise(1 << 19, 2) + 0.05 * np.cos(np.arange(1 << 19)), 0.01)
        parfourier.barycentre(path, shared_path / "alone.dat")
    comm.Barrier()
    parfourier.barycentre(path, shared_path / "shared.dat", comm=comm)
    assert (shared_path / "shared.dat").read_bytes() == (shared_path / "alone.dat").read_bytes()
    rows = [parfourier.search(path, barycentre=True, zmax=10, comm=own).candidates[0] for own in (None, comm)]
    alone, shared = ([getattr(row, name) for name in COLUMNS] for row in rows)
    assert shared == pytest.approx(alone, rel=1e-6, nan_ok=True)


@pytest.mark.parametrize("suffix", [".dat", ".h5"])
@pytest.mark.parametrize("cycles", [0.01, 0.45])
def test_resampled_samples_are_those_at_the_pulsar(tmp_path, suffix, cycles):
    """In a tight orbit, and with a dispersion delay."""
    count, dt, dispersion = 200_000, 0.01, 30 / 2.41e-4 / 1499.5**2
    emitted = arrived = at_barycentre(np.arange(count) * dt) - dispersion
    for _ in range(6):
        emitted = arrived - 0.3 * np.sin(2 * np.pi * emitted / 2160)
    path = write_observed(tmp_path / "a.dat", 50 + np.cos(2 * np.pi * cycles * emitted / dt), dt, dm=30)
    (tmp_path / "a.par").write_text(f"BINARY ELL1\nPB 0.025\nA1 0.3\nTASC {MJD}\n")
    parfourier.barycentre(path, tmp_path / f"b{suffix}", par=tmp_path / "a.par")
    series = open_input(tmp_path / f"b{suffix}", Selection())
    series.samples.read(0, samples := np.empty(series.samples.size))
    assert series.observation.barycentred and series.observation.dt == dt
    assert seconds_after(series.observation) == pytest.approx(emitted[0], abs=3e-6)
    assert abs(samples.size - np.ptp(emitted) / dt) < 50
    expected = 50 + np.cos(2 * np.pi * cycles * (emitted[0] / dt + np.arange(samples.size)))
    assert np.abs(samples - expected)[40:-40].max() < 1.2e-3 * max(cycles / 0.45, 0.1)
    with pytest.raises(parfourier.InputError, match="already barycentred"):
        parfourier.barycentre(tmp_path / f"b{suffix}", tmp_path / "c.dat", par=tmp_path / "a.par")


def test_faults_and_gaps_are_mended_before_they_can_spread(tmp_path):
    samples = noise(1 << 17, 3)
    samples[5000], samples[20000:30000] = 1e5, np.nan
    path = write_observed(tmp_path / "a.dat", samples, 0.01, pairs=((0, 19999), (30000, 119999)))
    result = parfourier.search(path, barycentre=True, zmax=0, sigma=3)
    assert not result.candidates
    assert result.removed["stop"] - result.removed["start"] == pytest.approx([0.01], rel=1e-3)
    assert np.ravel(result.observation.good_times) == pytest.approx([0, 200, 300, 1200], abs=0.05)
    assert np.isfinite(parfourier.fft(path, barycentre=True)).all()
    with pytest.raises(parfourier.InputError, match="sample 20000 is NaN"):
        parfourier.barycentre(write_observed(path, samples, 0.01), tmp_path / "b.dat")


def test_a_zap_list_needs_no_velocity(tmp_path):
    """A source 90 degrees from the Sun moves a birdie by 4 bins."""
    path = write_observed(
        tmp_path / "a.dat", noise(1 << 17, 4) + 0.03 * np.cos(2 * np.pi * 0.31 * np.arange(1 << 17)), 0.001
    )
    (tmp_path / "a.birds").write_text("310 0.02\n")
    options = {"zmax": 0, "sigma": 3}
    (found,) = parfourier.search(path, barycentre=True, ra=0, dec=1, **options).candidates
    assert abs(found.frequency - 310) > 0.025
    options["zaplist"] = tmp_path / "a.birds"
    assert not parfourier.search(path, barycentre=True, ra=0, dec=1, **options).candidates
    parfourier.barycentre(path, tmp_path / "b.dat", ra=0, dec=1)
    assert not parfourier.search(tmp_path / "b.dat", baryv=1e-4, **options).candidates


def local_events(path, times, form="D", **column):
    """An event list from the GBT, with a heap and good times."""
    columns = [
        fits.Column("PI", "J", array=np.arange(times.size)),
        fits.Column("Time", form, "s", array=times, **column),
        fits.Column("PHAS", "PI()", array=[np.arange(row % 3) for row in range(times.size)]),
    ]
    edges = [fits.Column("START", "D", array=[times[0], 600]), fits.Column("STOP", "D", array=[500, times[-1]])]
    hdus = [fits.BinTableHDU.from_columns(columns, name="EVENTS"), fits.BinTableHDU.from_columns(edges, name="GTI")]
    hdus[0].header.update(
        MJDREF=MJD, TIMEZERO=100, TIMESYS="UTC", TIMEREF="LOCAL", OBSERVAT="GBT", RA_OBJ=RA, DEC_OBJ=DEC
    )
    fits.HDUList([fits.PrimaryHDU(np.eye(3)), *hdus]).writeto(path, checksum=True)
    return path


@pytest.mark.parametrize("form", ["D", "E", "J"])
def test_a_fits_file_keeps_all_else(tmp_path, form):
    times = np.arange(3.0, 1000, 7)
    path = local_events(tmp_path / "a.evt", times, form)
    (packed := tmp_path / "a.evt.gz").write_bytes(gzip.compress(path.read_bytes()))
    parfourier.barycentre(packed, tmp_path / "b.evt")
    with fits.open(path) as old, fits.open(tmp_path / "b.evt", checksum=True) as new:
        new.verify("exception")
        assert new[1].data["Time"] - times == pytest.approx(delays(times + 100), rel=0, abs=2e-6)
        assert new[2].data["STOP"][0] - 500 == pytest.approx(delays(600.0), rel=0, abs=2e-6)
        assert np.array_equal(new[0].data, old[0].data) and np.array_equal(new[1].data["PI"], old[1].data["PI"])
        assert all(map(np.array_equal, new[1].data["PHAS"], old[1].data["PHAS"]))
        assert (new[1].header["TIMEREF"], new[1].header["TIMESYS"]) == ("SOLARSYSTEM", "TDB")


@pytest.mark.parametrize("form", ["no times", "ascii", "text", "short text"])
def test_light_curves(tmp_path, form):
    values, seconds, path = noise(200, 5), 60.0 * np.arange(200), tmp_path / "a.fits"
    header = fits.Header({"MJDREF": MJD, "TIMEDEL": 60.0, "TIMESYS": "UTC", "TIMEUNIT": "s"})
    if form == "text":
        np.savetxt(path := tmp_path / "a.txt", np.column_stack([MJD + seconds / 86400, values, 0 * values + 1]))
    elif form == "short text":
        seconds *= 14.4
        np.savetxt(
            path := tmp_path / "a.txt", np.column_stack([MJD + seconds / 86400, values]), "%.6f", header="MJD flux"
        )
    elif form == "ascii":
        columns = [fits.Column("TIME", "F10.1", array=seconds), fits.Column("RATE", "D25.17", array=values)]
        fits.TableHDU.from_columns(columns, header).writeto(path)
    else:
        fits.BinTableHDU(Table({"RATE": values}), header).writeto(path)
    parfourier.barycentre(
        path, tmp_path / "b.fits", ra=RA, dec=DEC, site="GBT", time_unit="d" if form == "text" else None
    )
    curve = open_input(tmp_path / "b.fits", Selection())
    assert seconds_after(curve.observation) + curve.times == pytest.approx(seconds + delays(seconds), rel=0, abs=3e-6)
    assert curve.weights == pytest.approx(values, abs=1e-6) and curve.observation.barycentred
    assert (curve.errors is not None) == (form == "text")


def test_a_long_event_list_on_the_fly_and_through_a_file(tmp_path):
    wanted = photons(1_200_000, 3000, 6, 7.0, 0.03) + 600
    times = wanted - (at_barycentre(wanted - 570) - (wanted - 570))
    times -= at_barycentre(times) - wanted
    Table({"TIME": times}, meta={"MJDREF": MJD, "TIMESYS": "UTC"}).write(tmp_path / "a.fits")
    options = {"ra": RA, "dec": DEC, "site": "GBT"}
    parfourier.barycentre(tmp_path / "a.fits", tmp_path / "b.fits", **options)
    assert np.abs(fits.getdata(tmp_path / "b.fits")["TIME"] - wanted).max() < 2e-6
    on_the_fly = parfourier.inspect(tmp_path / "a.fits", 7.0, barycentre=True, numharm=1, refine=False, **options)
    direct = abs(np.exp(14j * np.pi * wanted).sum()) * 2 / wanted.size
    assert on_the_fly.candidate.pulsed_fraction == pytest.approx(direct, rel=0.01)


def test_refusals_name_the_remedy(tmp_path):
    samples = noise(4096, 7)
    good, done = (write_observed(tmp_path / f"{flag}.dat", samples, 0.01, flag) for flag in (0, 1))
    parfourier.fft(good, tmp_path / "0.fft")
    events = {"kind": "events", "fmax": 1, "ra": 1, "dec": 2}

    def table(**keywords):
        return Table({"TIME": np.arange(100.0) ** 1.5}, meta={"MJDREF": MJD, "TIMEUNIT": "s"} | keywords)

    for source, options, message in (
        (done, {}, "already barycentred"),
        (tmp_path / "0.fft", {}, "Give the time series"),
        (write_dat(tmp_path / "bare.dat", samples), {}, "has no date"),
        (table(), {"kind": "events", "fmax": 1}, "no position.*`?ra"),
        (table(), events, "names no telescope.*site"),
        (table(TELESCOP="NICER"), events, "NICER's orbit file.*spacecraft"),
        (table(MJDREF=99000), events | {"site": "GBT"}, "beyond the ephemeris"),
        (good, {"site": "Narnia"}, "not known.*Parkes"),
        (good, {"ra": "25:00:00", "dec": 0}, "outside"),
        (good, {"ephemeris": "de440"}, "Download"),
        (good, {"ephemeris": good}, "not a JPL"),
        (good, {"par": good.with_suffix(".inf")}, "Is it a .par"),
    ):
        with pytest.raises(parfourier.InputError, match=message):
            parfourier.search(source, barycentre=True, **options)
    with pytest.raises(parfourier.InputError, match="is an input"):
        parfourier.barycentre(good, good)


def test_the_command_and_a_changed_par_file(run, tmp_path):
    path, par = write_observed(tmp_path / "a.dat", noise(4096, 8), 0.01), tmp_path / "a.par"
    par.write_text("RAJ 05:34:31.97\nDECJ 22:00:52.06\nGLF0_1 1e-6\n")
    said = run("barycenter", path, "--par", par, "--site", "-79.84,38.43", "-o", tmp_path / "b.dat").stderr
    assert "ignored: GLF0_1" in said and "RA 05:34:31.97" in said
    first = parfourier.search(path, tmp_path, par=par).observation.epoch
    par.write_text("RAJ 17:48:04\nDECJ -24:46:45\n")
    assert parfourier.search(path, tmp_path, par=par).observation.epoch != first
