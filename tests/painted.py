"""A stand-in model whose right answers are known: each pixel's class is its nearest colour."""

import dataclasses

import numpy as np
from PIL import Image
from scipy import ndimage

from hyperseg_jax import PRESETS, Segmenter
from hyperseg_jax.card import ModelCard, Preprocessing
from hyperseg_jax.data.labels import LabelSet

COLOURS = np.array([(20, 20, 20), (230, 30, 30), (30, 230, 30), (30, 30, 230)], np.uint8)
NAMES = "background", "red", "green", "blue"


class Painted(Segmenter):
    """Its network is NumPy, as the runtime's is. `batches` lists the shapes that it was given."""

    def __init__(self, names=NAMES, card=None):
        spec = dataclasses.replace(PRESETS["camvid_l"], num_classes=len(COLOURS))
        labels = LabelSet(tuple(names), tuple(map(tuple, COLOURS.tolist())))
        self.card = card or ModelCard(spec, labels, Preprocessing((64, 64), "native"))
        self.precision, self.batches = "float32", []

    def with_preprocessing(self, **changes):
        how = dataclasses.replace(self.card.preprocessing, **changes)
        other = type(self)(card=dataclasses.replace(self.card, preprocessing=how))
        other.origin = self.origin
        return other

    def network(self, output, batch, device=None):
        self.batches.append((output, *batch.shape[:3]))
        distances = [np.abs(batch - c[None, None, None]).sum(-1) for c in COLOURS.astype(np.int16)]
        scores = np.stack(distances, -1) / np.float32(-100)
        return scores.argmax(-1).astype(np.uint8) if output == "labels" else scores.astype("f4")


def blobs(size, seed=0, smoothness=5):
    """A label map of rounded regions."""
    noise = np.random.default_rng(seed).normal(size=(len(COLOURS), *size))
    return ndimage.gaussian_filter(noise, (0, smoothness, smoothness)).argmax(0).astype(np.uint8)


def rings():
    """A red square, with a hole that holds an island with a hole, and a green hole."""
    labels = np.zeros((60, 90), np.uint8)
    labels[5:55, 5:80], labels[10:40, 10:40], labels[15:35, 15:35] = 1, 0, 1
    labels[20:30, 20:30], labels[10:30, 50:70], labels[58, 88] = 0, 2, 3
    return labels


def save(path, labels):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(COLOURS[labels]).save(path, "PNG")
    return path


def filmed(truths, seed=0):
    """Frames so pale and noisy that the model is unsure, and wrong in about one pixel in twenty."""
    pale = 0.08 * COLOURS[np.array(truths)] + 115
    pale[np.array(truths) == 0] = 60
    return np.uint8(pale + np.random.default_rng(seed).normal(0, 6, pale.shape))
