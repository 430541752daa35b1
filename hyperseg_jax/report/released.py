"""The way to a page that earlier releases offered. `write_report` replaces it."""

import copy
from typing import NamedTuple

import numpy as np

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.evaluation.metrics import Scores
from hyperseg_jax.evaluation.picture_scores import PictureScores, SplitScores, score_picture
from hyperseg_jax.media.drawing import overlay
from hyperseg_jax.report.evaluation import Evaluation, ScoredModel
from hyperseg_jax.report.page import render_page
from hyperseg_jax.report.thumbnails import Thumbnail, Thumbnails, choose_pictures, data_url

_SHOWN = 5


class _Entry(NamedTuple):
    miou: float
    number: int
    name: str
    pictures: list[str]


class Gallery:
    """Collects what a page shows of each picture."""

    def __init__(self, labels: LabelSet) -> None:
        self.labels, self._scores, self._held = labels, SplitScores(labels.names), Thumbnails()

    def consider(
        self, number: int, sample: Sample, prediction: np.ndarray, matrix: np.ndarray
    ) -> None:
        """An observer for `evaluate`."""
        picture, edges = score_picture(number, sample.name, sample.label, prediction, len(matrix))
        self._scores.add(picture, edges)
        self._held.offer(
            picture, Thumbnail.of(sample.image, [sample.label, prediction], len(matrix))
        )

    def worst_and_best(self) -> tuple[list[_Entry], list[_Entry]]:
        ranked = sorted(self._pictures(), key=lambda picture: picture.miou or 0)
        kept = [self._entry(picture) for picture in ranked[:_SHOWN] + ranked[_SHOWN:][-_SHOWN:]]
        half = -(-len(kept) // 2)
        return kept[:half], kept[half:][::-1]

    def _pictures(self) -> list[PictureScores]:
        return [picture for picture in self._scores.pictures if picture.number in self._held]

    def _entry(self, picture: PictureScores) -> _Entry:
        photo, maps = self._held[picture.number]
        tinted = [overlay(photo, x, self.labels.palette, 0.6) for x in maps.astype(int) - 1]
        urls = [data_url(pixels) for pixels in (photo, *tinted)]
        return _Entry(picture.miou or 0, picture.number, picture.name, urls)


def html_report(scores: Scores, gallery: Gallery, title: str, protocol: str) -> str:
    """The page. Every name in it is escaped."""
    details = copy.copy(gallery._scores)
    details.matrix, details.images = scores.matrix, scores.images
    shown = {i: gallery._held[i] for i in choose_pictures(gallery._pictures(), scores.matrix)}
    return render_page(
        Evaluation(gallery.labels, ScoredModel(details, protocol), shown=shown), title
    )
