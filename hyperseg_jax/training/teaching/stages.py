"""Shows how far a stage has come: a bar on a terminal, and a line now and then in a log file."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

_log = logging.getLogger(__name__)
_SECONDS_BETWEEN_LINES = 10
Item = TypeVar("Item")


def shown(items: Iterable[Item], title: str, total: int, done: int = 0) -> Iterator[Item]:
    """`items`, which are the rest of `total` after `done`. Logs the time that they took."""
    start = last_line = time.monotonic()
    count, on_terminal = done, sys.stderr.isatty()
    for item in tqdm(items, title, total, leave=False, disable=not on_terminal, initial=done):
        yield item
        count, now = count + 1, time.monotonic()
        if not on_terminal and now - last_line > _SECONDS_BETWEEN_LINES and count < total:
            left, last_line = (now - start) / (count - done) * (total - count), now
            _log.info("%s: %d/%d  %s left", title, count, total, tqdm.format_interval(left))
    _log.info("%s: done in %s.", title, tqdm.format_interval(time.monotonic() - start))
