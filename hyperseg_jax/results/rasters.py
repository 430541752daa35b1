"""Reads and writes rasters strip by strip, with their georeference. Needs the `geo` extra."""

import contextlib
import functools
import os
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import rasterio.warp
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp, MaskFlags

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import atomic_path, new_draft, writing
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.discovery import SOFTWARE

MAX_SIDE = 200_000
_CACHE_BYTES = 128 << 20  # GDAL would take a twentieth of the machine's memory.
_ROWS_AT_ONCE = 256
_SAMPLE_SIDE = 1024
_EQUAL_AREA = "EPSG:6933"
_DRIVERS = ["GTiff", "JP2OpenJPEG", "PNG", "JPEG", "BMP", "GIF", "WEBP"]  # None names other files.
_GDAL_ERRORS = rasterio.errors.RasterioError, CPLE_BaseError
_PNG_END = b"\0\0\0\0IEND\xaeB`\x82"
_PROBE_BYTES = 1 << 16
_LAYOUT = {"driver": "GTiff", "tiled": True, "compress": "deflate", "bigtiff": "if_safer"}

warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)


class Georeference:
    """Where a raster's pixels lie. `profile` gives the same place to a new file."""

    def __init__(self, dataset: Any) -> None:
        points, points_crs = dataset.gcps
        self.size = dataset.height, dataset.width
        self.area_or_point = dataset.tags().get("AREA_OR_POINT", "Area")
        self.profile = {"crs": dataset.crs, "transform": dataset.transform, "rpcs": dataset.rpcs}
        self.crs, self._model = dataset.crs, dataset.transform
        if dataset.transform.is_identity and (points or dataset.rpcs):
            self.crs, self._model = (points_crs, points) if points else ("EPSG:4326", dataset.rpcs)
            self.profile = {"gcps": points or None, "crs": points_crs, "rpcs": dataset.rpcs}
            # GDAL gives control points by the pixels' corners, whatever the file holds. Asked to
            # store them by the centres, 3.10 moves them the wrong way, a whole pixel in all.
            self.area_or_point = "Area"
        crs = self.crs and rasterio.CRS.from_user_input(self.crs)
        self.is_on_earth = bool(crs and (crs.is_geographic or crs.is_projected))

    def locate(self, points: np.ndarray, crs: str | None = None) -> np.ndarray:
        """Nx2 pixel positions, as x and y in `crs`, or else in the raster's own coordinates."""
        xs, ys = rasterio.transform.xy(self._model, points[:, 1], points[:, 0], offset="ul")
        return np.column_stack(rasterio.warp.transform(self.crs, crs, xs, ys) if crs else (xs, ys))

    def pixel_areas(self) -> np.ndarray | None:
        """The square metres of the middle pixel of each row, if the raster is on the earth.

        The map's own figure is taken where it is within 1% of the ground's, as in UTM.
        """
        if not self.is_on_earth:
            return None
        ground, crs = self._areas(_EQUAL_AREA), rasterio.CRS.from_user_input(self.crs)
        if not crs.is_projected:
            return ground
        nominal = self._areas(None) * crs.linear_units_factor[1] ** 2
        return nominal if np.allclose(nominal, ground, rtol=0.01, atol=0) else ground

    def _areas(self, crs: str | None) -> np.ndarray:
        rows = np.arange(self.size[0], dtype=float)
        middles = np.column_stack([np.full_like(rows, self.size[1] // 2), rows])
        a, b, c = (self.locate(middles + step, crs) for step in ((0, 0), (1, 0), (0, 1)))
        return np.abs(np.linalg.det(np.stack([b - a, c - a], 1)))


class RasterRows:
    """`rows[top:bottom]` are those rows as a model sees them, in 8-bit RGB."""

    def __init__(self, dataset: Any, bands: Bands, name: str) -> None:
        self._dataset, self._bands, self._name = dataset, bands, name
        self.shape = dataset.height, dataset.width, 3
        self.read = functools.lru_cache(maxsize=1)(self._read)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._read(*rows.indices(self.shape[0])[:2])[0]

    def marked(self, window: Any = None) -> np.ndarray | None:
        """The pixels that an alpha band or a mask of the file says are valid, if it has one."""
        if MaskFlags.per_dataset not in self._dataset.mask_flag_enums[0]:
            return None
        return self._dataset.read_masks(1, window=window) > 0

    def _read(self, top: int, bottom: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows, and which of their pixels hold data."""
        image = np.empty((bottom - top, *self.shape[1:]), np.uint8)
        valid = np.ones(image.shape[:2], bool)
        for first in range(top, bottom, _ROWS_AT_ONCE):
            last = min(bottom, first + _ROWS_AT_ONCE)
            window, rows = ((first, last), (0, self.shape[1])), slice(first - top, last - top)
            with _reading(self._name):
                values, marked = self._values(window=window), self.marked(window)
                image[rows], known = self._fitted.to_rgb(values, self._dataset.nodata, self._name)
            for mask in (known, marked):
                valid[rows] &= True if mask is None else mask
            if self._palette is not None:
                image[rows] = self._palette[values[..., 0]]
        return image, valid

    def _values(self, **part: Any) -> np.ndarray:
        kinds, count = self._dataset.colorinterp, self._dataset.count
        is_rgb = kinds[:3] == (ColorInterp.red, ColorInterp.green, ColorInterp.blue) and count <= 4
        has_alpha = kinds[-1] == ColorInterp.alpha and count in (2, 4)
        picked = self._bands.pick(count, self._name, 3 if is_rgb else (count - 1) * has_alpha)
        return np.moveaxis(self._dataset.read(list(picked), **part), 0, 2)

    @functools.cached_property
    def _fitted(self) -> Bands:
        """One range of values for all windows."""
        if self._bands.range or self._dataset.dtypes[0] == "uint8":
            return self._bands
        sample = self._values(out_shape=tuple(min(n, _SAMPLE_SIDE) for n in self.shape[:2]))
        return self._bands.fitted(sample, self._dataset.nodata, self._name)

    @functools.cached_property
    def _palette(self) -> np.ndarray | None:
        if self._dataset.colorinterp[0] != ColorInterp.palette:
            return None
        colours = self._dataset.colormap(1)
        return np.array([colours.get(i, (0, 0, 0))[:3] for i in range(1 << 16)], np.uint8)


@contextlib.contextmanager
def open_raster(source: str, bands: Bands) -> Iterator[tuple[RasterRows, Georeference]]:
    """Opens a local picture file. An absolute path is no address to GDAL."""
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        with _reading(source):
            dataset = rasterio.io.DatasetReader(gdal_path(Path(source)), driver=_DRIVERS)
        with dataset:
            if max(dataset.shape) > MAX_SIDE:
                raise HyperSegError(
                    f"{source} is {dataset.width}×{dataset.height}: the limit is {MAX_SIDE:,} "
                    "pixels a side. Cut it into tiles."
                )
            yield RasterRows(dataset, bands, source), Georeference(dataset)


def gdal_path(path: Path) -> str:
    """The path in a form that GDAL takes."""
    name = str(path.absolute())
    if any("\udc80" <= letter <= "\udcff" for letter in name):
        raise HyperSegError(f"rasterio cannot open {path}, whose name is not UTF-8. Rename it.")
    return name


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except rasterio.errors.RasterioError as error:
        raise HyperSegError(
            f"Cannot read {name} as a raster: {error.__cause__ or error} Check that it is whole."
        ) from error


class Draft:
    """A hidden GeoTIFF that is filled from the top, and then published under one name or more."""

    def __init__(
        self, path: Path, place: Georeference, nodata: int | None, palette: Sequence[Any]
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
def drafts(stem: Path, place: Georeference) -> Iterator[Callable[..., Draft]]:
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
