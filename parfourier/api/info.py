"""parfourier.info: describe a file, or this installation."""

from typing import Any

from parfourier import __version__
from parfourier.api.collective import collective
from parfourier.io.formats.raw_files import POLARISATION_TYPES
from parfourier.io.inputs import Input, is_path, open_input, stem
from parfourier.io.raw import RawData, open_if_raw
from parfourier.io.results import CSV_SUFFIX, HDF5_SUFFIX, read_results
from parfourier.io.same_input import same_input
from parfourier.io.tables.selection import Selection
from parfourier.jobs.compiling import compile_ahead
from parfourier.native.cache import cache_folder
from parfourier.native.cpu import cpu, vector_bits
from parfourier.observation import Observation
from parfourier.parallel import Ranks
from parfourier.parallel.agreement import check_same_values
from parfourier.parallel.launch import mpi_library
from parfourier.parallel.memory import format_size, memory_budget
from parfourier.sources import Spectrum
from parfourier.transform.engine import engine_name


def _observation_facts(observation: Observation, holds: str) -> dict[str, Any]:
    """The facts that every kind of file has. `holds` names its contents."""
    count_name = "events" if observation.kind == "events" else "samples"
    return {
        "holds": holds,
        "source": observation.source,
        "telescope": observation.header.get("telescope", ""),
        count_name: observation.n_samples,
        "dt": observation.dt or None,
        "nyquist": 0.5 / observation.dt if observation.dt else None,
        "duration": observation.duration,
        "padding": observation.span - observation.duration,
        "exposure": observation.exposure,
        "intervals": len(observation.intervals),
        "start_mjd": observation.mjd(0),
        "barycentred": observation.barycentred,
        "dm": observation.dm,
    }


def _band_facts(raw: RawData) -> dict[str, Any]:
    """The further facts of raw radio data."""
    header = raw.observation.header
    return {
        "channels": raw.megahertz.size,
        "lowest_MHz": float(raw.megahertz.min()),
        "highest_MHz": float(raw.megahertz.max()),
        "channel_MHz": raw.channel_width,
        **{name: header.get(name) for name in ("bits", "polarisations", "ra", "dec")},
    }


def _file_facts(source: Input, reading: dict[str, Any]) -> dict[str, Any]:
    """The facts of a results file or of any input, which is opened with the options in `reading`."""
    if is_path(source) and str(source).endswith((CSV_SUFFIX, HDF5_SUFFIX)):
        result = read_results(str(source))
        return _observation_facts(result.observation, "candidates") | {"candidates": len(result.candidates)}
    selection = Selection(**reading)
    # No spectrum is read, so any kind of polarisations will do.
    if raw := open_if_raw([source], stem(source), selection, POLARISATION_TYPES[0]):
        return _observation_facts(raw.observation, "channels") | _band_facts(raw)
    data = open_input(source, selection)
    holds = "spectrum" if isinstance(data, Spectrum) else data.observation.kind
    return _observation_facts(data.observation, holds)


def _installation_facts(ranks: Ranks) -> dict[str, Any]:
    """The libraries, the CPU and the memory that a search would use. Collective."""
    return {
        "parfourier": __version__,
        "MPI_library": mpi_library() or "none, so one process only",
        "ranks": ranks.size,
        "FFT_engine": engine_name(),
        "CPU": cpu()[0],
        "vector_width": f"{vector_bits()} bits",
        "kernel_cache": str(cache_folder() or "none: kernels are compiled at each start"),
        "memory_budget": f"{format_size(memory_budget(ranks, None))} a rank",
    }


@collective
def info(source: Input | None = None, *, compile: bool = False, comm: Any = None, **reading: Any) -> dict[str, Any]:
    """What an input or a results file holds, in seconds and Hz; with none, what this installation uses.

    `reading` takes the input options of `search`: dt, kind, time_unit, the columns, energy and channels.
    With `compile`, the kernels are first compiled for this CPU, so that no search has to wait for that.
    """
    ranks = Ranks(comm)
    if compile:
        compile_ahead(ranks, everything=True)
    check_same_values(ranks, {"whether there is an input": source is not None})
    if source is None:
        return _installation_facts(ranks)
    source = same_input(ranks, source, reading.get("kind"))
    with ranks.together():
        facts = _file_facts(source, reading)
    return facts
