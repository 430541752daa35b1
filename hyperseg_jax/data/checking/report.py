"""The result of checking a dataset, and its wording."""

import collections
import dataclasses
from typing import Any

from hyperseg_jax.data.readers.source import Pair
from hyperseg_jax.errors import counted, summarise

_VERSION = 1
_MOST_IN_AN_ERROR = 100
_NOT_IN_JSON = (
    "bad_pairs",
    "can_skip",
    "sparse_labels",
    "thickness",
    "train_areas",
    "train_class_pictures",
)
_WARNINGS = {
    "stored frame": (
        "The pictures are turned by EXIF, and their annotations give the size as stored: {}. The "
        "shapes are taken to fit the stored pixels, but may be for the upright pictures. Look at "
        "`check --sheet`, and then use --mask-frame=stored, or for upright shapes "
        "--mask-frame=swapped, or --mask-frame=stretched if they were scaled to the stored size."
    ),
    "swapped frame": (
        "The pictures are turned by EXIF, and their annotations give the size as stored, but "
        "shapes reach beyond it: {}. They are read as drawn on the upright pictures. If "
        "`check --sheet` shows that to be right, --mask-frame=swapped ends this warning."
    ),
    "fits stored": (
        "The pictures are turned by EXIF, and their shapes fit only the stored pixels, so they are "
        "read so: {}. If the other turned pictures were labelled alike, use --mask-frame=stored."
    ),
    "fits sideways": (
        "Shapes reach beyond their picture, and would fit it on its side: {}. If a picture was "
        "turned or lost its EXIF tag after it was labelled, use the original."
    ),
    "mark outside": (
        "Points or lines lie outside their picture, and label nothing: {}. Check that it is the "
        "picture that was annotated, at the same size."
    ),
    "filled hole": (
        "A polygon lies inside another of its object, and cuts no hole: {}. If it is meant as one, "
        "use --holes=cut; otherwise --holes=fill ends this warning."
    ),
}
_NOTES = {
    "cut hole": "A polygon inside another is a hole, as its object's area shows: {}.",
    "nested": (
        "A polygon lies inside another of its class, and cuts no hole: {}. If such polygons are "
        "holes, use --holes=cut."
    ),
    "stretched frame": (
        "Label Studio scales shapes to the stored size of pictures that are turned by EXIF. They "
        "are scaled back to the upright ones: {}."
    ),
}


@dataclasses.dataclass(frozen=True)
class Report:
    """What was found. Pixel counts and sizes leave the bad pairs out.

    Attributes:
        location: The dataset's folder or name.
        layout: The reader that was used.
        pairs: The pairs in the checked splits; with `skip_bad`, without the bad ones.
        splits: That number for each split.
        classes: The class names.
        class_pixels: The pixels of each class.
        train_class_pixels: The same in the training split; zeros if that was not checked.
        ignored_pixels: The pixels that have no class.
        median_size: The median height and the median width.
        largest_size: The greatest height and the greatest width.
        problems: Why training would refuse.
        warnings: What deserves a look but stops nothing.
        notes: What was guessed.
        bad_pairs: The pairs that have a problem.
        can_skip: Whether `skip_bad` would get past the problems.
        thickness: Each class's pixels over those on its borders, in the training split. That is
            half a line's width, or half a disc's radius. 0 for a class that has no border there.
            Empty for sparse labels, whose thickness is the pen's.
        train_areas: The pixel counts of the smallest and the largest training picture.
        train_class_pictures: How many training pictures have each class.
        sparse_labels: With `data.sparse`, the median count and share of a training picture's
            pixels that are labelled.
    """

    location: str
    layout: str
    pairs: int
    splits: dict[str, int]
    classes: tuple[str, ...]
    class_pixels: tuple[int, ...]
    train_class_pixels: tuple[int, ...]
    ignored_pixels: int
    median_size: tuple[int, int]
    largest_size: tuple[int, int]
    problems: tuple[str, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    bad_pairs: frozenset[Pair] = dataclasses.field(repr=False)
    can_skip: bool
    thickness: tuple[float, ...] = ()
    train_areas: tuple[int, int] | None = None
    train_class_pictures: tuple[int, ...] = ()
    sparse_labels: tuple[int, float] | None = None

    def to_json(self) -> dict[str, Any]:
        """The form that `check --json` writes."""
        fields = (field.name for field in dataclasses.fields(self))
        shown = {key: getattr(self, key) for key in fields if key not in _NOT_IN_JSON}
        lists = {key: list(value) for key, value in shown.items() if isinstance(value, tuple)}
        return {"version": _VERSION, **shown, **lists}

    def refusal(self, most: int | None = _MOST_IN_AN_ERROR) -> str:
        """The problems as one message, with the way past them."""
        count = len(self.problems)
        lines = [f"{self.location} has {counted(count, 'problem')}:"]
        lines += [f"  - {problem}" for problem in self.problems[:most]]
        if most is not None and count > most:
            lines.append(f"  ... and {count - most:,} more, which `hyperseg-jax check` lists.")
        if self.can_skip:
            lines.append("To go on without the files that are at fault, use --skip-bad.")
        return "\n".join(lines)

    def to_text(self) -> str:
        """The form that `check` prints."""
        splits = ", ".join(f"{name} {count:,}" for name, count in self.splits.items())
        sizes = [f"{width}×{height}" for height, width in (self.median_size, self.largest_size)]
        measured = [f"Size:   median {sizes[0]}, largest {sizes[1]} (width×height)", ""]
        lines = [
            f"Layout: {self.layout}, in {self.location}",
            f"Pairs:  {self.pairs:,} ({splits})",
            *(measured + self._class_table() if any(self.largest_size) else ()),
            "",
            *(f"Note: {note}" for note in self.notes),
            *(f"Warning: {warning}" for warning in self.warnings),
            self._verdict(),
        ]
        return "\n".join(lines)

    def _verdict(self) -> str:
        warnings = counted(len(self.warnings), "warning")
        if not self.problems:
            return f"Usable, with {warnings} above." if self.warnings else "No problems."
        total = f"\nIn all: {counted(len(self.problems), 'problem')} and {warnings}."
        return self.refusal(most=None) + total * bool(self.warnings)

    def _class_table(self) -> list[str]:
        """Of sparse labels it counts the training split, which full masks elsewhere would drown."""
        counts = self.train_class_pixels if self.sparse_labels else self.class_pixels
        rows: list[tuple[int | str, str, int]] = [
            *zip(range(len(self.classes)), self.classes, counts, strict=True)
        ]
        if self.sparse_labels:
            title, (typical, share) = "training pixels", self.sparse_labels
            labelled = f"{counted(typical, 'labelled pixel')} ({100 * share:.3g}%)"
            summary = [f"Sparse: a typical training picture has {labelled}."]
        else:
            title, summary = "pixels", []
            rows.append(("", "(ignored)", self.ignored_pixels))
        total = max(1, sum(pixels for _, _, pixels in rows))
        width = max(len(name) for _, name, _ in rows)
        return [
            f"{'':>5}  {'class':<{width}}  {title:>15}  {'share':>7}",
            *(f"{i:>5}  {name:<{width}}  {n:>15,}  {n / total:>7.2%}" for i, name, n in rows),
            *summary,
        ]


def failure_json(location: str, problem: str) -> dict[str, Any]:
    """The JSON report of a dataset that could not even be opened."""
    nothing = (0, 0)
    report = Report(
        location, "", 0, {}, (), (), (), 0, nothing, nothing, (problem,), (), (), frozenset(), False
    )
    return report.to_json()


class Remarks:
    """Collects the `StoredMask.remarks` of pairs."""

    def __init__(self) -> None:
        self._names: dict[str, list[str]] = collections.defaultdict(list)

    def add(self, name: str, remarks: tuple[str, ...]) -> None:
        for remark in remarks:
            self._names[remark].append(name)

    def warnings(self) -> list[str]:
        return self._worded(_WARNINGS)

    def notes(self) -> list[str]:
        return self._worded(_NOTES)

    def _worded(self, sentences: dict[str, str]) -> list[str]:
        return [
            sentences[remark].format(f"{summarise(names, 3)} ({counted(len(names), 'picture')})")
            for remark, names in self._names.items()
            if remark in sentences
        ]
