"""The one exception that stands for a user's mistake, and help in wording it."""

import contextlib
import difflib
import os
import traceback
from collections.abc import Iterable, Iterator, Sequence


class HyperSegError(ValueError):
    """Bad input. The message names the file or key, the cause and the fix.

    The command line prints it without a traceback and exits with status 1.
    """


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices`, or lists them if none is near."""
    options = sorted(choices)
    near = difflib.get_close_matches(word, options, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(options)}."


def counted(count: int, noun: str) -> str:
    """Such as "1 picture" and "1,200 pictures"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def summarise(items: Sequence[str], most: int = 5) -> str:
    """The first few of `items` on one line, with a count of the rest."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


@contextlib.contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    """Words a failed import inside the block as a missing optional dependency."""
    try:
        yield
    except ImportError as error:
        raise HyperSegError(
            f"{purpose} needs the package '{error.name}'. Install hyperseg-jax with its "
            f"'{extra}' extra: pip install 'hyperseg-jax[{extra}]' adds it to an installed copy, "
            f"and pip install -e '.[{extra}]' to a checkout."
        ) from error


def users_line(error: BaseException) -> str:
    """In parentheses after a space, the last line of a user's own code that led to `error`."""
    libraries = "hyperseg_jax", "jax", "jaxlib", "flax", "optax", "numpy", "contextlib"
    frames = [
        (frame, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in libraries
    ]
    if not frames:
        return ""
    (last,) = traceback.StackSummary.extract(iter(frames[-1:]))
    return f" ({os.path.basename(last.filename)}, line {last.lineno}: {last.line})"
