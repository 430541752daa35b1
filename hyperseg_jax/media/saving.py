"""Saves pictures. Given a file, Pillow's C encoders take a short last write for a whole one."""

import io
from typing import Any

from PIL import Image

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import PathLike, user_path, write_bytes

_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}


def encoded(picture: Image.Image, format: str, **options: Any) -> bytes:
    """The content of the picture's file. `format` and `options` are Pillow's."""
    buffer = io.BytesIO()
    picture.save(buffer, format, **options)
    return buffer.getvalue()


def save_picture(path: PathLike, picture: Image.Image, **options: Any) -> None:
    """Writes the format that the suffix names, whole or not at all."""
    suffix = user_path(path).suffix.lower()
    format = _FORMATS.get(suffix) or Image.registered_extensions().get(suffix)
    if not format:
        raise HyperSegError(f"Cannot tell a picture's format from {path}. End it in .png or .jpg.")
    write_bytes(path, encoded(picture, format, **options))
