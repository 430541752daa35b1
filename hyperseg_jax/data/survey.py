"""Measures many pairs in parallel, and remembers the results in the user's cache."""

import contextlib
import hashlib
import logging
import os
import sqlite3
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import PIL
import tqdm

from hyperseg_jax.data.facts import Facts, measure
from hyperseg_jax.data.source import Pair
from hyperseg_jax.files import cache_dir

_VERSION = 1
"""Raise it when `Facts` or the way that files are decoded changes."""
_CHUNK = 128
_MOST_THREADS = 8
_log = logging.getLogger(__name__)


def survey(location: str, pairs: Sequence[Pair]) -> Iterator[tuple[Pair, Facts | str]]:
    """Each pair with its facts or its problem, in order. Only a chunk is in memory at a time."""
    progress = tqdm.tqdm(
        desc="Checking", total=len(pairs), unit=" pairs", delay=2, leave=False, disable=None
    )
    threads = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    with contextlib.closing(_Cache(location)) as cache, threads, progress:
        for start in range(0, len(pairs), _CHUNK):
            chunk = pairs[start : start + _CHUNK]
            stamps = {pair: _stamp(pair) for pair in chunk}
            known = {pair: cache.get(pair.name, stamp) for pair, stamp in stamps.items() if stamp}
            unknown = [pair for pair in chunk if not known.get(pair)]
            measured = dict(zip(unknown, threads.map(measure, unknown), strict=True))
            # Problems are not kept: they may pass, as a missing permission does.
            cache.put(
                [
                    (ascii(pair.name), stamps[pair] + facts.to_bytes())
                    for pair, facts in measured.items()
                    if stamps[pair] and isinstance(facts, Facts)
                ]
            )
            progress.update(len(chunk))
            yield from ((pair, known.get(pair) or measured[pair]) for pair in chunk)


def _stamp(pair: Pair) -> bytes:
    fingerprint = pair.fingerprint()
    text = f"{_VERSION} {PIL.__version__} {fingerprint}"
    return hashlib.sha256(text.encode()).digest() if fingerprint else b""


class _Cache:
    """One SQLite file per dataset, opened at its first use. Whatever fails costs only time."""

    def __init__(self, location: str) -> None:
        key = hashlib.sha256(os.fsencode(os.path.abspath(location))).hexdigest()[:24]
        self.path = cache_dir() / "checks" / f"v{_VERSION}-{key}.sqlite"
        self.connection: sqlite3.Connection | None = None
        self.failed = False

    def get(self, name: str, stamp: bytes) -> Facts | None:
        with self._guard():
            if database := self._open():
                query = "SELECT CAST(facts AS BLOB) FROM pairs WHERE name = ?"
                row = database.execute(query, (ascii(name),)).fetchone()
                if row and row[0] and row[0].startswith(stamp):
                    return Facts.from_bytes(row[0][len(stamp) :])
        return None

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
