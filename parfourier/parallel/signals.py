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


_state = _State()


def _handle(number: int, _: object) -> None:
    is_first, _state.received = not _state.received, number
    # A launcher may pass on a signal that the ranks have already had, which must not spoil the clean-up.
    if is_first and not _state.is_deferred:
        raise Stopped(number)


@contextmanager
def stop_on_signals() -> Iterator[None]:
    """Turn SIGTERM, SIGINT and SIGUSR1 into Stopped."""
    _state.received = 0
    earlier = {number: signal.signal(number, _handle) for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_IGN if _state.received else handler)


def stop_is_pending() -> bool:
    """Whether this rank has had a signal that `deferred_stop` is holding back."""
    return bool(_state.received)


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
