"""Words what was doubtful in painting the masks: one sentence for all the pictures concerned."""

import collections

from hyperseg_jax.errors import counted, summarise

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
