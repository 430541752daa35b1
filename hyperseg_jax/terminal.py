"""What a user sees in a terminal or a log file: progress, and names that stay text."""

import collections
import contextlib
import io
import logging
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TextIO, TypeVar, cast

_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]|\r(?!\n)")
# What a progress bar starts a write with, or writes by itself: back to the margin, or lines up.
_BAR_MOVE = re.compile(r"\r|(\x1b\[A)+\Z")
_log = logging.getLogger(__name__)
_SECONDS_BEFORE_A_BAR, _SECONDS_BETWEEN_LINES = 0.5, 10
_RECENT_STEPS = 50
_NOTABLE_WAIT = 0.05
_WARMING_STEPS, _TIMED_STEPS = 3, 5
Item = TypeVar("Item")


def as_text(text: str) -> str:
    r"""`text` with each control character but tabs and line ends spelled out, as `\x1b`."""
    return _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text)


@contextlib.contextmanager
def printing_as_text() -> Iterator[None]:
    """Passes all that is printed or logged inside the block through `as_text`."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Names may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    out: Any = sys.stdout and _Stream(sys.stdout, has_bars=False)
    err: Any = sys.stderr and _Stream(sys.stderr, has_bars=True)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        yield


@contextlib.contextmanager
def showing_messages() -> Iterator[None]:
    """Prints the package's log as a command does, unless the program has set up logging for it."""
    log, handler = logging.getLogger("hyperseg_jax"), logging.StreamHandler()
    if log.level or log.handlers or log.isEnabledFor(logging.INFO):
        yield
        return
    handler.setStream(cast(TextIO, _Stream(sys.stderr, has_bars=False)))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    propagated, log.propagate = log.propagate, False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
        log.propagate = propagated


class _Stream:
    def __init__(self, stream: TextIO, *, has_bars: bool) -> None:
        self._stream, self._has_bars = stream, has_bars

    def write(self, text: str) -> int:
        move = _BAR_MOVE.match(text) if self._has_bars else None
        kept = move.end() if move else 0
        self._stream.write(text[:kept] + as_text(text[kept:]))
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class ProgressBar:
    """The one progress display: a bar on a terminal, and a line now and then in a log file.

    Work that ends within a moment shows nothing. `total` may be None, and may change.
    """

    def __init__(
        self, title: str, total: int | None = None, *, done: int = 0, unit: str = ""
    ) -> None:
        self.title, self.total, self.done = title, total, done
        self._unit, self._first = unit, done
        self._start = self._last_line = time.monotonic()
        self._bar: Any = None

    def advance(self, count: int = 1) -> None:
        """Counts `count` more parts as done."""
        self.done += count
        self._show(self._status)

    def say(self, text: str) -> None:
        """Logs a line without tearing the bar."""
        with self.paused():
            _log.info("%s", text)

    def paused(self) -> contextlib.AbstractContextManager[None]:
        """Takes the bar away while others log."""
        return _tqdm().external_write_mode(sys.stderr)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def _status(self) -> str:
        of = f"/{self.total:,}" if self.total else ""
        text = f"{self.title}: {self.done:,}{of} {self._unit}".rstrip()
        if not self.total or not self._first < self.done <= self.total:
            return text
        pace = (time.monotonic() - self._start) / (self.done - self._first)
        return f"{text}  {_duration(pace * (self.total - self.done))} left"

    def _show(self, status: Callable[[], str], *, always: bool = False) -> None:
        now = time.monotonic()
        if not sys.stderr.isatty():
            is_due = now - self._last_line > _SECONDS_BETWEEN_LINES and self.done != self.total
            if is_due or always:
                self._last_line = now
                _log.info("%s", status())
        elif self._bar is not None:
            self._bar.total = self.total
            self._bar.set_description_str(status(), refresh=False)
            self._bar.update(self.done - self._bar.n)
        elif always or now - self._start > _SECONDS_BEFORE_A_BAR:
            layout = "{desc} |{bar}|" if self.total else "{desc}"
            self._bar = _tqdm()(
                None, status(), self.total, False, initial=self.done, bar_format=layout
            )


class TrainingProgress(ProgressBar):
    """The speed and the time left leave out the first steps, which compile and fill caches."""

    def __init__(self, start: int, total: int, batch_size: int, *, visible: bool) -> None:
        super().__init__("step", total, done=start)
        self._steps, self._batch_size, self._visible = total, batch_size, visible
        self._timed_from: tuple[int, float] | None = None
        self._recent: collections.deque[tuple[float, float]] = collections.deque(
            maxlen=_RECENT_STEPS
        )

    def show(self, step: int, loss: float, idle_seconds: float = 0.0) -> None:
        """Reports a finished step. `idle_seconds` is how long the device has waited for data."""
        now, self.done = time.monotonic(), step
        self._recent.append((now, idle_seconds))
        text = f"step {step}/{self._steps}  loss {loss:.4f}"
        if self._timed_from is None or step <= self._first + _WARMING_STEPS:
            self._timed_from = step, now
        elif step >= self._timed_from[0] + _TIMED_STEPS:
            pace = (now - self._timed_from[1]) / (step - self._timed_from[0])
            left = _duration(pace * (self._steps - step))
            text += f"  {self._batch_size / pace:.1f} images/s  {left} left{self._waiting()}"
        if self._visible:
            self._show(lambda: text, always=step in (self._first + 1, self._steps))

    def _waiting(self) -> str:
        (start, before), (end, after) = self._recent[0], self._recent[-1]
        share = min(1.0, (after - before) / max(end - start, 1e-9))
        return f"  waiting for data {share:.0%} of the time" if share >= _NOTABLE_WAIT else ""


def track(items: Iterable[Item], title: str, total: int, done: int = 0) -> Iterator[Item]:
    """`items`, which are the rest of `total` after `done`, under a `ProgressBar`."""
    with ProgressBar(title, total, done=done) as progress:
        for item in items:
            yield item
            progress.advance()


def track_stage(items: Iterable[Item], title: str, total: int, done: int = 0) -> Iterator[Item]:
    """`track` for a stage of a long job, whose time is logged at its end."""
    start = time.monotonic()
    yield from track(items, title, total, done)
    _log.info("%s: done in %s.", title, _duration(time.monotonic() - start))


def _duration(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    hours = f"{minutes // 60}:" if minutes >= 60 else ""
    return f"{hours}{minutes % 60:02}:{rest:02}"


def _tqdm() -> Any:
    from tqdm import tqdm

    return tqdm
