"""A progress bar on a terminal, and sparse log lines anywhere else."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)
# The log level of ranks whose warnings would only repeat those of rank 0.
NOT_ROOT_LEVEL = logging.WARNING + 1
_BAR_WIDTH = 30
_BAR_SECONDS, _LINE_SECONDS = 0.2, 30.0


class Progress:
    """Times the steps of one job and shows how far the present one is, if the log is at INFO level."""

    def __init__(self, name: str, shown: bool = True) -> None:
        self._name, self._shown = name, shown and log.isEnabledFor(logging.INFO)
        self._has_bar, self._is_drawn = self._shown and sys.stderr.isatty(), False
        self._step, self._started, self._told = "", 0.0, time.monotonic()
        self._first: dict[str, tuple[float, float]] = {}
        self.seconds: dict[str, float] = {}

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        self._step = name
        self._started = time.monotonic()
        try:
            yield
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + time.monotonic() - self._started
            if self._is_drawn:
                print("\r\033[K", end="", file=sys.stderr, flush=True)
                self._is_drawn = False

    def update(self, fraction: float) -> None:
        now = time.monotonic()
        # A resumed search does not start from 0, so the pace is taken from the first report on.
        since, done_then = self._first.setdefault(self._step, (now, fraction))
        if (
            not self._shown
            or fraction <= done_then
            or now - self._told < (_BAR_SECONDS if self._has_bar else _LINE_SECONDS)
        ):
            return
        self._told = now
        status = f"{fraction:4.0%}, {format_duration((now - since) * (1 - fraction) / (fraction - done_then))} left"
        if self._has_bar:
            bar = "#" * round(_BAR_WIDTH * fraction)
            print(f"\r\033[K{self._step} [{bar:<{_BAR_WIDTH}}] {status}", end="", file=sys.stderr, flush=True)
            self._is_drawn = True
        else:
            log.info("%s: %s %s", self._name, self._step, status)


def format_duration(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.0f} s"
