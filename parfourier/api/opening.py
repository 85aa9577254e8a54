"""Open the one input of `inspect`, `limit` or `correlate`. Raw radio data are dedispersed at one DM."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from parfourier.channels.band import clean_band
from parfourier.channels.beam import Beam, share_memory
from parfourier.channels.options import ChannelOptions
from parfourier.channels.plan import plan_trials
from parfourier.errors import InputError
from parfourier.io.formats.par import read_dm
from parfourier.io.inputs import Input, is_path, stem
from parfourier.io.raw import RawData, open_if_raw
from parfourier.io.same_input import check_same_inputs
from parfourier.io.tables.selection import Selection
from parfourier.keywords import take
from parfourier.notices import Notices
from parfourier.parallel import Ranks
from parfourier.parallel.memory import memory_budget
from parfourier.progress import Progress
from parfourier.sources import Series
from parfourier.spectrum.opening import OpenInput
from parfourier.spectrum.options import NoiseOptions


class Opener:
    """Opens an input with the `**options` of `inspect`, `limit` or `correlate`. Every method is collective.

    Attributes:
        beam: the cleaned band, if the input has many channels.
        dm: the dispersion measure that the options or their timing solution give for it.
    """

    def __init__(self, ranks: Ranks, source: Input, options: dict[str, Any]) -> None:
        self._ranks = ranks
        self._source = source
        self._options = dict(options)
        self.beam: Beam | None = None
        self.dm = 0.0
        channels = ChannelOptions(**take(self._options, ChannelOptions))
        with ranks.together():
            selection = Selection(**take(dict(options), Selection))
            raw = open_if_raw([source], stem(source), selection, channels.polarisations)
        # Ranks that differ on this see different files, which the usual check then names.
        if raw is None or not all(ranks.allgather(raw is not None)):
            channels.refuse_for(source if is_path(source) else "the array")
            return
        check_same_inputs(ranks, [source], channels.files)
        self._open_raw(raw, channels)

    def _open_raw(self, raw: RawData, channels: ChannelOptions) -> None:
        """Set `dm`, and clean the band for `beam`."""
        ranks = self._ranks
        par = self._options.get("par")
        if channels.dm is None and par:
            par_dm = ranks.decide(lambda: read_dm(Path(par), raw.observation.epoch))
            channels = replace(channels, dm=par_dm)
        if channels.dm is None or channels.dm[0] != channels.dm[1]:
            raise InputError(f"{raw.origin}: has {raw.megahertz.size} channels. Give one --dm, or a --par that has DM.")
        self.dm = channels.dm[0]

        trials = plan_trials(raw, channels, None)
        budget = memory_budget(ranks, self._options.get("memory"))
        memory = share_memory(raw, trials, ranks.size, budget)
        clean = self._options.get("clean", NoiseOptions.clean)
        band = clean_band(ranks, raw, channels, clean, Progress(raw.observation.name))
        Notices(raw.origin).add(*band.notices())
        self.beam = Beam(ranks, band, memory)

    def open_series(self, series: Series) -> OpenInput:
        """Open a dedispersed series. What stands out of it, once the band is clean, is from the sky and is left in."""
        return OpenInput(self._ranks, series, self._options | {"clean": False})

    def open(self) -> OpenInput:
        """Open the input, or for raw data its series at `dm`."""
        if self.beam is None:
            return OpenInput(self._ranks, self._source, dict(self._options))
        return self.open_series(self.beam.series_at(self.dm))
