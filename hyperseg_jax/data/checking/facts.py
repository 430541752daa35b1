"""Decodes each pair of a dataset once, and caches a few facts about it until its files change."""

import contextlib
import dataclasses
import hashlib
import itertools
import json
import logging
import os
import sqlite3
import zlib
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import PIL

from hyperseg_jax.data.labels.decoder import MaskDecoder
from hyperseg_jax.data.readers.source import DecodeOptions, Pair
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import cache_dir
from hyperseg_jax.media.bands import Range, value_span
from hyperseg_jax.media.masks import run_lengths
from hyperseg_jax.terminal import ProgressBar

_VERSION = 3
"""Raise it when `PairFacts` or the way that files are decoded changes."""
_log = logging.getLogger(__name__)
MAX_CODES = 100_000
"""A mask with more distinct values or colours is taken for a photograph."""
STRAY_PIXELS = 10
"""So few pixels of a code are strays even in the smallest mask."""
_CHUNK = 128
_MOST_THREADS = 8
_DEFAULT = DecodeOptions()


@dataclasses.dataclass(frozen=True)
class PairFacts:
    """A pair that can be read.

    Attributes:
        size: The height and width.
        digest: A hash of the image's pixels.
        rotated: Whether the image has an EXIF orientation and the mask has none.
        kind: The mask's `StoredMask.kind`.
        lossy: Whether the mask is a JPEG.
        codes: The distinct codes of the mask. The other arrays have an entry for each.
        colours: Its colour in the mask's palette, or 0 if there is no palette.
        pixels: How many pixels have it.
        solid: How many of those have it on all four sides too. Blended edges have next to none.
        void: How many other pixels have no label, as the image or the mask has no data there.
        nodata: The mask's tagged no-data value, if some pixels have it.
        span: The image's darkest and brightest values but for outliers, if it is not 8-bit.
        remarks: The mask's `StoredMask.remarks`.
    """

    size: tuple[int, int]
    digest: str
    rotated: bool
    kind: str
    lossy: bool
    codes: np.ndarray
    colours: np.ndarray
    pixels: np.ndarray
    solid: np.ndarray
    void: int = 0
    nodata: float | None = None
    span: Range | None = None
    remarks: tuple[str, ...] = ()

    def keys(self, decoder: MaskDecoder) -> np.ndarray:
        """What the decoder looks up for each of the codes."""
        return decoder.keys(self.kind, self.codes, self.colours if self.kind == "palette" else None)

    def to_bytes(self) -> bytes:
        """The form that is cached. It carries a checksum."""
        first = [self.digest, self.rotated, self.kind, self.lossy]
        head = json.dumps([self.size, first, self.void, self.nodata, self.span, self.remarks])
        arrays = np.array([self.codes, self.colours, self.pixels, self.solid], "<i8")
        return zlib.compress(head.encode() + b"\n" + arrays.tobytes(), 1)

    @classmethod
    def from_bytes(cls, stored: bytes) -> "PairFacts | None":
        """The inverse of `to_bytes`, or None if the bytes are damaged."""
        try:
            head, _, arrays = zlib.decompress(stored).partition(b"\n")
            (height, width), first, void, nodata, span, remarks = json.loads(head)
            digest, rotated, kind, lossy = first
            codes, colours, pixels, solid = np.frombuffer(arrays, "<i8").reshape(4, -1)
            counts = codes, colours, pixels, solid, void
            extras = nodata, span and tuple(span), tuple(remarks)
            return cls((height, width), digest, rotated, kind, lossy, *counts, *extras)
        except (zlib.error, ValueError, TypeError):
            return None


def measure_pairs(
    location: str, pairs: Sequence[Pair], reading: DecodeOptions = _DEFAULT
) -> Generator[tuple[Pair, PairFacts | str], None, None]:
    """Each pair with its facts or its problem, in order. Only a chunk is in memory at a time."""
    progress = ProgressBar("Checking", len(pairs), unit="pairs")
    threads = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    with contextlib.closing(FactsCache(location)) as cache, threads, progress:
        for start in range(0, len(pairs), _CHUNK):
            chunk = pairs[start : start + _CHUNK]
            stamps = {pair: stamp_of(pair, reading) for pair in chunk}
            known = {p: PairFacts.from_bytes(cache.get(p.name, s)) for p, s in stamps.items() if s}
            unknown = [pair for pair in chunk if not known.get(pair)]
            results = threads.map(measure, unknown, itertools.repeat(reading))
            measured = dict(zip(unknown, results, strict=True))
            # Problems are not kept: they may pass, as a missing permission does.
            cache.put(
                [
                    (ascii(pair.name), stamps[pair] + facts.to_bytes())
                    for pair, facts in measured.items()
                    if stamps[pair] and isinstance(facts, PairFacts)
                ]
            )
            progress.advance(len(chunk))
            yield from ((pair, known.get(pair) or measured[pair]) for pair in chunk)


def measure(pair: Pair, reading: DecodeOptions = _DEFAULT) -> PairFacts | str:
    """Decodes both files in full. Returns the problem if that fails."""
    if known := getattr(pair, "facts", None):  # A pair in memory keeps its own.
        return known
    try:
        raster, mask = reading(pair)
    except HyperSegError as error:
        return str(error)
    image, edges = raster.values, _edges(mask.codes)
    labelled = mask.codes if mask.void is None else mask.codes[~mask.void]
    codes, runs, lengths = run_lengths(labelled)
    if len(codes) > MAX_CODES:
        return (
            f"{pair.mask_name} has {len(codes):,} colours, so it is a photograph and not a mask. "
            "Name the right folder with --masks=FOLDER."
        )
    pixels = np.bincount(runs, lengths).astype(np.int64)
    on_edges = np.searchsorted(
        codes, mask.codes[edges if mask.void is None else edges & ~mask.void]
    )
    has_nodata = mask.nodata is not None and (mask.codes == mask.nodata).any()
    return PairFacts(
        size=(image.shape[0], image.shape[1]),
        digest=hashlib.sha256(np.ascontiguousarray(image).data).hexdigest()[:24],
        rotated=raster.tag != 1 and not mask.turned,
        kind=mask.kind,
        lossy=mask.lossy,
        codes=codes.astype(np.int64),
        colours=np.zeros_like(pixels) if mask.palette is None else mask.palette[codes],
        pixels=pixels,
        solid=pixels - np.bincount(on_edges, minlength=len(codes)),
        void=mask.codes.size - labelled.size,
        nodata=mask.nodata if has_nodata else None,
        span=None if image.dtype == np.uint8 else value_span(image, raster.valid()),
        remarks=mask.remarks,
    )


def is_thin(pixels: np.ndarray, solid: np.ndarray) -> np.ndarray:
    """Which codes occur only along lines and as specks, as blends of two classes do."""
    return 10 * solid < pixels


def _edges(codes: np.ndarray) -> np.ndarray:
    edges = np.zeros(codes.shape, bool)
    down, across = codes[1:] != codes[:-1], codes[:, 1:] != codes[:, :-1]
    edges[1:] |= down
    edges[:-1] |= down
    edges[:, 1:] |= across
    edges[:, :-1] |= across
    return edges


def stamp_of(pair: Pair, reading: DecodeOptions) -> bytes:
    """Changes whenever reading the pair may give something else; empty if that is unknown."""
    fingerprint = pair.fingerprint()
    how = (reading.bands.chosen, reading.bands.legacy, reading.keep_nodata, reading.checks_grids)
    text = f"{_VERSION} {PIL.__version__} {how} {fingerprint}"
    return hashlib.sha256(text.encode()).digest() if fingerprint else b""


class FactsCache:
    """One SQLite file per dataset, opened at its first use. Whatever fails costs only time."""

    def __init__(self, location: str) -> None:
        key = hashlib.sha256(os.fsencode(os.path.abspath(location))).hexdigest()[:24]
        self.path = cache_dir() / "checks" / f"v{_VERSION}-{key}.sqlite"
        self.connection: sqlite3.Connection | None = None
        self.failed = False

    def get(self, name: str, stamp: bytes) -> bytes:
        with self._guard():
            if database := self._open():
                query = "SELECT CAST(facts AS BLOB) FROM pairs WHERE name = ?"
                row = database.execute(query, (ascii(name),)).fetchone()
                if row and row[0] and row[0].startswith(stamp):
                    return bytes(row[0][len(stamp) :])
        return b""

    def put(self, rows: list[tuple[str, bytes]]) -> None:
        with self._guard():
            if rows and (database := self._open()):
                with database:
                    database.executemany("REPLACE INTO pairs VALUES (?, ?)", rows)

    def close(self) -> None:
        if self.connection:
            self.connection.close()
        self.connection = None

    def _open(self) -> sqlite3.Connection | None:
        if not (self.connection or self.failed):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.connection = sqlite3.connect(self.path, timeout=10)
            self.connection.execute("PRAGMA synchronous = OFF")
            self.connection.execute("CREATE TABLE IF NOT EXISTS pairs (name PRIMARY KEY, facts)")
        return self.connection

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            self.close()
            self.failed = True
            _log.warning("Checking without the cache %s: %s.", self.path, error)
            if type(error) is sqlite3.DatabaseError:  # It is damaged: the next check starts anew.
                with contextlib.suppress(OSError):
                    self.path.unlink()
