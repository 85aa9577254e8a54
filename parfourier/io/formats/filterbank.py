"""SIGPROC filterbank files.

After the header come the values, with time varying slowest, then the IF, which is a polarisation, then the channel.
"""

from pathlib import Path
from typing import Any

import numpy as np

from parfourier.errors import InputError
from parfourier.io.disk.storage import FileArray
from parfourier.io.formats.raw_files import BIT_DEPTHS, RawFile, Run, summed_polarisations, unpack_bits
from parfourier.io.formats.sigproc import epoch_of, is_signed, pointing_of, read_header
from parfourier.notices import Notices


def _megahertz(header: dict[str, Any], path: Path) -> np.ndarray:
    """The centre of each channel, from the header's list or from its first channel and step."""
    count = header["nchans"]
    if "fchannel" in header:
        if len(header["fchannel"]) != count:
            raise InputError(f"{path}: the header lists {len(header['fchannel'])} frequencies for {count} channels")
        return np.array(header["fchannel"])
    if not (header.get("fch1") and header.get("foff")):
        raise InputError(f"{path}: the header has no fch1 or no foff. Add the channels' frequencies to it.")
    return header["fch1"] + header["foff"] * np.arange(count)


def _stored_type(path: Path, offset: int, header: dict[str, Any], notices: Notices) -> np.dtype:
    """The type of the file's elements. Values of under 8 bits share a byte."""
    bits = header["nbits"]
    if bits < 8:
        return np.dtype("u1")
    if bits == 32:
        return np.dtype("<f4")
    if not is_signed(path, offset, bits, header.get("signed")):
        return np.dtype(f"<u{bits // 8}")
    notices.add(f"reading its samples as signed integers of {bits} bits")
    return np.dtype(f"<i{bits // 8}")


def _count_spectra(path: Path, offset: int, spectrum_bytes: int, header: dict[str, Any], notices: Notices) -> int:
    """How many whole spectra a file holds. Its size decides, since the header's `nsamples` is optional."""
    count, spare_bytes = divmod(path.stat().st_size - offset, spectrum_bytes)
    if count < 1:
        channels = header["nchans"]
        raise InputError(f"{path}: holds no whole spectrum of {channels} channels. Make or copy the file again.")
    if spare_bytes:
        notices.add("its last spectrum is cut short, and is left out")
    if header.get("nsamples", 0) > count:
        notices.add(f"holds only {count} of the {header['nsamples']} spectra that its header states")
    return count


def read_filterbank(path: Path, polarisations: str | None, notices: Notices) -> RawFile:
    """The spectra in a filterbank. `polarisations` says what its IFs are, if it has several."""
    header, offset = read_header(path, notices)
    if "tsamp" not in header:
        raise InputError(f"{path}: the header has no tsamp. Add the sample time to it.")
    bits = header.get("nbits")
    if bits not in BIT_DEPTHS:
        raise InputError(f"{path}: nbits is {bits}. Write the filterbank with 1, 2, 4, 8, 16 or 32 bits.")
    channels = header["nchans"]
    ifs = max(header.get("nifs", 1), 1)
    summed = summed_polarisations(ifs, polarisations, path)
    spectrum_bytes, spare_bits = divmod(ifs * channels * bits, 8)
    if spare_bits:
        raise InputError(f"{path}: {channels} channels of {bits} bits do not fill whole bytes. Check the header.")
    count = _count_spectra(path, offset, spectrum_bytes, header, notices)
    dtype = _stored_type(path, offset, header, notices)
    spectrum_elements = spectrum_bytes // dtype.itemsize
    stored = FileArray(path, dtype, count * spectrum_elements, offset)

    def read(first: int, out: np.ndarray) -> None:
        values = np.empty(len(out) * spectrum_elements, dtype)
        stored.read(first * spectrum_elements, values)
        if bits < 8:
            values = unpack_bits(values, bits, is_first_highest=False)
        by_if = values.reshape(len(out), ifs, channels)
        out[:] = by_if[:, 0]
        if summed == 2:
            out += by_if[:, 1]

    return RawFile(
        origin=str(path),
        dt=header["tsamp"],
        megahertz=_megahertz(header, path),
        runs=(Run(start=0, length=count, start_in_file=0),),
        read=read,
        epoch=epoch_of(header, path),
        source=header.get("source_name", ""),
        barycentred=bool(header.get("barycentric")),
        header=pointing_of(header) | {"bits": bits, "polarisations": ifs},
    )
