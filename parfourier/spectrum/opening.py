"""The whitened spectrum of one input, for the commands that look at it without a full search."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from parfourier.errors import InputError
from parfourier.fourier.track import Track, half_sweep
from parfourier.io.array_output import scratch_name
from parfourier.io.disk.spill import ScratchFolder
from parfourier.io.inputs import Input
from parfourier.io.same_input import check_same_files, same_input
from parfourier.io.tables.selection import Selection
from parfourier.keywords import take
from parfourier.notices import Notices
from parfourier.parallel import Ranks
from parfourier.preparation.cleaning import clean
from parfourier.preparation.opening import correct, open_corrected
from parfourier.preparation.timing_options import TimingOptions
from parfourier.progress import Progress
from parfourier.quantities import in_unit
from parfourier.sources import Data, Series
from parfourier.spectrum.access import Access, open_access
from parfourier.spectrum.noise import Noise, characterise
from parfourier.spectrum.options import NoiseOptions, Resources
from parfourier.transform.layout import padded_series

# Bytes of each rank's budget that are kept for work on the spectrum.
_RESERVE_BYTES = 32 << 20
# The most bins that a track may sweep either way. More is nearly always an --fdot in the wrong unit.
MAX_TRACK_SWEEP_BINS = 20_000
# Beyond this r, a float64 no longer holds a small fraction of a bin.
_MAX_R = 2**44


class OpenInput:
    """One input, opened with the `**options` of `inspect`, `limit` or `correlate`. Every method is collective.

    Opening is quick, so that a request can be checked against `observation` before `whitened` does the work.
    The source may be a `Series` that every rank has made for itself.
    """

    def __init__(self, ranks: Ranks, source: Input, options: dict[str, Any]) -> None:
        selection = Selection(**take(options, Selection))
        self.timing = TimingOptions(**take(options, TimingOptions))
        self.noise_options = NoiseOptions.take_from(options, ranks)
        self.resources = Resources.take_from(options, ranks)
        if options:
            raise TypeError(f"unexpected keyword argument {next(iter(options))!r}")
        self.ranks = ranks
        data = self._corrected(source, selection)
        self.data = padded_series(data, None) if isinstance(data, Series) else data
        self.observation = self.data.observation

    def _corrected(self, source: Input, selection: Selection) -> Data:
        """The input's data, with their times corrected as the options ask."""
        ranks = self.ranks
        scratch = ScratchFolder.new_name(self.resources.scratch)
        if isinstance(source, Series):
            check_same_files(ranks, self.timing.files)
            with ranks.together():
                corrected = correct(source, self.timing, Notices(source.origin), ScratchFolder(scratch))
            assert isinstance(corrected, Series)
            return padded_series(corrected, 1)
        source = same_input(ranks, source, selection.kind, self.timing.files)
        data, _ = open_corrected(ranks, [source], selection, self.timing, scratch)
        return data

    def track(self, frequency: float, fdot: float, fddot: float = 0.0, has_nyquist: bool = True) -> Track:
        """The track of a signal given in Hz and seconds at mid-observation, if the data can hold it."""
        origin = self.data.origin
        duration = self.observation.duration
        frequency = in_unit(frequency, "Hz", "frequency")
        fdot = in_unit(fdot, "Hz/s", "fdot")
        fddot = in_unit(fddot, "Hz/s2", "fddot")
        track = Track.from_frequency(frequency, fdot, fddot, duration)
        max_r = min(self.observation.nyquist_r, _MAX_R) if has_nyquist else _MAX_R
        top = max_r / duration
        if not 1 / duration <= frequency < top:
            raise InputError(f"{origin}: --frequency must be from {1 / duration:g} to {top:g} Hz, not {frequency:g}")
        if not half_sweep(track.z, track.w) <= MAX_TRACK_SWEEP_BINS:
            raise InputError(
                f"{origin}: z = {track.z:g} and w = {track.w:g} sweep over {2 * MAX_TRACK_SWEEP_BINS} bins. "
                "Check --fdot."
            )
        return track

    def cleaned(self) -> Data:
        """The data with their interference taken out, unless the options say not to."""
        cleaned = clean(self.ranks, self.data, self.noise_options.clean)
        Notices(self.data.origin).add(*cleaned.notices)
        return cleaned.data

    @contextmanager
    def whitened(self) -> Iterator[tuple[Access, Noise]]:
        """Yield the spectrum and its noise. Scratch files go to the temporary folder by default."""
        folder = self.resources.scratch or tempfile.gettempdir()
        random_name = self.ranks.broadcast(os.urandom(8).hex())
        scratch = scratch_name(None, Path(folder, random_name))
        progress = Progress(self.observation.name)
        data = self.cleaned()
        with open_access(self.ranks, data, self.resources.budget, _RESERVE_BYTES, scratch, "", progress) as access:
            yield access, characterise(access, self.noise_options)
