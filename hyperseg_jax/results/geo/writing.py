"""Writes rasters strip by strip: the GeoTIFF mask, and PNGs that are too large to hold."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import atomic_path
from hyperseg_jax.media.provenance import SOFTWARE
from hyperseg_jax.results.geo.reading import Place, gdal_path

_LAYOUT = {"driver": "GTiff", "tiled": True, "compress": "deflate", "bigtiff": "if_safer"}


class Draft:
    """A hidden GeoTIFF that is filled from the top, and then published under one name or more."""

    def __init__(
        self, path: Path, place: Place, nodata: int | None, palette: Sequence[Any]
    ) -> None:
        self.path, self._place, self._nodata, self._palette = path, place, nodata, palette
        self._file: Any = None
        self._top = 0

    def add(self, strip: np.ndarray) -> None:
        """The next rows, as HxW or HxWxbands."""
        bands = np.moveaxis(np.atleast_3d(strip), 2, 0)
        self._file = self._file or self._create(len(bands), strip.dtype)
        rows = self._top, self._top + len(strip)
        self._file.write(bands, window=(rows, (0, strip.shape[1])))
        self._top = rows[1]

    def close(self) -> None:
        if self._file:
            self._file.close()

    def copy_as_png(self, path: Path) -> None:
        """GDAL converts it row by row. It is told to leave no sidecar file."""
        self.close()
        with atomic_path(path) as draft, rasterio.Env(GDAL_PAM_ENABLED=False):
            options = {"zlevel": 2, "write_metadata_as_text": "YES"}
            rasterio.shutil.copy(gdal_path(self.path), gdal_path(draft), driver="PNG", **options)

    def move(self, path: Path) -> None:
        self.close()
        with atomic_path(path) as draft:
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
        path = stem.with_name(f".partial-{uuid.uuid4().hex[:12]}.tif")
        draft = Draft(path, place, nodata, palette)
        stack.callback(path.unlink, missing_ok=True)
        stack.callback(draft.close)
        return draft

    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            yield make
    except (OSError, rasterio.errors.RasterioError, CPLE_BaseError) as error:
        raise HyperSegError(
            f"Cannot write the results at {stem}: {error.__cause__ or error}. "
            "Check the path, its permissions and the free space."
        ) from error
