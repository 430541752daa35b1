"""Puts the report together as one HTML file, which needs no other file and reaches no network."""

import base64
import dataclasses
import hashlib
import re
from importlib import resources
from pathlib import Path

from hyperseg_jax.errors import counted
from hyperseg_jax.evaluation.metrics import percent
from hyperseg_jax.report import charts, tables
from hyperseg_jax.report.advice import Advice, advise
from hyperseg_jax.report.cards import Cards
from hyperseg_jax.report.evaluation import Evaluation
from hyperseg_jax.report.markup import points, section, sentence, text

MOST_BYTES = 7_000_000  # As an e-mail's attachment it grows by a third.
_OURS = '<meta name="generator" content="hyperseg-jax">'


def is_our_page(path: Path) -> bool:
    """Whether the file is a report, of this or an earlier release."""
    with path.open("rb") as file:
        start = file.read(4096).decode(errors="replace")
    return _OURS in start or "<p><b>mIoU " in start


def render_page(found: Evaluation, title: str = "") -> str:
    """The page. If it would be too large, it goes without the least telling pictures."""
    found = dataclasses.replace(found, shown=dict(found.shown))
    title = (
        title or f"{found.model.name} on {found.split or counted(found.scores.images, 'picture')}"
    )
    cards, advice = Cards(found), advise(found)
    while len((page := _page(found, title, advice, cards)).encode()) > MOST_BYTES and found.shown:
        for _ in range(1 + len(found.shown) // 5):
            found.shown.popitem()
    return page


def _page(found: Evaluation, title: str, advice: Advice, cards: Cards) -> str:
    own = resources.files("hyperseg_jax.report")
    style, script = ((own / name).read_text("utf-8") for name in ("report.css", "report.js"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    sections = _sections(found, cards)
    links = "".join(f'<a href="#{anchor}">{anchor.capitalize()}</a>' for anchor in sections)
    protocols = [model for model in (found.model, found.against) if model and found.scores.pixels]
    footer = "".join(
        f"<p>Protocol of {text(x.name)}: {sentence(x.protocol)}</p>" for x in protocols
    )
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">{_OURS}
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:;
  style-src 'unsafe-inline'; script-src 'sha256-{digest}'; base-uri 'none'; form-action 'none'">
<title>{text(title, 200)}</title><style>{style}</style></head><body>
<header><h1>{text(title, 200)}</h1>{_headline(found)}</header>
<main>{_summary(advice)}<nav aria-label="Sections">{links}</nav>
{"".join(sections.values())}</main>
<footer class="note">{footer}</footer>
<script type="application/json" id="data">{cards.script_data()}</script>
<script type="module">{script}</script></body></html>
"""


def _sections(found: Evaluation, cards: Cards) -> dict[str, str]:
    """By their anchors."""
    parts = {}
    if found.against and found.scores.pixels:
        parts["comparison"] = tables.comparison_tables(found)
    none = "<p>There are no curves: only a run's work directory has them.</p>"
    parts["training"] = section(
        "training", "Training", "", charts.curves(found.run) if found.run else none
    )
    if found.scores.pixels:
        shown = cards.confusions()
        parts["classes"] = tables.class_table(found, shown)
        parts["confusion"] = tables.confusion_table(found, shown)
    if found.suspects:
        parts["suspects"] = cards.suspects()
    if found.shown:
        parts["pictures"] = cards.gallery()
    return parts


def _headline(found: Evaluation) -> str:
    if not (scores := found.scores).pixels:
        return '<p class="score"><b>No mIoU</b></p>'
    ends = found.model.interval
    spread = "95% interval {} to {}".format(*map(points, ends)) if ends else "no interval"
    return (
        f'<p class="score"><b>mIoU {percent(scores.miou)}%</b> <span>{spread}</span></p>'
        f'<p class="note">Pixel accuracy {percent(scores.pixel_accuracy)}%, over '
        f"{counted(scores.images, 'picture')} and {scores.pixels:,} pixels.</p>"
    )


def _summary(advice: Advice) -> str:
    warnings = "".join(
        f'<p class="warning"><b>Warning</b> {sentence(x)}</p>' for x in advice.warnings
    )
    findings = "".join(f"<li>{sentence(words)}</li>" for words in advice.findings)
    flags = (f"<span>{sentence(part)}</span>" for part in re.split(" (?=--)", advice.command))
    command = f"<pre><code>{' '.join(flags)}</code></pre>" if advice.command else ""
    step = f'<div class="next"><p><b>Try next</b> {sentence(advice.next_step)}</p>{command}</div>'
    return (
        f'<section id="summary" aria-label="Summary">{warnings}<ul>{findings}</ul>{step}</section>'
    )
