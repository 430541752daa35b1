"""What a run leaves for people: its config, a CSV, TensorBoard logs, curves and sample overlays."""

import csv
import io
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tensorboardX import summary
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event

from hyperseg_jax.files import write_bytes, write_json, write_text, writing
from hyperseg_jax.formats import workdir
from hyperseg_jax.media.drawing import contact_sheet, save_picture

COLUMNS = ("step", "loss", "learning_rate", "images_per_second", "miou", "pixel_accuracy")
History = Sequence[Mapping[str, float]]


class RunLogs:
    """Starts the logs again from `history`, dropping whatever a killed run wrote after it."""

    def __init__(self, folder: Path, config: Mapping[str, Any], history: History) -> None:
        self._folder = folder
        self._sent: set[tuple[float, str]] = set()
        write_json(folder / workdir.CONFIG, config)
        events = folder / workdir.TENSORBOARD
        with writing(events):
            events.mkdir(exist_ok=True)
            for stale in events.glob("events.out.tfevents.*"):
                stale.unlink()
            # This writer has no thread of its own, so a full disk is an error and not a hang.
            self._events = EventsWriter(str((events / "events").absolute()))
        self.write_rows(history)

    def write_rows(self, history: History) -> None:
        """Brings the CSV and TensorBoard up to date."""
        table = io.StringIO()
        writer = csv.DictWriter(table, COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(history)
        write_text(self._folder / workdir.METRICS, table.getvalue())
        with writing(self._folder / workdir.TENSORBOARD):
            self._send(history)

    def _send(self, history: History) -> None:
        for row in history[-1:] if self._sent else history:
            for name in (name for name in row if name != "step"):
                if (row["step"], name) in self._sent:
                    continue
                self._sent.add((row["step"], name))
                scalar = summary.scalar(name, row[name])
                self._events.write_event(
                    Event(wall_time=time.time(), step=row["step"], summary=scalar)
                )
        self._events.flush()

    def write_curves(self, history: History) -> None:
        """Plots the training loss and the validation mIoU."""
        figure = Figure((10, 3.6), layout="constrained")
        panels = ("loss", "training loss", "-"), ("miou", "validation mIoU (0 to 1)", "o-")
        for axes, (key, title, style) in zip(figure.subplots(1, 2), panels, strict=True):
            rows = [row for row in history if key in row]
            axes.plot([row["step"] for row in rows], [row[key] for row in rows], style)
            axes.set(title=title, xlabel="step", xlim=0)
            axes.grid(alpha=0.3)
        figure.savefig(buffer := io.BytesIO(), format="png")
        write_bytes(self._folder / workdir.CURVES, buffer.getvalue())

    def write_samples(self, step: int, rows: Sequence[Sequence[np.ndarray]]) -> None:
        """Each row is an image, its labels and the prediction."""
        sheet = contact_sheet(rows, titles=("image", "labels", "prediction"))
        save_picture(self._folder / workdir.SAMPLES / f"step_{step:06d}.jpg", sheet, quality=90)

    def close(self) -> None:
        with writing(self._folder / workdir.TENSORBOARD):
            self._events.close()
