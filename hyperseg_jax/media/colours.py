"""Colours as triples and as single numbers, and the default palette."""

Colour = tuple[int, int, int]
GREY = 0x010101
"""A grey level times this is its colour as 0xRRGGBB."""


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
