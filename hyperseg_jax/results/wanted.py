"""Which results `predict` is to write, and the names that they get."""

import dataclasses

from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.media import provenance as names

# What each kind adds to its input's stem. The later endings are for georeferenced inputs.
ENDINGS = {
    "mask": (names.MASK, names.GEOTIFF),
    "overlay": (names.OVERLAY,),
    "confidence": (names.CONFIDENCE,),
    "probabilities": (names.PROBABILITIES,),
    "polygons": (names.POLYGONS, names.GEOJSON),
    "cutout": (names.CUTOUT,),
}
# The kinds that are one file for all inputs.
FILES = {"coco": "coco.json", "table": "areas.csv"}


@dataclasses.dataclass(frozen=True)
class Wanted:
    """`"mask" in wanted` tells whether masks are.

    Attributes:
        kinds: Keys of `ENDINGS` and `FILES`.
        tolerance: The most pixels by which simplifying moves a polygon's edge.
        keep: The classes that a cutout shows.
    """

    kinds: frozenset[str] = frozenset({"mask", "overlay"})
    tolerance: float = 1.0
    keep: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for kind in sorted(self.kinds - {*ENDINGS, *FILES}):
            raise HyperSegError(f"--save has no '{kind}'. {suggest(kind, [*ENDINGS, *FILES])}")
        if not 0 <= self.tolerance <= 100:
            raise HyperSegError(f"--tolerance is {self.tolerance}, but must be 0 to 100 pixels.")

    def __contains__(self, kind: str) -> bool:
        return kind in self.kinds

    @property
    def endings(self) -> tuple[str, ...]:
        """All that an image may add to its stem."""
        return tuple(end for kind, ends in ENDINGS.items() if kind in self for end in ends)

    @property
    def needs_outlines(self) -> bool:
        return "polygons" in self or "coco" in self

    def without(self, *kinds: str) -> "Wanted":
        return dataclasses.replace(self, kinds=self.kinds - set(kinds))
