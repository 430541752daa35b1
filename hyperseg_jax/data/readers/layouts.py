"""Chooses the reader for a dataset."""

import os
from pathlib import Path

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.standard import CAMVID_RELEASE
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers import camvid, cityscapes, voc
from hyperseg_jax.data.readers.folder import read_folder
from hyperseg_jax.data.readers.scenes import read_scenes
from hyperseg_jax.data.readers.source import Source
from hyperseg_jax.data.readers.tfds import is_tfds, read_tfds
from hyperseg_jax.errors import HyperSegError

_HOW_TO_GET = {
    "voc": voc.HOW_TO_GET,
    "cityscapes": cityscapes.HOW_TO_GET,
    "camvid": camvid.HOW_TO_GET,
}
_FOLDER_OPTIONS = ("images", "masks", "mask_suffix", "split_lists")


def read_source(options: DataOptions, wanted: LabelSet | None) -> Source:
    """Finds the pairs. `wanted` are a model's classes, which select CamVid's protocol."""
    layout = _layout(options)
    if layout in ("scenes", "tfds", "voc", "cityscapes"):
        _refuse_folder_options(options, layout)
    if layout == "scenes":
        return read_scenes()
    if layout == "tfds":
        return read_tfds(options)
    root = _root(options)
    if layout == "voc":
        return voc.read_voc(root, options)
    if layout == "cityscapes":
        return cityscapes.read_cityscapes(root)
    try:
        source = read_folder(root, options)
    except HyperSegError as error:
        if layout != "camvid":
            raise
        raise HyperSegError(f"{error} {camvid.HOW_TO_GET}") from None
    if layout == "camvid" or (layout == "auto" and _wants_camvid(source, options, wanted)):
        return camvid.as_camvid(source, wanted)
    return source


def _layout(options: DataOptions) -> str:
    """Stays "auto" for a plain folder, which may yet turn out to be CamVid."""
    if options.path == "scenes" and not os.path.isdir("scenes"):
        return "scenes"
    if options.layout == "scenes" and options.path in ("", "scenes"):
        return "scenes"
    if is_tfds(options.path) and options.layout != "folder":
        return "tfds"
    if options.layout not in ("auto", "scenes"):
        return options.layout
    root = _root(options)
    if options.classes or any(getattr(options, key) for key in _FOLDER_OPTIONS):
        return "auto"
    return "cityscapes" if cityscapes.is_cityscapes(root) else "voc" if voc.is_voc(root) else "auto"


def _root(options: DataOptions) -> Path:
    root = Path(os.path.expanduser(options.path))
    if options.path and os.path.isdir(root):
        return root
    if not options.path:
        fault = "No dataset is given."
    elif os.path.exists(root):
        fault = f"{root} is a file, not a folder; an archive must be unpacked first."
    else:
        fault = f"The dataset folder {root} does not exist."
    fix = _HOW_TO_GET.get(options.layout, "Pass a folder of images and masks as --data=DIR.")
    raise HyperSegError(f"{fault} {fix}")


def _wants_camvid(source: Source, options: DataOptions, wanted: LabelSet | None) -> bool:
    """Not if the user or the model has other classes for these frames."""
    fits = (
        wanted is None
        or set(wanted.names) <= set(CAMVID_RELEASE.names)
        or (wanted.is_numbered and len(wanted.names) in (11, 12))
    )
    return fits and not options.classes and camvid.is_camvid(source)


def _refuse_folder_options(options: DataOptions, layout: str) -> None:
    for key in _FOLDER_OPTIONS if layout == "tfds" else (*_FOLDER_OPTIONS, "mask_frame"):
        if getattr(options, key) != getattr(DataOptions, key):
            raise HyperSegError(
                f"data.{key} has no meaning in the layout '{layout}'. "
                "Drop it, or use --layout=folder."
            )
