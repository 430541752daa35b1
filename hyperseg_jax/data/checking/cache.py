"""Remembers what was measured of each pair, in the user's cache, until its files change."""

import contextlib
import hashlib
import logging
import os
import sqlite3
from collections.abc import Iterator

import PIL

from hyperseg_jax.data.readers.source import Pair, Reading
from hyperseg_jax.files import cache_dir

_VERSION = 3
"""Raise it when `Facts` or the way that files are decoded changes."""
_log = logging.getLogger(__name__)


def stamp_of(pair: Pair, reading: Reading) -> bytes:
    """Changes whenever reading the pair may give something else; empty if that is unknown."""
    fingerprint = pair.fingerprint()
    how = (reading.bands.chosen, reading.bands.legacy, reading.keep_nodata, reading.checks_grids)
    text = f"{_VERSION} {PIL.__version__} {how} {fingerprint}"
    return hashlib.sha256(text.encode()).digest() if fingerprint else b""


class Cache:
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
