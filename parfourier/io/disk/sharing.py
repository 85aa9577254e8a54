"""Open an input on every rank. Only rank 0 reads a long event list, into scratch files that the others share."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from parfourier.events.stored import StoredColumn
from parfourier.io.disk.spill import LeftToRoot, ScratchFolder
from parfourier.parallel import Ranks
from parfourier.sources import Data, Events


def _is_out_of_sight(data: Data) -> bool:
    """Whether these are events in a scratch file that this rank cannot see."""
    if not isinstance(data, Events) or not isinstance(data.times, StoredColumn):
        return False
    path = data.times.path
    return not (path and path.exists())


def open_together(ranks: Ranks, read: Callable[[ScratchFolder], Data], name: Path) -> tuple[Data, ScratchFolder]:
    """The data that `read` opens, and their scratch folder, which is named after `name`. Collective."""
    folder = ScratchFolder(name, is_writer=ranks.is_root)
    data = None
    with ranks.together(), suppress(LeftToRoot):
        data = read(folder)
    if any(ranks.allgather(data is None)):
        data_of_root = ranks.broadcast(data)
        with ranks.together():
            assert data_of_root is not None
            data = data or data_of_root
            if _is_out_of_sight(data):
                # Rank 0's folder is on its node's own disk, so this rank makes a copy for itself.
                folder = ScratchFolder(ScratchFolder.new_name(name.parent))
                data = read(folder)
    assert data is not None
    return data, folder
