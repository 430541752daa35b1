"""A model's classes and the tables that map masks to them; those of VOC, Cityscapes and CamVid."""

import dataclasses
from collections.abc import Collection
from typing import Any

from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.media.drawing import Colour, default_palette, hex_colour, pack

MAX_CLASSES = 32_767
_VERSION, _WITH_OBJECTS = 1, 2
"""The later version is written only where it is needed, so that earlier releases read the rest."""
Table = tuple[tuple[int, int], ...]
"""Pairs of a stored code (an integer, or a colour as 0xRRGGBB) and its class or `IGNORE`."""


@dataclasses.dataclass(frozen=True)
class LabelSet:
    """Class names and display colours, and how masks encode the classes.

    `values` reads masks of integers and `colours` masks of colours; either may be empty.
    `named` is False if the names were made up, so that they cannot identify a class elsewhere.
    `objects` is True for instance masks, in which every code but 0 is class 1.
    """

    names: tuple[str, ...]
    palette: tuple[Colour, ...]
    values: Table = ()
    colours: Table = ()
    named: bool = True
    objects: bool = False

    def __post_init__(self) -> None:
        count = len(self.names)
        _check_count(count)
        if not all(isinstance(name, str) for name in self.names) or len(set(self.names)) < count:
            raise HyperSegError("Class names must be texts that differ from one another.")
        if len(self.palette) != count or not all(map(_is_colour, self.palette)):
            raise HyperSegError(f"The palette must hold {count} colours (R, G, B) from 0 to 255.")
        if not all(IGNORE <= index < count for _, index in self.values + self.colours):
            raise HyperSegError(f"A label table points outside the {count} classes.")
        object.__setattr__(self, "values", tuple(sorted(self.values)))
        object.__setattr__(self, "colours", tuple(sorted(self.colours)))

    @classmethod
    def numbered(cls, count: int) -> "LabelSet":
        """Classes of which only the number is known. They fit any dataset with that many."""
        _check_count(count)
        names = tuple(f"class_{index}" for index in range(count))
        return cls(names, default_palette(count), named=False)

    @property
    def is_numbered(self) -> bool:
        """Whether only the number of classes is known."""
        return not (self.named or self.values or self.colours)

    def renamed(self, changes: str) -> "LabelSet":
        """The same classes under other names. `changes` is "OLD=NEW,OLD=NEW"."""
        labels = self.merged(changes)[0]
        if len(labels.names) < len(self.names):
            raise HyperSegError(
                f"--rename={changes} would give two of a model's classes one name. "
                "Classes can be merged only before training."
            )
        return labels

    def merged(
        self, changes: str, lenient: Collection[str] = ()
    ) -> tuple["LabelSet", dict[int, int]]:
        """As `renamed`, but classes of one name become one. Also gives each old index's new one.

        A change to one of the names in `lenient` need not apply to any class.
        """
        new = dict(zip(self.names, self.names, strict=True))
        for change in changes.split(","):
            old, _, name = (part.strip() for part in change.rpartition("="))
            if not (old and name):
                raise HyperSegError(f"--rename must be OLD=NEW,OLD=NEW,..., not '{changes}'.")
            if old in new:
                new[old] = name
            elif name not in lenient:
                hint = suggest(old, self.names[:50])
                raise HyperSegError(f"--rename: there is no class '{old}'. {hint}")
        order = {name: index for index, name in enumerate(dict.fromkeys(new.values()))}
        indices = {index: order[name] for index, name in enumerate(new.values())}
        firsts = {index: old for old, index in reversed(indices.items())}
        values, colours = (
            tuple((code, indices.get(index, IGNORE)) for code, index in table)
            for table in (self.values, self.colours)
        )
        palette = tuple(self.palette[firsts[index]] for index in range(len(order)))
        return LabelSet(tuple(order), palette, values, colours, objects=self.objects), indices

    def to_json(self) -> dict[str, Any]:
        """The form that is stored with models and prepared datasets. Ignored codes map to -1."""
        return {
            "version": _VERSION,
            "names": list(self.names),
            "palette": [list(colour) for colour in self.palette],
            "values": {str(value): index for value, index in self.values},
            "colours": {hex_colour(code): index for code, index in self.colours},
            "named": self.named,
        } | ({"version": _WITH_OBJECTS, "objects": True} if self.objects else {})

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "LabelSet":
        """The inverse of `to_json`."""
        try:
            if stored["version"] not in (_VERSION, _WITH_OBJECTS):
                raise HyperSegError(
                    f"The stored classes have format version {stored['version']}, and this "
                    f"release reads up to version {_WITH_OBJECTS}. Upgrade hyperseg-jax."
                )
            return cls(
                tuple(stored["names"]),
                tuple((red, green, blue) for red, green, blue in stored["palette"]),
                tuple((int(value), index) for value, index in stored["values"].items()),
                tuple((int(text[1:], 16), index) for text, index in stored["colours"].items()),
                bool(stored["named"]),
                bool(stored.get("objects")),
            )
        except HyperSegError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise HyperSegError(
                f"The stored classes are damaged ({error!r}). Restore the file from a copy."
            ) from None


def _check_count(count: int) -> None:
    if not 1 <= count <= MAX_CLASSES:
        raise HyperSegError(f"There must be from 1 to {MAX_CLASSES:,} classes, not {count:,}.")


def _is_colour(colour: Colour) -> bool:
    return len(colour) == 3 and all(isinstance(part, int) and 0 <= part <= 255 for part in colour)


def index_table(count: int) -> Table:
    """The table of masks that store class indices, and 255 (if it is no class) for ignored."""
    ignored = ((255, IGNORE),) if count <= 255 else ()
    return tuple((index, index) for index in range(count)) + ignored


_VOC_NAMES = (
    *("background", "aeroplane", "bicycle", "bird", "boat", "bottle", "bus", "car", "cat"),
    *("chair", "cow", "diningtable", "dog", "horse", "motorbike", "person", "pottedplant"),
    *("sheep", "sofa", "train", "tvmonitor"),
)
_VOC_COLOURS = default_palette(256)
VOC = LabelSet(
    _VOC_NAMES,
    _VOC_COLOURS[:21],
    values=index_table(21),
    colours=tuple((pack(_VOC_COLOURS[value]), index) for value, index in index_table(21)),
)

# In the order of the trainIds: name, labelId, colour.
_CITYSCAPES: tuple[tuple[str, int, Colour], ...] = (
    ("road", 7, (128, 64, 128)),
    ("sidewalk", 8, (244, 35, 232)),
    ("building", 11, (70, 70, 70)),
    ("wall", 12, (102, 102, 156)),
    ("fence", 13, (190, 153, 153)),
    ("pole", 17, (153, 153, 153)),
    ("traffic light", 19, (250, 170, 30)),
    ("traffic sign", 20, (220, 220, 0)),
    ("vegetation", 21, (107, 142, 35)),
    ("terrain", 22, (152, 251, 152)),
    ("sky", 23, (70, 130, 180)),
    ("person", 24, (220, 20, 60)),
    ("rider", 25, (255, 0, 0)),
    ("car", 26, (0, 0, 142)),
    ("truck", 27, (0, 0, 70)),
    ("bus", 28, (0, 60, 100)),
    ("train", 31, (0, 80, 100)),
    ("motorcycle", 32, (0, 0, 230)),
    ("bicycle", 33, (119, 11, 32)),
)
_TRAIN_IDS = {label_id: index for index, (_, label_id, _) in enumerate(_CITYSCAPES)}
CITYSCAPES = LabelSet(
    tuple(name for name, _, _ in _CITYSCAPES),
    tuple(colour for _, _, colour in _CITYSCAPES),
    values=tuple((value, _TRAIN_IDS.get(value, IGNORE)) for value in (*range(34), 255)),
)

# Each class with its own colour first, then the colours that the standard protocol folds into it.
_CAMVID: dict[str, tuple[Colour, ...]] = {
    "sky": ((128, 128, 128),),
    "building": ((128, 0, 0), (64, 192, 0)),  # Wall
    "pole": ((192, 192, 128),),
    "road": ((128, 64, 128), (128, 0, 192), (192, 0, 64)),  # LaneMkgsDriv, LaneMkgsNonDriv
    "sidewalk": ((0, 0, 192), (64, 192, 128), (128, 128, 192)),  # ParkingBlock, RoadShoulder
    "tree": ((128, 128, 0), (192, 192, 0)),  # VegetationMisc
    "sign": ((192, 128, 128), (128, 128, 64), (0, 64, 64)),  # Misc_Text, TrafficLight
    "fence": ((64, 64, 128),),
    "car": ((64, 0, 128), (192, 128, 192), (64, 128, 192)),  # Truck_Bus, SUVPickupTruck
    "pedestrian": ((64, 64, 0),),
    "bicyclist": ((0, 128, 192),),
}
_CAMVID_VOID: Colour = (0, 0, 0)
_CAMVID_IGNORED: tuple[Colour, ...] = (
    _CAMVID_VOID,
    (64, 128, 64),  # Animal
    (192, 0, 128),  # Archway
    (0, 128, 64),  # Bridge
    (64, 0, 192),  # CartLuggagePram
    (192, 128, 64),  # Child
    (192, 0, 192),  # MotorcycleScooter
    (128, 64, 64),  # OtherMoving
    (0, 0, 64),  # TrafficCone
    (192, 64, 128),  # Train
    (64, 0, 64),  # Tunnel
)
CAMVID = LabelSet(
    tuple(_CAMVID),
    tuple(colours[0] for colours in _CAMVID.values()),
    values=(*index_table(11), (11, IGNORE)),
    colours=(
        *((pack(c), index) for index, colours in enumerate(_CAMVID.values()) for c in colours),
        *((pack(colour), IGNORE) for colour in _CAMVID_IGNORED),
    ),
)

_RELEASE_PALETTE = (*CAMVID.palette, _CAMVID_VOID)
_RELEASE_CLASSES = {pack(colour): index for index, colour in enumerate(_RELEASE_PALETTE)}
CAMVID_RELEASE = LabelSet(
    (*CAMVID.names, "void"),
    _RELEASE_PALETTE,
    values=index_table(12),
    colours=tuple((code, _RELEASE_CLASSES.get(code, IGNORE)) for code, _ in CAMVID.colours),
)
"""The authors' protocol: nothing is folded, and Void is a twelfth class."""
