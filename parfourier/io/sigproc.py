"""SIGPROC .tim time series."""

import math
import struct
from pathlib import Path
from typing import Any, BinaryIO

from parfourier.errors import InputError
from parfourier.io.storage import whole_elements
from parfourier.observation import sampled
from parfourier.sources import Series

_INTEGERS = "telescope_id machine_id data_type barycentric pulsarcentric nbits nsamples nchans nifs nbeams ibeam nbins"
_FLOATS = "tstart tsamp refdm fch1 foff src_raj src_dej az_start za_start period fchannel"
_FORMATS = (
    dict.fromkeys(_INTEGERS.split(), "<i") | dict.fromkeys(_FLOATS.split(), "<d") | {"signed": "<b", "npuls": "<q"}
)
_TELESCOPES = {
    **dict(enumerate(("Fake", "Arecibo", "Ooty", "Nancay", "Parkes", "Jodrell", "GBT", "GMRT", "Effelsberg"))),
    **{11: "LOFAR", 20: "CHIME", 21: "FAST", 64: "MeerKAT"},
}
_LONGEST_STRING, _LONGEST_HEADER = 4096, 1 << 22


def _read_header(file: BinaryIO, path: Path) -> dict[str, Any]:
    def take(size: int) -> bytes:
        if len(raw := file.read(size)) < size or file.tell() > _LONGEST_HEADER:
            raise InputError(f"{path}: the SIGPROC header has no HEADER_END. Was the file cut short?")
        return raw

    def string() -> str:
        (size,) = struct.unpack("<i", take(4))
        if not 0 <= size <= _LONGEST_STRING:
            raise InputError(
                f"{path}: a header string at byte {file.tell() - 4} claims {size} bytes. The file is damaged."
            )
        return take(size).decode("latin-1")

    if file.read(16) != b"\x0c\0\0\0HEADER_START":
        raise InputError(f"{path}: does not start with HEADER_START, so it is not a SIGPROC time series")
    header: dict[str, Any] = {}
    while (key := string()) != "HEADER_END":
        if key in _FORMATS:
            (header[key],) = struct.unpack(_FORMATS[key], take(struct.calcsize(_FORMATS[key])))
            if not math.isfinite(header[key]):
                raise InputError(f"{path}: the header's {key} is {header[key]}. Correct it.")
        elif key in ("source_name", "rawdatafile"):
            header[key] = string()
        elif key not in ("FREQUENCY_START", "FREQUENCY_END"):
            raise InputError(f"{path}: the header key {key[:40]!r} is unknown, and so is its size. Remove it.")
    return header


def _sexagesimal(packed: float) -> str:
    whole, seconds = divmod(abs(packed), 100)
    return f"{'-' * (packed < 0)}{whole // 100:02.0f}:{whole % 100:02.0f}:{seconds:07.4f}"


def read_tim(path: Path, name: str) -> Series:
    """The series in a .tim file, as the observation called `name`."""
    with path.open("rb") as file:
        header = _read_header(file, path)
        offset = file.tell()
    if header.get("data_type", 2) != 2 and header.get("nchans", 1) > 1:
        raise InputError(f"{path}: is a filterbank of {header['nchans']} channels. Dedisperse it first.")
    if header.get("nifs", 1) > 1:
        raise InputError(f"{path}: holds {header['nifs']} polarisations. Sum them first.")
    if "tsamp" not in header:
        raise InputError(f"{path}: the header has no tsamp. Add the sample time to it.")
    dtype = {
        32: "<f4",
        16: "<i2" if header.get("signed") else "<u2",
        8: "i1" if header.get("signed") else "u1",
    }
    if header.get("nbits") not in dtype:
        raise InputError(f"{path}: nbits is {header.get('nbits')}. Write the series with 8, 16 or 32 bits.")
    samples = whole_elements(path, dtype[header["nbits"]], offset)
    if header.get("nsamples", 0) > samples.size:
        raise InputError(
            f"{path}: holds {samples.size} samples, but its header says {header['nsamples']}. Copy it again."
        )
    start = header.get("tstart")
    observation = sampled(
        name,
        samples.size,
        header["tsamp"],
        origin=path,
        epoch=(math.floor(start), start % 1) if start else None,
        barycentred=bool(header.get("barycentric")),
        source=header.get("source_name", ""),
        dm=header.get("refdm"),
        header={
            "telescope": _TELESCOPES.get(header.get("telescope_id", -1), "Unknown"),
            "ra": _sexagesimal(header.get("src_raj", 0)),
            "dec": _sexagesimal(header.get("src_dej", 0)),
        },
    )
    return Series(observation, samples, str(path))
