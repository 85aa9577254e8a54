"""parfourier.dedisperse"""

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
from parfourier.io.raw import open_raw
from parfourier.io.same_input import check_same_inputs
from parfourier.keywords import PathLike
from parfourier.notices import Notices
from parfourier.parallel import Ranks
from parfourier.parallel.memory import memory_budget
from parfourier.progress import Progress
from parfourier.sources import Series

# A DM is named with this many decimals, or with more if neighbouring trials need them.
_USUAL_DECIMALS = 2
_MAX_DECIMALS = 9
_SAMPLES_AT_ONCE = 1 << 20


def _named_dms(dms: np.ndarray) -> list[str]:
    """The DMs as they stand in the files' names. Rounding moves none by more than a twentieth of a step."""
    least_step = np.diff(dms).min(initial=np.inf)
    decimals = next(
        (own for own in range(_USUAL_DECIMALS, _MAX_DECIMALS) if 10.0**-own <= least_step / 10), _MAX_DECIMALS
    )
    while decimals > _USUAL_DECIMALS and np.allclose(dms.round(decimals - 1), dms, rtol=0, atol=10.0**-_MAX_DECIMALS):
        decimals -= 1
    return [f"{dm:.{decimals}f}" for dm in dms]


def _write(series: Series, dm: float, path: Path) -> None:
    """Write one trial from this rank alone. PRESTO needs an even number of samples, so a 0 may be added."""
    count = series.samples.size
    size = count + count % 2
    observation = replace(series.observation, dm=dm, n_samples=size, span=size * series.observation.dt)
    with array_output(Ranks(), path, observation, np.float32, size) as out:
        for start in range(0, size, _SAMPLES_AT_ONCE):
            values = np.zeros(min(_SAMPLES_AT_ONCE, size - start), np.float32)
            series.samples.read(start, values[: count - start])
            out.write(start, values)


@collective
def dedisperse(
    source: PathLike | Sequence[PathLike],
    output: PathLike = ".",
    *,
    dm: float | tuple[float, float],
    dm_step: float | None = None,
    merge: bool = False,
    clean: bool = True,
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
    sources = list(source) if isinstance(source, list | tuple) else [source]
    options = ChannelOptions(dm, dm_step, ignore_channels, mask, polarisations)
    check_same_inputs(ranks, sources, options.files)
    stems = [stem(own) for own in sources]
    if not sources or (not merge and len({name.lower() for name in stems}) < len(stems)):
        raise InputError("name one or more files to dedisperse. Unless they are merged, their stems must differ.")
    budget = memory_budget(ranks, memory)
    observations = (
        [(stems[0] + "_merged" * (len(sources) > 1), sources)]
        if merge
        else [(name, [own]) for name, own in zip(stems, sources, strict=True)]
    )
    written = []
    for name, parts in observations:
        with ranks.together():
            raw = open_raw(parts, name, options.polarisations)
        trials = ranks.decide(lambda raw=raw: plan_trials(raw, options, None))  # type: ignore[misc]
        names = _named_dms(trials.dms)
        paths = [Path(output, f"{name}_DM{own}.dat") for own in names]
        if len(trials) > 1:
            trials = replace(trials, dms=np.array(names, float))
        shares = share_memory(raw, trials, ranks.size, budget)
        with ranks.together():
            if ranks.is_root:
                check_space([(Path(output), 4 * raw.observation.n_samples * len(trials))])
                for path in paths:
                    protect_inputs(path, sources)
        progress = Progress(name)
        band = clean_band(ranks, raw, options, clean, progress)
        Notices(raw.origin).add(*band.notices())
        with progress.step("dedisperse"):
            for numbers, series in Beam(ranks, band, shares).rounds(group_trials(raw, trials)):
                with ranks.together():
                    if series is not None:
                        _write(series, float(trials.dms[numbers[ranks.rank]]), paths[numbers[ranks.rank]])
                progress.update(numbers.stop / len(trials))
                del series
        written += paths
    return written
