"""The parsers that we wrote: .inf, SIGPROC headers, zap lists and text tables."""

import os
import struct
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from signals import write_dat

from parfourier import InputError
from parfourier.io.formats.inf import format_inf, read_inf
from parfourier.io.formats.zaplist import read_zaplist
from parfourier.io.inputs import open_input
from parfourier.io.tables.selection import Selection

INF = """\
 Data file name without suffix          =  obs
 Telescope used                         =  Nançay
 Instrument used                        =  NUPPI
 Object being observed                  =  a=b
 J2000 Right Ascension (hh:mm:ss.ssss)  =  01:02:03.0000
 J2000 Declination     (dd:mm:ss.ssss)  =  -00:05:06.0000
 Data observed by                       =  Unknown
 Epoch of observation (MJD)             =  60000.123456789012345
 Barycentered?           (1=yes, 0=no)  =  1
 Number of bins in the time series      =  1000
 Width of each time series bin (sec)    =  0.5
 Any breaks in the data? (1=yes, 0=no)  =  1
 On/Off bin pair #  1                   =  0          , 399
 On/Off bin pair #  2                   =  500        , 899
 On/Off bin pair #  3                   =  999        , 999
 Type of observation (EM band)          =  Radio
 Beam diameter (arcsec)                 =  500
 Dispersion measure (cm-3 pc)           =  10.5
 Central freq of low channel (Mhz)      =  1200.5
 Total bandwidth (Mhz)                  =  400
 Number of channels                     =  400
 Channel bandwidth (Mhz)                =  1
 Data analyzed by                       =  Unknown
 Orbit removed?          (1=yes, 0=no)  =  0
 Any additional notes:
    Number of bins in the time series = 7
"""
ZAPS = "# Fréquence largeur\n50.0 0.2 2 1 0\nB 7.5 0.5\n"
SAVED = {
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Latin-1": lambda text: text.encode("latin-1"),
    "tabs": lambda text: text.replace("  ", "\t").replace("0 0.", "0\t0.").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no final newline": lambda text: text.rstrip().encode(),
}


def tim(samples=b"\0" * 64, **changes):
    def string(text):
        return struct.pack("<i", len(text)) + text.encode()

    header = {"source_name": "B1", "data_type": 2, "nbits": 32, "tsamp": 0.5, "tstart": 6e4, "refdm": 3.0} | changes
    packed = {str: string, int: struct.Struct("<i").pack, float: struct.Struct("<d").pack, bytes: bytes}
    body = b"".join(string(key) + packed[type(value)](value) for key, value in header.items())
    return string("HEADER_START") + body + string("HEADER_END") + samples


def saved(folder, name, content):
    (folder / name).write_bytes(content)
    return folder / name


def test_inf(tmp_path):
    observation = read_inf(saved(tmp_path, "a.inf", INF.encode()), "a")
    assert (observation.duration, observation.span, observation.good_times) == (450, 500, ((0, 200), (250, 450)))
    assert (observation.epoch, observation.dm, observation.source) == ((60000, 0.123456789012345), 10.5, "a=b")
    text = format_inf(observation, "b", 1000, 0.5)
    assert read_inf(saved(tmp_path, "b.inf", text.encode()), "a") == observation
    assert {line[40] for line in text.splitlines()[:23]} == {"="}


def test_an_inf_holds_the_widest_gaps_when_there_are_too_many(tmp_path):
    good = tuple((5.0 * i + 2 * (i == 70), 5.0 * i + 4) for i in range(90))
    observation = replace(read_inf(saved(tmp_path, "a.inf", INF.encode()), "a"), good_times=good)
    again = read_inf(saved(tmp_path, "b.inf", format_inf(observation, "b", 1000, 0.5).encode()), "b")
    assert len(again.good_times) == 38
    assert 352.0 in dict(again.good_times)


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_the_same(tmp_path, form):
    assert read_inf(saved(tmp_path, "b.inf", SAVED[form](INF)), "a") == read_inf(
        saved(tmp_path, "a.inf", INF.encode()), "a"
    )
    zaps = read_zaplist(saved(tmp_path, "a.birds", SAVED[form](ZAPS)), baryv=0.01)
    assert np.array(zaps) == pytest.approx(np.array([(7.25, 7.75), (50.399, 50.601), (100.798, 101.202)]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nbits": 4}, "nbits is 4"),
        ({"tsamp": -1.0}, "sample time"),
        ({"tsamp": float("nan")}, "tsamp is nan"),
        ({"data_type": 1, "nchans": 64}, "filterbank"),
        ({"nsamples": 10**9}, "header says 1000000000"),
        ({"source_name": struct.pack("<i", 2**31 - 1)}, "claims 2147483647 bytes"),
        ({"samples": b"\0" * 63}, "cut short"),
    ],
)
def test_bad_sigproc_files(tmp_path, changes, message):
    with pytest.raises(InputError, match=f"a.tim.*{message}"):
        open_input(saved(tmp_path, "a.tim", tim(**changes)), Selection())


@pytest.mark.parametrize("key", [{}, {"signed": b"\1"}, {"signed": b"\xff"}], ids=["no key", "+1", "-1"])
@pytest.mark.parametrize(
    ("dtype", "mean", "scatter"), [("u1", 110, 18), ("i1", 0, 18), ("i1", 0, 60), ("<u2", 32700, 90), ("<i2", 5, 90)]
)
def test_integer_samples_say_whether_they_are_signed(tmp_path, key, dtype, mean, scatter):
    limits = np.iinfo(dtype)
    samples = np.rint(mean + scatter * np.random.default_rng(1).standard_normal(5000)).clip(limits.min, limits.max)
    content = tim(samples.astype(dtype).tobytes(), nbits=limits.bits, **key)
    out = np.empty(samples.size)
    open_input(saved(tmp_path, "a.tim", content), Selection()).samples.read(0, out)
    assert out.tolist() == samples.tolist()


def test_bright_pulses_in_low_counts_are_not_taken_for_negative(tmp_path):
    samples, out = np.random.default_rng(2).poisson(3, 5000), np.empty(5000)
    samples[::250] = np.linspace(130, 235, 20)
    open_input(saved(tmp_path, "a.tim", tim(samples.astype("u1").tobytes(), nbits=8)), Selection()).samples.read(0, out)
    assert out.tolist() == samples.tolist()


@pytest.mark.parametrize("value", [7, 2.5, "text", b"", b"\1"])
def test_private_header_keys_are_skipped(tmp_path, caplog, value):
    content = tim(colour=1.5, mine=value, telescope_id=6)
    observation = open_input(saved(tmp_path, "a.tim", content), Selection()).observation
    assert (observation.n_samples, observation.header["telescope"]) == (16, "GBT")
    assert "private header key" in caplog.text


def test_breaks_beyond_the_end_of_a_series_that_was_cut(tmp_path):
    path = write_dat(tmp_path / "a.dat", np.ones(350), 1.0, [(0, 99), (200, 799), (900, 1199)])
    assert open_input(path, Selection()).observation.good_times == ((0, 100), (200, 350))


SEEDS = {
    "a.inf": (INF.encode(), lambda path: format_inf(read_inf(path, "a"), "a", 1000, 0.5)),
    "a.birds": (ZAPS.encode(), read_zaplist),
    "a.tim": (tim(), lambda path: open_input(path, Selection())),
    "a.csv": (b"# note\ntime,flux\n1.0,2\n2.0,-3e1\n3.0,4\n4.0,1\n5.0,0\n", lambda path: open_input(path, Selection())),
    "a.txt": (b"".join(b"58000.%d23456789012\n" % i for i in range(6)), lambda path: open_input(path, Selection())),
}
TOKENS = st.sampled_from(
    [
        b"e999",
        b"e300",
        b"e-300",
        b"9" * 30,
        b"nan",
        b"inf",
        b"-",
        b",",
        b";",
        b'"',
        b"\n",
        b"\t",
        b" ",
        b"=",
        b"#",
        b"\xff\xfe",
        b"\0",
        b"D",
        b"0",
    ]
)
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), TOKENS | st.binary(max_size=4)), min_size=1, max_size=4)


@pytest.mark.parametrize("name", SEEDS)
@pytest.mark.filterwarnings("error")
@settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", 300)))
@given(EDITS)
def test_damaged_files_give_a_result_or_a_message(name, edits):
    content, read = SEEDS[name]
    for place, length, insert in edits:
        at = int(place * len(content))
        content = content[:at] + insert + content[at + length :]
    with tempfile.TemporaryDirectory() as folder:
        try:
            read(saved(Path(folder), name, content))
        except InputError as error:
            assert name in str(error)
