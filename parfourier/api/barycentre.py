"""parfourier.barycentre: write a copy of the data with corrected times."""

import logging
import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parfourier.api.collective import collective
from parfourier.errors import InputError
from parfourier.io.array_output import HDF5_SUFFIXES, array_output
from parfourier.io.disk.spill import ScratchFolder
from parfourier.io.formats.par import read_par
from parfourier.io.inputs import Input, open_input, open_table, protect_inputs, stem
from parfourier.io.same_input import same_input
from parfourier.io.tables.columns import Columns, naming_table
from parfourier.io.tables.selection import Selection
from parfourier.io.tables.tabular import layout_of, names_for_nameless_columns
from parfourier.io.tables.timing_facts import ORBIT_KEYWORD, timing_facts
from parfourier.keywords import PathLike
from parfourier.notices import Notices
from parfourier.observation import Observation
from parfourier.parallel import Ranks
from parfourier.preparation.barycentring import barycentred
from parfourier.preparation.cleaning import clean
from parfourier.preparation.phases import zero_of_phase
from parfourier.preparation.timing_choices import choose_correction, describe
from parfourier.preparation.timing_options import TimingOptions
from parfourier.sources import Data, Series
from parfourier.timing.correction import Correction
from parfourier.timing.pulsar import TimingSolution
from parfourier.transform.checks import explain_non_finite

log = logging.getLogger(__name__)
# Samples that a rank resamples and writes at a time. More take more memory, and fewer make the ranks meet more often.
_BLOCK_SAMPLES = 1 << 21
# Suffixes that would promise another format than the FITS in which tables are written.
_NOT_FITS_SUFFIXES = (".dat", ".gz", ".txt", ".csv", ".npy", *HDF5_SUFFIXES)


def _write_series(ranks: Ranks, data: Data, output: Path, options: TimingOptions) -> None:
    """Resample a series on the corrected clock, with each rank writing its share. Collective."""
    suffix = output.suffix.lower()
    with ranks.together():
        if suffix not in (".dat", *HDF5_SUFFIXES):
            raise InputError(f"{output}: the name of a series must end in .dat or .h5")
        resampled = barycentred(data, options, Notices(data.origin), ScratchFolder(), keep_dt=True)
    # Nothing is removed, but whatever the gaps hold must not spread into the data.
    series = clean(ranks, resampled, enabled=False).data
    assert isinstance(series, Series) and isinstance(data, Series)

    size = series.samples.size
    share = ranks.share(size)
    longest_share = math.ceil(size / ranks.size)
    dtype = series.samples.dtype if suffix in HDF5_SUFFIXES else np.dtype(np.float32)
    buffer = np.empty(min(_BLOCK_SAMPLES, len(share)), dtype)
    with array_output(ranks, output, series.observation, dtype, size) as out, np.errstate(all="ignore"):
        # Every rank takes the same number of turns, so its last block may be empty.
        for offset in range(0, longest_share, _BLOCK_SAMPLES):
            block = buffer[: max(len(share) - offset, 0)]
            with ranks.together():
                series.samples.read(share.start + offset, block)
            is_finite = bool(np.isfinite(block).all())
            if not all(ranks.allgather(is_finite)):
                raise explain_non_finite(ranks, data.samples, data.origin, "sample")
            out.write(share.start + offset, block)
            out.file.start_sync()


def _fits_keywords(correction: Correction) -> dict[str, Any]:
    """The FITS keywords that describe corrected times."""
    keywords: dict[str, Any] = {"TIMESYS": "TDB", "TIMEREF": "SOLARSYSTEM", "TREFPOS": "BARYCENTER"}
    if system := correction.solar_system:
        ra, dec = system.position.ra_dec(correction.dates.epoch[0])
        keywords["RA_OBJ"] = round(ra, 10)
        keywords["DEC_OBJ"] = round(dec, 10)
        keywords["TREFDIR"] = "RA_OBJ,DEC_OBJ"
        # A FITS header holds only ASCII. The slice drops the quotes that `ascii` adds.
        keywords["PLEPHEM"] = ascii(system.ephemeris.name)[1:-1]
    if correction.binary:
        keywords[ORBIT_KEYWORD] = (True, "a binary orbit has been removed")
    return keywords


def _write_table(table: Columns, output: Path, selection: Selection, options: TimingOptions, hdus: Any) -> None:
    """Write events or a light curve with corrected times. `hdus` are the input's, to be copied if it is FITS."""
    from parfourier.io.formats.retimed_fits import Retiming, copy_retimed, write_retimed

    if output.suffix.lower() in _NOT_FITS_SUFFIXES:
        raise InputError(
            f"{output}: events and light curves are written as FITS. Give a name such as {stem(output)}.fits."
        )
    notices = Notices(table.origin)
    table, times, kind, axis = layout_of(table if hdus else table.whole(), selection, notices)

    finite_seconds = axis.seconds[np.isfinite(axis.seconds)]
    start = float(finite_seconds.min()) if finite_seconds.size else 0.0
    header = timing_facts(table, times, axis) | {"time_zero": axis.clock.offset + start}
    if kind == "lightcurve":
        steps = np.diff(np.unique(finite_seconds))
        if steps.size:
            header["cadence"] = float(np.median(steps))
    # Choosing a correction needs the dates and the header, but not the size of the data.
    observation = Observation(
        "", kind, 0, 0, 0, 0, epoch=axis.clock.epoch(start), barycentred=axis.clock.barycentred, header=header
    )

    solution = read_par(Path(options.par)) if options.par else TimingSolution()
    spin = solution.spin
    adds_phases = kind == "events" and bool(spin and spin.epoch)
    correction = choose_correction(observation, options, notices, adds_phases)
    assert correction is not None
    retiming = Retiming(table, times, axis, start, correction.shift, correction.check, _fits_keywords(correction))
    if adds_phases:
        assert spin is not None
        zero = zero_of_phase(solution, options.ephemeris, notices)
        retiming = replace(retiming, phases=lambda seconds: (spin.turns(correction.dates.epoch, seconds) - zero) % 1)

    if hdus:
        copy_retimed(hdus, output, retiming)
    else:
        write_retimed(output, retiming, kind, names_for_nameless_columns(table, times, kind, selection))
    changes = [describe(correction)]
    if adds_phases:
        changes.append(f"added each photon's pulse phase as {retiming.phase_name}")
    notices.add("; ".join(change for change in changes if change))


@collective
def barycentre(
    source: Input,
    output: PathLike,
    *,
    ra: float | str | None = None,
    dec: float | str | None = None,
    spacecraft: PathLike | Sequence[PathLike] | None = None,
    site: Any = None,
    par: PathLike | None = None,
    ephemeris: PathLike | None = None,
    time_scale: str | None = None,
    kind: str | None = None,
    time_unit: str | None = None,
    time_column: str | None = None,
    column: str | None = None,
    comm: Any = None,
) -> None:
    """Write a copy of the data with the Earth's motion, and any known binary orbit, taken out of its times.

    `barycenter` is the same function. `search`, `inspect`, `limit` and `fft` do this on the fly, given
    `barycentre=True` and the same options.

    Args:
        source: events, a light curve or a series, with dates.
        output: a FITS file for events and light curves, which keep all their columns; a .dat or .h5 for a series.
        ra: the source's right ascension (ICRS) in degrees, or as "17:48:04.85". By default from `par` or the header.
        dec: its declination, likewise.
        spacecraft: the mission's orbit file, or a list of them.
        site: an observatory's name, "geocentre", (east, north, height) in degrees and metres, (x, y, z) in metres,
            or an EarthLocation. By default from the header.
        par: a timing solution, for the position and a binary orbit. Data that are barycentred lose only the orbit.
            With its spin, events also get a column PULSE_PHASE.
        ephemeris: a JPL .bsp file, in place of ERFA's ephemeris. It needs jplephem.
        time_scale: "utc", "tt", "tai", "gps" or "tdb", in place of what the input says.
        kind, time_unit, time_column, column: as for `search`.
        comm: an mpi4py communicator; None is this process alone.
    """
    ranks = Ranks(comm)
    path = Path(output)
    options = TimingOptions(True, ra, dec, spacecraft, site, par, ephemeris, time_scale)
    selection = Selection(kind=kind, time_unit=time_unit, time_column=time_column, column=column)
    source = same_input(ranks, source, kind, options.files)
    series = None
    with ranks.together(), ExitStack() as stack:
        protect_inputs(path, [source, *options.files])
        table, hdus = stack.enter_context(open_table(source, selection))
        if table is None:
            series = open_input(source, selection)
        elif ranks.is_root:
            with naming_table(table):
                _write_table(table, path, selection, options, hdus)
    if series is not None:
        _write_series(ranks, series, path, options)
    log.info("%s: written", path)


barycenter = barycentre
