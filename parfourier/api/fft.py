"""parfourier.fft"""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parfourier.api.collective import collective
from parfourier.errors import InputError
from parfourier.io.array_output import HDF5_SUFFIXES, array_output, scratch_name
from parfourier.io.disk.spill import ScratchFolder
from parfourier.io.inputs import Input, is_path, protect_inputs
from parfourier.io.same_input import same_input
from parfourier.io.tables.selection import Selection
from parfourier.keywords import PathLike
from parfourier.parallel import Ranks
from parfourier.parallel.memory import format_size, hosts, memory_budget
from parfourier.preparation.cleaning import clean
from parfourier.preparation.opening import open_corrected
from parfourier.preparation.timing_options import TimingOptions
from parfourier.progress import Progress, format_duration
from parfourier.sources import Data, Series, Spectrum
from parfourier.transform.checks import working_precision
from parfourier.transform.layout import padded_series, plan_layout
from parfourier.transform.long_fft import LongFFT, reading_type

log = logging.getLogger(__name__)


def _precision(data: Series | Spectrum, output: Path | None, precision: str | None) -> np.dtype:
    if precision not in (None, "single", "double"):
        raise InputError(f"--precision must be single or double, not {precision!r}")
    is_presto = output is not None and output.suffix.lower() not in HDF5_SUFFIXES
    if is_presto and precision == "double":
        raise InputError(f"{output}: PRESTO's formats are single precision. Write a .h5 file instead.")
    stored = data.samples.dtype if isinstance(data, Series) else data.bins.dtype
    is_double = precision == "double" or (precision is None and not is_presto and stored.char in "dD")
    return np.dtype(np.float64 if is_double else np.float32)


def _checked(source: Input, data: Data, output: Path | None, inverse: bool, pad: float | None) -> Series | Spectrum:
    suffixes = (".dat" if inverse else ".fft", *HDF5_SUFFIXES)
    if not isinstance(data, Series | Spectrum):
        raise InputError(f"{data.origin}: is not evenly sampled. `parfourier search` takes it as it is.")
    if isinstance(data, Spectrum) != inverse:
        raise InputError(
            f"{data.origin}: is {'a time series. Leave out' if inverse else 'already a spectrum. Add'} --inverse."
        )
    if inverse and pad is not None:
        raise InputError("--pad applies only to the forward transform")
    if output is not None:
        if output.suffix.lower() not in suffixes:
            raise InputError(f"{output}: the output's name must end in {suffixes[0]} or .h5")
        protect_inputs(output, [source])
    return padded_series(data, pad) if isinstance(data, Series) else data


@collective
def fft(
    source: Input,
    output: str | os.PathLike[str] | None = None,
    *,
    inverse: bool = False,
    pad: float | None = None,
    precision: str | None = None,
    memory: str | int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    dt: float | None = None,
    column: str | None = None,
    barycentre: bool = False,
    ra: float | str | None = None,
    dec: float | str | None = None,
    spacecraft: PathLike | Sequence[PathLike] | None = None,
    site: Any = None,
    par: PathLike | None = None,
    ephemeris: PathLike | None = None,
    time_scale: str | None = None,
    comm: Any = None,
) -> np.ndarray | None:
    """Transform a time series of any length, or invert a spectrum.

    Args:
        source: a file, real samples, or for the inverse the result of `numpy.fft.rfft`.
        output: a .fft (forward), .dat (inverse) or .h5 file. Without it every rank gets the whole result
            as numpy would give it; `distributed_rfft` leaves it spread over the ranks.
        pad: extend with the mean, to the next fast length (1) or by this factor.
        precision: "single" or "double". By default float64 data stay double unless the format is PRESTO's.
        memory: each rank's budget for arrays, such as "4G". Beyond it the transform goes through `scratch`.
        scratch: a folder that all ranks share; by default the output's.
        dt: the sample time in seconds, for input that has none.
        column: the dataset or column that holds the samples.
        barycentre: resample the series at the barycentre first. It keeps its length, and `dt` changes a little.
        ra, dec, spacecraft, site, par, ephemeris, time_scale: as for `barycentre`.
        comm: an mpi4py communicator; None is this process alone.
    """
    ranks, path = Ranks(comm), None if output is None else Path(output)
    if dt is None and path is None and not is_path(source):
        dt = 1.0
    selection = Selection(dt=dt, column=column, kind=None if dt is None else "series")
    timing = TimingOptions(barycentre, ra, dec, spacecraft, site, par, ephemeris, time_scale)
    source = same_input(ranks, source, selection.kind, timing.files)
    opened, _ = open_corrected(ranks, [source], selection, timing, ScratchFolder.new_name(None))
    # Nothing is removed, but whatever the gaps hold must not be interpolated into the data.
    opened = clean(ranks, opened, enabled=False).data if timing.is_active else opened
    with ranks.together():
        data = _checked(source, opened, path, inverse, pad)
    observation, real, budget = (
        data.observation,
        _precision(data, path, precision),
        memory_budget(ranks, memory),
    )
    stored = np.dtype(real if inverse else np.result_type(real, np.complex64))
    if isinstance(data, Series) and precision is None:
        real = np.result_type(real, working_precision(ranks, data))
    wide = isinstance(data, Series) and reading_type(data.samples.dtype, real) != real
    is_one_node = len(set(hosts(ranks))) == 1
    layout = ranks.decide(
        lambda: plan_layout(
            observation.n_samples, real, ranks.size, budget, data.origin, is_one_node, path is None, wide
        )
    )
    if layout is None:
        raise InputError(
            f"{data.origin}: the result does not fit in {format_size(budget)} a rank. Name an output file."
        )
    progress = Progress(observation.name)
    transform = LongFFT(ranks, layout, path and scratch_name(Path(scratch) if scratch else None, path), progress.update)
    transform.check_space(path)
    size = layout.n if inverse else layout.n // 2
    if path is not None:
        with progress.step("transform"), array_output(ranks, path, observation, stored, size) as out:
            transform.forward(data, out) if isinstance(data, Series) else transform.inverse(data, out)
        where = "in memory" if layout.in_core else "out of core"
        log.info(
            "%s: %d samples transformed %s in %s",
            path,
            layout.n,
            where,
            format_duration(progress.seconds["transform"]),
        )
        return None
    shared = transform.forward(data) if isinstance(data, Series) else transform.inverse(data)
    assert shared is not None
    whole = np.empty(size + (not inverse), shared.local.dtype)
    shared.fetch([(0, whole[:size])])
    if not inverse:
        whole[-1], whole[0] = whole[0].imag, whole[0].real
    return whole.astype(stored, copy=False)
