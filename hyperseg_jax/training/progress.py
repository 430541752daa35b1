"""What a run has done so far, besides changing its weights. It is stored in every checkpoint."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from hyperseg_jax.evaluation.bootstrap import leads_clearly


@dataclasses.dataclass
class Progress:
    """The logs are written from `history`, so after a resume no row is missing or repeated.

    Attributes:
        config: The run's config, under dotted keys, with nothing left open.
        train_images: How many pairs it trains on.
        train_names: The CRC-32 of their names, or 0 if it is not known.
        step: The updates that have been made.
        best_step: The last evaluated step, unless the peak leads it beyond noise. At first 0.
        best_miou: Its mIoU, or -1 before any evaluation.
        history: One row for each step that was logged.
        loss_sum: Of the steps since the last row.
        seconds: The time that those steps took.
        unevaluated: A stop request cut this step's evaluation short.
        origin: Which config the run was started with, or "" if that is not known.
        started_in: The folder that the config's relative paths start from, likewise.
        peak: The "step" with the highest "miou" so far, and that score's bootstrap "draws".
        keeps_classes: The data is read as the classes of the model that the run started from.
    """

    config: dict[str, Any]
    train_images: int
    train_names: int = 0
    step: int = 0
    best_step: int = 0
    best_miou: float = -1.0
    history: list[dict[str, float]] = dataclasses.field(default_factory=list)
    loss_sum: float = 0.0
    seconds: float = 0.0
    unevaluated: bool = False
    origin: str = ""
    started_in: str = ""
    peak: dict[str, Any] | None = None
    keeps_classes: bool = False

    @property
    def kept_steps(self) -> set[int]:
        """The steps whose checkpoints are needed now, or may yet become the best."""
        best = self.best_step if self.best_miou >= 0 else self.step
        return {self.step, best, self.peak["step"] if self.peak else best}

    def add_step(self, loss: float, seconds: float) -> None:
        """Counts a finished step."""
        self.step += 1
        self.loss_sum += loss
        self.seconds += seconds

    def add_row(self, learning_rate: float) -> None:
        """Closes the row of the current step."""
        steps = self.step - int(self.history[-1]["step"] if self.history else 0)
        speed = steps * self.config["train.batch_size"] / max(self.seconds, 1e-9)
        row = {"step": self.step, "loss": self.loss_sum / steps, "images_per_second": speed}
        self.history.append(row | {"learning_rate": learning_rate})
        self.loss_sum = self.seconds = 0.0

    def add_scores(self, miou: float, pixel_accuracy: float, draws: Sequence[float] = ()) -> None:
        """Adds an evaluation to the row of the current step, and chooses the best step."""
        if not self.history:  # The model that fine-tuning starts from.
            self.history.append({"step": self.step})
        self.history[-1] |= {"miou": miou, "pixel_accuracy": pixel_accuracy}
        # A run of an earlier release has no peak, and its best step is the highest.
        peak = self.peak or {"step": self.best_step, "miou": self.best_miou, "draws": []}
        now: dict[str, Any] = {"step": self.step, "miou": miou, "draws": list(draws)}
        best = peak if leads_clearly(peak["miou"] - miou, peak["draws"], draws) else now
        self.peak = now if miou >= peak["miou"] else peak
        self.best_step, self.best_miou = best["step"], best["miou"]
