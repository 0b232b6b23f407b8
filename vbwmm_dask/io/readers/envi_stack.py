"""Bands in one raw file with an ENVI header.

GDAL would refuse a header with a byte-order mark, and pad a truncated file with zeros.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from vbwmm_dask.io.readers import envi
from vbwmm_dask.io.readers.band import Coding, declared_fills
from vbwmm_dask.io.readers.naming import is_known_name
from vbwmm_dask.io.readers.product import Options, Product, product_from_bands
from vbwmm_dask.io.readers.raw import raw_band
from vbwmm_dask.io.readers.text import Fields

MAX_BANDS = 10_000
_PICTURE_SUFFIXES = (".bmp", ".png", ".jpg", ".vrt")


def header_of_stack(path: Path, siblings: Mapping[str, Path]) -> Fields | None:
    """The file's header, if that is ENVI's and describes plain bytes."""
    header = None if path.suffix.lower() in _PICTURE_SUFFIXES else envi.header_of(path, siblings)
    is_plain = header and header.get("samples") and header.get("file compression", "0") == "0"
    return header if is_plain else None


def open_stack(path: Path, header: Fields, options: Options) -> Product:
    count, (height, width) = header.whole("bands", 1), header.shape("lines", "samples")
    if not 1 <= count <= MAX_BANDS:
        raise header.refusal("bands", f"from 1 to {MAX_BANDS:,}")
    first = raw_band(
        path,
        (height, width),
        envi.stored_dtype(header),
        stated_by=Path(str(header.origin)).name,
        count=count,
        offset=header.whole("header offset", 0),
    )
    # Values from one band, row and pixel to the next.
    steps = {
        "bsq": (height * width, width, 1),
        "bil": (width, count * width, 1),
        "bip": (1, count * width, count),
    }.get(header.get("interleave", "bsq").lower())
    if steps is None:
        raise header.refusal("interleave", "bsq, bil or bip")
    band_step, row_step, pixel_step = (step * np.dtype(first.dtype).itemsize for step in steps)
    fills = declared_fills(header.number("data ignore value", np.nan))
    gains = _numbers(header, "data gain values", count, 1)
    offsets = _numbers(header, "data offset values", count, 0)
    bands = {
        name: replace(
            first,
            offset=first.offset + index * band_step,
            steps=(row_step, pixel_step),
            coding=Coding(fills, gains[index], offsets[index]),
        )
        for index, name in enumerate(_names(header, count, path))
    }
    georef = envi.header_georef(header)
    return product_from_bands(bands, options, origin=path, format="ENVI raster", georef=georef)


def _names(header: Fields, count: int, path: Path) -> list[str]:
    names = [name.strip() for name in header.get("band names").split(",")]
    if count == 1 and not is_known_name(names[0]) and is_known_name(path.stem):
        return [path.stem]
    is_usable = all(names) and len(set(names)) == len(names) == count
    return names if is_usable else [str(number) for number in range(1, count + 1)]


def _numbers(header: Fields, key: str, count: int, default: float) -> list[float]:
    if not header.get(key):
        return [default] * count
    try:
        return np.array(header.get(key).split(","), float).reshape(count).tolist()
    except ValueError:
        raise header.refusal(key, f"{count} numbers") from None
