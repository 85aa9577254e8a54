"""Moving arrays between ranks, in messages of bounded size."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from parfourier.errors import InputError

_TAG = 2002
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


def exchange(comm: Any, sends: Sequence[Parcel], receives: Sequence[Parcel]) -> None:
    """Send and receive contiguous arrays, given as (rank, array). Each pair of ranks lists them in one order."""
    own_rank = 0 if comm is None else comm.Get_rank()
    requests = [comm.Irecv(piece, rank, _TAG) for rank, piece in _pieces(receives, own_rank)]
    requests += [comm.Isend(piece, rank, _TAG) for rank, piece in _pieces(sends, own_rank)]
    own = ([array for rank, array in parcels if rank == own_rank] for parcels in (sends, receives))
    for source, target in zip(*own, strict=True):
        target[...] = source
    if requests:
        type(requests[0]).Waitall(requests)
