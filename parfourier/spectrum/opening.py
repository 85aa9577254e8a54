"""The whitened spectrum of one input, for the commands that look at it without a full search."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from parfourier.errors import InputError
from parfourier.fourier.track import Track, half_sweep
from parfourier.io.array_output import scratch_name
from parfourier.io.inputs import Input, open_input
from parfourier.io.selection import Selection
from parfourier.keywords import take
from parfourier.parallel import Ranks
from parfourier.preparation.cleaning import clean
from parfourier.progress import Progress
from parfourier.sources import Series
from parfourier.spectrum.access import Access, open_access
from parfourier.spectrum.noise import Noise, characterise
from parfourier.spectrum.options import NoiseOptions, Resources
from parfourier.transform.layout import padded_series

log = logging.getLogger(__name__)
# Bytes of each rank's budget that are kept for work on the spectrum.
_RESERVE = 32 << 20
# In bins either way. A wider sweep is nearly always an --fdot in the wrong unit.
_MOST_SWEEP = 20_000
# Beyond this r, a float64 no longer holds a small fraction of a bin.
_HIGHEST_R = 2**44


class OpenInput:
    """One input, opened with the `**options` of `inspect`, `limit` or `correlate`. Every method is collective.

    Opening is quick, so that a request can be checked against `observation` before `whitened` does the work.
    """

    def __init__(self, ranks: Ranks, source: Input, options: dict[str, Any]) -> None:
        selection = Selection(**take(options, Selection))
        self._noise_options = NoiseOptions.take_from(options, ranks)
        self._resources = Resources.take_from(options, ranks)
        if options:
            raise TypeError(f"unexpected keyword argument {next(iter(options))!r}")
        with ranks.together():
            data = open_input(source, selection)
        self.ranks, self.data = ranks, padded_series(data, None) if isinstance(data, Series) else data
        self.observation = self.data.observation

    def track(self, frequency: float, fdot: float, fddot: float = 0.0) -> Track:
        """The track of a signal given in Hz and seconds at mid-observation, if the data can hold it."""
        origin, duration = self.data.origin, self.observation.duration
        track = Track.from_frequency(frequency, fdot, fddot, duration)
        top = min(self.observation.nyquist_r, _HIGHEST_R) / duration
        if not 1 / duration <= frequency < top:
            raise InputError(f"{origin}: --frequency must be from {1 / duration:g} to {top:g} Hz, not {frequency:g}")
        if not half_sweep(track.z, track.w) <= _MOST_SWEEP:
            raise InputError(
                f"{origin}: z = {track.z:g} and w = {track.w:g} sweep over {2 * _MOST_SWEEP} bins. Check --fdot."
            )
        return track

    @contextmanager
    def whitened(self) -> Iterator[tuple[Access, Noise]]:
        """Yield the spectrum and its noise. Scratch files go to the temporary folder by default."""
        folder, budget = self._resources.scratch or tempfile.gettempdir(), self._resources.budget
        scratch = scratch_name(None, Path(folder, self.ranks.broadcast(os.urandom(8).hex())))
        progress = Progress(self.observation.name)
        cleaned = clean(self.ranks, self.data, self._noise_options.clean)
        for notice in cleaned.notices:
            log.warning("%s: %s", self.data.origin, notice)
        with open_access(self.ranks, cleaned.data, budget, _RESERVE, scratch, "", progress) as access:
            yield access, characterise(access, self._noise_options)
