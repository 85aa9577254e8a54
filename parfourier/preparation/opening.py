"""Open inputs on every rank, with their times corrected as the options ask."""

from collections.abc import Sequence
from pathlib import Path

from parfourier.events.collecting import Spill
from parfourier.io.disk.sharing import open_together
from parfourier.io.disk.spill import ScratchFolder
from parfourier.io.inputs import Input, open_merged
from parfourier.io.tables.selection import Selection
from parfourier.notices import Notices
from parfourier.parallel import Ranks
from parfourier.preparation.timing_options import TimingOptions
from parfourier.sources import Data


def correct(data: Data, timing: TimingOptions, notices: Notices, spill: Spill) -> Data:
    """The data with the corrections that the options ask for, if any."""
    if not timing.is_active:
        return data
    # Most runs have no use for ERFA, which is slow to import.
    from parfourier.preparation.barycentring import barycentred

    return barycentred(data, timing, notices, spill)


def open_corrected(
    ranks: Ranks,
    sources: Sequence[Input],
    selection: Selection,
    timing: TimingOptions,
    scratch: Path,
    name: str | None = None,
    lines: list[str] | None = None,
    level: bool = True,
) -> tuple[Data, ScratchFolder]:
    """The data, and the folder named after `scratch` that holds a long event list. Collective.

    `open_merged` describes `name`, `lines` and `level`.
    """

    def corrected(data: Data, notices: Notices, spill: Spill) -> Data:
        return correct(data, timing, notices, spill)

    return open_together(
        ranks, lambda spill: open_merged(sources, selection, name, lines, level, spill, corrected), scratch
    )
