"""Deal numbered tasks to the ranks as each comes free."""

import threading
import time
from collections import deque
from collections.abc import Generator, Sequence
from typing import Any

from parfourier.parallel.exchange import receive_idly
from parfourier.parallel.ranks import Ranks

# The time between looks for a message. A blocking receive would spin on a core that has work to do.
_POLL_SECONDS = 0.003


def _take(queue: deque[int]) -> int | None:
    """The next task, or None if there are no more. Two threads take them, so a look at the length would not do."""
    try:
        return queue.popleft()
    except IndexError:
        return None


def _answer_requests(channel: Any, queue: deque[int], stop: threading.Event) -> None:
    """On rank 0, give out tasks until every other rank has been told that there are no more."""
    ranks_at_work = channel.Get_size() - 1
    while ranks_at_work and not stop.is_set():
        request = channel.improbe()
        if request is None:
            time.sleep(_POLL_SECONDS)
            continue
        task = _take(queue)
        asking_rank = request.recv()
        channel.send(task, asking_rank)
        if task is None:
            ranks_at_work -= 1


def _ask_for_task(channel: Any) -> int | None:
    """The next task from rank 0, or None if there are no more."""
    channel.send(channel.Get_rank(), 0)
    return receive_idly(channel, source=0, tag=0)


def _threads_may_use_mpi(ranks: Ranks) -> bool:
    """Whether the MPI library lets a second thread of rank 0 call it. Collective."""
    from mpi4py import MPI

    return ranks.broadcast(MPI.Query_thread() >= MPI.THREAD_SERIALIZED)


def deal(ranks: Ranks, tasks: Sequence[int]) -> Generator[int, None, None]:
    """This rank's tasks, taken in order. Collective, and the caller must not use MPI until they are all done.

    Rank 0 works too, while a thread of its own answers the others.
    """
    if ranks.size == 1 or len(tasks) <= ranks.size or not _threads_may_use_mpi(ranks):
        yield from tasks[ranks.rank :: ranks.size]
        return
    channel = ranks.comm.Dup()
    # Each rank starts with the task of its own number, without asking.
    queue = deque(tasks[ranks.size :])
    stop = threading.Event()
    dealer = threading.Thread(target=_answer_requests, args=(channel, queue, stop), daemon=True)
    if ranks.is_root:
        dealer.start()
    try:
        task: int | None = tasks[ranks.rank]
        while task is not None:
            yield task
            task = _take(queue) if ranks.is_root else _ask_for_task(channel)
        if ranks.is_root:
            dealer.join()
        channel.Free()
    finally:
        stop.set()
        if ranks.is_root:
            dealer.join()
