"""Shows a run's progress: a bar on a terminal, and a line now and then in a log file."""

import contextlib
import logging
import sys
import time

from tqdm import tqdm

_log = logging.getLogger(__name__)
_SECONDS_BETWEEN_LINES = 10


class Display(contextlib.AbstractContextManager["Display"]):
    """The speed and the time left leave out the first step, which compiles."""

    def __init__(self, start: int, total: int, batch_size: int, *, visible: bool) -> None:
        self._total, self._batch_size = total, batch_size
        self._first: tuple[int, float] | None = None
        self._last_line = 0.0
        self._bar = None
        if visible and sys.stderr.isatty():
            layout = "{desc} |{bar}|"
            self._bar = tqdm(initial=start, total=total, bar_format=layout, desc="compiling")

    def show(self, step: int, loss: float) -> None:
        """Reports a finished step."""
        now = time.monotonic()
        if self._first is None:
            self._first = step, now
            return
        pace = (now - self._first[1]) / (step - self._first[0])
        text = (
            f"step {step}/{self._total}  loss {loss:.4f}  {self._batch_size / pace:.1f} images/s  "
            f"{tqdm.format_interval(pace * (self._total - step))} left"
        )
        if self._bar is not None:
            self._bar.set_description_str(text, refresh=False)
            self._bar.update(step - self._bar.n)
        elif now - self._last_line > _SECONDS_BETWEEN_LINES or step == self._total:
            self._last_line = now
            _log.info("%s", text)

    def say(self, text: str) -> None:
        """Logs a line without tearing the bar."""
        with tqdm.external_write_mode(sys.stderr):
            _log.info("%s", text)

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
