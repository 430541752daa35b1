"""What a picture's header says of it, without decoding a pixel."""

from collections.abc import Collection
from typing import Any

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.picture_files import file_bytes
from hyperseg_jax.media.tiff import open_tiff

_PHOTOMETRIC, _WHITE_IS_ZERO = 262, 0


def tiff_tags(path: str, codes: Collection[int]) -> dict[int, Any]:
    """Those of the first page's tags that are there. A file of another kind has none."""
    if not path.lower().endswith((".tif", ".tiff")):
        return {}
    try:
        with open_tiff(path) as file:
            tags = file.pages.first.tags
            return {code: tags[code].value for code in codes if code in tags}
    except HyperSegError:  # Reading the pixels will word the fault.
        return {}


def is_white_zero(path: str) -> bool:
    """Whether viewers show the stored 0 as white, as in some TIFFs and in every PBM."""
    if not path.lower().endswith(".pbm"):
        return bool(tiff_tags(path, [_PHOTOMETRIC]).get(_PHOTOMETRIC) == _WHITE_IS_ZERO)
    try:
        return file_bytes(path, 2) in (b"P1", b"P4")
    except HyperSegError:
        return False
