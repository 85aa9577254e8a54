"""SIGPROC's headers, and its .tim time series."""

import math
import re
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from parfourier.errors import InputError
from parfourier.io.disk.signatures import SIGPROC_MARK, refuse_unknown
from parfourier.io.disk.storage import whole_elements
from parfourier.notices import Notices
from parfourier.observation import MAX_MJD, sampled
from parfourier.sources import Series

_INTEGERS = "telescope_id machine_id data_type barycentric pulsarcentric nbits nsamples nchans nifs nbeams ibeam nbins"
_FLOATS = "tstart tsamp refdm fch1 foff src_raj src_dej az_start za_start period fchannel"
_FORMATS = (
    dict.fromkeys(_INTEGERS.split(), "<i") | dict.fromkeys(_FLOATS.split(), "<d") | {"signed": "<b", "npuls": "<q"}
)
# PRESTO and SIGPROC disagree on number 9, so barycentring asks for its site.
TELESCOPES = {
    **dict(enumerate(("Fake", "Arecibo", "Ooty", "Nancay", "Parkes", "Jodrell", "GBT", "GMRT", "Effelsberg"))),
    **{
        9: "ATA or GB140",
        10: "SRT",
        11: "LOFAR",
        12: "VLA",
        20: "CHIME",
        21: "FAST",
        30: "MWA",
        64: "MeerKAT",
        65: "KAT-7",
    },
}
_LONGEST_STRING, _LONGEST_HEADER = 4096, 1 << 22
_STRINGS, _MARKERS = ("source_name", "rawdatafile"), ("FREQUENCY_START", "FREQUENCY_END", "HEADER_END")
_KNOWN_KEY = re.compile(
    b"|".join(re.escape(struct.pack("<i", len(key)) + key.encode()) for key in (*_FORMATS, *_STRINGS, *_MARKERS))
)
# The sign of integers is judged from so many stretches of so many samples.
_STRETCHES, _STRETCH = 16, 1 << 14


def _read_header(file: BinaryIO, path: Path, notices: Notices) -> dict[str, Any]:
    def take(size: int) -> bytes:
        if file.tell() > _LONGEST_HEADER:
            raise InputError(f"{path}: the SIGPROC header has no HEADER_END within {_LONGEST_HEADER} bytes, the limit")
        if len(raw := file.read(size)) < size:
            raise InputError(f"{path}: the SIGPROC header has no HEADER_END. Was the file cut short?")
        return raw

    def string() -> str:
        (size,) = struct.unpack("<i", take(4))
        if not 0 <= size <= _LONGEST_STRING:
            raise InputError(
                f"{path}: a header string at byte {file.tell() - 4} claims {size} bytes. The header is damaged, "
                "or has a key whose value is of another size than usual."
            )
        return take(size).decode("latin-1")

    if file.read(len(SIGPROC_MARK)) != SIGPROC_MARK:
        refuse_unknown(path, "a SIGPROC file, which starts with HEADER_START")
    header: dict[str, Any] = {}
    skipped: list[str] = []
    while (key := string()) != "HEADER_END":
        if key in _FORMATS:
            (value,) = struct.unpack(_FORMATS[key], take(struct.calcsize(_FORMATS[key])))
            if not math.isfinite(value):
                raise InputError(f"{path}: the header's {key} is {value}. Correct it.")
            if key == "fchannel":
                header.setdefault(key, []).append(value)
            else:
                header[key] = value
        elif key in _STRINGS:
            header[key] = string()
        elif key not in _MARKERS:
            # A value has no stated size, so a private key's ends where a known key starts.
            start = file.tell()
            if not (following := _KNOWN_KEY.search(file.read(2 * _LONGEST_STRING))):
                raise InputError(f"{path}: no known key follows the header key {key[:40]!r}, so it cannot be skipped")
            file.seek(start + following.start())
            skipped.append(key)
    if skipped:
        notices.add(f"skipped the private header key{'s' * (len(skipped) > 1)} {str(skipped)[1:-1][:200]}")
    return header


def read_header(path: Path, notices: Notices) -> tuple[dict[str, Any], int]:
    """The keys of a SIGPROC file, and the byte at which its values start. `fchannel` is a list."""
    with path.open("rb") as file:
        return _read_header(file, path, notices), file.tell()


def format_header(header: dict[str, Any]) -> bytes:
    """The bytes of a header with these keys."""

    def string(text: str) -> bytes:
        return struct.pack("<i", len(text)) + text.encode("latin-1")

    items = (
        string(key) + (string(value) if key in _STRINGS else struct.pack(_FORMATS[key], value))
        for key, value in header.items()
    )
    return SIGPROC_MARK + b"".join(items) + string("HEADER_END")


def holds_channels(header: dict[str, Any]) -> bool:
    """Whether a header is a filterbank's. That of a dedispersed series may still count the channels that it had."""
    return header.get("nchans", 1) > 1 and header.get("data_type", 2 if "refdm" in header else 1) != 2


def _sexagesimal(packed: float) -> str:
    whole, seconds = divmod(abs(packed), 100)
    return f"{'-' * (packed < 0)}{whole // 100:02.0f}:{whole % 100:02.0f}:{seconds:07.4f}"


def is_signed(path: Path, offset: int, bits: int, stated: int | None) -> bool:
    """Whether integers are signed. Programs disagree on what the header's `signed` means, so the samples decide.

    Read wrongly, they wrap round: signed samples run smoothly through 0, and unsigned ones through half the range.
    """
    stored, half = whole_elements(path, f"<u{bits // 8}", offset), 1 << bits - 1
    stretches = np.empty((min(_STRETCHES, -(-stored.size // _STRETCH)), min(_STRETCH, stored.size)), np.int64)
    stored.read_rows(0, (stored.size - stretches.shape[1]) // max(len(stretches) - 1, 1), stretches)
    counts, width = np.bincount(stretches.ravel(), minlength=2 * half), half // 8

    def straddling(edge: int, skipped: int) -> int:
        """The samples on the emptier side of an edge. Clipping piles them up on the values that are `skipped`."""
        near = np.arange(skipped, width)
        return int(min(counts[edge - 1 - near].sum(), counts[edge + near].sum()))

    at_zero, at_half = ((straddling(edge, 1), straddling(edge, 0)) for edge in (0, half))
    return at_zero > at_half if at_zero != at_half else stated is not None and stated < 0


def epoch_of(header: dict[str, Any], path: Path) -> tuple[int, float] | None:
    """The MJD of the first sample, as (day, fraction), if the header gives one."""
    start = header.get("tstart")
    if start and abs(start) > MAX_MJD:
        raise InputError(f"{path}: the header's tstart, {start:g}, is not an MJD. Correct it.")
    return (math.floor(start), start % 1) if start else None


def pointing_of(header: dict[str, Any]) -> dict[str, Any]:
    """The telescope and the position, as an `Observation` keeps them."""
    return {
        "band": "Radio",
        "telescope": TELESCOPES.get(header.get("telescope_id", -1), "Unknown"),
        "ra": _sexagesimal(header.get("src_raj", 0)),
        "dec": _sexagesimal(header.get("src_dej", 0)),
    }


def read_tim(path: Path, name: str, notices: Notices) -> Series:
    """The series in a .tim file, as the observation called `name`."""
    header, offset = read_header(path, notices)
    if holds_channels(header):
        raise InputError(f"{path}: is a filterbank of {header['nchans']} channels. `dedisperse` makes series of it.")
    if header.get("nifs", 1) > 1:
        raise InputError(f"{path}: holds {header['nifs']} polarisations. Sum them first.")
    if "tsamp" not in header:
        raise InputError(f"{path}: the header has no tsamp. Add the sample time to it.")
    if (bits := header.get("nbits")) not in (8, 16, 32):
        raise InputError(f"{path}: nbits is {bits}. Write the series with 8, 16 or 32 bits.")
    kind = "f" if bits == 32 else "i" if is_signed(path, offset, bits, header.get("signed")) else "u"
    if kind != "f":
        notices.add(f"reading its samples as {'signed' if kind == 'i' else 'unsigned'} integers of {bits} bits")
    samples = whole_elements(path, f"<{kind}{bits // 8}", offset)
    if header.get("nsamples", 0) > samples.size:
        raise InputError(
            f"{path}: holds {samples.size} samples, but its header says {header['nsamples']}. Copy it again."
        )
    top = header.get("fch1", 0) + max(header.get("foff", 0) * (header.get("nchans", 1) - 1), 0)
    observation = sampled(
        name,
        samples.size,
        header["tsamp"],
        origin=path,
        epoch=epoch_of(header, path),
        barycentred=bool(header.get("barycentric")),
        source=header.get("source_name", ""),
        dm=header.get("refdm"),
        header=pointing_of(header) | ({"top_frequency": top} if top > 0 else {}),
    )
    return Series(observation, samples, str(path))
