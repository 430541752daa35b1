"""Notices sparse labels that are read as full masks, and the reverse."""

import shlex
from collections.abc import Sequence

import numpy as np

from hyperseg_jax.errors import summarise

_SPARSE_BELOW = 1 / 3  # Of a picture's pixels.
_CANVAS = 0.9  # A class with this share of the labelled pixels may stand for "no label".
_PEN = 8  # The `Report.thickness` of a stroke that is 16 pixels wide.
_FEWEST_CLICKS = 16


def without_the_option(
    names: Sequence[str],
    pixels: np.ndarray,
    thickness: np.ndarray,
    share: float,
    by_name: bool,
) -> tuple[list[str], list[str]]:
    """Warnings and notes for a training split that is read without `data.sparse`.

    `pixels` and `thickness` are each class's, and `share` a typical picture's labelled part.
    Labels that go `by_name` have no value for the rest of the picture.
    """
    if share < _SPARSE_BELOW:
        text = (
            f"The labels look sparse: {100 * share:.2g}% of a typical training picture is "
            "labelled. Use --sparse, so that crops look for those pixels and resizing keeps them."
        )
        return [text], []
    others = np.delete(thickness, pixels.argmax())
    if (canvas := _canvas(names, pixels)) and (others > 0).sum() > 1 and others.max() < _PEN:
        flags = "--sparse" if by_name else f"--sparse {_ignoring(canvas)}"
        text = (
            f"Nearly all pixels are '{canvas}', and the other classes are thin. If they are clicks "
            f"or strokes, and the rest is unlabelled, use {flags}."
        )
        return [], [text]
    return [], []


def with_the_option(names: Sequence[str], pixels: np.ndarray, share: float) -> list[str]:
    """Warnings for a training split that is read with `data.sparse`."""
    texts = []
    if (canvas := _canvas(names, pixels)) and share == 1:
        texts.append(
            f"Despite --sparse, every pixel is labelled, and nearly all are '{canvas}'. If that "
            f"stands for no label, add {_ignoring(canvas)}."
        )
    if rare := [name for name, n in zip(names, pixels, strict=True) if 0 < n < _FEWEST_CLICKS]:
        texts.append(
            f"These classes have under {_FEWEST_CLICKS} pixels to train on: {summarise(rare, 8)}. "
            "Label them in more places."
        )
    return texts


def _canvas(names: Sequence[str], pixels: np.ndarray) -> str:
    return names[int(pixels.argmax())] if pixels.max() > _CANVAS * pixels.sum() else ""


def _ignoring(name: str) -> str:
    return f"--ignore={shlex.quote(name)}"
