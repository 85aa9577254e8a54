"""Corrected times beside TEMPO's, the Fermi mission's, astropy's and Kepler's equation."""

from importlib.resources import files

import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from scipy.optimize import brentq
from topocentric import DEC, GBT, MJD, RA, delays

import parfourier
from parfourier.io.formats.par import read_par
from parfourier.timing.sky import parse_angle


def corrected(tmp_path, day, seconds, header=None, **options):
    """The seconds that `barycentre` adds to times after an MJD."""
    table = Table({"TIME": seconds}, meta={"MJDREF": day, "TIMEUNIT": "s", "TIMESYS": "UTC"} | (header or {}))
    parfourier.barycentre(table, tmp_path / "out.fits", kind="events", **options)
    times, written = fits.getdata(tmp_path / "out.fits", header=True)
    return (written["MJDREFI"] - day + written["MJDREFF"]) * 86400 + times["TIME"] - seconds


@pytest.mark.parametrize("ephemeris", [None, "de421.bsp"])
def test_ground_sites_agree_with_tempo(data, tmp_path, ephemeris):
    ephemeris = ephemeris and files("skyfield_data") / "data" / ephemeris
    rows = np.array(
        [line.split() for line in (data / "barycentre/bary_tempo_reference.txt").read_text().splitlines()[1:]]
    )
    errors = []
    for first, second in rows.reshape(-1, 2, 6):
        day = int(first[3][:5])
        before, after = (
            np.array([float(row[i][5:]) + int(row[i][:5]) - day for row in (first, second)]) for i in (3, 4)
        )
        options = {"site": first[0], "ra": first[1], "dec": first[2], "ephemeris": ephemeris}
        errors.append(corrected(tmp_path, day, before * 86400, **options) - (after - before) * 86400)
    assert np.abs(errors).max() < (10e-6 if ephemeris else 20e-6)
    assert np.abs(np.diff(errors)).max() < 2e-6


def test_fermi_events_agree_with_the_missions_tool(data, tmp_path):
    folder, out = data / "barycentre", tmp_path / "out.fits"
    options = {"ra": 85.0482, "dec": -69.3319, "spacecraft": folder / "testscdata_1day.fits"}
    parfourier.barycentre(folder / "testevdata_1day.fits", out, **options)
    with fits.open(out) as ours, fits.open(folder / "testevdata_1day_bary.fits") as theirs:
        errors = ours[1].data["TIME"] - theirs[1].data["TIME"]
        assert abs(errors.mean()) < 5e-6 and errors.std() < 2e-7
        for name in ("START", "STOP"):
            assert ours["GTI"].data[name] == pytest.approx(theirs["GTI"].data[name], rel=0, abs=5e-6)
        assert ours[1].header["TSTOP"] == pytest.approx(theirs[1].header["TSTOP"], rel=0, abs=5e-6)


@pytest.mark.parametrize(
    "site", ["Green Bank Telescope", GBT, (-79.8398, 38.4331, 824), "882589.3,-4924872.4,3943729.4"]
)
def test_a_site_by_name_or_by_its_coordinates(tmp_path, site):
    seconds = np.linspace(0, 80000, 30000)
    found = corrected(tmp_path, MJD, seconds, ra=RA, dec=DEC, site=site)
    assert found[::1000] == pytest.approx(delays(seconds[::1000]), rel=0, abs=2e-6)


@pytest.mark.parametrize("form", ["mjd", "jd_tt", "hjd", "time"])
def test_dates_on_both_sides_of_a_leap_second(tmp_path, form):
    """The last is from the leap second's own day."""
    centre, source = EarthLocation.from_geocentric(0, 0, 0, "m"), SkyCoord(120, 10, unit="deg")
    dates = ["2016-12-31T18:00", "2017-01-01T06:00", "2017-02-01T12:00", "2017-03-01T00:00"]
    times = Time(dates, scale="utc", location=centre)
    utc = (np.array(dates, "datetime64[s]") - np.datetime64("1858-11-17")) / np.timedelta64(1, "D")
    to_sun = times.light_travel_time(source, "heliocentric").jd
    column = {"mjd": utc, "jd_tt": times.tt.jd, "hjd": utc + to_sun + 2400000.5, "time": times}[form]
    parfourier.barycentre({form: column, "flux": [1, 2, 3, 4]}, tmp_path / "out.fits", ra=120, dec=10)
    table, header = fits.getdata(tmp_path / "out.fits", header=True)
    found = Time(header["MJDREFI"], header["MJDREFF"] + table["TIME"], format="mjd", scale="tdb")
    # astropy's heliocentric times leave out the Sun's own motion meanwhile.
    assert np.abs((found - (times.tdb + times.light_travel_time(source))).sec).max() < (2e-3 if form == "hjd" else 5e-5)
    assert table["flux"].tolist() == [1, 2, 3, 4]


def low_orbit(seconds):
    angle = 2 * np.pi * seconds / 5700
    return 6.9e6 * np.column_stack([np.cos(angle), 0.8 * np.sin(angle), 0.6 * np.sin(angle)])


def orbit_file(path, seconds, layout="X Y Z", unit="m", time="TIME", **keywords):
    positions, names = low_orbit(seconds) / (1e3 if unit == "km" else 1), layout.split()
    columns = dict(zip(names, positions.T, strict=True)) if len(names) == 3 else {layout: positions.astype("f4")}
    Table({time: seconds, **columns}, meta={"MJDREF": MJD, "TIMESYS": "TT", **keywords}).write(path)
    return path


@pytest.mark.parametrize(
    "mission, layout, unit, time, step",
    [
        ("NICER", "X Y Z", "m", "TIME", 10),
        ("XTE", "X Y Z", "m", "Time", 60),
        ("NuSTAR", "POSITION", "km", "TIME", 1),
        ("GLAST", "SC_POSITION", "m", "START", 30),
        ("XMM", "GEI_X GEI_Y GEI_Z", "km", "TIME", 1),
    ],
)
def test_orbit_files(tmp_path, mission, layout, unit, time, step):
    """The rows come in two files, and stop 20 s before the events do."""
    seconds, header = np.linspace(0, 9020, 5000), {"TIMESYS": "TT", "TELESCOP": mission}
    keywords = {"TELESCOP": mission, "TIMEDEL": step, "TIMEPIXR": 0}
    paths = [
        orbit_file(
            tmp_path / f"{first}.orb.fits", np.arange(first, first + 4501.0, step), layout, unit, time, **keywords
        )
        for first in (4500, 0)
    ]
    moving = corrected(tmp_path, MJD, seconds, header, ra=RA, dec=DEC, spacecraft=paths)
    central = corrected(tmp_path, MJD, seconds, header, ra=RA, dec=DEC, site="geocentre")
    light = low_orbit(seconds) @ SkyCoord(RA, DEC, unit="deg").cartesian.xyz.value / 299792458
    # What is left is the Earth's speed times the distance, over c^2.
    assert moving - central == pytest.approx(light, rel=0, abs=2.5e-6)
    assert np.abs(np.diff(moving - central - light, 2)).max() < 3e-8


def test_an_orbit_file_must_cover_the_events_and_be_the_missions(tmp_path):
    rows = np.concatenate([np.arange(0.0, 3000, 30), np.arange(4000.0, 6000, 30)])
    options = {"ra": RA, "dec": DEC, "spacecraft": orbit_file(tmp_path / "orbit.fits", rows, TELESCOP="NICER")}
    for seconds in ([10.0, 3500, 5000], [10.0, 20, 7000]):
        with pytest.raises(parfourier.InputError, match="does not cover.*--spacecraft"):
            corrected(tmp_path, MJD, np.array(seconds), **options)
    assert not (tmp_path / "out.fits").exists()
    with pytest.raises(parfourier.InputError, match="orbit of NICER, but the data are from RXTE"):
        corrected(tmp_path, MJD, np.array([10.0, 20]), {"TELESCOP": "XTE"}, **options)


@pytest.mark.parametrize("eccentricity", [0, 1e-4, 0.6, 0.95])
def test_a_keplerian_orbit_is_removed(tmp_path, eccentricity):
    period, radius, omega, periastron = 9000.0, 1.5, 2.0, -1234.5 * 86400
    emitted = np.linspace(0, 20000, 4000)
    means = (2 * np.pi * (emitted - periastron) / period) % (2 * np.pi)
    anomalies = np.array([brentq(lambda x, m=m: x - eccentricity * np.sin(x) - m, -1, 8, xtol=1e-14) for m in means])
    true = 2 * np.arctan(np.sqrt((1 + eccentricity) / (1 - eccentricity)) * np.tan(anomalies / 2))
    arrived = emitted + radius * (1 - eccentricity * np.cos(anomalies)) * np.sin(true + omega)
    common = f"PB {period / 86400!r}\nA1 {radius}\n"
    models = [f"BINARY DD\nT0 {MJD - 1234.5}\nE {eccentricity}\nOM {np.degrees(omega)}"]
    if eccentricity < 1e-3:
        node, sine = MJD - 1234.5 - omega / (2 * np.pi) * period / 86400, eccentricity * np.sin(omega)
        models.append(f"BINARY ELL1\nTASC {node:.12f}\nEPS1 {sine}\nEPS2 {eccentricity * np.cos(omega)}")
    for model in models:
        (tmp_path / "a.par").write_text(common + model)
        shifts = corrected(tmp_path, MJD, arrived, {"TIMEREF": "SOLARSYSTEM", "TIMESYS": "TDB"}, par=tmp_path / "a.par")
        mean = 1.5 * radius * sine if "ELL1" in model else 0
        assert arrived + shifts + mean == pytest.approx(emitted, rel=0, abs=3e-7)


def test_a_par_file_in_tcb_and_ecliptic_coordinates(tmp_path):
    source = SkyCoord(RA, DEC, unit="deg").barycentricmeanecliptic
    (tmp_path / "a.par").write_text(
        f"# fitted\nPSRJ J1748\nELONG {source.lon.deg}\nELAT {source.lat.deg} 1 0.1\nF0 100 1\nF1 -1D-14\nC F2 7\n"
        "PEPOCH 58000\nUNITS TCB\nPBDOT 0\nOMDOT 4.2\nGLEP_1 57000\nNTOA 12\n"
    )
    solution = read_par(tmp_path / "a.par")
    assert solution.position.ra_dec(MJD) == pytest.approx((RA, DEC), abs=2e-5)
    assert solution.spin.at(solution.spin.epoch) == pytest.approx((100 * (1 + 1.550519768e-8), -1e-14, 0), rel=1e-7)
    assert float(solution.spin.terms[0]) == pytest.approx(100.000001550520, abs=1e-11)
    assert sum(solution.spin.epoch) == pytest.approx(Time(58000, format="mjd", scale="tcb").tdb.mjd, abs=1e-8)
    assert solution.ignored == ("OMDOT",)


@pytest.mark.parametrize(
    "text, is_hours, degrees",
    [
        *[
            (form, True, 187.5125)
            for form in ("187.5125", "12:30:03", "12h30m03s", "12 30 03.0", "187d30m45s", "12:30.05")
        ],
        *[(form, False, -0.5125) for form in ("-0.5125", "-00:30:45", "\N{MINUS SIGN}0°30'45\"", "-0d30m45s")],
    ],
)
def test_angles(text, is_hours, degrees):
    assert parse_angle(text, is_hours, "--ra") == pytest.approx(degrees)
