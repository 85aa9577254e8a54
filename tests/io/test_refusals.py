"""Small files that would cost much, and sound files of other kinds."""

import bz2
import gzip
import pickle
import resource
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from signals import noise, write_dat

import parfourier

TIMES = np.sort(np.random.default_rng(0).uniform(0, 100, 300))
# A run that broke a limit would be stopped by these, and fail.
MAX_ADDRESS_SPACE, MAX_CPU_SECONDS = 2 << 30, 20


def bomb(filler, start=b""):
    """A gzipped megabyte that unpacks to a gigabyte."""
    return gzip.compress(start) + gzip.compress(filler * (10**7 // len(filler))) * 100


def fits_start(rows, **keywords):
    table = fits.BinTableHDU.from_columns([fits.Column("TIME", "D", "s", array=[])], name="EVENTS")
    table.header.update(NAXIS2=rows, **keywords)
    return (fits.PrimaryHDU().header.tostring() + table.header.tostring()).encode()


def cap():
    resource.setrlimit(resource.RLIMIT_AS, (MAX_ADDRESS_SPACE, MAX_ADDRESS_SPACE))
    resource.setrlimit(resource.RLIMIT_CPU, (MAX_CPU_SECONDS, MAX_CPU_SECONDS))


@pytest.mark.parametrize(
    ("name", "make", "option", "saying"),
    [
        ("a.inf", lambda: bomb(b"\n"), None, "over 1M of text"),
        ("b.par", lambda: bomb(b"JUMP 1\n"), "--par", "over 4M of text"),
        ("b.par", lambda: b"F0 " + b"1" * 90_000 + b"x", "--par", "is not a number"),
        ("b.birds", lambda: bomb(b"#\n"), "--zaplist", "over 8M of text"),
        ("b.birds", lambda: b"60 1 100000\n" * 10_000, "--zaplist", "over 500000 frequencies"),
        ("b.list", lambda: bomb(b"a.dat\n"), "--list", "100 times its size"),
        ("b.tim", lambda: b"\x0c\0\0\0HEADER_START" + b"\4\0\0\0nifs\1\0\0\0" * 400_000, "", "no HEADER_END"),
        ("ReadMe", lambda: bomb(b"-\n"), "b.txt", "over 16M of text"),
        ("b.txt", lambda: bomb(b"1 2\n"), "", "100 times its size"),
        ("b.txt", lambda: b"1" * 10**7, "", "line of over 100000"),
        ("b.txt", lambda: (b"1.5 " * 3000 + b"\n") * 3, "", "the limit is 2000"),
        ("b.fits.gz", lambda: bomb(b"\0", fits_start(125_000_000)), "", "100 times its size"),
        ("b.fits", lambda: fits_start(0, TFIELDS=10**9), "", "TFIELDS cannot be"),
        ("b.fits", lambda: fits_start(0) + fits_start(0)[2880:] * 2000, "", "over 2000 extensions"),
        ("b.fits.gz", lambda: gzip.compress(b"SIMPLE  =".ljust(10**8)), "", "over 200000 cards"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_limits(run, tmp_path, name, make, option, saying):
    path = write_dat(tmp_path / "a.dat", noise(1024, 1))
    (tmp_path / "b.txt").write_text("1\n2\n")
    (tmp_path / name).write_bytes(make())
    arguments = {None: [path], "": [name], "b.txt": ["b.txt"]}.get(option, [path, option, name])
    done = run("search", *arguments, status=2, cwd=tmp_path, preexec_fn=cap)
    assert saying in done.stderr and name in done.stderr


def test_a_results_file_that_claims_too_much(run, tmp_path):
    parfourier.search(noise(1024, 1), tmp_path, dt=1, zmax=0)
    with h5py.File(path := tmp_path / "array.candidates.h5", "r+") as file:
        del file["overview"]
        file.create_dataset("overview", (1 << 32,), "f8", chunks=True)
    assert "100 times its size" in run("report", path, status=2, preexec_fn=cap).stderr


def test_a_sparse_series_may_pack_very_well(tmp_path):
    (path := tmp_path / "a.txt.gz").write_bytes(gzip.compress((b"0\n" * 99_999 + b"1\n") * 2))
    assert path.stat().st_size < 1000
    assert parfourier.info(path, kind="series", dt=1)["samples"] == 200_000


def test_a_long_light_curve_is_the_same_in_blocks(tmp_path, monkeypatch):
    rows = "".join(f"{2458000 + time:.9f},{np.sin(time):.4f}\n" for time in TIMES)
    (path := tmp_path / "a.csv").write_text("bjd,flux\n" + rows)
    whole = parfourier.periodogram(path)
    monkeypatch.setattr("parfourier.io.formats.text_data._BLOCK_BYTES", 500)
    assert parfourier.periodogram(path)["power"] == pytest.approx(whole["power"], abs=1e-4)


def write_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.txt", "1\n2\n")


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["samples"], file.attrs["dt"] = TIMES, "1 ms"


def write_psrfits(path):
    primary = fits.PrimaryHDU(header=fits.Header({"FITSTYPE": "PSRFITS", "OBS_MODE": "PSR"}))
    fits.HDUList([primary, fits.table_to_hdu(Table({"DATE_PRO": ["now"]}))]).writeto(path)


@pytest.mark.parametrize(
    ("name", "write", "saying"),
    [
        ("a.zip", write_zip, "a zip archive"),
        ("a.h5", write_zip, "a zip archive"),
        ("a.txt", lambda path: path.write_bytes(bz2.compress(b"1\n2\n")), "bzip2"),
        ("a.npz", lambda path: np.savez(path, TIMES), ".npz archive"),
        ("a.npy", lambda path: np.save(path, np.array([None])), "Python objects"),
        ("a.pkl", lambda path: path.write_bytes(pickle.dumps(TIMES, 4)), "a Python pickle"),
        ("a.raw", lambda path: np.arange(999).tofile(path), "binary data of no known format"),
        ("a.dat.gz", lambda path: path.write_bytes(gzip.compress(TIMES.tobytes())), "gzipped samples"),
        ("a.csv", lambda path: path.write_text("<!DOCTYPE html>\n<p>404</p>"), "a web page"),
        ("a.xml", lambda path: Table({"time": TIMES}).write(path, format="votable"), "a VOTable"),
        ("a.fits", lambda path: Table({"TIME": ["noon"] * 3}).write(path), "'TIME' holds text"),
        ("a.fits", lambda path: Table({"TIME": np.ones((3, 5))}).write(path), "an array in each row"),
        ("a.fits", lambda path: Table({"TIME": TIMES, "FLUX": TIMES + 1j}).write(path), "complex numbers"),
        ("a.sf", write_psrfits, "PSRFITS"),
        ("a.hdf", write_hdf5, "--dt"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_sound_file_is_not_called_damaged(tmp_path, name, write, saying):
    write(tmp_path / name)
    with pytest.raises(parfourier.InputError, match=saying) as caught:
        parfourier.info(tmp_path / name)
    assert not any(word in str(caught.value) for word in ("damaged", "cut short", "UTF"))


@pytest.mark.parametrize("name", ["a.fits", "a.h5"])
@pytest.mark.parametrize("is_gzipped", [False, True])
def test_a_file_that_is_cut_short_is_called_so(tmp_path, name, is_gzipped):
    options = {"events": 3000, "duration": 10} if name == "a.fits" else {"samples": 9000}
    parfourier.simulate(path := tmp_path / name, **options)
    raw = gzip.compress(path.read_bytes()) if is_gzipped and name == "a.fits" else path.read_bytes()
    path.write_bytes(raw[: len(raw) // 2])
    with pytest.raises(parfourier.InputError, match="is cut short"):
        parfourier.info(path)


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S.%f", "%Y-%m-%dT%H:%M:%S.%fZ", "zone", "objects", "index"])
def test_a_frame_with_dates_as_text(form):
    dates = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(TIMES, "D"))
    texts = {
        "zone": (dates + pd.Timedelta(hours=2)).dt.strftime("%Y-%m-%dT%H:%M:%S.%f+02:00"),
        "objects": dates.astype(object),
        "index": dates.dt.strftime("%Y-%m-%d %H:%M:%S"),
    }
    frame = pd.DataFrame({"date": texts.get(form, dates.dt.strftime(form)), "flux": np.sin(TIMES).astype(str)})
    facts = parfourier.info(frame.set_index("date").rename_axis(None) if form == "index" else frame)
    assert facts["start_mjd"] == pytest.approx(58849 + TIMES[0], abs=0.5)
    assert facts["start_mjd"] == pytest.approx(parfourier.info(frame.assign(date=dates))["start_mjd"], abs=1e-4)


def test_a_frame_with_repeated_names():
    frame = pd.DataFrame({"mjd": 58000 + TIMES, "flux": np.sin(TIMES), "note": 1})
    assert parfourier.info(pd.concat([frame, frame[["mjd", "note"]] * [1, 2]], axis=1))["samples"] == TIMES.size
    with pytest.raises(parfourier.InputError, match="both called 'flux'"):
        parfourier.info(pd.concat([frame, 2 * frame["flux"]], axis=1))
    with pytest.raises(parfourier.InputError, match="'mjd' holds text"):
        parfourier.info(frame.assign(mjd="01/02/2020"))
