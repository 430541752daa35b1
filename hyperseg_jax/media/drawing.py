"""Colours, and pictures of labels: overlays, mask files and contact sheets, and saving them."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import PathLike, user_path, write_bytes

Colour = tuple[int, int, int]
GREY = 0x010101
"""A grey level times this is its colour as 0xRRGGBB."""
_GAP = 4
_TITLE_HEIGHT = 20
_IGNORED_COLOUR = (224, 224, 192)
_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}


def default_palette(count: int) -> tuple[Colour, ...]:
    """PASCAL VOC's colour map, which gives every index a colour of its own."""

    def channel(index: int, offset: int) -> int:
        return sum((index >> (3 * bit + offset) & 1) << (7 - bit) for bit in range(8))

    return tuple((channel(i, 0), channel(i, 1), channel(i, 2)) for i in range(count))


def pack(colour: Colour) -> int:
    """(R, G, B) as 0xRRGGBB."""
    return colour[0] << 16 | colour[1] << 8 | colour[2]


def unpack(code: int) -> Colour:
    """0xRRGGBB as (R, G, B)."""
    return code >> 16, code >> 8 & 255, code & 255


def hex_colour(code: int) -> str:
    """0xRRGGBB as '#rrggbb'."""
    return f"#{code:06x}"


def overlay(
    image: np.ndarray, label: np.ndarray, palette: Sequence[Colour], opacity: float = 0.5
) -> np.ndarray:
    """The image tinted with each pixel's class colour. Ignored pixels keep their own."""
    if not 0 <= opacity <= 1:
        raise HyperSegError(f"The opacity must be from 0 to 1, not {opacity}.")
    if image.shape[:2] != label.shape:
        raise HyperSegError(f"Labels of shape {label.shape} do not fit an image of {image.shape}.")
    # One RGBA word per class. The last, which IGNORE indexes, is transparent.
    tints = np.zeros((len(palette) + 1, 4), np.uint8)
    tints[:-1, :3] = palette
    tints[:-1, 3] = round(255 * opacity)
    words = tints.view(np.uint32)[:, 0].take(label)
    layer = Image.fromarray(words.view(np.uint8).reshape(*label.shape, 4))
    picture = Image.fromarray(image)
    picture.paste(layer, mask=layer)
    return np.asarray(picture)


def mask_image(label: np.ndarray, palette: Sequence[Colour]) -> Image.Image:
    """Class indices to save as a PNG: with the palette, or as 16-bit grey above 256 classes.

    `IGNORE` becomes the largest value of the type, 255 or 65535.
    """
    if len(palette) > 256 or (len(palette) == 256 and label.min() < 0):
        return Image.fromarray(label.astype(np.uint16))
    picture = Image.fromarray(label.astype(np.uint8))
    spare = [(0, 0, 0)] * (255 - len(palette)) + [_IGNORED_COLOUR]
    picture.putpalette(np.array([*palette, *spare][:256], np.uint8).tobytes())
    return picture


def contact_sheet(
    rows: Sequence[Sequence[np.ndarray]], cell: int = 384, titles: Sequence[str] = ()
) -> Image.Image:
    """A grid of HxWx3 uint8 pictures, each shrunk to at most `cell` pixels a side.

    `titles` head the columns.
    """
    tiles = [[_thumbnail(picture, cell) for picture in row] for row in rows if len(row)]
    if not tiles:
        raise HyperSegError("A contact sheet needs at least one picture.")
    font, top = ImageFont.load_default(14), _GAP + (_TITLE_HEIGHT if titles else 0)
    widths = [tile.width for row in tiles for tile in row]
    step = max(widths + [int(font.getlength(title)) + _GAP for title in titles]) + _GAP
    heights = [max(tile.height for tile in row) + _GAP for row in tiles]
    sheet = Image.new("RGB", (step * max(map(len, tiles)) + _GAP, top + sum(heights)), "white")
    for column, title in enumerate(titles):
        ImageDraw.Draw(sheet).text((_GAP + column * step, _GAP), title, "black", font)
    for number, row in enumerate(tiles):
        for column, tile in enumerate(row):
            sheet.paste(tile, (_GAP + column * step, top + sum(heights[:number])))
    return sheet


def _thumbnail(pixels: np.ndarray, cell: int) -> Image.Image:
    picture = Image.fromarray(pixels)
    picture.thumbnail((cell, cell))
    return picture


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
