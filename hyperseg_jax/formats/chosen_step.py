"""Says which step of a run a model is, and why that one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hyperseg_jax.formats import workdir


def step_of(model: Path, checkpoint: str | int = "best") -> tuple[int | None, str]:
    """The step that `model` and `checkpoint` name, and a sentence on it. An export has neither."""
    from hyperseg_jax.formats.orbax_model import read_json

    if (model / "progress").is_dir():
        return read_json(model, "progress")["step"], ""
    if not (steps := workdir.saved_steps(model)):
        return None, ""
    step = int(workdir.find_checkpoint(model, checkpoint).name)
    if checkpoint != "best":
        return step, ""
    return step, why_best(read_json(workdir.checkpoint_path(model, steps[-1]), "progress"))


def why_best(progress: Mapping[str, Any]) -> str:
    """Names the best step of a run's stored progress, with its score and the reason."""
    scores = {int(row["step"]): 100 * row["miou"] for row in progress["history"] if "miou" in row}
    if not scores:
        return f"step {progress['step']}, the last. None has been validated yet."
    best, last, peak = progress["best_step"], max(scores), progress.get("peak")
    text = f"step {best}, with a validation mIoU of {100 * progress['best_miou']:.2f}"
    if best != last:
        reason = "Its lead is beyond noise" if peak else "That is the highest"
        return (
            f"{text}. {reason}: step {last} has {scores[last]:.2f}, and --checkpoint=last takes "
            "the last."
        )
    text += ". It is the last" + (" that was validated" if last < progress["step"] else "")
    if peak and peak["step"] != best:
        lead = f"{100 * peak['miou']:.2f}"
        return f"{text}; step {peak['step']} has {lead}, but that lead is within noise."
    return f"{text}, and no step scores higher."
