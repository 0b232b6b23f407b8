"""Bands of any raster that GDAL reads."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.readers.bands.band import Band, BandStore, Coding, declared_fills
from vbwmm_dask.io.readers.bands.band_names import is_known_name, role_of
from vbwmm_dask.io.readers.bands.dates import date_in
from vbwmm_dask.io.readers.bands.product import Product, check_size
from vbwmm_dask.io.readers.crs import MAX_POINTS, thinned_control_points, tidy_crs
from vbwmm_dask.io.readers.raw import RawPlanes
from vbwmm_dask.io.storage.files import File, Stream, first_line
from vbwmm_dask.io.storage.handles import borrowed
from vbwmm_dask.io.storage.rasters import open_quietly, tile_bytes

TIFF_SUFFIXES = (".tif", ".tiff")
_TIFF_DRIVERS = ("GTiff", "SNAP_TIFF")
_NAME_TAGS = ("POLARIMETRIC_INTERP", "POLARIZATION", "POLARISATION")
# TIFFTAG_DATETIME is not among them: it tells when the file was written.
_DATE_TAGS = ("ZERO_DOPPLER_START_TIME", "ACQUISITION_START_TIME", "ACQUISITION_DATE", "datetime")
_FORMATS = {"GTiff": "GeoTIFF", "AirSAR": "AIRSAR compressed Stokes"}
_REMOTE_BUFFER_BYTES = _HEADER_BYTES = 2**14
# A COG has a few bytes between its blocks.
_MAX_GAP_BYTES, _MAX_RUN_BYTES = 64, 2**22
_URL_SYSTEMS = {"s3": "/vsis3/", "gs": "/vsigs/", "az": "/vsiaz/"}
# The unit that a product's file names state, and the kinds of number for which that holds.
_NAMED_UNITS = (
    (r"_RTC\d\d_\w_[gs]p[uw]", "power", "f"),  # HyP3
    (r"_RTC\d\d_\w_[gs]a[uw]", "amplitude", "fu"),
    (r"_RTC\d\d_\w_[gs]d[uw]", "dB", "f"),
    (r"^OPERA_L2_RTC", "power", "f"),
    (r"^(s1\w-\w\w-grd|[ie]w)-[hv]{2}(-|\.tiff)", "amplitude", "u"),
    (r"_sl_[HV]{2}|^IMG-[HV]{2}-AL(OS|PSR)", "amplitude", "u"),  # PALSAR mosaics and scenes
    (r"^IMAGE_[HV]{2}_(SRA|FWD|AFT)_", "amplitude", "u"),  # TerraSAR-X and PAZ
    (r"^ICEYE_.*_GRD_|^CAPELLA_.*_GE[OC]_", "amplitude", "u"),
)


def _open(file: File, prefix: str, fetched: dict[int, bytes] | None = None) -> Any:
    """Open a file, or the view of it that a prefix such as `RADARSAT_2_CALIB:SIGMA0:` selects."""
    import rasterio

    if _needs_fsspec(file):
        return open_quietly(file.name, opener=partial(_open_sibling, file, fetched))
    path = file.location
    if file.member is not None:
        scheme, _, rest = path.partition("://")
        if file.is_remote:
            path = _URL_SYSTEMS.get(scheme, f"/vsicurl/{scheme}://") + rest
        path = f"/vsizip/{{{path}}}/{file.member}"
    settings = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"} if file.is_remote else {}
    with rasterio.Env(**settings) if settings else nullcontext():
        return open_quietly(prefix + path)


def _needs_fsspec(file: File) -> bool:
    """GDAL takes no storage options, and knows only some kinds of address."""
    is_known = file.location.partition("://")[0] in (*_URL_SYSTEMS, "http", "https", "ftp")
    return file.is_remote and bool(file.storage_options or not is_known)


def _open_sibling(file: File, fetched: dict[int, bytes] | None, name: str, mode: str = "rb") -> Any:
    """rasterio's `opener`: open the file itself, or a GeoTIFF beside it that a VRT refers to.

    `fetched` holds byte ranges of the file itself that have been downloaded already.
    """
    if name != file.name or fetched is None:
        file, fetched = file.parent / name, None
        if not (name.lower().endswith(TIFF_SUFFIXES) and file.exists()):
            raise FileNotFoundError(name)
    stream = Stream(file, _REMOTE_BUFFER_BYTES)
    stream.fetched = fetched or {}
    return io.BufferedReader(stream, _REMOTE_BUFFER_BYTES)


@dataclass(frozen=True)
class GdalRaster(BandStore):
    """Bands of one data type. A band's index counts from 1."""

    file: File
    shape: tuple[int, int]
    chunks: tuple[int, int] | None = None
    prefix: str = ""
    has_mask: bool = False

    def read(
        self, bands: Sequence[Band], outs: Sequence[np.ndarray], rows: slice, cols: slice
    ) -> None:
        window = ((rows.start, rows.stop), (cols.start, cols.stop))
        indexes = [band.index for band in bands]
        with self.file.reading(), self._opened(indexes, rows, cols) as raster:
            if len(bands) == 1:
                raster.read(indexes[0], window=window, out=outs[0])
            else:
                images = raster.read(indexes, window=window, out_dtype=outs[0].dtype)
                for out, image in zip(outs, images, strict=True):
                    out[...] = image
            if self.has_mask:
                is_gap = raster.read_masks(indexes[0], window=window) == 0
                for out in outs:
                    out[is_gap] = np.nan

    @contextmanager
    def _opened(self, indexes: Sequence[int], rows: slice, cols: slice) -> Iterator[Any]:
        if not _needs_fsspec(self.file):
            with borrowed(_open, self.file, self.prefix) as raster:
                yield raster
            return
        # A raster that is read through Python works only in the thread that opened it, and GDAL
        # would wait for each block in turn. Threads open one at a time, so the header comes first.
        fetched = {0: self.file.read(0, _HEADER_BYTES)}
        with _open(self.file, self.prefix, fetched) as raster:
            if self.file.member is None:
                fetched |= self.file.fetch(_block_spans(raster, indexes, rows, cols))
            yield raster


def _block_spans(raster: Any, indexes: Sequence[int], rows: slice, cols: slice) -> dict[int, int]:
    """The byte ranges {start: end} of the TIFF tiles under a window, with adjacent ones merged."""
    down, across = (
        range(span.start // side, (span.stop - 1) // side + 1)
        for span, side in zip((rows, cols), raster.block_shapes[0], strict=True)
    )
    blocks = {
        tile_bytes(raster, index, row, col) for index, row, col in product(indexes, down, across)
    }
    ends: dict[int, int] = {}
    first = 0
    for start, size in sorted(block for block in blocks if all(block)):
        is_next = ends and start - ends[first] < _MAX_GAP_BYTES and start - first < _MAX_RUN_BYTES
        first = first if is_next else start
        ends[first] = start + size
    return ends


def open_raster(file: File, prefix: str = "") -> Any:
    from rasterio.errors import RasterioError

    try:
        return _open(file, prefix)
    except UnicodeError as error:
        raise InputError(
            f"{file} has a name that is not UTF-8, which GDAL needs. Rename it."
        ) from error
    except RasterioError as error:
        reason = first_line(error).replace(file.location, file.name)
        raise InputError(
            f"{file} is not a scene that can be read ({reason}). "
            "Check that it is whole, and in one of the supported formats."
        ) from error


def is_raster(file: File) -> bool:
    """Whether GDAL opens it. This finds files on a web server that does not list its folders."""
    with suppress(InputError), open_raster(file):
        return True
    return False


def raster_product(raster: Any, file: File, prefix: str = "") -> Product:
    """All that GDAL tells of an open raster: its bands, position, date and files."""
    bands = _raster_bands(raster, file, prefix)
    return Product(
        file,
        _FORMATS.get(raster.driver, f"{raster.driver} raster"),
        dict(zip(_band_names(raster, file), bands, strict=True)),
        _raster_georef(raster, file),
        # GDAL lists side files too, and the sources of a VRT.
        [file, *map(File, raster.files if file.is_on_disk else ())],
        [date_in([raster.tags().get(tag) for tag in _DATE_TAGS])],
    )


def _raster_bands(raster: Any, file: File, prefix: str = "") -> list[Band]:
    """Every band of an open raster."""
    from rasterio.enums import MaskFlags

    check_size(raster.shape, file)
    _check_whole(raster, file)
    file = file if file.is_remote and not _needs_fsspec(file) else file.stamped()
    has_mask = MaskFlags.per_dataset in raster.mask_flag_enums[0]
    plain = _plain_tiff_planes(raster, file)
    stores: dict[str, BandStore] = {}
    bands = []
    for position, dtype in enumerate(raster.dtypes):
        store: BandStore
        if plain and not has_mask:
            store, index = RawPlanes(file, raster.shape, plain[0]), plain[1][position]
        else:
            chunks, index = raster.block_shapes[position], position + 1
            store = GdalRaster(file, raster.shape, chunks, prefix, has_mask)
        fills = declared_fills(raster.nodatavals[position])
        coding = Coding(fills, raster.scales[position], raster.offsets[position])
        unit = _unit(raster, position, file)
        bands.append(Band(stores.setdefault(dtype, store), index, dtype[0] == "c", coding, unit))
    return bands


def _unit(raster: Any, position: int, file: File) -> str:
    """A band's unit, from its tags or else from the naming convention of a known product."""

    def stated(tags: dict[str, str]) -> str:
        return next((value for key, value in tags.items() if key.lower() in ("units", "unit")), "")

    # A unit of the whole file may be that of its coordinates.
    shared = role_of("", unit=stated(raster.tags())).scale
    if unit := raster.units[position] or stated(raster.tags(position + 1)) or shared:
        return unit
    for pattern, unit, kinds in _NAMED_UNITS:
        if raster.dtypes[position][0] in kinds and re.search(pattern, file.name):
            return unit
    # The name of a file of one channel is that band's too.
    return (raster.count == 1 and is_known_name(file.stem) and role_of(file.stem).scale) or ""


def _band_names(raster: Any, file: File) -> list[str]:
    """Each band's polarisation tag or description."""
    names = []
    for index, description in zip(raster.indexes, raster.descriptions, strict=True):
        tags = raster.tags(index)
        labels = [description or "", *(tags.get(key, "") for key in _NAME_TAGS)]
        names.append(next(filter(is_known_name, labels), labels[0]))
    return band_labels(names, file)


def band_labels(names: Sequence[str], file: File) -> list[str]:
    """Distinct names. A band without one gets its number, or its file's name if it is alone."""
    if len(names) == 1 and not is_known_name(names[0]) and is_known_name(file.stem):
        return [file.stem]
    labels: dict[str, None] = {}
    for number, name in enumerate(map(str.strip, names), 1):
        labels[f"{name}_{number}" if name in labels else name or str(number)] = None
    return list(labels)


def _check_whole(raster: Any, file: File) -> None:
    """Read the last row, for the drivers that do not notice a truncated file until then."""
    if raster.driver in ("AirSAR", "RS2"):
        with file.reading():
            raster.read(window=((raster.height - 1, raster.height), (0, raster.width)))


def _plain_tiff_planes(raster: Any, file: File) -> tuple[str, list[int]] | None:
    """The type and offsets of a local TIFF's bands, if each is one uncompressed plane.

    GDAL would load a whole strip for any window, and SNAP writes each band as one strip.
    """
    if raster.driver not in _TIFF_DRIVERS or not file.is_on_disk:
        return None
    import tifffile

    with file.reading(), tifffile.TiffFile(file.location) as tiff:
        page, order = tiff.pages.first, tiff.byteorder
        starts, counts = np.array(page.dataoffsets), np.array(page.databytecounts)
    end = (starts + counts).max(initial=0)
    if page.compression == 1 and counts.all():
        end = max(end, raster.count * raster.height * raster.width * page.bitspersample // 8)
    if end > file.size():
        raise InputError(f"{file} is truncated: it ends before its last pixels. Copy it again.")
    is_planar = raster.count == 1 or page.planarconfig == 2
    if page.compression != 1 or page.is_tiled or not is_planar or page.dtype is None:
        return None
    if page.bitspersample != 8 * page.dtype.itemsize or page.dtype.name != raster.dtypes[0]:
        return None
    starts, counts = starts.reshape(raster.count, -1), counts.reshape(raster.count, -1)
    is_whole = counts.sum(axis=1) == raster.height * raster.width * page.dtype.itemsize
    if not is_whole.all() or (np.diff(starts) != counts[:, :-1]).any():
        return None
    return order + page.dtype.str[1:], starts[:, 0].tolist()


def _raster_georef(raster: Any, file: File) -> Georef:
    points, points_crs = raster.gcps
    grid = raster.transform
    is_dummy = grid.c == grid.f == 0 and abs(grid.a) == abs(grid.e) == 1
    if not is_dummy and np.isfinite(tuple(grid)).all() and grid.determinant:
        return Georef(crs=tidy_crs(raster.crs), transform=grid)
    if 0 < len(points) <= MAX_POINTS:
        return Georef(crs=points_crs, gcps=tuple(points))
    ties = np.array([(p.row, p.col, p.x, p.y) for p in points]) if points else _ties(raster, file)
    if len(ties):
        return thinned_control_points(ties, points_crs or raster.crs or "EPSG:4326")
    if not is_dummy or raster.rpcs or raster.tags(ns="GEOLOCATION"):
        warn(
            f"{file} states its position in a way that is damaged or cannot be kept, so results "
            "will have none. Warp it to a map grid first, as with gdalwarp."
        )
    return Georef()


def _ties(raster: Any, file: File) -> np.ndarray:
    """Row, column, x and y of a GeoTIFF's tie points, which GDAL hides when they are very many."""
    ties = np.reshape(tiff_tag(raster, file, "ModelTiepointTag"), (-1, 6))
    return ties[:, [1, 0, 3, 4]] if len(ties) > 2 else np.empty((0, 4))


def tiff_tag(raster: Any, file: File, tag: int | str) -> Any:
    """A tag of a local TIFF that GDAL does not show, or else an empty tuple."""
    if raster.driver not in _TIFF_DRIVERS or file.is_remote:
        return ()
    import tifffile

    with file.reading(), file.open() as stream, tifffile.TiffFile(stream) as tiff:
        return tiff.pages.first.tags.valueof(tag, ())
