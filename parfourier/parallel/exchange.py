"""Moving arrays between ranks, in messages of bounded size."""

import os
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from parfourier.errors import InputError

# The tag of messages that hold arrays. Any would do that differs from that of the requests in `shared_array.py`.
_ARRAY_TAG = 2002
# The size of a message unless PARFOURIER_MAX_MESSAGE gives another.
_DEFAULT_MESSAGE_BYTES = 1 << 28
# The largest power of two that MPI's signed 32-bit counts can hold.
_MAX_MESSAGE_BYTES = 1 << 30
# The calls of MPI in one `advance`. A long message takes several steps of a protocol, and each call may make only one.
_POLLS_PER_ADVANCE = 16
# An idle wait spins for this long before it sleeps, so that a prompt answer is not delayed.
_SPIN_SECONDS = 2e-3
# An idle wait sleeps for the time that it has waited over this, which bounds the delay that sleeping adds.
_WAIT_OVER_SLEEP = 20
# The longest sleep between two looks for a message.
_MAX_SLEEP_SECONDS = 2e-3
# A rank, and an array that goes to it or comes from it.
Parcel = tuple[int, np.ndarray]


def message_cap() -> int:
    """The most bytes in one message."""
    text = os.environ.get("PARFOURIER_MAX_MESSAGE", str(_DEFAULT_MESSAGE_BYTES))
    if not text.isdecimal() or not 0 < int(text) <= _MAX_MESSAGE_BYTES:
        raise InputError(
            f"PARFOURIER_MAX_MESSAGE must be a number of bytes from 1 to {_MAX_MESSAGE_BYTES}, not {text!r}"
        )
    return int(text)


def _messages(parcels: Sequence[Parcel], this_rank: int) -> Iterator[Parcel]:
    """The bytes of the parcels that go to or come from other ranks, cut to the size of a message."""
    cap = message_cap()
    for rank, array in parcels:
        if rank != this_rank and array.size:
            assert array.flags.c_contiguous
            raw = array.reshape(-1).view(np.uint8)
            for start in range(0, raw.size, cap):
                yield rank, raw[start : start + cap]


class Transfer:
    """Contiguous arrays on their way, given as (rank, array). Each pair of ranks lists them in one order."""

    def __init__(self, comm: Any, sends: Sequence[Parcel], receives: Sequence[Parcel]) -> None:
        this_rank = 0 if comm is None else comm.Get_rank()
        self._requests = [comm.Irecv(message, rank, _ARRAY_TAG) for rank, message in _messages(receives, this_rank)]
        self._requests += [comm.Isend(message, rank, _ARRAY_TAG) for rank, message in _messages(sends, this_rank)]
        # What a rank sends to itself is copied.
        sources = [array for rank, array in sends if rank == this_rank]
        targets = [array for rank, array in receives if rank == this_rank]
        for source, target in zip(sources, targets, strict=True):
            target[...] = source

    def advance(self) -> None:
        """Let MPI move some data, which most libraries do only while they are being called."""
        for _ in range(_POLLS_PER_ADVANCE):
            # The class of a request is MPI.Request, which is reached thus with no import of MPI.
            if not self._requests or type(self._requests[0]).Testall(self._requests):
                self._requests = []
                return

    def wait(self) -> None:
        """Return when all the arrays have been sent and received."""
        if self._requests:
            type(self._requests[0]).Waitall(self._requests)
            self._requests = []


def exchange(comm: Any, sends: Sequence[Parcel], receives: Sequence[Parcel]) -> None:
    """Send and receive arrays as a `Transfer` does, and wait for them."""
    Transfer(comm, sends, receives).wait()


def receive_idly(comm: Any, source: int, tag: int) -> Any:
    """The next object from a rank. After a moment the wait leaves the core free, and lets a signal be handled."""
    start = time.monotonic()
    while (message := comm.improbe(source, tag)) is None:
        waited = time.monotonic() - start
        if waited > _SPIN_SECONDS:
            time.sleep(min(waited / _WAIT_OVER_SLEEP, _MAX_SLEEP_SECONDS))
    return message.recv()
