"""parfourier.fft: the long Fourier transform and its inverse, from file to file or in memory."""

import logging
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
from parfourier.transform.layout import Layout, padded_series, plan_layout
from parfourier.transform.long_fft import LongFFT, reading_type

log = logging.getLogger(__name__)


def _checked_input(
    source: Input, data: Data, output: Path | None, inverse: bool, pad: float | None
) -> Series | Spectrum:
    """The data to transform, padded if asked, once they are known to suit the direction and the output."""
    if not isinstance(data, Series | Spectrum):
        raise InputError(f"{data.origin}: is not evenly sampled. `parfourier search` takes it as it is.")
    if inverse and isinstance(data, Series):
        raise InputError(f"{data.origin}: is a time series. Leave out --inverse.")
    if not inverse and isinstance(data, Spectrum):
        raise InputError(f"{data.origin}: is already a spectrum. Add --inverse.")
    if inverse and pad is not None:
        raise InputError("--pad applies only to the forward transform")
    if output is not None:
        presto_suffix = ".dat" if inverse else ".fft"
        if output.suffix.lower() not in (presto_suffix, *HDF5_SUFFIXES):
            raise InputError(f"{output}: the output's name must end in {presto_suffix} or .h5")
        protect_inputs(output, [source])
    return padded_series(data, pad) if isinstance(data, Series) else data


def _result_precision(data: Series | Spectrum, output: Path | None, precision: str | None) -> np.dtype:
    """The result's real type: as asked, or else the input's if the output's format can hold that."""
    if precision not in (None, "single", "double"):
        raise InputError(f"--precision must be single or double, not {precision!r}")
    is_presto = output is not None and output.suffix.lower() not in HDF5_SUFFIXES
    if is_presto and precision == "double":
        raise InputError(f"{output}: PRESTO's formats are single precision. Write a .h5 file instead.")
    if precision is None:
        input_type = data.samples.dtype if isinstance(data, Series) else data.bins.dtype
        # These are numpy's codes for float64 and complex128, in either byte order.
        is_double = input_type.char in "dD" and not is_presto
    else:
        is_double = precision == "double"
    return np.dtype(np.float64 if is_double else np.float32)


def _choose_layout(ranks: Ranks, data: Series | Spectrum, real_type: np.dtype, budget: int, in_memory: bool) -> Layout:
    """How to transform within `budget` bytes a rank, with a result that may have to stay `in_memory`. Collective."""
    is_read_wider = isinstance(data, Series) and reading_type(data.samples.dtype, real_type) != real_type
    is_one_node = len(set(hosts(ranks))) == 1
    size = data.observation.n_samples
    layout = ranks.decide(
        lambda: plan_layout(size, real_type, ranks.size, budget, data.origin, is_one_node, in_memory, is_read_wider)
    )
    if layout is None:
        raise InputError(
            f"{data.origin}: the result does not fit in {format_size(budget)} a rank. Name an output file."
        )
    return layout


def _transform_in_memory(transform: LongFFT, data: Series | Spectrum, size: int) -> np.ndarray:
    """The whole result on every rank, as numpy would give it, from its `size` stored values. Collective."""
    is_forward = isinstance(data, Series)
    distributed = transform.forward(data) if isinstance(data, Series) else transform.inverse(data)
    assert distributed is not None
    whole = np.empty(size + 1 if is_forward else size, distributed.local.dtype)
    distributed.fetch([(0, whole[:size])])
    if is_forward:
        # The Nyquist bin is real, and is stored as the imaginary part of bin 0.
        whole[-1] = whole[0].imag
        whole[0] = whole[0].real
    return whole


@collective
def fft(
    source: Input,
    output: PathLike | None = None,
    *,
    inverse: bool = False,
    pad: float | None = None,
    precision: str | None = None,
    memory: str | int | None = None,
    scratch: PathLike | None = None,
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
    ranks = Ranks(comm)
    path = None if output is None else Path(output)
    if dt is None and path is None and not is_path(source):
        # From one array to another, the sample time does not matter.
        dt = 1.0
    selection = Selection(dt=dt, column=column, kind=None if dt is None else "series")
    timing = TimingOptions(barycentre, ra, dec, spacecraft, site, par, ephemeris, time_scale)
    source = same_input(ranks, source, selection.kind, timing.files)
    opened, _ = open_corrected(ranks, [source], selection, timing, ScratchFolder.new_name(None))
    if timing.is_active:
        # Nothing is removed, but whatever the gaps hold must not be interpolated into the data.
        opened = clean(ranks, opened, enabled=False).data
    with ranks.together():
        data = _checked_input(source, opened, path, inverse, pad)

    real_type = _result_precision(data, path, precision)
    budget = memory_budget(ranks, memory)
    result_type = np.dtype(real_type if inverse else np.result_type(real_type, np.complex64))
    if isinstance(data, Series) and precision is None:
        # Some series need more precision while they are transformed than their result is stored with.
        real_type = np.result_type(real_type, working_precision(ranks, data))
    layout = _choose_layout(ranks, data, real_type, budget, in_memory=path is None)

    progress = Progress(data.observation.name)
    scratch_folder = Path(scratch) if scratch else None
    scratch_path = None if path is None else scratch_name(scratch_folder, path)
    transform = LongFFT(ranks, layout, scratch_path, progress.update)
    transform.check_space(path)
    size = layout.n if inverse else layout.n // 2
    if path is None:
        return _transform_in_memory(transform, data, size).astype(result_type, copy=False)

    with progress.step("transform"), array_output(ranks, path, data.observation, result_type, size) as out:
        if isinstance(data, Series):
            transform.forward(data, out)
        else:
            transform.inverse(data, out)
    where = "in memory" if layout.in_core else "out of core"
    elapsed = format_duration(progress.seconds["transform"])
    log.info("%s: %d samples transformed %s in %s", path, layout.n, where, elapsed)
    return None
