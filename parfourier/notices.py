"""What is guessed, dropped or changed while an input is read: said in one line, and kept with the results."""

import logging

log = logging.getLogger(__name__)


class Notices:
    """The lines about one input. `origin` is how messages name it."""

    def __init__(self, origin: object, lines: list[str] | None = None, is_silent: bool = False) -> None:
        self._is_silent = is_silent
        self.origin, self.lines = str(origin), [] if lines is None else lines

    def add(self, *lines: str) -> None:
        """Log lines as warnings, and keep them."""
        for line in () if self._is_silent else lines:
            log.warning("%s: %s", self.origin, line)
        self.lines += lines
