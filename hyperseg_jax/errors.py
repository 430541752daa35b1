"""The one exception that stands for a user's mistake, and help in wording it."""

import contextlib
import difflib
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
