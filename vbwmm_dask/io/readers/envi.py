"""ENVI headers."""

from __future__ import annotations

import re
import uuid
import warnings
from collections.abc import Mapping
from pathlib import Path

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.georef import Georef
from vbwmm_dask.io.readers.band import Coding, declared_fills
from vbwmm_dask.io.readers.crs import tidy_crs
from vbwmm_dask.io.readers.raw import RawBand, raw_band
from vbwmm_dask.io.readers.text import Fields, normal_key, read_text

DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16", 12: "u2", 13: "u4"}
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


def read_header(path: Path) -> Fields:
    return parse_header(read_text(path), path)


def header_of(path: Path, siblings: Mapping[str, Path]) -> Fields | None:
    """The header of a raw file, under either naming: T11.bin.hdr or T11.hdr."""
    for name in (path.name, path.stem):
        if found := siblings.get(f"{name.lower()}.hdr"):
            return read_header(found)
    return None


def stored_dtype(header: Fields) -> str:
    code, order = header.whole("data type", 4), header.whole("byte order", 0)
    if code not in DATA_TYPES:
        raise header.refusal("data type", f"one of {', '.join(map(str, DATA_TYPES))}")
    if order > 1:
        raise header.refusal("byte order", "0 or 1")
    return "<>"[order] + DATA_TYPES[code]


def envi_band(path: Path, header: Fields, coding: Coding | None = None) -> RawBand:
    """The one plane that a header describes."""
    if header.whole("bands", 1) != 1:
        raise header.refusal("bands", "1 for a matrix element")
    return raw_band(
        path,
        header.shape("lines", "samples"),
        stored_dtype(header),
        stated_by=Path(str(header.origin)).name,
        offset=header.whole("header offset", 0),
        coding=coding
        or Coding(
            declared_fills(header.number("data ignore value", float("nan"))),
            header.number("data gain values", 1),
            header.number("data offset values", 0),
        ),
    )


def header_georef(header: Fields) -> Georef:
    """The map position. PolSARpro's placeholder, one-unit pixels at (0, 0), counts as none."""
    if not header.get("map info"):
        return _interpret_with_gdal(header) if header.get("geo points") else Georef()
    try:
        _, _, x, y, width, height = map(float, header.get("map info").split(",")[1:7])
    except ValueError:
        raise header.refusal("map info", "a projection followed by six numbers") from None
    if x == y == 0 and abs(width) == abs(height) == 1:
        return Georef()
    return _interpret_with_gdal(header)


def _interpret_with_gdal(header: Fields) -> Georef:
    """GDAL knows ENVI's projections but not every spelling, so it gets a clean one-pixel copy."""
    from rasterio.errors import RasterioError
    from rasterio.io import MemoryFile

    lines = ["ENVI", "samples = 1", "lines = 1", "bands = 1", "data type = 4"]
    lines += [f"{key} = {{{header.get(key)}}}" for key in _MAP_KEYS if header.get(key)]
    folder = uuid.uuid4().hex
    try:
        with (
            MemoryFile("\n".join([*lines, ""]).encode(), dirname=folder, filename="map.hdr"),
            MemoryFile(bytes(4), dirname=folder, filename="map.bin") as pixel,
            warnings.catch_warnings(action="ignore"),
            pixel.open(driver="ENVI") as raster,
        ):
            if not header.get("map info"):
                return Georef("EPSG:4326", gcps=raster.gcps[0]) if raster.gcps[0] else Georef()
            return Georef(crs=tidy_crs(raster.crs), transform=raster.transform)
    except RasterioError as error:
        raise InputError(f"{header.origin} has a 'map info' that is damaged. Remove it.") from error
