"""The evaluation report: text, JSON, and one HTML page that needs no other file and no script."""

import base64
import io
from html import escape
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.errors import HyperSegError, counted
from hyperseg_jax.evaluation.evaluate import describe_protocol, evaluate, open_inputs
from hyperseg_jax.evaluation.metrics import Scores, percent
from hyperseg_jax.files import PathLike, user_path, write_text
from hyperseg_jax.inference.pipeline import check_batch_size
from hyperseg_jax.inference.segmenter import Segmenter, Strategy
from hyperseg_jax.media.drawing import overlay

_SHOWN = 5
_LARGEST_MATRIX = 40
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330; max-width: 1180px;
  margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 3px 10px; text-align: right; overflow-wrap: normal }
th:first-child { text-align: left } tbody th { font-weight: normal }
.swatch { display: inline-block; width: .9em; height: .9em; margin-right: .5em;
  outline: 1px solid #0003 }
meter { width: 16em } .scroll { overflow-x: auto }
.matrix td { text-align: center; padding: 4px; min-width: 2em; border: 1px solid #fff }
.matrix thead th + th { writing-mode: vertical-rl; rotate: 180deg;
  text-align: left; font-weight: normal }
figure { margin: 1em 0 }
figure div { display: grid; grid-template-columns: repeat(3, 1fr); gap: 6px }
img { width: 100% } .note { color: #586174 }
"""


def write_report(model: Segmenter | PathLike, data: Any, path: PathLike, **options: Any) -> Scores:
    """Scores `model` as `evaluate` does, writes the page of `eval --html`, and returns the scores.

    `options` are `evaluate`'s `split`, `batch_size` and `strategy`. Only a page is overwritten.
    """
    target = user_path(path)
    if target.is_dir() or (target.is_file() and target.suffix.lower() not in (".html", ".htm")):
        raise HyperSegError(f"{path} exists and is no HTML file. Give a path such as report.html.")
    evaluation = run_evaluation(model, data, pictures=True, **options)
    write_text(target, evaluation.to_html())
    return evaluation.scores


class Evaluation(NamedTuple):
    """Scores, and how they came about. Data in memory has no `split`."""

    model: Segmenter
    split: str | None
    protocol: str
    scores: Scores
    gallery: "Gallery"

    @property
    def model_name(self) -> str:
        name, step = self.model.origin or "HyperSeg", self.model.step
        return name if step is None else f"{name}, step {step}"

    def to_text(self) -> str:
        how = f"Model: {self.model_name}.\nSplit: {self.split or 'all'}. Protocol: {self.protocol}"
        return f"{self.scores.to_text()}\n{how}"

    def to_json(self) -> dict[str, Any]:
        model = {"model": self.model.origin, "step": self.model.step}
        return self.scores.to_json() | model | {"split": self.split, "protocol": self.protocol}

    def to_html(self) -> str:
        title = f"{self.model_name} on {self.split or counted(self.scores.images, 'picture')}"
        return html_report(self.scores, self.gallery, title, self.protocol)


def run_evaluation(
    model: Segmenter | PathLike,
    data: Any,
    *,
    pictures: bool,
    split: str | None = None,
    batch_size: int | None = None,
    strategy: Strategy = Strategy(),  # noqa: B008 (it is frozen)
) -> Evaluation:
    """`evaluate`, with all that a report says. `pictures` keeps the best and worst for the page."""
    check_batch_size(batch_size)
    model, samples, split = open_inputs(model, data, split)
    gallery = Gallery(model.card.labels)
    observer = gallery.consider if pictures else None
    scores = evaluate(model, samples, batch_size=batch_size, strategy=strategy, observer=observer)
    return Evaluation(model, split, describe_protocol(model, strategy), scores, gallery)


class _Entry(NamedTuple):
    miou: float
    number: int
    name: str
    pictures: list[str]


class Gallery:
    """Keeps small pictures of the images with the lowest and the highest mIoU of their own."""

    def __init__(self, labels: LabelSet) -> None:
        self.labels = labels
        self._kept: list[_Entry] = []

    def consider(
        self, number: int, sample: Sample, prediction: np.ndarray, matrix: np.ndarray
    ) -> None:
        """An observer for `evaluate`."""
        entry = _Entry(Scores(self.labels.names, matrix, 1).miou, number, sample.name, [])
        ranked = sorted([*self._kept, entry] if matrix.any() else self._kept)
        self._kept = ranked[:_SHOWN] + ranked[_SHOWN:][-_SHOWN:]
        if entry in self._kept:
            thin = (slice(None, None, max(1, max(prediction.shape) // 768)),) * 2
            image, maps = sample.image[thin], (sample.label[thin], prediction[thin])
            tinted = [overlay(image, labels, self.labels.palette, 0.6) for labels in maps]
            entry.pictures.extend(map(_data_url, (image, *tinted)))

    def worst_and_best(self) -> tuple[list[_Entry], list[_Entry]]:
        half = -(-len(self._kept) // 2)
        return self._kept[:half], self._kept[half:][::-1]


def html_report(scores: Scores, gallery: Gallery, title: str, protocol: str) -> str:
    """The page. Every name in it is escaped."""
    worst, best = gallery.worst_and_best()
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1>
<p><b>mIoU {percent(scores.miou)}%</b>, pixel accuracy {percent(scores.pixel_accuracy)}%, over
{scores.images:,} images and {scores.pixels:,} pixels.</p>
<p class="note">Protocol: {escape(protocol)}</p>
<h2>Classes</h2>{_class_table(scores, gallery.labels)}
<h2>Confusion matrix</h2>{_matrix(scores)}
{_figures("Worst images", worst)}{_figures("Best images", best)}
</body></html>
"""


def _class_table(scores: Scores, labels: LabelSet) -> str:
    shares = scores.matrix.sum(1) / max(1, scores.pixels)
    rows = (
        f'<tr><th><span class="swatch" style="background: rgb{colour}"></span>{escape(name)}</th>'
        f'<td>{percent(iou)}</td><td><meter value="{iou or 0}"></meter></td>'
        f"<td>{percent(share)}</td>"
        for (name, iou), colour, share in zip(
            scores.iou.items(), labels.palette, shares, strict=True
        )
    )
    head = "<tr><th>class</th><th>IoU %</th><th></th><th>% of pixels</th>"
    return f'<div class="scroll"><table><thead>{head}<tbody>{"".join(rows)}</table></div>'


def _matrix(scores: Scores) -> str:
    totals = scores.matrix.sum(1)
    shown = np.sort(np.argsort(-totals, kind="stable")[:_LARGEST_MATRIX])

    def cell(row: int, column: int) -> str:
        count = scores.matrix[row, column]
        share = count / max(1, totals[row])
        style = f"background: rgba(31, 95, 191, {share**0.5:.2f})" + "; color: #fff" * int(
            share > 0.4
        )
        text = f"{100 * share:.0f}" if share >= 0.005 else ""
        return f'<td style="{style}" title="{count:,} pixels">{text}</td>'

    names = [f"<th>{escape(scores.names[i])}</th>" for i in shown]
    rows = (
        f"<tr>{name}{''.join(cell(i, j) for j in shown)}"
        for name, i in zip(names, shown, strict=True)
    )
    note = "Each row is a true class, and shows the per cent of its pixels given to each class."
    if len(shown) < len(totals):
        note += f" Only the {len(shown)} most frequent classes are shown."
    return (
        f'<p class="note">{note}</p><div class="scroll"><table class="matrix">'
        f"<thead><tr><th></th>{''.join(names)}<tbody>{''.join(rows)}</table></div>"
    )


def _figures(heading: str, entries: list[_Entry]) -> str:
    def figure(entry: _Entry) -> str:
        pairs = zip(entry.pictures, ("image", "labels", "prediction"), strict=True)
        images = "".join(f'<img src="{url}" alt="{role}">' for url, role in pairs)
        caption = f"{escape(entry.name)}: mIoU {percent(entry.miou)}%"
        return f"<figure><div>{images}</div><figcaption>{caption}</figcaption></figure>"

    intro = f'<h2>{heading}</h2><p class="note">The image, its labels, and the prediction.</p>'
    return intro + "".join(map(figure, entries)) if entries else ""


def _data_url(pixels: np.ndarray) -> str:
    picture, file = Image.fromarray(pixels), io.BytesIO()
    picture.thumbnail((480, 480))
    picture.save(file, "JPEG", quality=85)
    return "data:image/jpeg;base64," + base64.b64encode(file.getvalue()).decode()
