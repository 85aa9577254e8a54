"""Stopping on a signal, at a point where all ranks agree and their work can be saved."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from parfourier.parallel.ranks import Ranks


class Stopped(BaseException):
    """The process was asked to stop."""

    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.number = number


@dataclass
class _State:
    is_deferred: bool = False
    received: int = 0
    is_warned: bool = False


_state = _State()


def _handle(number: int, _: object) -> None:
    is_first, _state.received = not _state.received, number
    # A launcher may pass on a signal that the ranks have already had, which must not spoil the clean-up.
    if is_first and not _state.is_deferred:
        raise Stopped(number)


def _note_warning(*_: object) -> None:
    _state.is_warned = True


@contextmanager
def stop_on_signals() -> Iterator[None]:
    """Turn SIGTERM, SIGINT and SIGUSR1 into Stopped, and SIGCONT into a request to save the work.

    Open MPI ends its ranks with SIGCONT, SIGTERM and SIGKILL, at most a second apart. If `mpirun` gets a second
    signal, as it does from `timeout`, the first of these is all the warning that there is.
    """
    _state.received = 0
    usual = signal.signal(signal.SIGCONT, _note_warning)
    earlier = {number: signal.signal(number, _handle) for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)}
    try:
        yield
    finally:
        signal.signal(signal.SIGCONT, usual)
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_IGN if _state.received else handler)


def must_save() -> bool:
    """Whether this rank has had a signal that asks for that, or that `deferred_stop` is holding back."""
    return bool(_state.received) or _state.is_warned


def any_must_save(ranks: Ranks) -> bool:
    """Whether any rank has, which counts as an answer to the request. Collective."""
    own, _state.is_warned = must_save(), False
    return any(ranks.allgather(own))


@contextmanager
def deferred_stop(ranks: Ranks) -> Iterator[Callable[[], None]]:
    """Hold signals back, and yield a collective check that raises Stopped on all ranks if any had one."""

    def check() -> None:
        if number := max(ranks.allgather(_state.received)):
            raise Stopped(number)

    was_deferred, _state.is_deferred = _state.is_deferred, True
    try:
        yield check
    finally:
        _state.is_deferred = was_deferred
    check()
