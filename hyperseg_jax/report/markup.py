"""Names and numbers as a page shows them. Whatever a user has written goes through `text`."""

import html
import re
from collections.abc import Iterable, Sequence

# Control characters, those that turn the direction of the text after them, and lone surrogates.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def clipped(name: str, most: int = 100) -> str:
    """Long names lose their middle, and what cannot be printed is spelled out."""
    if len(name) > most:
        name = f"{name[: most // 2]}…{name[1 - most // 2 :]}"
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], name)


def text(name: str, most: int = 100) -> str:
    """For an element's content or a quoted attribute."""
    return html.escape(clipped(name, most))


def sentence(words: str) -> str:
    """Like `text`, for what must stay whole."""
    return text(words, 20_000)


def points(share: float | None) -> str:
    """From 0 to 100."""
    return "n/a" if share is None else f"{100 * share:.1f}"


def signed(change: float) -> str:
    """A difference of two shares, in points."""
    return f"{100 * change:+.2f}".replace("-", "−")


def table(label: str, head: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> str:
    """Of cells that are markup. Each row's first is its heading. A keyboard can scroll it."""
    columns = "".join(f'<th scope="col"><span>{cell}</span></th>' for cell in head)
    body = "".join(
        f'<tr><th scope="row">{first}</th>{"".join(f"<td>{cell}</td>" for cell in rest)}</tr>\n'
        for first, *rest in rows
    )
    return (
        f'<div class="scroll" tabindex="0" role="region" aria-label="{label}">'
        f'<table class="{kind}"><thead><tr>{columns}</tr></thead>'
        f"<tbody>{body}</tbody></table></div>"
    )


def section(anchor: str, heading: str, note: str, body: str) -> str:
    """Of markup. `note` says how to read it."""
    intro = f'<p class="note">{note}</p>' if note else ""
    return f'<section id="{anchor}"><h2>{heading}</h2>{intro}{body}</section>\n'
