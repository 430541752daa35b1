"""A contact sheet that shows how a dataset is read and augmented."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from hyperseg_jax.data.feeding.augment import augment
from hyperseg_jax.data.feeding.sparse import marks_overlay
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.opened import Dataset
from hyperseg_jax.data.options import Augmentation
from hyperseg_jax.data.readers.splits import ALL
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.media.drawing import contact_sheet, overlay

_CELL = 320
_CROPS = 3
_MOST_IN_LEGEND = 60
_LINE = 24


def preview(
    dataset: Dataset, augmentation: Augmentation | None = None, rows: int = 8
) -> Image.Image:
    """For pairs from all over the dataset: the image, its overlay, and three augmented overlays.

    Without `augmentation`, these are square crops, scaled, flipped and jittered. Sparse labels
    are drawn thicker, so that a click shows.
    """
    samples, palette = dataset.split(ALL), dataset.labels.palette
    rng, sparse = np.random.default_rng(0), samples.is_sparse
    pictures = []
    for index in np.linspace(0, len(samples) - 1, min(rows, len(samples))).round().astype(int):
        sample = samples[index]
        whole, options = _shrunk(sample, rng, sparse), augmentation or _typical(sample)
        crops = [augment(sample, options, rng, sparse=sparse) for _ in range(_CROPS)]
        draw = marks_overlay if sparse else overlay
        overlays = [draw(shown.image, shown.label, palette) for shown in (whole, *crops)]
        pictures.append([whole.image, *overlays])
    titles = ["image", "labels", *["training crop"] * _CROPS]
    return _with_legend(contact_sheet(pictures, _CELL, titles), dataset.labels)


def _shrunk(sample: Sample, rng: np.random.Generator, sparse: bool) -> Sample:
    factor = min(1, _CELL / max(sample.label.shape))
    height, width = (max(1, round(side * factor)) for side in sample.label.shape)
    options = Augmentation((height, width), base_scale=factor, flip=False)
    return augment(sample, options, rng, sparse=sparse)


def _typical(sample: Sample) -> Augmentation:
    factor = min(1, _CELL / min(sample.label.shape))
    side = max(1, round(0.75 * factor * min(sample.label.shape)))
    return Augmentation((side, side), True, (0.5, 2), 1, base_scale=factor, jitter=0.1)


def _with_legend(sheet: Image.Image, labels: LabelSet) -> Image.Image:
    font = ImageFont.load_default(14)
    places, x, y = [], 8, 8
    for index, name in enumerate(labels.names[:_MOST_IN_LEGEND]):
        text = f"{index} {name[:40]}"
        width = _LINE + int(font.getlength(text)) + 16
        if x > 8 and x + width > sheet.width:
            x, y = 8, y + _LINE
        places.append((x, y, text))
        x += width
    page = Image.new("RGB", (sheet.width, sheet.height + y + _LINE), "white")
    page.paste(sheet, (0, y + _LINE))
    draw = ImageDraw.Draw(page)
    for (x, y, text), colour in zip(places, labels.palette, strict=False):
        draw.rectangle((x, y, x + 16, y + 16), colour, "grey")
        draw.text((x + _LINE, y), text, "black", font)
    return page
