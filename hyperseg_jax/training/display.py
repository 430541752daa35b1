"""Shows a run's progress: a bar on a terminal, and a line now and then in a log file."""

import collections
import contextlib
import logging
import sys
import time

from tqdm import tqdm

_log = logging.getLogger(__name__)
_SECONDS_BETWEEN_LINES = 10
_RECENT_STEPS = 50
_NOTABLE_WAIT = 0.05
_WARMING_STEPS, _TIMED_STEPS = 3, 5


class Display(contextlib.AbstractContextManager["Display"]):
    """The speed and the time left leave out the first steps, which compile and fill caches."""

    def __init__(self, start: int, total: int, batch_size: int, *, visible: bool) -> None:
        self._total, self._batch_size = total, batch_size
        self._warm = start + _WARMING_STEPS
        self._first: tuple[int, float] | None = None
        self._recent: collections.deque[tuple[float, float]] = collections.deque(
            maxlen=_RECENT_STEPS
        )
        self._last_line = 0.0
        self._bar = None
        if visible and sys.stderr.isatty():
            layout = "{desc} |{bar}|"
            self._bar = tqdm(initial=start, total=total, bar_format=layout, desc="compiling")

    def show(self, step: int, loss: float, idle_seconds: float = 0.0) -> None:
        """Reports a finished step. `idle_seconds` is how long the device has waited for data."""
        now = time.monotonic()
        self._recent.append((now, idle_seconds))
        text = f"step {step}/{self._total}  loss {loss:.4f}"
        if self._first is None or step <= self._warm:
            self._first = step, now
        elif step >= self._first[0] + _TIMED_STEPS:
            pace = (now - self._first[1]) / (step - self._first[0])
            left = tqdm.format_interval(pace * (self._total - step))
            text += f"  {self._batch_size / pace:.1f} images/s  {left} left{self._waiting()}"
        if self._bar is not None:
            self._bar.set_description_str(text, refresh=False)
            self._bar.update(step - self._bar.n)
        elif now - self._last_line > _SECONDS_BETWEEN_LINES or step == self._total:
            self._last_line = now
            _log.info("%s", text)

    def _waiting(self) -> str:
        (start, before), (end, after) = self._recent[0], self._recent[-1]
        share = min(1.0, (after - before) / max(end - start, 1e-9))
        return f"  waiting for data {share:.0%} of the time" if share >= _NOTABLE_WAIT else ""

    def say(self, text: str) -> None:
        """Logs a line without tearing the bar."""
        with self.paused():
            _log.info("%s", text)

    def paused(self) -> contextlib.AbstractContextManager[None]:
        """Takes the bar away while others log."""
        return tqdm.external_write_mode(sys.stderr)

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
