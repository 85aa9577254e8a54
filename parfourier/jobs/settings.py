"""Everything about a search but its inputs, as one object."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from parfourier.channels.options import ChannelOptions
from parfourier.errors import InputError
from parfourier.io.formats.orbit_pars import pars_in
from parfourier.io.tables.selection import Selection
from parfourier.keywords import take
from parfourier.parallel import Ranks
from parfourier.preparation.timing_options import TimingOptions
from parfourier.searching.options import SearchOptions
from parfourier.spectrum.options import NoiseOptions, Resources


@dataclass(frozen=True)
class Settings:
    """The keywords of `parfourier.search`, which describes them, grouped by the step that uses them.

    A keyword goes to whichever of these dataclasses has a field of its name. That field also holds its default.
    """

    selection: Selection
    timing: TimingOptions
    noise: NoiseOptions
    search: SearchOptions
    channels: ChannelOptions
    resources: Resources
    pad: float | None = None
    merge: bool = False
    output: Path | None = None
    checkpoint_every: float = 300
    presto: bool = False
    report: bool = False
    force: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.checkpoint_every <= math.inf:
            raise InputError(f"--checkpoint-every must be a number of seconds from 0 up, not {self.checkpoint_every:g}")
        if self.output is None and (self.presto or self.report):
            raise InputError("`presto` and `report` write files, so they need an `output` folder")

    @classmethod
    def from_keywords(cls, ranks: Ranks, keywords: dict[str, Any]) -> "Settings":
        """Check and group the keywords, and read the files that they name. Collective."""
        rest = dict(keywords)
        pad = rest.pop("pad")
        output = rest.pop("output")
        return cls(
            Selection(**take(rest, Selection)),
            TimingOptions(**take(rest, TimingOptions)),
            NoiseOptions.take_from(rest, ranks),
            SearchOptions(**take(rest, SearchOptions)),
            ChannelOptions(**take(rest, ChannelOptions)),
            Resources.take_from(rest, ranks),
            pad=None if pad is None else float(pad),
            output=None if output is None else Path(output),
            **rest,
        )

    @property
    def files(self) -> list[Path]:
        """The files that the options name, beside the inputs, and that every rank reads."""
        return [*self.timing.files, *self.channels.files]

    @cached_property
    def earlier_pars(self) -> dict[str, list[Path]]:
        """The .par files in the output folder. It is listed once, since a survey may put thousands of files there."""
        return {} if self.output is None else pars_in(self.output)

    @cached_property
    def deciding(self) -> dict[str, Any]:
        """The settings that decide the result, by name. They are kept with it, and go into its fingerprint."""
        values: dict[str, Any] = {}
        for group in (self.search, self.noise, self.selection, self.timing, self.channels):
            values |= asdict(group)
        values["pad"] = self.pad
        return values
