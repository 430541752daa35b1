"""What a run leaves for people: its config, a CSV, TensorBoard logs, curves and sample overlays."""

import csv
import io
import json
import textwrap
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from tensorboardX import summary
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event
from tensorboardX.proto.summary_pb2 import Summary

from hyperseg_jax.files import write_bytes, write_json, write_text, writing
from hyperseg_jax.formats import workdir
from hyperseg_jax.media.drawing import contact_sheet, save_picture

# A row of the history also has "iou/NAME" for each class, which only TensorBoard is given.
COLUMNS: tuple[str, ...] = (
    "step",
    "loss",
    "learning_rate",
    "images_per_second",
    "miou",
    "pixel_accuracy",
)
COLUMNS += ("val_loss",)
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
            # Indented, it is a block of code to Markdown, and no name in it is markup.
            text = textwrap.indent(json.dumps(config, indent=2, ensure_ascii=False), "    ")
            self._write(0, summary.text("config", text.encode(errors="backslashreplace").decode()))
            for row in history:
                self._send_samples(int(row["step"]))
        self.write_rows(history)

    def write_rows(self, history: History) -> None:
        """Brings the CSV and TensorBoard up to date."""
        table = io.StringIO()
        writer = csv.DictWriter(table, COLUMNS, lineterminator="\n", extrasaction="ignore")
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
                tag = name.encode(errors="backslashreplace").decode()
                self._write(row["step"], Summary(value=[{"tag": tag, "simple_value": row[name]}]))
        self._events.flush()

    def _send_samples(self, step: int) -> None:
        try:
            data = self._samples_file(step).read_bytes()
            width, height = Image.open(io.BytesIO(data)).size
        except OSError:  # The step was not evaluated, or the user has tidied up.
            return
        image = {"height": height, "width": width, "colorspace": 3, "encoded_image_string": data}
        self._write(step, Summary(value=[{"tag": "samples", "image": image}]))

    def _samples_file(self, step: int) -> Path:
        return self._folder / workdir.SAMPLES / f"step_{step:06d}.jpg"

    def _write(self, step: float, content: Any) -> None:
        self._events.write_event(Event(wall_time=time.time(), step=int(step), summary=content))

    def write_curves(self, history: History) -> None:
        """Plots the losses and the validation mIoU."""
        figure = Figure((10, 3.6), layout="constrained")
        losses, scores = figure.subplots(1, 2)
        curves = (losses, "loss", "-"), (losses, "val_loss", "o-"), (scores, "miou", "o-")
        for axes, key, style in curves:
            rows = [row for row in history if key in row]
            axes.plot([row["step"] for row in rows], [row[key] for row in rows], style)
        losses.legend(["training", "validation"])
        for axes, title in ((losses, "loss"), (scores, "validation mIoU (0 to 1)")):
            axes.set(title=title, xlabel="step", xlim=0)
            axes.grid(alpha=0.3)
        figure.savefig(buffer := io.BytesIO(), format="png")
        write_bytes(self._folder / workdir.CURVES, buffer.getvalue())

    def write_samples(self, step: int, rows: Sequence[Sequence[np.ndarray]]) -> None:
        """Each row is an image, its labels and the prediction."""
        sheet = contact_sheet(rows, titles=("image", "labels", "prediction"))
        save_picture(self._samples_file(step), sheet, quality=90)
        with writing(self._folder / workdir.TENSORBOARD):
            self._send_samples(step)
            self._events.flush()

    def close(self) -> None:
        with writing(self._folder / workdir.TENSORBOARD):
            self._events.close()
