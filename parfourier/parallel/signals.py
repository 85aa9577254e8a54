"""Stopping on a signal, at a point where all ranks agree and their work can be saved."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from parfourier.parallel.ranks import Ranks


class Stopped(BaseException):
    """The process was asked to stop, by the signal of this `number`."""

    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.number = number


@dataclass
class _State:
    """What this process has been sent.

    Attributes:
        is_deferred: whether `deferred_stop` is holding signals back.
        received: the number of the last signal to stop, or 0 if there has been none.
        is_warned: whether a SIGCONT has asked for the work to be saved, and has yet to be answered.
    """

    is_deferred: bool = False
    received: int = 0
    is_warned: bool = False


_state = _State()


def _handle_stop(number: int, _: object) -> None:
    is_first = not _state.received
    _state.received = number
    # A launcher may pass on a signal that the ranks have already had, which must not spoil the clean-up.
    if is_first and not _state.is_deferred:
        raise Stopped(number)


def _note_warning(*_: object) -> None:
    _state.is_warned = True


@contextmanager
def stop_on_signals() -> Iterator[None]:
    """Turn SIGTERM, SIGINT and SIGUSR1 into Stopped, and SIGCONT into a request to save the work.

    Open MPI ends its ranks with SIGCONT, SIGTERM and SIGKILL, at most a second apart. If `mpirun` gets a second
    signal, as it does from `timeout`, SIGCONT is all the warning that there is.
    """
    _state.received = 0
    earlier_on_continue = signal.signal(signal.SIGCONT, _note_warning)
    stop_signals = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)
    earlier_handlers = {number: signal.signal(number, _handle_stop) for number in stop_signals}
    try:
        yield
    finally:
        signal.signal(signal.SIGCONT, earlier_on_continue)
        # A process that is already stopping ignores further signals, so that it can finish.
        for number, handler in earlier_handlers.items():
            signal.signal(number, signal.SIG_IGN if _state.received else handler)


def must_save() -> bool:
    """Whether this rank should save its work: it has had a warning, or a signal that `deferred_stop` holds back."""
    return bool(_state.received) or _state.is_warned


def any_must_save(ranks: Ranks) -> bool:
    """Whether any rank should save its work. Asking clears the warning, so the caller must then save. Collective."""
    must_save_here = must_save()
    _state.is_warned = False
    return any(ranks.allgather(must_save_here))


@contextmanager
def deferred_stop(ranks: Ranks) -> Iterator[Callable[[], None]]:
    """Hold signals back, and yield a check that raises Stopped on all ranks if any had one. Collective.

    The check is collective too, and is made once more as the block ends.
    """

    def check() -> None:
        if number := max(ranks.allgather(_state.received)):
            raise Stopped(number)

    was_deferred = _state.is_deferred
    _state.is_deferred = True
    try:
        yield check
    finally:
        _state.is_deferred = was_deferred
    check()
