import gzip
from decimal import Decimal

import numpy as np
import pytest
from astropy import units
from astropy.table import Table
from signals import noise, photons

from parfourier import InputError
from parfourier.io.inputs import open_input, stem
from parfourier.io.tables.selection import Selection

TIMES, VALUES = 100 + 0.25 * np.arange(40), np.round(noise(40, 1), 4)
ROWS = [f"{time:.2f},{value:.4f}" for time, value in zip(TIMES, VALUES, strict=True)]
PLAIN = "time,flux\n" + "\n".join(ROWS) + "\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
SAVED = {
    "plain": PLAIN.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": PLAIN.encode("utf-16-le"),
    "CRLF": PLAIN.replace("\n", "\r\n").encode(),
    "CR": PLAIN.replace("\n", "\r").encode(),
    "no final newline": PLAIN.rstrip().encode(),
    "spaces": PLAIN.replace(",", "   ").encode(),
    "comma and space": PLAIN.replace(",", ", ").encode(),
    "semicolons": PLAIN.replace(",", ";").encode(),
    "decimal commas": GERMAN.encode(),
    "decimal commas and tabs": GERMAN.replace(";", "\t").encode(),
    "decimal commas and spaces": GERMAN.replace(";", " ").encode(),
    "quoted decimal commas": "\n".join('"' + row.replace(";", '","') + '"' for row in GERMAN.split()).encode(),
    "Fortran": "\n".join(f" {t:.6E} {v:.6E}".replace("E", "D") for t, v in zip(TIMES, VALUES, strict=True)).encode(),
    "title": ("Étoile 12, 2024 run\n\n" + PLAIN).encode("cp1252"),
    "comments": ("# made 2024-01-02\n# " + PLAIN.replace(ROWS[5], f"# pause\n{ROWS[5]} # back")).encode(),
    "blank rows": PLAIN.replace("\n", "\n,\n\n").encode(),
    "trailing commas": PLAIN.replace("\n", ",\n").encode(),
    "units row": PLAIN.replace("flux\n", "flux\ns,ct/s\n").encode(),
    "swapped columns": "\n".join(",".join(row.split(",")[::-1]) for row in PLAIN.split()).encode(),
    "a comment under the header": (
        "flux,time\n# two words\n" + "\n".join(",".join(row.split(",")[::-1]) for row in ROWS)
    ).encode(),
    "a title over a commented header": ("A long title here\n#" + PLAIN).encode(),
    "pandas index": (",time,flux\n" + "\n".join(f"{i},{row}" for i, row in enumerate(ROWS))).encode(),
    "unsorted": ("time,flux\n" + "\n".join(ROWS[::-1])).encode(),
    "gzip": gzip.compress(PLAIN.encode()),
}


def read(tmp_path, content, **selection):
    path = tmp_path / "table.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_input(path, Selection(**selection))


@pytest.mark.parametrize("form", SAVED)
def test_tables_as_people_save_them(tmp_path, form):
    curve = read(tmp_path, SAVED[form])
    assert curve.observation.kind == "lightcurve"
    assert curve.times + curve.observation.header["time_zero"] == pytest.approx(TIMES, abs=1e-9)
    assert curve.weights == pytest.approx(VALUES, abs=1e-9)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,5\n2,25\n3,5\n7,75\n", "two columns or one with a decimal comma"),
        ("1,234\t5.0\n2,345\t6.0\n", "decimals or thousands"),
        (PLAIN.replace(ROWS[7], "101.75,oops"), "line 9: 'oops' is not a number"),
        (PLAIN.replace(ROWS[7], "101.75"), "line 9.*1 columns"),
        ("1.2x3\n2.5\n3.5\n4.5\n5.5\n", "line 1"),
        ("0.3\n-1.2\n0.8\n0.1\n2.0\n", "arrival times or samples"),
        ("1.5 3\n2.1 7\n7.9 2\n8.0 5\n9.9 1\n", "event list or a light curve"),
        ("55000.125\n55001.5\n55007.25\n55009.75\n", "seconds or days"),
        ("time,flux\n2024-01-01,1\n2024-13-01,2\n", "line 3.*not a date"),
        (PLAIN.replace(ROWS[0], "x100,0.25"), "neither a header nor numbers"),
        ("time,flux\n", "no rows of numbers"),
        (b"\x01\x02\x03\x04\x00\xff" * 9, "binary data"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=f"table.txt.*{message}"):
        read(tmp_path, content)


def test_dates_keep_digits_that_a_float_would_lose(tmp_path):
    seconds = photons(50, 3000, 1)
    events = read(tmp_path, "\n".join(f"{58000 + Decimal(time) / 86400:.16f}" for time in seconds))
    assert events.times == pytest.approx(seconds - seconds[0], abs=1e-10)
    assert events.observation.epoch == pytest.approx((58000, seconds[0] / 86400), abs=1e-15)


def test_missing_and_flagged_rows_are_counted(tmp_path, caplog):
    rows = [f"{row},{int(i in (3, 4))}" for i, row in enumerate(ROWS)]
    rows[9], rows[10], rows[11] = "102.25,NaN,0", "102.50,,0", "#DIV/0!,1.0,0"
    assert read(tmp_path, "time,flux,quality\n" + "\n".join(rows)).times.size == 35
    assert "dropped 2 of 40 rows that are flagged" in caplog.text
    assert "dropped 3 of 38 rows that are NaN" in caplog.text


def test_weights_and_energy_cuts(tmp_path):
    text = "energy time weight\n" + "\n".join(f"{i} {i * i} {i / 10}" for i in range(1, 10))
    assert read(tmp_path, text, energy=(3, 7)).weights.tolist() == [0.3, 0.4, 0.5, 0.6, 0.7]


def test_one_column_with_a_sample_time_is_a_series(tmp_path):
    assert read(tmp_path, "\n".join(map(str, VALUES)), dt=0.5).observation.duration == 20


@pytest.mark.parametrize(
    ("name", "expected"),
    [("a_DM12.30.dat", "a_DM12.30"), ("b.evt.gz", "b"), ("x/c.v2.FITS", "c.v2"), ("d_1.25", "d_1.25")],
)
def test_stems(name, expected):
    assert stem(name) == expected


@pytest.mark.parametrize(
    ("heading", "offset", "seconds", "mjd"),
    [
        ("time (ms)", 0, 1e-3, None),
        ("t[min]", 0, 60, None),
        ("HJD-2450000", 8000, 86400, 58099.5),
        ("BTJD", 1900, 86400, 58999.5),
        ("time (BJD - 2454833)", 0, 86400, 54932.5),
        ("JD", 2459000, 86400, 59099.5),
        ("HJD", 59000, 86400, 59099.5),
        ("MJD", 59000, 86400, 59100),
    ],
)
def test_units_and_dates_in_the_heading(tmp_path, heading, offset, seconds, mjd):
    rows = "\n".join(f"{time + offset:.2f},{value}" for time, value in zip(TIMES, VALUES, strict=True))
    curve = read(tmp_path, f"{heading},flux\n{rows}")
    assert np.diff(curve.times) == pytest.approx(0.25 * seconds)
    assert curve.observation.mjd(curve.times[0]) == (mjd and pytest.approx(mjd, abs=1e-9))


def test_iso_dates(tmp_path):
    rows = "\n".join(f"2020-03-0{day} 06:00:00.5,{day % 3}" for day in range(1, 9))
    curve = read(tmp_path, "date,flux\n" + rows)
    assert curve.observation.mjd(curve.times[0]) == pytest.approx(58909.25 + 0.5 / 86400, abs=1e-9)


@pytest.mark.parametrize(
    ("header", "value", "error"),
    [
        ("MJD airmass Vmag e_Vmag", "Vmag", "e_Vmag"),
        ("mjd limitmag magpsf sigmapsf", "magpsf", "sigmapsf"),
        ("mjd bkg_flux flux flux_err", "flux", "flux_err"),
        ("mjd flux_err Mag Err", "Mag", "Err"),
        ("mjd airmass y dy", "y (by its place; --column overrides this)", "dy"),
    ],
)
def test_values_and_errors_are_found_by_name_and_printed(tmp_path, caplog, header, value, error):
    errors = np.where(np.arange(40) % 2, 1.0, 2.0)
    rows = (f"{58000 + time} 1.5 {own} {size}" for time, own, size in zip(TIMES, VALUES, errors, strict=True))
    curve = read(tmp_path, "\n".join([header, *rows]))
    assert (curve.weights.tolist(), curve.errors.tolist()) == (VALUES.tolist(), errors.tolist())
    assert f"values from {value}, errors from {error}" in caplog.text


def test_bands_are_levelled_and_limits_and_missing_magnitudes_dropped(tmp_path):
    rows = [
        f"{58000 + time},{15 + 2 * (i % 2) + value / 10:.4f},{'gr'[i % 2]}"
        for i, (time, value) in enumerate(zip(TIMES, VALUES, strict=True))
    ]
    curve = read(tmp_path, "\n".join(["mjd,mag,band", *rows, "58200,>19.2,g", "58201,99.999,r"]))
    assert curve.times.size == 40
    assert curve.weights.std() < 0.12


CDS = """Title: A star
Table: Photometry
================================================================================
Byte-by-byte Description of file: table.txt
--------------------------------------------------------------------------------
   Bytes Format Units   Label     Explanations
--------------------------------------------------------------------------------
   1-  7  F7.2  d       HJD       Heliocentric Julian date (HJD-2450000)
   9- 15  F7.4  mag     Vmag      Magnitude
  17- 19  F3.1  mag   e_Vmag      Its error
--------------------------------------------------------------------------------
"""
CDS_ROWS = "".join(f"{time + 8000:7.2f} {value:7.4f} 0.5\n" for time, value in zip(TIMES, VALUES, strict=True))


@pytest.mark.parametrize("form", ["ecsv", "ipac", "qdp", "cds", "cds with a ReadMe"])
def test_the_formats_that_astropy_reads(tmp_path, form):
    path = tmp_path / "table.txt"
    table = Table({"time": (57999.5 + TIMES) * units.day, "flux": VALUES, "flux_err": np.full(40, 0.5)})
    if form == "qdp":
        rows = [f"{time + 57999.5} 0.1 {value} 0.5" for time, value in zip(TIMES, VALUES, strict=True)]
        path.write_text(
            "\n".join(["! made by hand", "READ SERR 1 2", "@plot.pco", *rows[:9], "NO NO NO NO", *rows[9:]])
        )
    elif form.startswith("cds"):
        path.write_text(CDS * (form == "cds") + CDS_ROWS)
        (tmp_path / "ReadMe").write_text(CDS * (form != "cds"))
    else:
        table.write(path, format=f"ascii.{form}")
    curve = open_input(path, Selection(time_unit="d" if form == "qdp" else None))
    assert (curve.weights.tolist(), set(curve.errors)) == (VALUES.tolist(), {0.5})
    assert curve.observation.mjd(curve.times[-1]) == pytest.approx(57999.5 + TIMES[-1], abs=1e-9)
