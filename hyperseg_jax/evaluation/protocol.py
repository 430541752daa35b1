"""Says how a score was measured, since scores under different protocols cannot be compared."""

import dataclasses

from hyperseg_jax.data.labels.standard import CAMVID_RELEASE
from hyperseg_jax.formats.release import PRESET_INPUTS
from hyperseg_jax.inference.segmenter import Segmenter, Strategy


def describe_protocol(model: Segmenter, strategy: Strategy) -> str:
    """One sentence, which starts with "the release's" if it is how the authors evaluate."""
    card = model.card
    parts = [
        card.preprocessing.describe(),
        "logits resized to each label's size",
        "scales " + ", ".join(f"{scale:g}" for scale in strategy.scales),
        "with flips" if strategy.flip else "no flips",
        f"{card.spec.num_classes} classes in one confusion matrix",
    ]
    if strategy.window:
        parts[0] = "windows of {}x{} over the unscaled images".format(*strategy.window)
    if model.precision != "float32":
        parts.append(model.precision)
    if card.labels == CAMVID_RELEASE:
        parts.append("Void counts as a class, so this is not the standard 11-class CamVid figure")
    usual = strategy == Strategy() and model.precision == "float32"
    feeding = dataclasses.replace(card.preprocessing, trained_pixels=None, auto_scale=False)
    is_release = usual and (card.labels, feeding) in PRESET_INPUTS.values()
    return ("the release's: " if is_release else "") + "; ".join(parts) + "."
