"""A group of ranks, which may be one process with no MPI library at all."""

import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from parfourier.errors import InputError
from parfourier.parallel.exchange import exchange

T = TypeVar("T")
# The sleep between an idle rank's looks at whether the others have reached a barrier.
_IDLE_POLL_SECONDS = 0.01


def even_bounds(count: int, parts: int) -> tuple[int, ...]:
    """The parts + 1 edges that cut range(count) into nearly equal runs, the longer ones first."""
    size, longer_runs = divmod(count, parts)
    return tuple(part * size + min(part, longer_runs) for part in range(parts + 1))


class Ranks:
    """The ranks of an mpi4py communicator, or this process alone when `comm` is None."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()

    @property
    def is_root(self) -> bool:
        """Whether this is rank 0."""
        return self.rank == 0

    def share(self, count: int) -> range:
        """This rank's run of range(count)."""
        bounds = even_bounds(count, self.size)
        return range(bounds[self.rank], bounds[self.rank + 1])

    def broadcast(self, value: T) -> T:
        """Rank 0's value, on every rank. Collective."""
        return value if self.size == 1 else self.comm.bcast(value)

    def decide(self, choose: Callable[[], T]) -> T:
        """What `choose` gives on rank 0, on every rank. Collective, but `choose` must not communicate.

        Unlike CPUs round differently, so anything that the ranks must agree on is worked out only once.
        """
        if self.size == 1:
            return choose()
        choice: Any = None
        with self.together():
            if self.is_root:
                choice = choose()
        return self.broadcast(choice)

    def collect(self, value: T) -> Iterator[T]:
        """Every rank's value on rank 0, one at a time; nothing elsewhere. Collective: all must run it to its end."""
        if self.size == 1:
            yield value
            return
        packed = np.frombuffer(b"" if self.is_root else pickle.dumps(value), np.uint8)
        sizes = self.comm.gather(packed.size)
        if not self.is_root:
            exchange(self.comm, sends=[(0, packed)], receives=[])
            return
        yield value
        for rank in range(1, self.size):
            received = np.empty(sizes[rank], np.uint8)
            exchange(self.comm, sends=[], receives=[(rank, received)])
            yield pickle.loads(received.data)

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0; an empty list elsewhere. Collective."""
        return list(self.collect(value))

    def alltoall(self, values: list[T]) -> list[T]:
        """Give values[p] to rank p, and return what each rank gave this one. Collective."""
        return values if self.size == 1 else self.comm.alltoall(values)

    def allgather(self, value: T) -> list[T]:
        """Every rank's value, in rank order, on every rank. Collective."""
        return [value] if self.size == 1 else self.comm.allgather(value)

    def barrier(self) -> None:
        """Wait for all the ranks. Collective."""
        if self.size > 1:
            self.comm.Barrier()

    def idle_barrier(self) -> None:
        """Wait for all the ranks, leaving the core to other processes meanwhile. Collective."""
        if self.size > 1:
            request = self.comm.Ibarrier()
            while not request.Test():
                time.sleep(_IDLE_POLL_SECONDS)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block of local work, then raise on all ranks the first InputError or OSError that any met.

        Collective. The block must not communicate, and should take seconds at most: a failed rank waits
        for the others to reach its end.
        """
        failure = None
        try:
            yield
        except (InputError, OSError) as error:
            failure = error
        for rank, reported in enumerate(self.allgather(failure)):
            # The rank that met the error raises the original, since a copy has lost its traceback.
            first_failure = failure if rank == self.rank else reported
            if first_failure is not None:
                raise first_failure


@contextmanager
def private_ranks(comm: Any) -> Iterator[Ranks]:
    """Yield the ranks of a caller's communicator, on a duplicate that its messages cannot reach. Collective."""
    if comm is None or comm.Get_size() == 1:
        yield Ranks()
        return
    duplicate = comm.Dup()
    try:
        yield Ranks(duplicate)
    finally:
        duplicate.Free()
