"""The whitened spectrum of one input, for the commands that look at it without a full search."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from parfourier.errors import InputError
from parfourier.fourier.track import Track, half_sweep
from parfourier.io.array_output import scratch_name
from parfourier.io.inputs import Input, open_input
from parfourier.io.selection import Selection
from parfourier.jobs.request import PathLike, read_zaps
from parfourier.parallel import Ranks
from parfourier.parallel.memory import memory_budget
from parfourier.progress import Progress
from parfourier.searching.options import SearchOptions
from parfourier.sources import Data, Series
from parfourier.spectrum.access import Access, Noise, open_access
from parfourier.transform.layout import padded_series

_RESERVE, _MOST_SWEEP = 32 << 20, 20_000


def open_data(ranks: Ranks, source: Input, selection: Selection) -> Data:
    """Collective."""
    with ranks.together():
        data = open_input(source, selection)
    return padded_series(data, None) if isinstance(data, Series) else data


def checked_track(data: Data, frequency: float, fdot: float, fddot: float = 0.0) -> Track:
    """The track of a signal that the user names, if the data can hold it."""
    duration = data.observation.duration
    track, top = (
        Track.from_frequency(frequency, fdot, fddot, duration),
        min(data.observation.nyquist_r, 2**44) / duration,
    )
    if not 1 / duration <= frequency < top:
        raise InputError(f"{data.origin}: --frequency must be from {1 / duration:g} to {top:g} Hz, not {frequency:g}")
    if not half_sweep(track.z, track.w) <= _MOST_SWEEP:
        raise InputError(
            f"{data.origin}: z = {track.z:g} and w = {track.w:g} sweep over {2 * _MOST_SWEEP} bins. Check --fdot."
        )
    return track


@contextmanager
def whitened(
    ranks: Ranks,
    data: Data,
    normalise: str = "median",
    zaplist: PathLike | None = None,
    baryv: float = 0.0,
    memory: str | int | None = None,
    scratch: PathLike | None = None,
) -> Iterator[tuple[Access, Noise]]:
    """Collective. The arguments are those of `parfourier.search`; scratch is by default the temporary folder."""
    options = SearchOptions(normalise=normalise, zaps=read_zaps(ranks, zaplist, baryv))
    name = scratch_name(None, Path(scratch or tempfile.gettempdir(), ranks.broadcast(os.urandom(8).hex())))
    with open_access(
        ranks, data, memory_budget(ranks, memory), _RESERVE, name, "", Progress(data.observation.name)
    ) as access:
        yield access, access.characterise(options.normalise, options.zaps)
