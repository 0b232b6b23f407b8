"""Bands of any raster that GDAL reads."""

import os
import re
import struct
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext
from contextvars import Context
from dataclasses import dataclass, replace
from functools import partial
from itertools import product, takewhile
from typing import Any

import affine
import numpy as np

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.gdal_cache import limit_gdal_cache
from vbwmm_dask.engine.boxes import Box
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.readers.bands.band_names import is_known_name, role_of
from vbwmm_dask.io.readers.bands.dates import date_in
from vbwmm_dask.io.readers.bands.orbits import Orbit
from vbwmm_dask.io.readers.bands.product import Band, BandStore, Coding, Product, check_size
from vbwmm_dask.io.readers.crs import MAX_POINTS, is_possible, thinned_control_points, tidy_crs
from vbwmm_dask.io.readers.raw import RawPlanes
from vbwmm_dask.io.storage.connections import request_pool
from vbwmm_dask.io.storage.files import RASTER_SUFFIXES, SIDE_FILES, TIFF_SUFFIXES, File
from vbwmm_dask.io.storage.gdal_network import has_file, needs_gdal, network_env, through_gdal
from vbwmm_dask.io.storage.handles import borrowed
from vbwmm_dask.io.storage.opener import Opener
from vbwmm_dask.io.storage.rasters import open_quietly, tile_bytes
from vbwmm_dask.io.storage.text import is_xml, read_text

_TIFF_DRIVERS = ("GTiff", "SNAP_TIFF")
_WORLD_SUFFIXES = (".tfw", ".wld")
_NAME_TAGS = ("POLARIMETRIC_INTERP", "POLARIZATION", "POLARISATION")
# TIFFTAG_DATETIME is not among them: it tells when the file was written.
_DATE_TAGS = ("ZERO_DOPPLER_START_TIME", "ACQUISITION_START_TIME", "ACQUISITION_DATE", "datetime")
_FORMATS = {"GTiff": "GeoTIFF", "AirSAR": "AIRSAR compressed Stokes"}
_AIRSAR_KEYS = (
    *("RECORD LENGTH IN BYTES", "NUMBER OF SAMPLES PER RECORD"),
    *("NUMBER OF LINES IN IMAGE", "BYTE OFFSET OF FIRST DATA RECORD"),
)
# A COG has a few bytes between its blocks.
_MAX_GAP_BYTES, _MAX_RUN_BYTES = 64, 2**22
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


Known = tuple[tuple[str, File | None], ...]


@contextmanager
def _opened(file: File, prefix: str, known: Known | None) -> Iterator[Any]:
    """Open a file, or the view of it that a prefix such as `RADARSAT_2_CALIB:SIGMA0:` selects.

    With `known`, GDAL reads through an `Opener`, which becomes the raster's `opener`, else None.
    """
    if known is None:
        with closing(_direct(file, partial(open_quietly, prefix + file.location))) as raster:
            raster.opener = None
            yield raster
        return
    opener = Opener(file.stamped(), known)
    with opener.checked(), ExitStack() as stack:
        raster = stack.enter_context(closing(open_quietly(file.name, opener=opener)))
        if prefix:  # It goes before the path that rasterio has made up.
            raster = stack.enter_context(closing(open_quietly(prefix + raster.name)))
        raster.opener = opener
        yield raster


def _direct(file: File, function: Callable[[], Any]) -> Any:
    """Call a function in which GDAL gets at the file by itself. A VRT may name remote files."""
    if file.is_remote:
        return through_gdal(function, file)
    with network_env(is_remote=False) if file.suffix == ".vrt" else nullcontext():
        return function()


class _Handle:
    """An open raster for any thread. rasterio ties an opener to the context that it opened in."""

    def __init__(self, file: File, prefix: str, known: Known | None) -> None:
        self.run, stack = Context().run, ExitStack()
        self.raster = self.run(stack.enter_context, _opened(file, prefix, known))
        self.close = weakref.finalize(self, self.run, stack.close)


@dataclass(frozen=True)
class GdalRaster(BandStore):
    """Bands of one data type. A band's index counts from 1.

    `known` has the files that an `Opener` found, and is None where GDAL needs none.
    """

    prefix: str
    has_mask: bool
    known: Known | None

    def read(self, bands: Sequence[Band], outs: Sequence[np.ndarray], box: Box) -> None:
        limit_gdal_cache()
        read = partial(self._read, [band.index for band in bands], outs, box)
        arguments = self.file, self.prefix, self.known

        def with_handle() -> None:
            with borrowed(_Handle, *arguments) as handle, ExitStack() as on_failure:
                on_failure.callback(handle.close)
                handle.run(read, handle.raster)
                on_failure.pop_all()

        if self.known is None:
            _direct(self.file, with_handle)
        elif self.file.suffix in TIFF_SUFFIXES:
            with_handle()
        else:  # GDAL may close an idle VRT's sources in any thread, outside their context.
            with _opened(*arguments) as raster:
                read(raster)

    def _read(self, indexes: list[int], outs: Sequence[np.ndarray], box: Box, raster: Any) -> None:
        window, opener = box.window, raster.opener
        with opener.checked() if opener else nullcontext():
            if opener and self.file.member is None:  # GDAL would wait for each tile in turn.
                opener.fetched |= self.file.fetch(_block_spans(raster, indexes, box))
            if len(indexes) == 1:
                raster.read(indexes[0], window=window, out=outs[0])
            else:
                images = raster.read(indexes, window=window, out_dtype=outs[0].dtype)
                for out, image in zip(outs, images, strict=True):
                    out[...] = image
            if self.has_mask:
                is_gap = raster.read_masks(indexes[0], window=window) == 0
                for out in outs:
                    out[is_gap] = np.nan
        if opener:
            opener.fetched.clear()


def _block_spans(raster: Any, indexes: Sequence[int], box: Box) -> dict[int, int]:
    """The byte ranges {start: end} of the TIFF tiles under a window, with adjacent ones merged."""
    down, across = (
        range(span.start // side, (span.stop - 1) // side + 1)
        for span, side in zip(box.window, raster.block_shapes[0], strict=True)
    )
    blocks = {tile_bytes(raster, *tile) for tile in product(indexes, down, across)}
    ends: dict[int, int] = {}
    first = 0
    for start, size in sorted(block for block in blocks if all(block)):
        is_next = ends and start - ends[first] < _MAX_GAP_BYTES and start - first < _MAX_RUN_BYTES
        first = first if is_next else start
        ends[first] = start + size
    return ends


@contextmanager
def open_raster(file: File, prefix: str = "") -> Iterator[Any]:
    """Open a raster to list it. A zip's member is read through `File`, which checks its CRC."""
    limit_gdal_cache()
    is_direct = file.is_on_disk or needs_gdal(file)
    if re.search("[\ud800-\udfff]", file.location if is_direct else file.name):
        raise InputError(f"{file} has a name that is not UTF-8, which GDAL needs. Rename it.")
    with file.reading(), network_env(is_remote=is_direct and file.is_remote):
        if file.suffix not in RASTER_SUFFIXES and (file.is_on_disk or not is_direct):
            _check_airsar(file)
        with _opened(file, prefix, None if is_direct else ()) as raster:
            yield raster


def _check_airsar(file: File) -> None:
    """GDAL crashes if it does not find these sizes before a header's first blank or odd field."""
    with file.open() as stream:
        header = stream.read(1000).decode("latin-1")
    if header.upper().startswith(_AIRSAR_KEYS[0]):
        fields = takewhile(re.compile(r"[!-~][ -~]{49}").match, re.findall("(?s).{50}", header))
        sizes = dict(re.findall(r"(?m)^([A-Z ]+?)(?: *= *|  +)(\d+) *$", "\n".join(fields)))
        length, width, *_ = (int(sizes[key]) for key in _AIRSAR_KEYS)
        if length < 10 * width:
            raise ValueError("its records are shorter than its rows")


def raster_product(raster: Any, file: File, prefix: str = "") -> Product:
    """All that GDAL tells of an open raster: its bands, position, date and files."""
    bands = _raster_bands(raster, file, prefix)
    format = _FORMATS.get(raster.driver, f"{raster.driver} raster")
    files = [file, *(_files_behind(raster, set()) if file.is_on_disk else ())]
    date, orbit = date_in([*map(raster.tags().get, _DATE_TAGS)]), Orbit.stated(raster.tags())
    return Product(file, format, bands, _raster_georef(raster, file), files, [date], orbits=[orbit])


def _files_behind(raster: Any, seen: set[str]) -> Iterator[File]:
    """GDAL lists side files, and the sources of a VRT, but not those of a VRT among them."""
    seen.add(os.path.realpath(raster.name))
    for file in (File(name) for name in raster.files if "://" not in name):
        yield file
        if file.suffix == ".vrt" and os.path.realpath(file.location) not in seen:
            with open_raster(file) as inner:
                yield from _files_behind(inner, seen)


def _raster_bands(raster: Any, file: File, prefix: str) -> dict[str, Band]:
    from rasterio.enums import MaskFlags

    check_size(raster.shape, file)
    if raster.driver in ("AirSAR", "RS2"):  # These notice a truncated file only at its last row.
        raster.read(window=((raster.height - 1, raster.height), (0, raster.width)))
    has_mask, known = MaskFlags.per_dataset in raster.mask_flag_enums[0], None
    if opener := raster.opener:
        if raster.driver == "VRT":  # Its sources' stamps belong in the token.
            top = raster.name.removesuffix(file.name)
            sources = [name.removeprefix(top) for name in raster.files if name.startswith(top)]
            list(request_pool().map(opener.find, sources))
        file, known = opener.file, tuple(sorted(opener.known.items()))
    else:
        _warn_of_unused_side_files(file, has_mask)
        _warn_of_damaged_world_file(raster, file)
    # GDAL does not tell a remote file's version, so the file is new each time.
    file = replace(file, stamp=file.stamp or uuid.uuid4().hex) if file.is_remote else file.stamped()
    plain = _plain_tiff_planes(raster, file)
    stores: dict[str, BandStore] = {}
    bands = {}
    for n, (name, dtype) in enumerate(zip(_band_names(raster, file), raster.dtypes, strict=True)):
        store: BandStore
        if plain and not has_mask:
            store, index = RawPlanes(file, raster.shape, None, plain[0]), plain[1][n]
        else:
            chunks, index = raster.block_shapes[n], n + 1
            store = GdalRaster(file, raster.shape, chunks, prefix, has_mask, known)
        coding = Coding((raster.nodatavals[n],), raster.scales[n], raster.offsets[n])
        unit = _unit(raster, n, file)
        bands[name] = Band(stores.setdefault(dtype, store), index, dtype[0] == "c", coding, unit)
    return bands


def _warn_of_unused_side_files(file: File, has_mask: bool) -> None:
    """GDAL skips a damaged one without a word, and is told to skip all where it sends requests."""
    remedy = "give storage options, or download both" if file.is_remote else "copy it again"
    for side in (file.parent / f"{file.name}{end}" for end in (".aux.xml", ".msk")):
        is_used = side.is_on_disk and (has_mask if side.suffix == ".msk" else is_xml(side))
        if not is_used and has_file(side, SIDE_FILES):
            warn(f"{side} was not used. To use it, {remedy}.")


def _warn_of_damaged_world_file(raster: Any, file: File) -> None:
    """GDAL skips one that lacks a line, and believes one that is cut within its last number."""
    has_position = raster.gcps[0] or not raster.transform.is_identity
    for side in (file.parent / f"{file.stem}{end}" for end in _WORLD_SUFFIXES):
        if side.is_on_disk and side.location in raster.files:
            if re.fullmatch(r"(\s*\S*\.\S*\s){5}\s*-?\d+", read_text(side)):
                warn(f"{side} seems cut short, so the position may be wrong. Copy it again.")
        elif side.is_on_disk and not has_position and side.exists():
            warn(f"{side} was not used, so results will have no position. Copy it again.")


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


def _plain_tiff_planes(raster: Any, file: File) -> tuple[str, list[int]] | None:
    """The type and offsets of a local TIFF's bands, if they are uncompressed planes in a row.

    GDAL would load a whole strip for any window, and SNAP writes each band as one strip.
    """
    if raster.driver not in _TIFF_DRIVERS or not file.is_on_disk:
        return None
    import tifffile

    with tifffile.TiffFile(file.location) as tiff:
        page, order = tiff.pages.first, tiff.byteorder
        starts, counts = np.array(page.dataoffsets), np.array(page.databytecounts)
        tiff.filehandle.seek(page.offset)
        (n_tags,) = struct.unpack(tiff.tiff.tagnoformat, tiff.filehandle.read(tiff.tiff.tagnosize))
    if len(page.tags) < n_tags:
        warn(f"{file} has damaged tags, so its position or scale may be lost. Copy it again.")
    end = (starts + counts).max(initial=0)
    if page.compression == 1 and counts.all():
        end = max(end, raster.count * raster.height * raster.width * page.bitspersample // 8)
    if end > file.size():
        raise InputError(f"{file} is truncated: it ends before its last pixels. Copy it again.")
    is_planar = raster.count == 1 or page.planarconfig == 2
    is_plain = page.is_contiguous and counts.sum() == page.nbytes and is_planar
    if not is_plain or page.dtype is None or page.dtype.name != raster.dtypes[0]:
        return None
    return order + page.dtype.str[1:], starts[:: len(starts) // raster.count].tolist()


def _raster_georef(raster: Any, file: File) -> Georef:
    points, points_crs = raster.gcps
    grid = _transform(raster)
    is_dummy = grid.c == grid.f == 0 and abs(grid.a) == abs(grid.e) == 1
    georef = Georef(tidy_crs(raster.crs), grid)
    if is_dummy or not is_possible(georef):
        georef = Georef(points_crs, gcps=points)
        if not 0 < len(points) <= MAX_POINTS:
            # GDAL hides a GeoTIFF's tie points when they are very many.
            tagged = () if points else tiff_tag(raster, file, "ModelTiepointTag")
            ties = np.array(georef.gcps) if points else np.reshape(tagged, (-1, 6))[:, [1, 0, 3, 4]]
            georef = thinned_control_points(ties[:, :4], points_crs or raster.crs or "EPSG:4326")
    if georef and is_possible(georef):
        return georef
    if georef or not is_dummy or raster.rpcs or raster.tags(ns="GEOLOCATION"):
        warn(
            f"{file} states its position in a way that is damaged or cannot be kept, so results "
            "will have none. Warp it to a map grid first, as with gdalwarp."
        )
    return Georef()


def _transform(raster: Any) -> affine.Affine:
    """Through an opener, GDAL looks for a world file when it needs one, but cannot read it."""
    grid = raster.transform
    for file in raster.opener.known.values() if raster.opener else ():
        if file and file.suffix in _WORLD_SUFFIXES and grid.is_identity:
            with file.reading():
                return affine.loadsw(file.read().decode())
    return grid


def tiff_tag(raster: Any, file: File, tag: int | str) -> Any:
    """A tag of a TIFF that GDAL does not show, or else an empty tuple."""
    opener = raster.opener
    if raster.driver not in _TIFF_DRIVERS or (file.is_remote and not opener):
        return ()
    import tifffile

    with (
        opener(file.name) if opener else file.open() as stream,
        tifffile.TiffFile(stream) as tiff,
    ):
        return tiff.pages.first.tags.valueof(tag, ())
