"""Tells the user what a slow export is doing."""

import logging
import time

_log = logging.getLogger(__name__)
_LONGEST_SILENCE = 5.0  # Seconds.


class Stage:
    """Logs its name at once, and then its progress every few seconds."""

    def __init__(self, name: str, total: int = 1) -> None:
        self._name, self._total, self._done, self._said = name, total, 0, time.monotonic()
        _log.info("%s.", name)

    def advance(self) -> None:
        """Counts one of its `total` parts as done."""
        self._done += 1
        if self._done < self._total and time.monotonic() - self._said >= _LONGEST_SILENCE:
            _log.info("%s: %d of %d done.", self._name, self._done, self._total)
            self._said = time.monotonic()
