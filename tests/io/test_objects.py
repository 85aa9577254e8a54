"""Python objects are searched as they are, and no unit or mask is dropped."""

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.timeseries import BinnedTimeSeries, TimeSeries
from astropy.utils.masked import Masked
from signals import noise, photons, sinusoid

import parfourier
from parfourier.io.inputs import open_input
from parfourier.io.tables.selection import Selection

DAYS, FLUX = np.arange(100) / 48, 10 + noise(100, 1)
IS_BAD = np.arange(100) % 10 == 3
SPOILED, WITH_NAN = np.where(IS_BAD, -999, FLUX), np.where(IS_BAD, np.nan, FLUX)
DATES = Time(59000, DAYS, format="mjd", scale="tdb")
STAMPS = pd.date_range("2020-05-31", periods=100, freq="30min")


def stand_in(package, name, bases=(), **attributes):
    """A class that looks like one of a package that the tests do not install."""
    return type(name, bases, {"__module__": f"{package}.core", **attributes})


CURVES = {
    "Table": Table({"mjd": 59000 + DAYS, "flux": MaskedColumn(SPOILED, mask=IS_BAD)}),
    "QTable": QTable({"t": (59000 + DAYS) * units.day, "flux": Masked(SPOILED * units.Jy, mask=IS_BAD)}),
    "FITS keywords": Table({"TIME": 86400 * DAYS, "RATE": WITH_NAN}, meta={"MJDREF": 59000}),
    "TimeSeries": TimeSeries(time=DATES, data={"flux": WITH_NAN}),
    "binned": BinnedTimeSeries(
        time_bin_start=DATES - 10 * units.min, time_bin_size=20 * units.min, data={"flux": WITH_NAN}
    ),
    "lightkurve": stand_in("lightkurve", "LightCurve", (TimeSeries,))(
        time=DATES, data={"pdcsap_flux": 0 * FLUX, "flux": WITH_NAN, "quality": np.arange(100) % 5 == 0}
    ),
    "binned by lightkurve": stand_in("lightkurve", "LightCurve", (TimeSeries,))(
        time=DATES, data={"time_bin_start": DATES - 10 * units.min, "flux": WITH_NAN}
    ),
    "pair": (DATES, np.ma.array(SPOILED, mask=IS_BAD)),
    "dict": {
        "mjd": list(59000 + DAYS),
        "flux": [None if bad else flux for bad, flux in zip(IS_BAD, FLUX, strict=True)],
    },
    "records": np.rec.fromarrays([59000 + DAYS, WITH_NAN], names="mjd,flux"),
    "data frame": pd.DataFrame({"when": 0, "flux": pd.array(WITH_NAN, "Float64")}, STAMPS),
    "pandas series": pd.Series(WITH_NAN, STAMPS.tz_localize("UTC").tz_convert("+02:00")),
    "Stingray": stand_in("stingray", "Lightcurve", time=86400 * DAYS, counts=WITH_NAN, mjdref=59000.0, gti=None)(),
}


@pytest.mark.parametrize("form", CURVES)
def test_light_curves(form):
    curve = open_input(CURVES[form], Selection())
    assert curve.weights.tolist() == FLUX[~IS_BAD].tolist()
    assert [curve.observation.mjd(time) for time in curve.times] == pytest.approx(59000 + DAYS[~IS_BAD], abs=1e-9)


def test_a_stingray_curve_keeps_its_errors_and_time_scale():
    errors = np.random.default_rng(0).uniform(1, 2, DAYS.size)
    given = {"counts_err": errors, "_counts_err": errors, "err_dist": "poisson", "timesys": "TT"}
    curve = open_input(stand_in("stingray", "Lightcurve", time=DAYS, counts=FLUX, **given)(), Selection())
    assert curve.errors == pytest.approx(errors) and curve.observation.header["time_scale"] == "tt"


TIMES = photons(3000, 100, 2, 7.7, 0.5)
EVENTS = {
    "list": (TIMES.tolist(), "events"),
    "rows": ([[time, 1] for time in TIMES], "events"),
    "Quantity": ((TIMES * units.s).to("ms"), None),
    "masked": (np.ma.masked_less(np.append(TIMES, -1e6), 0), "events"),
    "Time": (Time(59000, TIMES / 86400, format="mjd"), None),
    "timedelta": ((TIMES * 1e9).astype("m8[ns]"), None),
    "Stingray": (stand_in("stingray", "EventList", time=TIMES.astype(np.longdouble), gti=np.array([[0, 100]]))(), None),
}


@pytest.mark.parametrize("form", EVENTS)
def test_events(form):
    source, kind = EVENTS[form]
    result = parfourier.search(source, kind=kind, fmax=600 / units.min, zmax=0)
    assert (result.observation.n_samples, result.candidates[0].frequency) == (3000, pytest.approx(7.7, abs=2e-3))


def test_utc_times_count_a_leap_second():
    stamps = ["2016-12-31T23:59:58", "2016-12-31T23:59:59", "2017-01-01T00:00:00", "2017-01-01T00:00:01"]
    assert np.diff(open_input(Time(stamps), Selection()).times) == pytest.approx([1, 2, 1], abs=1e-4)


def test_masked_samples_are_gaps_and_their_unit_is_the_amplitudes():
    n = 1 << 14
    is_bad = (np.arange(n) // 1000) % 4 == 1
    samples = Masked(np.where(is_bad, 1e6, noise(n, 3) + sinusoid(n, 4096, 900.2)) * units.Jy, mask=is_bad)
    row = parfourier.search(samples, dt=1 * units.ms, zmax=0, clean=False).to_table()[0]
    assert row["amplitude"].to_value("Jy") == pytest.approx(1, abs=0.05)
    assert row["period"].to_value("ms") == pytest.approx(n / 900.2, rel=1e-4)


def test_a_change_of_mask_or_unit_is_a_new_search(tmp_path):
    sources = (TIMES * units.s, TIMES * units.min, Masked(TIMES * units.min, mask=TIMES > 50))
    durations = [parfourier.search(source, tmp_path, fmax=0.1).observation.duration for source in sources]
    assert durations == pytest.approx([100, 6000, 3000], rel=0.01)


def test_energies_with_a_unit_are_converted_to_the_columns():
    table = QTable({"time": TIMES * units.s, "energy": np.arange(3000) * units.eV})
    assert parfourier.info(table, energy=(0.9995, 1.9995) * units.keV)["events"] == 1000


def test_a_wrong_unit_is_refused():
    with pytest.raises(parfourier.InputError, match="`fmax` is in m"):
        parfourier.search(TIMES, kind="events", fmax=3 * units.m)


def test_a_simulation_takes_units():
    plain = parfourier.simulate(pulsars=[parfourier.Pulsar(12.0)], duration=6, dt=1e-3)
    pulsar = parfourier.Pulsar(720 / units.min)
    assert parfourier.simulate(pulsars=[pulsar], duration=0.1 * units.min, dt=1 * units.ms) == pytest.approx(plain)


def test_direct_sums_take_units_and_masks():
    given = Masked(np.append(TIMES, 5e3) * 1000 * units.ms, mask=np.arange(3001) == 3000)
    assert parfourier.event_dft(given, 0.0077 * units.kHz) == pytest.approx(parfourier.event_dft(TIMES, 7.7))


def test_an_hdf5_file_that_is_open_for_writing(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["samples"], file.attrs["dt"] = FLUX, 0.5
        for source in (tmp_path / "a.h5", file, file["samples"]):
            assert parfourier.fft(source) == pytest.approx(np.fft.rfft(FLUX))
            assert parfourier.info(source)["dt"] == 0.5


def test_a_notebook_shows_the_rows_and_keeps_text_as_text():
    table = {"time": 1000 * DAYS * units.s, "<b>flux</b>": FLUX + 3 * np.cos(70 * DAYS)}
    page = parfourier.search(table, zmax=0)._repr_html_()
    assert "1 candidate<" in page
    assert "&lt;b&gt;flux" in page
