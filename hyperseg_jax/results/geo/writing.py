"""Writes rasters strip by strip: the GeoTIFF mask, and PNGs that are too large to hold."""

import contextlib
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError

from hyperseg_jax.files import atomic_path, writing
from hyperseg_jax.files.drafts import new_draft
from hyperseg_jax.media.provenance import SOFTWARE
from hyperseg_jax.results.geo.reading import Place, gdal_path

_GDAL_ERRORS = rasterio.errors.RasterioError, CPLE_BaseError
_PNG_END = b"\0\0\0\0IEND\xaeB`\x82"
_PROBE_BYTES = 1 << 16
_LAYOUT = {"driver": "GTiff", "tiled": True, "compress": "deflate", "bigtiff": "if_safer"}


class Draft:
    """A hidden GeoTIFF that is filled from the top, and then published under one name or more."""

    def __init__(
        self, path: Path, place: Place, nodata: int | None, palette: Sequence[Any]
    ) -> None:
        self.path, self._place, self._nodata, self._palette = path, place, nodata, palette
        self._file: Any = None
        self._top = 0
        self._unchecked: list[tuple[Any, int]] = []  # Each strip's window and checksum.

    def add(self, strip: np.ndarray) -> None:
        """The next rows, as HxW or HxWxbands."""
        bands = np.ascontiguousarray(np.moveaxis(np.atleast_3d(strip), 2, 0))
        window = (self._top, self._top + len(strip)), (0, strip.shape[1])
        with _gdal_writing(self.path):
            self._file = self._file or self._create(len(bands), strip.dtype)
            self._file.write(bands, window=window)
        self._unchecked.append((window, zlib.crc32(bands.data)))
        self._top += len(strip)

    def close(self) -> None:
        """Reads the file back, since GDAL writes most of it now, and rasterio hears of no error."""
        self.abandon()
        if self._unchecked:
            with _gdal_writing(self.path), rasterio.open(Path(gdal_path(self.path))) as file:
                if any(zlib.crc32(file.read(window=at).data) != crc for at, crc in self._unchecked):
                    raise _short_write(self.path)
            self._unchecked.clear()

    def abandon(self) -> None:
        """Lets go of the file, whole or not."""
        if self._file:
            self._file.close()

    def copy_as_png(self, path: Path) -> None:
        """GDAL converts it row by row. It is told to leave no sidecar file."""
        with atomic_path(path) as draft, rasterio.Env(GDAL_PAM_ENABLED=False):
            self.close()
            source, options = gdal_path(self.path), {"zlevel": 2, "write_metadata_as_text": "YES"}
            with _gdal_writing(draft):
                rasterio.shutil.copy(source, gdal_path(draft), driver="PNG", **options)
            with draft.open("rb") as file:  # Every write but the last is checked.
                file.seek(max(0, draft.stat().st_size - len(_PNG_END)))
                if file.read() != _PNG_END:
                    raise _short_write(draft)

    def move(self, path: Path) -> None:
        with atomic_path(path) as draft:
            self.close()
            os.replace(self.path, draft)

    def _create(self, count: int, dtype: np.dtype) -> Any:
        height, width = self._place.size
        shape = {"height": height, "width": width, "count": count, "dtype": dtype}
        profile = _LAYOUT | shape | self._place.profile
        file = rasterio.open(Path(gdal_path(self.path)), "w", nodata=self._nodata, **profile)
        file.update_tags(
            TIFFTAG_SOFTWARE=SOFTWARE, Software=SOFTWARE, AREA_OR_POINT=self._place.area_or_point
        )
        if self._palette:
            file.write_colormap(1, dict(enumerate(self._palette)))
        return file


@contextlib.contextmanager
def drafts(stem: Path, place: Place) -> Iterator[Callable[..., Draft]]:
    """Yields a maker of drafts beside `stem`. Those that were not moved are removed at the end."""

    def make(nodata: int | None = None, palette: Sequence[Any] = ()) -> Draft:
        draft = Draft(stack.enter_context(new_draft(stem.parent, ".tif")), place, nodata, palette)
        stack.callback(draft.abandon)
        return draft

    with writing(f"the results at {stem}"), contextlib.ExitStack() as stack:
        try:
            yield make
        except _GDAL_ERRORS as error:
            raise OSError(str(error.__cause__ or error)) from error


@contextlib.contextmanager
def _gdal_writing(path: Path) -> Iterator[None]:
    try:
        yield
    except _GDAL_ERRORS as error:
        raise _short_write(path, str(error.__cause__ or error)) from error


def _short_write(path: Path, otherwise: str = "it does not read back as written") -> OSError:
    """GDAL keeps the system's error to itself, so we ask for it again."""
    try:
        with path.open("ab") as file:
            file.write(os.urandom(_PROBE_BYTES))
    except OSError as error:
        return error
    return OSError(otherwise)
