"""What `predict` writes for one picture: a mask, an overlay, a confidence map and a cutout."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont, PngImagePlugin

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.discovery import SOFTWARE
from hyperseg_jax.media.drawing import Colour, mask_image, overlay, save_picture, unpack

_LONGEST_LEGEND = 24
_LARGEST_JPEG_SIDE = 65500


@dataclasses.dataclass(frozen=True)
class Painter:
    """Draws and saves results.

    Attributes:
        labels: The model's classes.
        opacity: Of the class colours in an overlay.
        legend: Name the classes that are present in the overlay's corner.
        dataset_values: Store what the training masks stored, instead of class indices.
    """

    labels: LabelSet
    opacity: float = 0.5
    legend: bool = False
    dataset_values: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.opacity <= 1:
            raise HyperSegError(f"--opacity is {self.opacity}, but must be from 0 to 1.")
        if self.dataset_values:
            _ = self._stored_codes

    def overlay(self, image: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        """The image tinted with its classes' colours."""
        tinted = np.empty_like(image)
        step = max(1, (1 << 22) // image.shape[1])  # In bands, to spare a huge image its copies.
        for top in range(0, len(image), step):
            rows = slice(top, top + step)
            tinted[rows] = overlay(image[rows], prediction[rows], self.labels.palette, self.opacity)
        if self.legend:
            stride = max(1, max(prediction.shape) // 1024)
            thinned = prediction[::stride, ::stride]
            counts = np.bincount(thinned[thinned >= 0])
            present = np.argsort(-counts)[: min(_LONGEST_LEGEND, np.count_nonzero(counts))]
            box = _legend(self.labels, tuple(sorted(present.tolist())), max(11, len(image) // 40))
            tinted[: len(box), : box.shape[1]] = box[: len(tinted), : tinted.shape[1]]
        return tinted

    def save_overlay(self, path: Path, image: np.ndarray, prediction: np.ndarray) -> None:
        if max(prediction.shape) > _LARGEST_JPEG_SIDE:
            raise HyperSegError(
                f"{path}: a JPEG has at most {_LARGEST_JPEG_SIDE:,} pixels a side. "
                "Add --no-overlay."
            )
        save_jpeg(path, self.overlay(image, prediction))

    def save_mask(self, path: Path, prediction: np.ndarray) -> None:
        codes = self._stored_codes if self.dataset_values else None
        if codes is None:
            _save_png(path, mask_image(prediction, self.labels.palette))
        else:
            _save_png(path, Image.fromarray(codes[prediction]))

    def save_confidence(self, path: Path, confidence: np.ndarray) -> None:
        """Grey levels from 0 to 255 stand for probabilities from 0 to 1."""
        _save_png(path, Image.fromarray(confidence_levels(confidence)))

    def save_cutout(
        self, path: Path, image: np.ndarray, prediction: np.ndarray, keep: Sequence[int]
    ) -> None:
        _save_png(path, Image.fromarray(cut_out(image, prediction, keep)))

    @functools.cached_property
    def band_values(self) -> np.ndarray:
        """What a mask of one band stores for each class, and last, for pixels with no data."""
        codes, count = self._stored_codes if self.dataset_values else None, len(self.labels.names)
        if codes is not None and codes.ndim == 1:
            return codes
        dtype = np.uint8 if count < 256 else np.uint16
        return np.array([*range(count), np.iinfo(dtype).max], dtype)

    @property
    def band_palette(self) -> Sequence[Colour]:
        """The colour of each of those values, if they are 8-bit class indices."""
        are_indices = self.band_values[:-1].tolist() == list(range(len(self.labels.names)))
        return self.labels.palette if are_indices and self.band_values.dtype == np.uint8 else ()

    @functools.cached_property
    def _stored_codes(self) -> np.ndarray | None:
        """Each class's lowest stored value, or its colour. None if the values are the indices.

        One more comes last, where `IGNORE` finds it: a code that is no class's.
        """
        labels, classes = self.labels, range(len(self.labels.names))
        values, colours = (
            {i: code for code, i in t[::-1]} for t in (labels.values, labels.colours)
        )
        if all(i in values for i in classes):
            codes = [values[i] for i in classes]
            if codes == list(classes):
                return None
            if min(codes) >= 0 and max(codes) < 1 << 16:
                dtype = np.uint8 if max(codes) < 256 else np.uint16
                spare = _spare(labels.values, range(np.iinfo(dtype).max, -1, -1))
                return np.array([*codes, spare], dtype)
        if all(i in colours for i in classes):
            codes = [*(colours[i] for i in classes), _spare(labels.colours, (0, 0xFFFFFF, 1))]
            return np.array([unpack(code) for code in codes], np.uint8)
        raise HyperSegError(
            "This model does not know a value or colour for each class that a PNG can hold. "
            "Leave out --mask-values=dataset."
        )


def confidence_levels(confidence: np.ndarray) -> np.ndarray:
    """Probabilities from 0 to 1, as 0 to 255."""
    levels = np.empty(confidence.shape, np.uint8)
    for row, values in zip(levels, confidence, strict=True):
        row[:] = values * 255 + 0.5
    return levels


def cut_out(image: np.ndarray, prediction: np.ndarray, keep: Sequence[int]) -> np.ndarray:
    """The image as RGBA, in which only the classes to `keep` are opaque."""
    return np.dstack([image, np.isin(prediction, keep) * np.uint8(255)])


def save_jpeg(path: Path, pixels: np.ndarray, mark: str = SOFTWARE) -> None:
    """With no `mark`, a dataset takes the picture for a photograph and not for a result."""
    save_picture(path, Image.fromarray(pixels), quality=90, comment=mark)


def _spare(table: Sequence[tuple[int, int]], candidates: Sequence[int]) -> int:
    """The first of `candidates` that is no class's code."""
    meanings = dict(table)
    return next(
        (code for code in candidates if meanings.get(code, IGNORE) == IGNORE), candidates[0]
    )


def _save_png(path: Path, picture: Image.Image) -> None:
    text = PngImagePlugin.PngInfo()
    text.add_text("Software", SOFTWARE)
    save_picture(path, picture, pnginfo=text, compress_level=2)


@functools.lru_cache(maxsize=64)
def _legend(labels: LabelSet, classes: tuple[int, ...], size: int) -> np.ndarray:
    font, line = _font(size), size * 3 // 2
    names = [" ".join(labels.names[i].split())[:40] for i in classes]
    width = round(max(map(font.getlength, names), default=0)) + 2 * line
    box = Image.new("RGB", (width, line * len(names) + size // 2), "white")
    draw = ImageDraw.Draw(box)
    for row, (index, name) in enumerate(zip(classes, names, strict=True)):
        left, top = size // 2, row * line + size // 2
        draw.rectangle((left, top, left + size, top + size), labels.palette[index], "grey")
        draw.text((left + line, top + size // 2), name, "black", font, anchor="lm")
    return np.asarray(box)


def _font(size: int) -> ImageFont.FreeTypeFont:
    """Matplotlib's copy of DejaVu, which has far more scripts than Pillow's own font."""
    import matplotlib

    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf"), size)
