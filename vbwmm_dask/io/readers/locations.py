"""Paths and URLs, alone or listed, and the products that they name."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.readers.bands.band_names import is_known_name, role_of
from vbwmm_dask.io.readers.bands.band_sets import layout_named
from vbwmm_dask.io.readers.bands.dates import date_in
from vbwmm_dask.io.readers.bands.product import Options, Product
from vbwmm_dask.io.readers.folders import ARCHIVE_SUFFIXES, dated, products_at
from vbwmm_dask.io.readers.formats import channel_files, sentinel1
from vbwmm_dask.io.readers.formats.table import reader_of
from vbwmm_dask.io.storage.files import File
from vbwmm_dask.io.storage.gdal_network import with_gdal_options

Location = str | os.PathLike | File


def open_location(location: Location, options: Options) -> list[Product]:
    return products_at(_locate(location, options), options)


def open_listed(locations: Sequence[Location], options: Options) -> list[list[Product]]:
    """The products at each location. Files that belong together give their product once."""
    files = [_locate(location, options, is_listed=True) for location in locations]
    with files[0].reading():
        if len(files) > 1 and (named := _as_one_set(files, options)):
            return [[_join(named, options)]]
    found = []
    opened_by: dict[str, File] = {}
    for file in sorted(files, key=lambda file: role_of(file.stem).kind == "mask"):
        if opened_by.get(str(file), file) == file:
            products = products_at(file, options)
            found.append([_listed_part(product, files) for product in products])
            opened_by |= {str(own): file for product in products for own in product.files}
    return found


def open_named(locations: Mapping[str, Location], options: Options) -> list[list[Product]]:
    """One product from single-band rasters, whose bands are named by the mapping's keys."""
    files = {str(name): _locate(location, options) for name, location in locations.items()}
    with (first := next(iter(files.values()))).reading():
        if len(files) > 1 and sentinel1.claims(first):
            return open_listed(list(files.values()), options)
        return [[_join(files, options)]]


def _join(files: Mapping[str, File], options: Options) -> Product:
    product = channel_files.join_channels(files, "The set of rasters", options)
    return dated(product, next(iter(files.values())))


def _locate(location: Location, options: Options, is_listed: bool = False) -> File:
    """A path or URL as a `File`. It may lead into a zip, as in scene.zip/T3."""
    if isinstance(location, File):
        return location
    text = os.fspath(location)
    if not text.strip():
        raise InputError("The scene's path is empty. Give a folder, a file or a URL.")
    text = unquote(text.removeprefix("file://")) if text.startswith("file://") else text
    file = File.at(text, options.storage_options)
    if file.name == ".." and not file.is_remote:  # That would hide the name, which is compared.
        file = File(str(Path(file.location).resolve()))
    with file.reading():
        inside = re.fullmatch(r"(?i)(.*?\.zip)/([^?]+)(.*)", file.location)
        # A URL's query may name a zip too.
        if inside and ("?" not in inside[1] if file.is_remote else Path(inside[1]).is_file()):
            archive = replace(file, location=inside[1] + inside[3]).stamped()
            file = replace(archive, member=inside[2].strip("/"))
        if (file.is_remote and file.member is None) or file.exists():
            return with_gdal_options(file)
    remedy = "Give one scene, its dates, or one raster for each polarisation." if is_listed else ""
    raise InputError(f"{File(text)} does not exist. Check the path. {remedy}".strip())


def _as_one_set(files: Sequence[File], options: Options) -> dict[str, File] | None:
    """The files by band name, if they are single rasters that hold the bands of one date."""
    names, has_own_folders = [], len({file.parent for file in files}) == len(files)
    for file in files:
        is_image = file.suffix not in (*ARCHIVE_SUFFIXES, ".hdr")
        if not is_image or reader_of(file) not in (channel_files, *channel_files.PLAIN_FORMATS):
            return None
        product = channel_files.open_alone(file, options)
        is_pair = is_known_name(file.stem) and channel_files.is_split_complex(product)
        if len(product.bands) != 1 and not is_pair:
            return None
        choices = (file.stem, *product.bands, file.parent.name if has_own_folders else "")
        names.append(next(filter(is_known_name, choices), file.stem))
    keys = [(role.key, role.part) for role in map(role_of, names) if role.is_signal]
    dates = {date_in(file.name) or date_in(file.parent.name) for file in files} - {None}
    is_named = len(options.bands or ()) == len(files) or (layout_named(options.bands) and not keys)
    is_series = len(set(keys)) < len(keys) or len(dates) > 1 or (options.bands and not keys)
    if is_series and not is_named:
        return None
    if len(set(names)) < len(names):
        names = [str(number) for number in range(1, len(names) + 1)]
    return dict(zip(names, files, strict=True))


def _listed_part(product: Product, listed: Sequence[File]) -> Product:
    """Where the user lists some of a product's band files, the scene is made of those."""
    own = {str(file) for file in product.files}
    stems = [f.stem for f in listed if str(f) in own and role_of(f.stem).kind != "mask"]
    if not stems or not {*stems} <= product.bands.keys():
        return product
    masks = [name for name in product.bands if role_of(name).kind == "mask"]
    return replace(product, bands={name: product.bands[name] for name in (*stems, *masks)})
