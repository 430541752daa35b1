"""The page's sections of pictures, and the data from which its script draws on them."""

import functools
import json
from collections.abc import Mapping, Sequence

from hyperseg_jax.evaluation.suspects import Suspect
from hyperseg_jax.report.evaluation import Evaluation
from hyperseg_jax.report.markup import clipped, points, section, sentence, signed, text
from hyperseg_jax.report.thumbnails import data_url

_LAYERS = {"photo": "Photo", "label": "Label", "prediction": "Prediction", "errors": "Errors"}
_MOST_CELLS = 200  # Of a picture's confusions, the largest, by which it can be found.


class Cards:
    """Encodes each picture once, however often the page is tried with fewer."""

    def __init__(self, found: Evaluation) -> None:
        self._found, self._changes = found, found.picture_changes()
        self._scores = {
            x.number: x for x in found.model.details.pictures if x.number in found.shown
        }
        self._url = functools.cache(lambda number: data_url(found.shown[number].photo))
        self._maps = functools.cache(lambda number: found.shown[number].packed_maps())

    def confusions(self) -> set[tuple[int, int]]:
        """The true and predicted classes that occur together in some picture on the page."""
        return {(a, b) for number in self._found.shown for a, b, _ in self._cells(number)}

    def gallery(self) -> str:
        found, layers = self._found, dict(_LAYERS)
        orders = {"worst": "worst first", "best": "best first"}
        if found.against:
            layers |= {"second": "Second model", "changes": "Changes"}
            orders |= {"lost": "greatest loss first", "gained": "greatest gain first"}
        present = sorted({index for cell in self.confusions() for index in cell})
        classes = {"": "any"} | {str(i): text(found.labels.names[i], 40) for i in present}
        controls = _switch("pictures", layers, "errors") + _menu("class", "Class", classes)
        controls += _menu("predicted", "Taken for", classes) + _menu("order", "Order", orders)
        ranked = sorted(found.shown, key=lambda number: self._scores[number].miou or 0)
        cards = [self._card(x, self._caption(x), anchor=f"picture-{x}") for x in ranked]
        note = (
            f"{len(ranked):,} of {found.scores.images:,} pictures: the worst, those that show each "
            "confusion, and the best. Errors are striped. Point at a picture to read its classes."
        )
        status = '<p id="status" class="note" role="status"></p>'
        return section("pictures", "Pictures", note, _panel(controls, status, cards))

    def suspects(self) -> str:
        found = self._found
        listed = [x for x in found.top_suspects if x.number in found.shown]
        note = (
            "Where the model is sure of something other than the label, in a way that is unusual "
            "for it, from the most suspect on. The model can be the one that is wrong, so look "
            "before you change a label. <code>eval --suspects=FILE</code> lists every picture."
        )
        if found.trained_on:
            note += (
                " A model can learn a wrong label that it trains on, so on these pictures the list "
                "may miss more."
            )
        else:
            note += " Add <code>--split=train</code> to search the training pictures."
        note += " Clicks and thin strokes cannot be judged." * found.sparse
        cards = [self._suspect_card(rank, suspect) for rank, suspect in enumerate(listed, 1)]
        body = _panel(_switch("suspects", _LAYERS, "label"), "", cards)
        return section(
            "suspects", "Suspected label errors", note, body if cards else "<p>None.</p>"
        )

    def script_data(self) -> str:
        """JSON that is safe inside a `script` element."""
        found, pictures = self._found, {}
        for number, thumbnail in found.shown.items():
            pictures[number] = {
                "shape": thumbnail.maps.shape,
                "maps": self._maps(number),
                "cells": self._cells(number),
                "miou": self._scores[number].miou,
                "change": self._changes.get(number, 0),
            }
        names = [clipped(name, 40) for name in found.labels.names]
        data = {"names": names, "palette": found.labels.palette, "pictures": pictures}
        return json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")

    def _cells(self, number: int) -> list[list[int]]:
        cells = self._scores[number].cells
        return list(cells.T[(-cells[2]).argsort(kind="stable")[:_MOST_CELLS]].tolist())

    def _caption(self, number: int) -> str:
        picture, names = self._scores[number], self._found.labels.names
        change = f" ({signed(self._changes[number])})" if self._found.against else ""
        wrong = [(a, b, n / picture.pixels) for a, b, n in self._cells(number) if a != b][:2]
        each = [
            f"{text(names[a], 30)} taken for {text(names[b], 30)} ({x:.1%})" for a, b, x in wrong
        ]
        errors = ", ".join(each) or "no errors"
        return f"<b>mIoU {points(picture.miou)}{change}</b> {errors}"

    def _suspect_card(self, rank: int, suspect: Suspect) -> str:
        (height, width), (left, top, right, bottom) = self._scores[suspect.number].size, suspect.box
        place = f"left:{left / width:.1%};top:{top / height:.1%};"
        place += f"width:{(right - left) / width:.1%};height:{(bottom - top) / height:.1%}"
        told = sentence(suspect.describe([clipped(x, 40) for x in self._found.labels.names]))
        caption = f"<b>{rank}. Suspicion {suspect.suspicion:.2f}</b> {told}"
        return self._card(suspect.number, caption, f'<i class="box" style="{place}"></i>')

    def _card(self, number: int, caption: str, marks: str = "", anchor: str = "") -> str:
        name, (height, width, _) = (
            text(self._scores[number].name),
            self._found.shown[number].photo.shape,
        )
        identity = f' id="{anchor}"' if anchor else ""
        return (
            f'<figure class="card" data-picture="{number}"{identity} tabindex="-1">'
            f'<div class="stage"><img src="{self._url(number)}" alt="{name}" width="{width}" '
            f'height="{height}">{marks}</div>'
            f'<figcaption><span class="name">{name}</span>{caption}</figcaption></figure>\n'
        )


def _panel(controls: str, status: str, cards: Sequence[str]) -> str:
    return (
        f'<form class="controls" autocomplete="off" hidden>{controls}</form>{status}'
        "<noscript><p>Labels and predictions are drawn by a script. Open this file in a browser."
        f'</p></noscript><div class="cards">{"".join(cards)}</div>'
    )


def _switch(name: str, layers: Mapping[str, str], chosen: str) -> str:
    buttons = "".join(
        f'<label><input type="radio" name="layer" value="{value}"{" checked" * (value == chosen)}>'
        f"<span>{words}</span></label>"
        for value, words in layers.items()
    )
    return (
        f'<div class="switch" role="radiogroup" aria-label="What the {name} show">{buttons}</div>'
    )


def _menu(name: str, label: str, options: Mapping[str, str]) -> str:
    each = "".join(f'<option value="{value}">{words}</option>' for value, words in options.items())
    return f'<label class="menu"><span>{label}</span><select name="{name}">{each}</select></label>'
