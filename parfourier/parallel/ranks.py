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


def even_bounds(count: int, parts: int) -> tuple[int, ...]:
    """The parts + 1 edges that cut range(count) into nearly equal runs, the longer ones first."""
    size, longer = divmod(count, parts)
    return tuple(part * size + min(part, longer) for part in range(parts + 1))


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
        return range(*even_bounds(count, self.size)[self.rank : self.rank + 2])

    def broadcast(self, value: T) -> T:
        """Rank 0's value, on every rank."""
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
        """Every rank's value on rank 0, which holds only one at a time; nothing elsewhere. All must be taken."""
        if self.size == 1:
            yield value
            return
        packed = np.frombuffer(b"" if self.is_root else pickle.dumps(value), np.uint8)
        sizes = self.comm.gather(packed.size)
        if not self.is_root:
            exchange(self.comm, [(0, packed)], [])
            return
        yield value
        for rank in range(1, self.size):
            exchange(self.comm, [], [(rank, parcel := np.empty(sizes[rank], np.uint8))])
            yield pickle.loads(parcel.data)

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0; an empty list elsewhere."""
        return list(self.collect(value))

    def alltoall(self, values: list[T]) -> list[T]:
        """Give values[p] to rank p, and return what each rank gave this one."""
        return values if self.size == 1 else self.comm.alltoall(values)

    def allgather(self, value: T) -> list[T]:
        """Every rank's value, in rank order, on every rank."""
        return [value] if self.size == 1 else self.comm.allgather(value)

    def barrier(self) -> None:
        """Wait for all the ranks."""
        if self.size > 1:
            self.comm.Barrier()

    def idle_barrier(self) -> None:
        """The same, leaving the core to other processes meanwhile."""
        request = self.comm.Ibarrier() if self.size > 1 else None
        while request is not None and not request.Test():
            time.sleep(0.01)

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
            if reported is not None:
                raise failure if rank == self.rank and failure is not None else reported


@contextmanager
def own_ranks(comm: Any) -> Iterator[Ranks]:
    """Yield the ranks of a caller's communicator, on a duplicate that its messages cannot reach. Collective."""
    if comm is None or comm.Get_size() == 1:
        yield Ranks()
        return
    duplicate = comm.Dup()
    try:
        yield Ranks(duplicate)
    finally:
        duplicate.Free()
