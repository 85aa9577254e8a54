"""Moving arrays between ranks, in messages of bounded size."""

import os
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from parfourier.errors import InputError

_TAG = 2002
# A long message takes several steps of a protocol, and each call of MPI may make only one.
_POLLS = 16
_BUSY_SECONDS, _LONGEST_NAP = 2e-3, 2e-3
# An array, and the rank that it goes to or comes from.
Parcel = tuple[int, np.ndarray]


def message_cap() -> int:
    """The most bytes in one message. MPI counts are 32-bit."""
    text = os.environ.get("PARFOURIER_MAX_MESSAGE", str(1 << 28))
    if not text.isdecimal() or not 0 < int(text) <= 1 << 30:
        raise InputError(f"PARFOURIER_MAX_MESSAGE must be a number of bytes from 1 to {1 << 30}, not {text!r}")
    return int(text)


def _pieces(parcels: Sequence[Parcel], skip: int) -> Iterator[Parcel]:
    cap = message_cap()
    for rank, array in parcels:
        if rank != skip and array.size:
            assert array.flags.c_contiguous
            raw = array.reshape(-1).view(np.uint8)
            yield from ((rank, raw[start : start + cap]) for start in range(0, raw.size, cap))


class Transfer:
    """Contiguous arrays on their way, given as (rank, array). Each pair of ranks lists them in one order."""

    def __init__(self, comm: Any, sends: Sequence[Parcel], receives: Sequence[Parcel]) -> None:
        own_rank = 0 if comm is None else comm.Get_rank()
        self._requests = [comm.Irecv(piece, rank, _TAG) for rank, piece in _pieces(receives, own_rank)]
        self._requests += [comm.Isend(piece, rank, _TAG) for rank, piece in _pieces(sends, own_rank)]
        own = ([array for rank, array in parcels if rank == own_rank] for parcels in (sends, receives))
        for source, target in zip(*own, strict=True):
            target[...] = source

    def advance(self) -> None:
        """Let MPI move some data, which most libraries do only while they are being called."""
        for _ in range(_POLLS):
            if not self._requests or type(self._requests[0]).Testall(self._requests):
                self._requests = []
                return

    def wait(self) -> None:
        """Return when all have been sent and received."""
        if self._requests:
            type(self._requests[0]).Waitall(self._requests)
            self._requests = []


def exchange(comm: Any, sends: Sequence[Parcel], receives: Sequence[Parcel]) -> None:
    """Make a `Transfer` and wait for it."""
    Transfer(comm, sends, receives).wait()


def receive_idly(comm: Any, source: int, tag: int) -> Any:
    """The next object from a rank. After a moment the wait leaves the core free, and lets a signal be handled."""
    start = time.monotonic()
    while (message := comm.improbe(source, tag)) is None:
        if (waited := time.monotonic() - start) > _BUSY_SECONDS:
            time.sleep(min(waited / 20, _LONGEST_NAP))
    return message.recv()
