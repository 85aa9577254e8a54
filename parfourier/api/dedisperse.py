"""parfourier.dedisperse: write the DM trials of raw radio data as time series."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parfourier.api.collective import collective
from parfourier.channels.band import clean_band
from parfourier.channels.beam import Beam, share_memory
from parfourier.channels.dedispersion import group_trials
from parfourier.channels.options import ChannelOptions
from parfourier.channels.plan import plan_trials
from parfourier.errors import InputError
from parfourier.io.array_output import array_output, check_space
from parfourier.io.inputs import protect_inputs, stem
from parfourier.io.raw import RawData, open_raw
from parfourier.io.same_input import check_same_inputs
from parfourier.keywords import PathLike
from parfourier.notices import Notices
from parfourier.parallel import Ranks
from parfourier.parallel.memory import memory_budget
from parfourier.progress import Progress
from parfourier.sources import Series
from parfourier.spectrum.options import NoiseOptions

# The decimals of a DM in a file's name, unless neighbouring trials need more.
_MIN_DM_DECIMALS = 2
# The decimals of a DM in a file's name, however close the trials are.
_MAX_DM_DECIMALS = 9
# Samples that are converted and written at a time, which bounds the memory that writing takes.
_BLOCK_SAMPLES = 1 << 20
# A .dat file holds float32.
_BYTES_PER_SAMPLE = 4


def _dm_labels(dms: np.ndarray) -> list[str]:
    """The DMs as they stand in the files' names. Rounding moves none by more than a twentieth of a step."""
    smallest_step = np.diff(dms).min(initial=np.inf)
    decimals = _MIN_DM_DECIMALS
    while decimals < _MAX_DM_DECIMALS and 10.0**-decimals > smallest_step / 10:
        decimals += 1
    # Drop any last decimal that is 0 in every DM.
    tolerance = 10.0**-_MAX_DM_DECIMALS
    while decimals > _MIN_DM_DECIMALS and np.allclose(dms.round(decimals - 1), dms, rtol=0, atol=tolerance):
        decimals -= 1
    return [f"{dm:.{decimals}f}" for dm in dms]


def _observations(sources: list[PathLike], merge: bool) -> list[tuple[str, list[PathLike]]]:
    """The name and the files of each observation."""
    stems = [stem(source) for source in sources]
    # Some file systems ignore case.
    has_clash = len({name.lower() for name in stems}) < len(stems)
    if not sources or (has_clash and not merge):
        raise InputError("name one or more files to dedisperse. Unless they are merged, their stems must differ.")
    if merge and len(sources) > 1:
        return [(f"{stems[0]}_merged", sources)]
    return [(name, [source]) for name, source in zip(stems, sources, strict=True)]


def _write_trial(series: Series, dm: float, path: Path) -> None:
    """Write one trial from this rank alone. PRESTO needs an even number of samples, so a 0 may be added."""
    count = series.samples.size
    even_count = count + count % 2
    observation = replace(series.observation, dm=dm, n_samples=even_count, span=even_count * series.observation.dt)
    with array_output(Ranks(), path, observation, np.float32, even_count) as out:
        for start in range(0, even_count, _BLOCK_SAMPLES):
            block = np.zeros(min(_BLOCK_SAMPLES, even_count - start), np.float32)
            series.samples.read(start, block[: count - start])
            out.write(start, block)


def _write_trials(
    ranks: Ranks,
    raw: RawData,
    name: str,
    options: ChannelOptions,
    clean: bool,
    budget: int,
    folder: Path,
    inputs: list[PathLike],
) -> list[Path]:
    """Write all the trials of one observation, over none of the `inputs`, and return their paths. Collective."""
    trials = ranks.decide(lambda: plan_trials(raw, options, None))
    labels = _dm_labels(trials.dms)
    paths = [folder / f"{name}_DM{label}.dat" for label in labels]
    if len(trials) > 1:
        # Each series is made at exactly the DM in its name.
        trials = replace(trials, dms=np.array(labels, float))
    memory = share_memory(raw, trials, ranks.size, budget)
    with ranks.together():
        if ranks.is_root:
            check_space([(folder, _BYTES_PER_SAMPLE * raw.observation.n_samples * len(trials))])
            for path in paths:
                protect_inputs(path, inputs)

    progress = Progress(name)
    band = clean_band(ranks, raw, options, clean, progress)
    Notices(raw.origin).add(*band.notices())
    with progress.step("dedisperse"):
        for numbers, series in Beam(ranks, band, memory).rounds(group_trials(raw, trials)):
            with ranks.together():
                if series is not None:
                    trial = numbers[ranks.rank]
                    _write_trial(series, float(trials.dms[trial]), paths[trial])
            progress.update(numbers.stop / len(trials))
            # A series keeps its whole batch of trials in memory.
            del series
    return paths


@collective
def dedisperse(
    source: PathLike | Sequence[PathLike],
    output: PathLike = ".",
    *,
    dm: float | tuple[float, float],
    dm_step: float | None = None,
    merge: bool = False,
    clean: bool = NoiseOptions.clean,
    ignore_channels: str | Sequence[int] | None = None,
    mask: PathLike | None = None,
    polarisations: str | None = None,
    memory: str | int | None = None,
    comm: Any = None,
) -> list[Path]:
    """Write the DM trials of a filterbank or PSRFITS file as `<stem>_DM<value>.dat`, each with its .inf.

    The series have the sample time of the data, the times of the top channel, and noise of about 1. They are not
    barycentred. Every rank gets their paths.

    Args:
        source: a file, or a list of them.
        output: the folder for the series.
        dm, dm_step, merge, clean, ignore_channels, mask, polarisations, memory: as for `search`.
        comm: an mpi4py communicator; None is this process alone.
    """
    ranks = Ranks(comm)
    sources: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
    options = ChannelOptions(dm, dm_step, ignore_channels, mask, polarisations)
    check_same_inputs(ranks, sources, options.files)
    observations = _observations(sources, merge)
    budget = memory_budget(ranks, memory)
    written = []
    for name, files in observations:
        with ranks.together():
            raw = open_raw(files, name, options.polarisations)
        written += _write_trials(ranks, raw, name, options, clean, budget, Path(output), sources)
    return written
