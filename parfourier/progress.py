"""A progress bar on a terminal, and sparse log lines anywhere else."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

log = logging.getLogger(__name__)
Item = TypeVar("Item")
# The log level of ranks whose warnings would only repeat those of rank 0.
NOT_ROOT_LEVEL = logging.WARNING + 1
# The shortest time between two drawings of the bar, and before the first.
_BAR_INTERVAL_SECONDS = 0.2
# The shortest time between two lines of progress in a log.
_LOG_INTERVAL_SECONDS = 30.0
_BAR_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {remaining} left"


class Progress:
    """Times the steps of one job and shows how far the present one is, if the log is at INFO level.

    Attributes:
        seconds: the wall time of each step so far.
    """

    def __init__(self, name: str, is_silent: bool = False) -> None:
        self._name = name
        self._is_shown = log.isEnabledFor(logging.INFO) and not is_silent
        self._step = ""
        self._logged_at = time.monotonic()
        # For each step, the time of its first report and the fraction that was done by then.
        self._first_reports: dict[str, tuple[float, float]] = {}
        self._bar: Any = None
        # The number of `one_bar` blocks that are open.
        self._depth = 0
        self.seconds: dict[str, float] = {}

    @contextmanager
    def one_bar(self) -> Iterator[None]:
        """A block whose steps share a bar, which is cleared at its end."""
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            if self._bar is not None and not self._depth:
                self._bar.close()
                self._bar = None

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        """A block whose time is added to the step of this name."""
        self._step = name
        started = time.monotonic()
        try:
            with self.one_bar():
                yield
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + time.monotonic() - started

    def timed(self, name: str, items: Iterator[Item]) -> Iterator[Item]:
        """Yield the items, and add the time that each takes to make to the step of this name."""
        while True:
            with self.step(name):
                made = list(islice(items, 1))
            if not made:
                return
            # Popped, so that no reference here keeps a large item alive while the next is made.
            yield made.pop()

    def update(self, fraction: float) -> None:
        """Say what fraction of the present step is done."""
        if not self._is_shown:
            return
        if sys.stderr.isatty():
            self._draw(fraction)
        else:
            self._log(fraction)

    def _draw(self, fraction: float) -> None:
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=self._step,
                total=1,
                initial=fraction,
                leave=False,
                mininterval=_BAR_INTERVAL_SECONDS,
                delay=_BAR_INTERVAL_SECONDS,
                bar_format=_BAR_FORMAT,
            )
        self._bar.update(fraction - self._bar.n)

    def _log(self, fraction: float) -> None:
        now = time.monotonic()
        # A resumed search does not start from 0, so the pace is taken from the first report on.
        first_time, first_fraction = self._first_reports.setdefault(self._step, (now, fraction))
        if fraction > first_fraction and now - self._logged_at >= _LOG_INTERVAL_SECONDS:
            self._logged_at = now
            seconds_left = (now - first_time) * (1 - fraction) / (fraction - first_fraction)
            log.info("%s: %s %.0f%%, %s left", self._name, self._step, 100 * fraction, format_duration(seconds_left))


def format_duration(seconds: float) -> str:
    """Seconds as people read them, such as 0.25 s or 3.5 h."""
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.0f} s"
