"""What is guessed, dropped or changed while an input is read: said in one line, and kept with the results."""

import logging

log = logging.getLogger(__name__)


class Notices:
    """The notices about one input.

    Args:
        origin: how messages name the input.
        lines: a list to add to, which other `Notices` may share.
        is_silent: whether to keep the lines without logging them.
    """

    def __init__(self, origin: object, lines: list[str] | None = None, is_silent: bool = False) -> None:
        self.origin = str(origin)
        self.lines = [] if lines is None else lines
        self._is_silent = is_silent

    def add(self, *lines: str) -> None:
        """Log lines as warnings, and keep them."""
        if not self._is_silent:
            for line in lines:
                log.warning("%s: %s", self.origin, line)
        self.lines.extend(lines)


def counted(count: int, noun: str) -> str:
    """A number with its noun, such as "3 spikes"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
