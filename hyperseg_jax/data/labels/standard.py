"""The classes of PASCAL VOC, Cityscapes and CamVid."""

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.label_set import Table
from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.media.colours import Colour, default_palette, pack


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
