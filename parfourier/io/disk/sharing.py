"""Open an input on every rank. Only rank 0 reads a long event list, into scratch files that the others share."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from parfourier.events.stored import StoredColumn
from parfourier.io.disk.spill import LeftToRoot, ScratchFolder
from parfourier.parallel import Ranks
from parfourier.sources import Data, Events


def _is_out_of_sight(data: Data) -> bool:
    times = data.times if isinstance(data, Events) else None
    return isinstance(times, StoredColumn) and not (times.path and times.path.exists())


def open_together(ranks: Ranks, read: Callable[[ScratchFolder], Data], name: Path) -> tuple[Data, ScratchFolder]:
    """What `read` opens, and the scratch folder that is named after `name`. Collective."""
    data, folder = None, ScratchFolder(name, is_writer=ranks.is_root)
    with ranks.together(), suppress(LeftToRoot):
        data = read(folder)
    if any(ranks.allgather(data is None)):
        shared = ranks.broadcast(data)
        with ranks.together():
            assert shared is not None
            data = data or shared
            if _is_out_of_sight(data):
                # The folder is on another node's own disk.
                data = read(folder := ScratchFolder(ScratchFolder.new_name(name.parent)))
    assert data is not None
    return data, folder
