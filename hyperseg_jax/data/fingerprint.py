"""Recognises a dataset after it has been moved or copied."""

import zlib

from hyperseg_jax.data.readers.source import Source


def names_digest(source: Source) -> int:
    """The CRC-32 of the names of all pairs, whichever splits they are in."""
    return zlib.crc32(ascii(sorted({pair.name for pair in source.pairs()})).encode())
