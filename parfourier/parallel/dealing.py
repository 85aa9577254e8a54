"""Deal numbered tasks to the ranks as each comes free."""

import threading
import time
from collections import deque
from collections.abc import Generator, Sequence
from typing import Any

from parfourier.parallel.exchange import receive_idly
from parfourier.parallel.ranks import Ranks

# Seconds between looks for a message. A blocking receive would spin on a core that has work to do.
_POLL = 0.003


def _take(queue: deque[int]) -> int | None:
    try:
        return queue.popleft()
    except IndexError:
        return None


def _answer(channel: Any, queue: deque[int], stop: threading.Event) -> None:
    """Give out tasks until every other rank has been told that there are no more."""
    working = channel.Get_size() - 1
    while working and not stop.is_set():
        if (message := channel.improbe()) is None:
            time.sleep(_POLL)
        else:
            channel.send(task := _take(queue), message.recv())
            working -= task is None


def _ask(channel: Any) -> int | None:
    channel.send(channel.Get_rank(), 0)
    return receive_idly(channel, 0, 0)


def deal(ranks: Ranks, tasks: Sequence[int]) -> Generator[int, None, None]:
    """This rank's tasks, taken in order. Collective, and the caller must not use MPI until they are all done.

    Rank 0 works too, while a thread of its own answers the others.
    """
    if ranks.size == 1 or len(tasks) <= ranks.size:
        yield from tasks[ranks.rank :: ranks.size]
        return
    from mpi4py import MPI

    if not ranks.broadcast(MPI.Query_thread() >= MPI.THREAD_SERIALIZED):
        yield from tasks[ranks.rank :: ranks.size]
        return
    channel, queue, stop = ranks.comm.Dup(), deque(tasks[ranks.size :]), threading.Event()
    dealer = threading.Thread(target=_answer, args=(channel, queue, stop), daemon=True)
    if ranks.is_root:
        dealer.start()
    try:
        task: int | None = tasks[ranks.rank]
        while task is not None:
            yield task
            task = _take(queue) if ranks.is_root else _ask(channel)
        if ranks.is_root:
            dealer.join()
        channel.Free()
    finally:
        stop.set()
        if ranks.is_root:
            dealer.join()
