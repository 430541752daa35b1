"""Generated landscapes: a dataset that needs no files."""

import dataclasses

import numpy as np

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.label_set import index_table
from hyperseg_jax.data.readers.source import ReadsPlainly, Source
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.drawing import Colour
from hyperseg_jax.media.masks import StoredMask
from hyperseg_jax.media.pictures import Raster, read_raster

SIZE = 128
SCENES = LabelSet(
    ("sky", "meadow", "mountain", "tree", "house", "balloon"),
    ((70, 150, 240), (170, 220, 70), (140, 90, 200), (0, 120, 70), (255, 150, 20), (240, 40, 110)),
    values=index_table(6),
)
_SKY, _MEADOW, _MOUNTAIN, _TREE, _HOUSE, _BALLOON = range(6)
_COUNTS = {"train": 256, "val": 32}
_Y, _X = np.mgrid[:SIZE, :SIZE].astype(np.float32)


@dataclasses.dataclass(frozen=True, slots=True)
class ScenePair(ReadsPlainly):
    """A landscape that is painted, always alike, when it is read."""

    name: str
    seed: int

    @property
    def mask_name(self) -> str:
        return self.name

    def load(self, bands: Bands) -> tuple[Raster, StoredMask]:
        image, label = _Painter(np.random.default_rng(self.seed)).landscape()
        return read_raster(image, bands), StoredMask(label)

    def fingerprint(self) -> str:
        return ""


def read_scenes() -> Source:
    """256 training and 32 validation pictures of 128×128."""
    source = Source("scenes", "scenes", {}, SCENES)
    for number, (split, count) in enumerate(_COUNTS.items()):
        source.splits[split] = [
            ScenePair(f"{split}/scene_{index:03}", 1000 * number + index) for index in range(count)
        ]
    return source


class _Painter:
    """Paints the picture and its labels together, from the back to the front."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.image = np.zeros((SIZE, SIZE, 3), np.float32)
        self.label = np.zeros((SIZE, SIZE), np.uint8)

    def landscape(self) -> tuple[np.ndarray, np.ndarray]:
        rng = self.rng
        horizon = rng.uniform(66, 86)
        self.backdrop(horizon)
        for _ in range(rng.integers(1, 3)):
            self.balloon(rng.uniform(10, 118), rng.uniform(14, 40), rng.uniform(9, 15))
        things = [self.house, self.tree, self.tree, self.house][: rng.integers(2, 5)]
        columns = rng.permutation(4) * 32 + rng.uniform(8, 24, 4)
        feet = np.sort(rng.uniform(horizon + 10, SIZE - 3, len(things)))
        for number, x, foot in zip(rng.permutation(len(things)), columns, feet, strict=False):
            things[number](x, foot, rng.uniform(11, 14) + (foot - horizon) / 9)
        lit = self.image * rng.uniform(0.88, 1.06) + rng.normal(0, 2, (SIZE, SIZE, 1))
        return np.clip(lit, 0, 255).astype(np.uint8), self.label

    def paint(
        self, where: np.ndarray, index: int, colour: Colour, light: np.ndarray | None = None
    ) -> None:
        tint = np.add(colour, self.rng.uniform(-12, 12, 3))
        self.image[where] = tint if light is None else tint + light[where][:, None]
        self.label[where] = index

    def wave(self, length: float, along: np.ndarray = _X) -> np.ndarray:
        return np.sin(along / (length * self.rng.uniform(0.8, 1.25)) + self.rng.uniform(0, 7))

    def backdrop(self, horizon: float) -> None:
        clouds = np.maximum(self.wave(16) * self.wave(6, _Y) - 0.4, 0)
        self.paint(_Y >= 0, _SKY, (115, 175, 235), 0.7 * _Y + 70 * clouds)
        ridge = horizon - 10 - 24 * (1 - np.abs(self.wave(24))) + 2 * self.wave(4)
        rock = 9 * self.wave(3, _X + _Y) * self.wave(7, _X - _Y) + 0.8 * (horizon - _Y)
        self.paint(ridge < _Y, _MOUNTAIN, (108, 112, 140), rock)
        furrows = 6 * self.wave(2, _Y + 3 * self.wave(18)) - 0.5 * (_Y - horizon)
        self.paint(horizon + 4 * self.wave(22) < _Y, _MEADOW, (150, 195, 95), furrows)

    def balloon(self, x: float, y: float, radius: float) -> None:
        across, down = (_X - x) / radius, (_Y - y) / radius
        neck = (down > 0.6) & (down < 1.4) & (np.abs(across) < 1.25 - 0.75 * down)
        colour = ((230, 70, 80), (245, 175, 50), (205, 80, 170))[self.rng.integers(3)]
        stripes = 24 * np.sign(np.cos(7 * across)) - 14 * across
        self.paint((across**2 + down**2 < 1) | neck, _BALLOON, colour, stripes)

    def tree(self, x: float, foot: float, size: float) -> None:
        across, up = (_X - x) / size, (foot - _Y) / size
        self.paint((np.abs(across) < 0.2) & (up > 0) & (up < 1), _TREE, (95, 68, 45))
        if self.rng.random() < 0.5:
            crown = across**2 + (up - 1.45) ** 2 < 0.95
        else:
            crown = (up > 0.4) & (np.abs(across) < (2.8 - up) * 0.4)
        leaves = 13 * self.wave(1.2) * self.wave(1.2, _Y) - 14 * across
        self.paint(crown, _TREE, (42, 115, 66), leaves)

    def house(self, x: float, foot: float, size: float) -> None:
        across, up = np.abs(_X - x) / size, (foot - _Y) / size
        walls = (across < 0.9) & (up > 0) & (up <= 1.1)
        self.paint(walls, _HOUSE, (238, 222, 190), 4 * self.wave(0.6, _Y))
        roof = (up > 1.1) & (across < (2 - up) * 1.3)
        self.paint(roof, _HOUSE, (170, 85, 60), 10 * self.wave(0.6, _Y))
        windows = (np.abs(across - 0.55) < 0.15) & (np.abs(up - 0.65) < 0.17)
        self.paint(windows | (walls & (across < 0.18) & (up < 0.7)), _HOUSE, (85, 70, 70))
