"""Generates pictures and small datasets."""

import argparse
import struct
import zlib

import numpy as np
from PIL import Image

from hyperseg_jax.data.checking.check import check_dataset
from hyperseg_jax.data.datasets import open_checked, open_dataset
from hyperseg_jax.data.options import DataOptions

SIZE = (40, 48)
COLOURS = np.array([(10, 20, 200), (30, 220, 40), (250, 50, 83)], np.uint8)


def photo(seed=0, size=SIZE):
    return np.random.default_rng(seed).integers(0, 256, (*size, 3), np.uint8)


def label(classes=3, size=SIZE):
    """Slanted bands, one per class, which no flip or rotation leaves as they are."""
    rows, columns = np.indices(size)
    return ((rows + 2 * columns) * classes // (size[0] + 2 * size[1])).astype(np.uint8)


def paletted(indices, colours):
    picture = Image.fromarray(indices.astype(np.uint8))
    picture.putpalette(np.asarray(colours, np.uint8).tobytes())
    return picture


def save(path, picture, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (Image.fromarray(picture) if isinstance(picture, np.ndarray) else picture).save(path, **options)
    return path


def write(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def exif(orientation):
    tags = Image.Exif()
    tags[0x0112] = orientation
    return tags


def raw_png(path, size, depth, colour_type, rows):
    """A PNG of a kind that Pillow does not write. `rows` are the packed bytes of each row."""

    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    head = struct.pack(">IIBBBBB", size[1], size[0], depth, colour_type, 0, 0, 0)
    body = zlib.compress(b"".join(b"\0" + bytes(row) for row in rows))
    chunks = chunk(b"IHDR", head) + chunk(b"IDAT", body) + chunk(b"IEND", b"")
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + chunks)
    return path


def make_folder(root, masks, suffix=".png", **options):
    """images/N.png and masks/N.png for each of `masks`."""
    for number, mask in enumerate(masks):
        size = mask.shape[:2] if isinstance(mask, np.ndarray) else mask.size[::-1]
        save(root / "images" / f"{number}.png", photo(number, size))
        save(root / "masks" / f"{number}{suffix}", mask, **options)
    return root


def opened(root, labels=None, **options):
    return open_checked(DataOptions(str(root), **options), labels, ["all"])[0]


def checked(root, **options):
    return check_dataset(open_dataset(DataOptions(str(root), **options)))


def labels_of(dataset):
    """The decoded masks, in the order of their names."""
    return [sample.label for sample in sorted(dataset.split("all"), key=lambda s: s.name)]


def names_in(dataset, split):
    return sorted(pair.name.rpartition("/")[2] for pair in dataset.split(split).pairs)


def run_command(module, *arguments):
    parser = argparse.ArgumentParser()
    module.add_arguments(parser)
    return module.run(parser.parse_args(arguments))
