"""ENVI headers, and the raw files of bands that they describe.

GDAL would refuse a header with a byte-order mark, and pad a truncated file with zeros.
"""

import re
import uuid
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.readers.bands.dates import date_in
from vbwmm_dask.io.readers.bands.product import MAX_BANDS, Band, Coding, Options, Product
from vbwmm_dask.io.readers.crs import checked, tidy_crs
from vbwmm_dask.io.readers.gdal import band_labels
from vbwmm_dask.io.readers.raw import RawPlanes, raw_band
from vbwmm_dask.io.storage.files import File
from vbwmm_dask.io.storage.text import Fields, normal_key, read_text

DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16", 12: "u2", 13: "u4"}
_DATA_SUFFIXES = ("", ".bin", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip")
_OTHER_SUFFIXES = (".bmp", ".png", ".jpg", ".vrt", ".tif", ".tiff", ".nc", ".h5", ".npy", ".mat")
_ENTRY = re.compile(r"^([^=\n]*)=(?:\s*\{([^{}]*)\}|(.*))", re.MULTILINE)
_MAP_KEYS = ("map info", "projection info", "coordinate system string", "geo points")


def parse_header(text: str, origin: object) -> Fields:
    """Read `key = value` lines, where a value in braces may span several."""
    text = re.sub(r"(?m)^[ \t]*;.*", "", text)
    values = {
        normal_key(key): " ".join((braced or plain.partition(";")[0]).split())
        for key, braced, plain in _ENTRY.findall(text)
    }
    return Fields(origin, values)


def read_header(file: File) -> Fields:
    return parse_header(read_text(file), file)


def header_of(file: File, siblings: Mapping[str, File]) -> Fields | None:
    """The header of a raw file, under either naming: T11.bin.hdr or T11.hdr."""
    for name in (file.name, file.stem):
        if found := siblings.get(f"{name.lower()}.hdr"):
            return read_header(found)
    return None


def _own_header(file: File) -> Fields | None:
    usual = f"{file.name}.hdr", f"{file.stem}.hdr"
    return header_of(file, file.parent.children(usual, "headers"))


def data_file(header: File) -> File:
    siblings = header.parent.children()
    for suffix in _DATA_SUFFIXES:
        if (found := siblings.get(header.stem.lower() + suffix)) and not found.is_dir():
            return found
    raise InputError(f"{header} has no data file beside it. Put the two in one folder.")


def claims(file: File) -> bool:
    """Whether the file has a header that is ENVI's and describes plain bytes."""
    if file.suffix in (*_OTHER_SUFFIXES, ".hdr") or file.is_dir():
        return file.suffix == ".hdr"
    header = _own_header(file)
    return bool(header and header.get("samples") and header.get("file compression", "0") == "0")


def open_product(file: File, options: Options) -> Product:
    header = _own_header(file)
    assert header
    if not header.get("byte order") and np.dtype(stored_dtype(header)).itemsize > 1:
        warn(
            f"{header.origin} gives no byte order, so {file.name} is read as little-endian. "
            "Copy the header again if it is cut short, or add 'byte order = 0' or 1."
        )
    bands, names = envi_bands(file, header), header.get("band names").split(",")
    labels = band_labels(names if len(names) == len(bands) else [""] * len(bands), file)
    named, date = dict(zip(labels, bands, strict=True)), date_in(header.get("acquisition time"))
    return Product(file, "ENVI raster", named, header_georef(header), [file, header.origin], [date])


def stored_dtype(header: Fields) -> str:
    code, order = header.whole("data type", 4), header.whole("byte order", 0)
    if code not in DATA_TYPES:
        raise header.refusal("data type", f"one of {', '.join(map(str, DATA_TYPES))}")
    if order > 1:
        raise header.refusal("byte order", "0 or 1")
    return "<>"[order] + DATA_TYPES[code]


def envi_bands(file: File, header: Fields) -> list[Band]:
    count, (height, width) = header.whole("bands", 1), header.shape("lines", "samples")
    if not 1 <= count <= MAX_BANDS:
        raise header.refusal("bands", f"from 1 to {MAX_BANDS:,}")
    dtype, offset = stored_dtype(header), header.whole("header offset", 0)
    stated_by = getattr(header.origin, "name", "its header")
    first = raw_band(file, (height, width), dtype, stated_by, count, offset)
    # Values from one band, row and pixel to the next.
    steps = {
        "bsq": (height * width, width, 1),
        "bil": (width, count * width, 1),
        "bip": (1, count * width, count),
    }.get(header.get("interleave", "bsq").lower() if count > 1 else "bsq")
    if steps is None:
        raise header.refusal("interleave", "bsq, bil or bip")
    band_step, row_step, col_step = (step * np.dtype(dtype).itemsize for step in steps)
    store = RawPlanes(file.stamped(), first.shape, first.store.chunks, dtype, (row_step, col_step))
    fills = (header.number("data ignore value", np.nan),)
    gains = header.numbers("data gain values", count, 1)
    offsets = header.numbers("data offset values", count, 0)
    return [
        replace(first, store=store, index=offset + n * band_step, coding=Coding(fills, *pair))
        for n, pair in enumerate(zip(gains, offsets, strict=True))
    ]


def envi_band(file: File, header: Fields) -> Band:
    """The one plane that a header describes."""
    if header.whole("bands", 1) != 1:
        raise header.refusal("bands", "1 for a matrix element")
    return envi_bands(file, header)[0]


def header_georef(header: Fields) -> Georef:
    """The map position. PolSARpro's placeholder, one-unit pixels at (0, 0), counts as none."""
    if not header.get("map info"):
        return _interpret_with_gdal(header) if header.get("geo points") else Georef()
    try:
        _, _, x, y, width, height = numbers = [*map(float, header.get("map info").split(",")[1:7])]
    except ValueError:
        raise header.refusal("map info", "a projection followed by six numbers") from None
    if not (np.isfinite(numbers).all() and width * height):
        raise header.refusal("map info", "a finite position and pixels of some size")
    if x == y == 0 and abs(width) == abs(height) == 1:
        return Georef()
    return _interpret_with_gdal(header)


def _interpret_with_gdal(header: Fields) -> Georef:
    """GDAL knows ENVI's projections but not every spelling, so it gets a clean one-pixel copy."""
    from rasterio.io import MemoryFile

    lines = ["ENVI", "samples = 1", "lines = 1", "bands = 1", "data type = 4"]
    lines += [f"{key} = {{{header.get(key)}}}" for key in _MAP_KEYS if header.get(key)]
    folder = uuid.uuid4().hex
    with (
        header.origin.reading(),
        MemoryFile("\n".join([*lines, ""]).encode(), dirname=folder, filename="map.hdr"),
        MemoryFile(bytes(4), dirname=folder, filename="map.bin") as pixel,
        warnings.catch_warnings(action="ignore"),
        pixel.open(driver="ENVI") as raster,
    ):
        if header.get("map info"):
            return checked(Georef(tidy_crs(raster.crs), raster.transform))
        return checked(Georef("EPSG:4326", gcps=raster.gcps[0]) if raster.gcps[0] else Georef())
