"""The pictures of a plain folder, each with what the folders above it say."""

import os
import shlex
from pathlib import Path

from hyperseg_jax.data.readers import naming
from hyperseg_jax.data.readers.pairing import Picture, Place
from hyperseg_jax.data.readers.tree import Listing, normal, walk
from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.media.picture_files import is_image_file
from hyperseg_jax.media.provenance import PROBABILITIES, predictions_among


def is_array(name: str) -> bool:
    """Whether the file is a NumPy array that could be a mask."""
    return name.lower().endswith(".npy") and not name.endswith(PROBABILITIES)


class PictureTree:
    """The pictures under a folder. `with_arrays` adds `.npy` files, which can only be masks."""

    def __init__(self, listing: Listing, with_arrays: bool = False) -> None:
        self.listing, self.root, self.with_arrays = listing, listing.root, with_arrays
        folders = ((folder, self._wanted(names)) for folder, names in listing.folders)
        self.folders = [(folder, names) for folder, names in folders if names]
        # A folder that holds everything, such as "segmentation_data", makes nothing a mask.
        self.shared = len(naming.shared_start(self._parts(folder) for folder, _ in self.folders))
        # "train_2020" is a split beside "val_2020", but "train_station" alone is none.
        parts = {part for folder, _ in self.folders for part in self._parts(folder)}
        self.loose_splits = len({naming.parse_folder(part).split for part in parts} - {""}) > 1
        self.predictions: set[Path] = set()  # Those that were left out.
        self._has_named_masks = any(self._names_masks(*entry) for entry in self.folders)

    def pictures(self) -> list[Picture]:
        return [p for folder, names in self.folders for p in self._pictures(folder, names)]

    def chosen(self, pattern: str, flag: str, role: str) -> list[Picture]:
        """The pictures under the folders that `pattern` names, whatever those are called."""
        tops = [path for path in self.listing.named(pattern) if path.is_dir()]
        pictures = [
            picture
            for top in tops
            for folder, names in walk(top)
            for picture in self._pictures(folder, self._wanted(names), top, role)
        ]
        if not pictures:
            raise HyperSegError(
                f"{flag}={shlex.quote(pattern)} names no folder with pictures in {self.root}. "
                f"Pictures are in: {self.overview()}."
            )
        return pictures

    def overview(self) -> str:
        folders = [f"'{os.path.relpath(f, self.root)}' ({len(names)})" for f, names in self.folders]
        return summarise(folders, 8) or "no folder"

    def _wanted(self, names: list[str]) -> list[str]:
        return [
            name for name in names if is_image_file(name) or (self.with_arrays and is_array(name))
        ]

    def _parts(self, folder: Path) -> tuple[str, ...]:
        parts = Path(os.path.relpath(folder, self.root)).parts
        return tuple(normal(part) for part in parts if part != "..")

    def _names_masks(self, folder: Path, names: list[str]) -> bool:
        roles = (naming.parse_folder(part).role for part in self._parts(folder)[self.shared :])
        stems = (os.path.splitext(name)[0] for name in names)
        return "mask" in roles or any(naming.is_mask_name(stem, "") for stem in stems)

    def _pictures(
        self, folder: Path, names: list[str], top: Path | None = None, role: str = ""
    ) -> list[Picture]:
        parts = self._parts(folder)
        parsed = [naming.parse_folder(part) for part in parts]
        splits = [f.split for f in parsed if f.split and (self.loose_splits or not f.rest)]
        roles = [f.role for f in parsed[self.shared :] if f.role]
        if top is not None and self._parts(top):
            del parsed[len(self._parts(top)) - 1]
        place = Place(
            role or (roles[-1] if roles else ""),
            splits[-1] if splits else "",
            tuple(f.rest for f in parsed if f.rest),
        )
        if self._has_named_masks and place.role != "mask":
            # Otherwise a.png beside a.jpg would take the place of the real mask.
            predicted = predictions_among(folder, names)
            self.predictions.update(folder / name for name in predicted)
            names = [name for name in names if name not in predicted]
        prefix = "".join(f"{part}/" for part in parts)
        places = {
            False: place,
            True: place._replace(role="other" if place.role in ("image", "other") else "mask"),
        }
        return [
            Picture(
                os.path.join(folder, name),
                prefix + normal(os.path.splitext(name)[0]),
                places[is_array(name)],
            )
            for name in names
        ]
