"""The model card: a model's architecture, its classes, and how images are fed to it."""

import dataclasses
import math
import shlex
from collections.abc import Mapping
from typing import Any, Literal, TypeVar

import numpy as np
from jaxtyping import Array

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.models import backbones
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.process import cached_trace

backbones.cache_with(cached_trace)  # Whatever stores or opens a model comes through here.

FORMAT_VERSION = 3
# The most pixels that the network takes in one pass: four 4K frames.
MAX_INPUT_PIXELS = 8192 * 4096
MAX_SCALE = 16
Fit = Literal["resize", "pad", "native"]
Images = TypeVar("Images", np.ndarray, Array)


@dataclasses.dataclass(frozen=True)
class Preprocessing:
    """How an image of any size becomes the network's input.

    Attributes:
        size: The input's height and width. For "native", the size to export and profile at.
        fit: "resize" stretches the image to `size`. "pad" shrinks it only if it is larger, keeping
            its shape, and pads right and bottom. "native" multiplies its size by `scale` and pads.
        scale: For "native", input pixels per image pixel.
        mean: Subtracted from each channel, on the scale of 0 to 1.
        std: Then divides it.
        bands: How a picture file's bands and values become 8-bit RGB, before all of that.
        trained_pixels: The pixel counts of the smallest and the largest training picture, if known.
            Another `scale` than the training one moves them, to the pictures that it suits.
        auto_scale: For "native", first bring an image outside of that range to its nearer end.
    """

    size: tuple[int, int]
    fit: Fit = "resize"
    scale: float = 1.0
    mean: tuple[float, float, float] = (0.485, 0.456, 0.406)
    std: tuple[float, float, float] = (0.229, 0.224, 0.225)
    bands: Bands = dataclasses.field(default_factory=Bands)
    trained_pixels: tuple[int, int] | None = None
    auto_scale: bool = False

    def __post_init__(self) -> None:
        for name in ("size", "mean", "std"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        if isinstance(self.bands, Mapping):
            object.__setattr__(self, "bands", Bands(**self.bands))
        if self.fit not in (fits := ("resize", "pad", "native")):
            raise HyperSegError(f"eval.fit is {self.fit!r}. {suggest(self.fit, fits)}")
        if not 0 < self.scale <= MAX_SCALE:
            raise HyperSegError(
                f"The input scale is {self.scale}, but must be above 0, up to {MAX_SCALE}."
            )
        if self.trained_pixels is not None:
            object.__setattr__(self, "trained_pixels", tuple(self.trained_pixels))
            least, most = self.trained_pixels
            if not 1 <= least <= most:
                raise HyperSegError(f"trained_pixels is {self.trained_pixels}: give (least, most).")
        elif self.auto_scale:
            raise HyperSegError("auto_scale needs trained_pixels, the range to scale images into.")
        if math.prod(self.size) > MAX_INPUT_PIXELS:
            raise HyperSegError(
                f"The input size {self.size} is over the limit of {MAX_INPUT_PIXELS:,} pixels. "
                "Choose a smaller one."
            )

    def scale_for(self, size: tuple[int, int]) -> float:
        """For "native", input pixels per pixel of an image of `size`. The runtime does the same."""
        if not (self.auto_scale and self.trained_pixels):
            return self.scale
        pixels, (least, most) = size[0] * size[1], self.trained_pixels
        return min(self.scale * math.sqrt(min(max(pixels, least), most) / pixels), MAX_SCALE)

    def describe(self) -> str:
        """The same in words."""
        size = "{}x{}".format(*self.size)
        fitted = {
            "resize": f"images resized to {size}",
            "pad": f"images padded right and bottom to {size}, and shrunk if larger",
            "native": f"images at {self.scale:g} times their own size",
        }
        if self.auto_scale:
            fitted["native"] += ", once scaled into the training pictures' range of sizes"
        mean, std = ("/".join(f"{v:.3g}" for v in values) for values in (self.mean, self.std))
        parts = (self.bands.describe(), fitted[self.fit], f"mean {mean}, std {std}")
        return "; ".join(filter(None, parts))

    def normalise(self, images: Images) -> Images:
        """The network's input for 8-bit NHWC images, in NumPy or in JAX."""
        rows = images.reshape(-1, images.shape[-2] * 3)  # XLA vectorises long rows, not triples.
        mean, std = (
            255 * np.tile(np.array(v, np.float32), (1, images.shape[-2]))
            for v in (self.mean, self.std)
        )
        return ((rows.astype(np.float32) - mean) * (1 / std)).reshape(images.shape)


@dataclasses.dataclass(frozen=True)
class ModelCard:
    """A model, less its weights.

    `data_names` is the CRC-32 of the names in the dataset that it was trained on, or 0 if unknown.
    `backbone_source` names the file or module that registered the backbone, if it is a user's. It
    is only ever shown, never run.
    """

    spec: ModelSpec
    labels: LabelSet
    preprocessing: Preprocessing
    data_names: int = 0
    backbone_source: str = ""

    def __post_init__(self) -> None:
        self.spec.check_size(self.preprocessing.size, "The input size (eval.size or --size)")
        if len(self.labels.names) != self.spec.num_classes:
            raise HyperSegError(
                f"model.num_classes is {self.spec.num_classes}, but there are "
                f"{len(self.labels.names)} classes. Set it to 0 to follow the data."
            )

    def check_backbone(self, source: str) -> None:
        """Says what to import, if the backbone is a user's that this process has not registered."""
        name, origin = self.spec.backbone, self.backbone_source
        if origin and name not in backbones.all_backbones():
            code = shlex.quote(origin) if origin.endswith(".py") or " " not in origin else "FILE"
            raise HyperSegError(
                f"{source} has the backbone '{name}', which is not registered. A model holds no "
                f"code, and this backbone came from {origin}. Import the code that calls "
                f"register_backbone for it first; a command takes --import={code}."
            )

    def to_json(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "spec": dataclasses.asdict(self.spec),
            "labels": self.labels.to_json(),
            "preprocessing": dataclasses.asdict(self.preprocessing),
            "data_names": self.data_names,
            "backbone_source": self.backbone_source,
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], source: str) -> "ModelCard":
        """Reads what `to_json` gave. `source` names the file in errors."""
        try:
            if (version := stored["format_version"]) <= FORMAT_VERSION:
                labels = LabelSet.from_json(dict(stored["labels"]))
                first = {"bands": Bands(legacy=True)} if version == 1 else {}
                preprocessing = Preprocessing(**stored["preprocessing"] | first)
                data_names = int(stored.get("data_names", 0))
                spec, origin = ModelSpec.trusted(**stored["spec"]), stored.get("backbone_source")
                return cls(spec, labels, preprocessing, data_names, str(origin or ""))
        except (KeyError, TypeError, ValueError) as error:
            cause = error if isinstance(error, HyperSegError) else repr(error)
            raise HyperSegError(
                f"The description of the model in {source} is damaged ({cause}). "
                "Restore it from a copy."
            ) from error
        raise HyperSegError(
            f"{source} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade hyperseg-jax."
        )
