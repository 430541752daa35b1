"""Pictures whose errors are known, for the stand-in model, and runs that never trained."""

import html.parser
import json

import numpy as np
from PIL import Image

from hyperseg_jax.data.sample import Sample
from hyperseg_jax.evaluation.inputs import open_split
from hyperseg_jax.report.evaluation import run_evaluation
from tests import painted

HOSTILE = '"></script><img src=x onerror=alert(1)>&amp;'


def clean(count=6, size=(64, 96)):
    truths = [painted.blobs(size, seed).astype(np.int16) for seed in range(count)]
    return [Sample(painted.COLOURS[x], x.copy(), f"picture {i}") for i, x in enumerate(truths)]


def with_square(sample, label, painted_as, side=16):
    """From row 8 and column 24 on, the labels have one class, and the model sees another."""
    place = np.s_[8 : 8 + side, 24 : 24 + side]
    sample.label[place], sample.image[place] = label, painted.COLOURS[painted_as]
    return sample


def evaluated(data, model=None, **options):
    return run_evaluation(open_split(model or painted.Painted(), data), page=True, **options)


def write_folder(folder, splits):
    for split, samples in splits.items():
        for part in ("images", "masks"):
            (folder / split / part).mkdir(parents=True)
        for image, label, name in samples:
            Image.fromarray(image).save(folder / split / f"images/{name}.png")
            Image.fromarray(label.astype(np.uint8)).save(folder / split / f"masks/{name}.png")
    (folder / "classes.txt").write_text("\n".join(painted.NAMES))
    return folder


def model_of_run(folder, data, miou=(0.2, 0.5, 0.6), val_loss=(3, 2, 1), **progress):
    """The stand-in, as if it came from a run of 300 steps, validated every 100."""
    scores = enumerate(zip(miou, val_loss, strict=True), 1)
    rows = [{"step": 100 * i, "loss": 1 / i, "miou": a, "val_loss": b} for i, (a, b) in scores]
    config = {"train.steps": 300, "data.path": str(data), "data.reading_version": 2}
    stored = {"config": config, "history": rows, "step": rows[-1]["step"], **progress}
    (item := folder / "checkpoints/300/progress").mkdir(parents=True, exist_ok=True)
    (item / "metadata").write_text(json.dumps(stored))
    model = painted.Painted()
    model.origin = str(folder)
    return model


class Parsed(html.parser.HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)
