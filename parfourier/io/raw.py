"""Multi-channel radio data as one observation, from one file or from its consecutive parts."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from parfourier.errors import InputError
from parfourier.io.disk.packing import is_gzipped, open_maybe_gzipped
from parfourier.io.disk.signatures import FITS_MARK, SIGPROC_MARK, start_of
from parfourier.io.formats.filterbank import read_filterbank
from parfourier.io.formats.fits_layout import BLOCK_BYTES
from parfourier.io.formats.raw_files import RawFile, Run
from parfourier.io.formats.sigproc import holds_channels, read_header
from parfourier.io.tables.selection import Selection
from parfourier.notices import Notices
from parfourier.observation import Observation, sampled
from parfourier.timing.dates import later, seconds_between

# PSRFITS names itself in a card of its primary header, which is sought in the first four FITS blocks.
_PRIMARY_BYTES = 4 * BLOCK_BYTES
_PSRFITS_CARD = re.compile(rb"FITSTYPE= *'PSRFITS")
# The parts of one observation agree in their sample times and frequencies to this fraction.
_SETUP_TOLERANCE = 1e-6
# An observation with more than this many times as much gap as data is taken to be several.
_MAX_GAP_RATIO = 10


@dataclass(frozen=True)
class RawData:
    """Spectra at even steps of time, of which some may be missing.

    Attributes:
        observation: the metadata, as of a series with one sample for each spectrum.
        megahertz: the centre of each channel, in the order of the files.
        runs: the spectra that there are, in order of time, each with its file.
    """

    observation: Observation
    megahertz: np.ndarray
    runs: tuple[tuple[Run, RawFile], ...]
    origin: str

    @property
    def channel_width(self) -> float:
        """The usual step from one channel to the next, in MHz."""
        return _channel_width(self.megahertz)

    def read(self, start: int, out: np.ndarray) -> None:
        """Fill rows of float32 with the spectra from `start` on. What is missing or discarded is NaN."""
        filled = 0
        for run, file in self.runs:
            first = max(run.start - start, 0)
            end = min(run.start + run.length - start, len(out))
            if first < end:
                out[filled:first] = np.nan
                file.read(run.start_in_file + start + first - run.start, out[first:end])
                filled = end
        out[filled:] = np.nan


def _channel_width(megahertz: np.ndarray) -> float:
    """The median step between channels, in MHz."""
    steps = np.sort(np.abs(np.diff(megahertz)))
    return float(steps[steps.size // 2])


def is_raw(source: Any) -> bool:
    """Whether an input is a filterbank or a PSRFITS file. One that cannot be read is left for the other readers."""
    try:
        path = Path(source)
        start = start_of(path)
        if start.startswith(FITS_MARK):
            with open_maybe_gzipped(path) as file:
                return bool(_PSRFITS_CARD.search(file.read(_PRIMARY_BYTES)))
        if start.startswith(SIGPROC_MARK) and not is_gzipped(path):
            header, _ = read_header(path, Notices(path, is_silent=True))
            return holds_channels(header)
    except (TypeError, OSError, InputError):
        return False
    return False


def _open_file(source: Any, polarisations: str | None, lines: list[str] | None) -> RawFile:
    """One filterbank or PSRFITS file, with its channels and sample time checked."""
    if not is_raw(source):
        raise InputError(f"{source}: is no filterbank or search-mode PSRFITS file, or its header is damaged")
    path = Path(source)
    if is_gzipped(path):
        raise InputError(f"{path}: is gzipped, and the ranks cannot share it. Unpack it with gunzip.")
    if start_of(path).startswith(FITS_MARK):
        from parfourier.io.formats.psrfits import read_psrfits

        file = read_psrfits(path, polarisations)
    else:
        file = read_filterbank(path, polarisations, Notices(path, lines))
    megahertz = file.megahertz
    if megahertz.size < 2 or not (megahertz.min() > 0 and np.isfinite(megahertz).all() and _channel_width(megahertz)):
        raise InputError(f"{path}: needs two or more channels of different, positive frequencies. Correct its header.")
    # This checks the sample time before anything is divided by it.
    sampled("", 2, file.dt, path)
    return file


def _spectra_between(first: RawFile, second: RawFile) -> int:
    """How many spectra the second file's epoch lies after the first's. They must be parts of one observation."""
    if second is first:
        return 0
    has_as_many_channels = second.megahertz.size == first.megahertz.size
    if not (has_as_many_channels and np.allclose(second.megahertz, first.megahertz, rtol=_SETUP_TOLERANCE)):
        raise InputError(f"{second.origin}: has other channels than {first.origin}. Only parts in time can be merged.")
    if not math.isclose(second.dt, first.dt, rel_tol=_SETUP_TOLERANCE):
        raise InputError(f"{second.origin}: has another sample time than {first.origin}, so they cannot be merged")
    if first.epoch is None or second.epoch is None:
        raise InputError(f"{first.origin}: it or {second.origin} has no start time, so they cannot be merged")
    return round(seconds_between(first.epoch, second.epoch) / first.dt)


def _runs_in_order(files: Sequence[RawFile]) -> tuple[tuple[Run, RawFile], ...]:
    """The runs of all the files in order of time, each with its file. Their starts count from the earliest."""
    placed = []
    for file in files:
        file_start = _spectra_between(files[0], file)
        placed += [(run._replace(start=run.start + file_start), file) for run in file.runs]
    placed.sort(key=lambda pair: pair[0].start)
    earliest_run, _ = placed[0]
    return tuple((run._replace(start=run.start - earliest_run.start), file) for run, file in placed)


def _real_ranges(runs: Sequence[tuple[Run, RawFile]]) -> list[list[int]]:
    """The [start, stop) of each unbroken stretch of spectra, from runs in order of time. An overlap is refused."""
    first_run, _ = runs[0]
    ranges = [[0, first_run.length]]
    for (_, earlier_file), (run, file) in pairwise(runs):
        stop = ranges[-1][1]
        if run.start < stop:
            raise InputError(f"{file.origin}: overlaps {earlier_file.origin} in time. Give each part once.")
        if run.start > stop:
            ranges.append([run.start, run.start + run.length])
        else:
            ranges[-1][1] += run.length
    return ranges


def _band_facts(megahertz: np.ndarray) -> dict[str, Any]:
    """The band under the names that an .inf file has for it."""
    width = _channel_width(megahertz)
    return {
        "top_frequency": float(megahertz.max()),
        "low_channel": float(megahertz.min()),
        "bandwidth": float(np.ptp(megahertz)) + width,
        "channels": megahertz.size,
        "channel_width": width,
    }


def open_raw(sources: Sequence[Any], name: str, polarisations: str | None, lines: list[str] | None = None) -> RawData:
    """The observation called `name`, from its files in any order. What is guessed or dropped is added to `lines`."""
    files = [_open_file(source, polarisations, lines) for source in sources]
    runs = _runs_in_order(files)
    _, first_file = runs[0]
    ranges = _real_ranges(runs)
    count = ranges[-1][1]
    present = sum(run.length for run, _ in runs)
    missing = count - present
    origin = first_file.origin if len(files) == 1 else name
    if missing > _MAX_GAP_RATIO * present:
        raise InputError(f"{origin}: its parts lie far apart in time, and are mostly gaps. Search each by itself.")
    if missing > 0:
        Notices(origin, lines).add(f"{missing} of its {count} spectra are missing, and their time is a gap")
    # The epoch is best known from the file that holds the first spectrum.
    epoch = first_file.epoch and later(first_file.epoch, first_file.runs[0].start * first_file.dt)
    observation = sampled(name, count, first_file.dt, origin, ranges, epoch=epoch, source=first_file.source)
    header = {**first_file.header, **_band_facts(first_file.megahertz)}
    observation = replace(observation, barycentred=first_file.barycentred, header=header)
    return RawData(observation, first_file.megahertz, runs, origin)


def open_if_raw(
    sources: Sequence[Any], name: str, selection: Selection, polarisations: str | None, lines: list[str] | None = None
) -> RawData | None:
    """The observation that `open_raw` gives, or None if none of the inputs is a filterbank or PSRFITS file."""
    if not any(map(is_raw, sources)):
        return None
    for option, value in vars(selection).items():
        if value:
            flag = "--" + option.replace("_", "-")
            raise InputError(f"{sources[0]}: {flag} is not for a filterbank or PSRFITS file. Leave it out.")
    return open_raw(sources, name, polarisations, lines)
