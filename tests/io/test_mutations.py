"""Valid files of each format that we parse, spoiled at random. Each must give data or an InputError."""

import logging
import re
import struct

import numpy as np
import pytest
from signals import noise, write_dat

import parfourier
from parfourier.io.formats.par import read_par
from parfourier.io.formats.zaplist import read_zaplist
from parfourier.jobs.survey import read_input_list

MUTANTS = 300
ODD_WORDS = [
    *(b"0", b"-1", b"1e-200", b"1e308", b"-1e308", b"1e-320", b"1e99999999999999999999", b"1e-99999999999999999999"),
    *(b"9" * 400, b"nan", b"inf", b"", b"1D5", b"0x10", b"1,5", b'"', b"(", b"#", b"\xff\xfe", b"\0", b"\r", b"\n"),
    *(b"2020-13-45", b"12:61:00", b"\xd9\xa3", b"\xc2\xb2", b"1" * 30_000 + b"x", b" " * 30_000, b"(" * 30_000),
]
PAR = b"""PSRJ J0000+0000
RAJ 18:24:32.008 1 0.001
DECJ -24:52:10.8
PMRA 3.5
PX 0.2
F0 327.4056 1
F1 -1.7D-13
PEPOCH 55000.0
POSEPOCH 55000
UNITS TCB
BINARY DD
PB 1.5
A1 2.1
T0 55000.25
ECC 0.1
OM 45
"""
CIRCULAR = (
    b"ELONG 12.5\nELAT 3\nP0 0.003\nP1 1e-19\nPEPOCH 55000\nBINARY ELL1\nFB0 1e-4\nA1 0.1\nTASC 55000\nEPS1 1e-5\n"
)


def mutated(raw, random):
    """The bytes with one to three changes: to a word, a line, a byte, or the length."""
    for _ in range(random.integers(1, 4)):
        kind, at = random.integers(8), random.integers(len(raw) + 1)
        words = list(re.finditer(rb"[^\s,=]+", raw))
        lines = raw.split(b"\n")
        if kind < 4 and words:
            word = words[random.integers(len(words))]
            raw = raw[: word.start()] + ODD_WORDS[random.integers(len(ODD_WORDS))] + raw[word.end() :]
        elif kind == 4:
            line = random.integers(len(lines))
            raw = b"\n".join(lines[:line] + [lines[line]] * random.choice([0, 2]) + lines[line + 1 :])
        elif kind == 5:
            raw = raw[:at]
        else:
            raw = raw[:at] + random.bytes(random.choice([1, 8])) + raw[at + random.choice([1, 8]) :]
    return raw


def outcomes(path, raw, read, seed, count=MUTANTS):
    """How many mutants were read, and how many refused."""
    random, refused = np.random.default_rng(seed), 0
    path.write_bytes(raw)
    read(path)
    for _ in range(count):
        path.write_bytes(mutated(raw, random))
        try:
            read(path)
        except parfourier.InputError as error:
            assert path.stem in str(error) and len(str(error)) < 1000
            refused += 1
    return count - refused, refused


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.ERROR)


def use_par(path):
    solution = read_par(path)
    assert not solution.spin or np.isfinite(solution.spin.at((56000, 0.5))).all()
    assert not solution.binary or np.isfinite(solution.binary.delay((56000, 0.5), np.arange(3.0))).all()
    assert not solution.position or np.isfinite(solution.position.directions(np.array([56000.0]))).all()


def describe(path):
    facts = parfourier.info(path)
    assert 0 < facts["duration"] < np.inf


@pytest.mark.parametrize(
    ("raw", "read"),
    [
        (PAR, use_par),
        (CIRCULAR, use_par),
        (b"# birds\n60 0.1 5 1 0\nB 29.6 0.01\n", read_zaplist),
        (b'a.dat\n# none\n"b c.dat"\n', read_input_list),
    ],
    ids=["par", "circular par", "zaplist", "list"],
)
def test_files_of_options(tmp_path, raw, read):
    assert min(outcomes(tmp_path / "sample.txt", raw, read, 1)) > 0


@pytest.mark.parametrize(
    "text",
    [
        "MJD,mag,mag_err,band,flag\n"
        + "".join(f"{58000 + i**1.1:.5f},1{i % 3}.2,0.1,{'gr'[i % 2]},0\n" for i in range(9)),
        "# seconds since MJD 51910.0\ntime weight\n" + "".join(f"{i**1.3:.4f} 0.{i + 1}\n" for i in range(9)),
        "date;flux\n" + "".join(f"2020-01-0{i + 1}T12:00;{i % 4},5\n" for i in range(9)),
    ],
    ids=["magnitudes", "events", "dates"],
)
def test_tables(tmp_path, text):
    assert min(outcomes(tmp_path / "sample.txt", text.encode(), describe, 2)) > 0


def test_inf_files(tmp_path):
    parfourier.simulate(path := tmp_path / "sample.dat", samples=64, gaps=[(0.001, 0.002)], dt=1e-4, dm=3)
    inf = path.with_suffix(".inf")
    assert min(outcomes(inf, inf.read_bytes(), lambda _: describe(path), 3)) > 0


def test_sigproc_files(tmp_path):
    def string(text):
        return struct.pack("<i", len(text)) + text.encode()

    header = string("HEADER_START") + string("source_name") + string("a star")
    for key, value in {"nbits": 8, "nchans": 1, "nifs": 1, "data_type": 2, "telescope_id": 6}.items():
        header += string(key) + struct.pack("<i", value)
    for key, value in {"tsamp": 1e-3, "tstart": 58000.5, "src_raj": 120000.0, "refdm": 3.0, "fch1": 1400.0}.items():
        header += string(key) + struct.pack("<d", value)
    raw = header + string("HEADER_END") + bytes(range(100, 140))
    assert min(outcomes(tmp_path / "sample.tim", raw, describe, 4, 3 * MUTANTS)) > 0


def test_fits_headers(tmp_path):
    """astropy parses these, but the walk through their layout and the meaning of their keywords are ours."""
    parfourier.simulate(path := tmp_path / "sample.fits", events=20, duration=10)
    raw, random, refused = path.read_bytes(), np.random.default_rng(5), 0
    cards = [at for at in range(0, len(raw), 80) if raw[at + 8 : at + 10] == b"= "]
    for _ in range(MUTANTS):
        at, word = random.choice(cards), ODD_WORDS[random.integers(len(ODD_WORDS))]
        path.write_bytes(raw[: at + 10] + word[:70].rjust(20).ljust(70) + raw[at + 80 :])
        try:
            describe(path)
        except parfourier.InputError:
            refused += 1
    assert 0 < refused < MUTANTS


def test_a_sound_series_is_read_whatever_its_first_bytes(tmp_path):
    path = write_dat(tmp_path / "a.dat", noise(64, 1))
    path.write_bytes(b"\x1f\x8b" + path.read_bytes()[2:])
    assert parfourier.info(path)["samples"] == 64
