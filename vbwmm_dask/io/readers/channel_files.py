"""One raster per polarisation, as OPERA, HyP3 and most portals deliver."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from vbwmm_dask.io.files import File
from vbwmm_dask.io.readers import raster
from vbwmm_dask.io.readers.dates import date_in
from vbwmm_dask.io.readers.gdal import TIFF_SUFFIXES, is_raster
from vbwmm_dask.io.readers.product import Options, Product, warn
from vbwmm_dask.io.readers.roles import Role, role_of

_POLS = ("HH", "HV", "VH", "VV")


def claims(file: File) -> bool:
    if file.suffix not in TIFF_SUFFIXES or not role_of(file.stem).is_signal:
        return False
    count = raster.band_count(file)
    return count == 1 or (count == 2 and raster.is_split_complex(file) and len(_family(file)) > 1)


def open_product(file: File, options: Options) -> Product:
    return join_channels(_family(file), file)


def join_channels(files: Mapping[str, File], origin: object) -> Product:
    """The product of these files, with the masks that lie beside the first."""
    product = raster.join_rasters(files, origin)
    first = max(files.values(), key=lambda file: role_of(file.stem).is_signal)
    if re.match(r"s1\w-\w+-slc-", first.name):
        warn(f"{first} is read as stored: its bursts are not joined, and it is not calibrated.")
    if not role_of(first.stem).is_signal:
        return product
    # A mask is named as the channels are, with a word of its own in place of the polarisation.
    start = role_of(first.stem).family.partition("*")[0]
    is_opera = start.startswith("OPERA")
    for other in _neighbours(first):
        words = "_".join(re.findall(r"[^\W_]+", other.stem.upper()))
        is_own = words.startswith(start) or (date_in(start) is None and words in ("MASK", "LS_MAP"))
        is_same_date = date_in(other.stem) in (None, date_in(first.stem))
        if role_of(other.stem).kind == "mask" and is_own and is_same_date:
            mask = raster.open_product(other)
            if mask.georef and not mask.georef.is_same_grid(product.georef):
                warn(f"{other} was not applied as a mask: it is not on the grid of {first.name}.")
                continue
            name = f"{other.stem}_layover_shadow_mask" if is_opera else other.stem
            bands = {key: band for key, band in product.bands.items() if key != other.stem}
            bands[name] = next(iter(mask.bands.values()))
            product = replace(product, bands=bands, files=[*product.files, *mask.files])
    return replace(product, format="OPERA RTC") if is_opera else product


def _family(file: File) -> dict[str, File]:
    """The files whose names differ from this one's in the polarisation, and at most in a number."""

    def traits(role: Role) -> object:
        return role.kind, re.sub(r"\d+", "", role.family), date_in(role.family)

    own = role_of(file.stem)
    roles = {other: role_of(other.stem) for other in _neighbours(file)}
    alike = {other: role for other, role in roles.items() if traits(role) == traits(own)}
    if len({role.key for role in alike.values()}) < len(alike):
        alike = {other: role for other, role in alike.items() if role.family == own.family}
    return {other.stem: other for other in alike} | {file.stem: file}


def _neighbours(file: File) -> list[File]:
    """The GeoTIFFs in its folder. Where that cannot be listed, the usual names are tried."""
    if not file.is_remote or file.member:
        return [f for f in file.parent.children().values() if f.suffix in TIFF_SUFFIXES]
    if not file.location.startswith("http"):
        with suppress(Exception):  # GDAL may reach what fsspec cannot.
            return [f for f in file.parent.children().values() if f.suffix in TIFF_SUFFIXES]
    key = role_of(file.stem).key
    before, found, after = file.name.upper().rpartition(key)
    before, after = file.name[: len(before)], file.name[len(before + found) :]
    words = [pol if key in file.name else pol.lower() for pol in _POLS] + ["mask", "ls_map"]
    guesses = [file.parent / f"{before}{word}{after}" for word in words]
    return [guess for guess in guesses if guess == file or is_raster(guess)]
