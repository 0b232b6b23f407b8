"""The table of formats, and the products in whatever the user points at."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from vbwmm_dask.core.errors import InputError, VBWMMError
from vbwmm_dask.io.files import File, first_line, is_url
from vbwmm_dask.io.readers import (
    arrays,
    biomass,
    channel_files,
    container,
    envi,
    nisar,
    polsarpro,
    radarsat2,
    raster,
    sentinel1,
    snap,
    store,
    uavsar,
)
from vbwmm_dask.io.readers.choice import choose
from vbwmm_dask.io.readers.dates import check_count, date_in
from vbwmm_dask.io.readers.naming import UnnamedBandsError, layout_named, some
from vbwmm_dask.io.readers.product import Options, Product, warn
from vbwmm_dask.io.readers.roles import is_known_name, role_of


class Format(NamedTuple):
    """A module with `claims(file)`, for any file of a product, and `open_product(file, options)`.

    In a folder, only the names that match `sought` are offered to it. A file of a `general`
    format may as well be a map or a picture, and counts only if there is no other product.
    """

    reader: Any
    sought: str
    general: bool = False


FORMATS = (
    Format(snap, r"\.dim$"),
    Format(sentinel1, r"\.safe$"),
    Format(polsarpro, ""),
    Format(uavsar, r"\.ann$"),
    Format(radarsat2, r"^product\.xml$"),
    Format(biomass, r"_i_abs\.tiff$"),
    Format(channel_files, r"\.tiff?$"),
    Format(arrays, r"\.(mat|np[yz])$", general=True),
    Format(nisar, r"\.h5$"),
    Format(store, r"\.(zarr|nc4?|h5|hdf5)$", general=True),
    Format(envi, r"\.hdr$", general=True),
    Format(raster, r"\.(tiff?|vrt|dat|stk|zip)$", general=True),
)
# PolSARpro keeps the forms of one scene in sub-folders with these names. The first is preferred.
MATRIX_FOLDERS = ("T3", "C3", "T4", "C4", "C2", "T2", "S2")
_ARCHIVE_SUFFIXES = (".zip", ".tar", ".gz", ".tgz", ".7z", ".rar")
_RASTER_SUFFIXES = (".tif", ".tiff", ".vrt")
_MAX_DEPTH = 3
_MAX_TRIALS = 20

Location = str | os.PathLike | File


def open_locations(locations: Sequence[Location], options: Options) -> list[list[Product]]:
    """The products at each location. Files that belong together give their product once."""
    files = [_locate(location, options, len(locations) > 1) for location in locations]
    with _explaining(files[0]):
        if len(files) > 1 and (named := _as_one_set(files, options)):
            return [[_join(named)]]
    found = []
    owners: dict[str, File] = {}
    for file in sorted(files, key=lambda file: role_of(file.stem).kind == "mask"):
        if owners.get(str(file), file) == file:
            with _explaining(file):
                products = _open(file, options)
            found.append([_listed_part(product, files) for product in products])
            owners |= {str(own): file for product in products for own in product.files}
    return found


def open_named(locations: Mapping[str, Location], options: Options) -> list[list[Product]]:
    """Single-band rasters, named by the mapping's keys."""
    files = {str(name): _locate(location, options) for name, location in locations.items()}
    with _explaining(first := next(iter(files.values()))):
        if len(files) > 1 and sentinel1.claims(first):
            return open_locations(list(files.values()), options)
        return [[_join(files)]]


def _join(files: Mapping[str, File]) -> Product:
    product = channel_files.join_channels(files, "The set of rasters")
    return _dated(product, next(iter(files.values())))


@contextmanager
def _explaining(file: File) -> Iterator[None]:
    try:
        yield
    except VBWMMError:
        raise
    except Exception as error:  # Every storage library has its own exceptions.
        if not (file.is_remote or isinstance(error, OSError)):
            raise
        reason = "it does not exist" if isinstance(error, FileNotFoundError) else first_line(error)
        name = file if file.is_remote else getattr(error, "filename", None) or file
        remedy = (
            "address, and the credentials or storage options"
            if file.is_remote
            else "path and its permissions"
        )
        raise InputError(
            f"Cannot read {name}: {reason.replace(file.location, str(file))}. Check the {remedy}."
        ) from error


def _locate(location: Location, options: Options, is_listed: bool = False) -> File:
    if isinstance(location, File):
        return location
    text = os.fspath(location)
    if not text.strip():
        raise InputError("The scene's path is empty. Give a folder, a file or a URL.")
    text = unquote(text.removeprefix("file://")) if text.startswith("file://") else text
    path = Path(text).expanduser().absolute()
    # Names are compared later, which `..` would hide. A linked file keeps the siblings it has.
    address = text if is_url(text) else str(path.resolve() if path.name == ".." else path)
    file = File(address, storage_options=options.storage_options if is_url(text) else {})
    with _explaining(file):
        inside = re.fullmatch(r"(?i)(.*?\.zip)/([^?]+)(.*)", address)
        if inside and (file.is_remote or Path(inside[1]).is_file()):
            archive = replace(file, location=inside[1] + inside[3]).stamped()
            file = replace(archive, member=inside[2].strip("/"))
        if file.is_remote and file.suffix not in _RASTER_SUFFIXES:
            file.filesystem()[0].invalidate_cache()
        if (file.is_remote and file.member is None) or file.exists():
            return file
    remedy = "Give one scene, its dates, or one raster for each polarisation." if is_listed else ""
    raise InputError(f"{text} does not exist. Check the path. {remedy}".strip())


def _open(file: File, options: Options) -> list[Product]:
    if container.STORE_OBJECT in file.storage_options:
        return [store.open_product(file, options)]
    if file.name in store.ZARR_MARKERS:
        file = file.parent
    elif file.suffix == ".zip" and file.member is None and not file.is_dir():
        file = replace(file.stamped(), member="")
    elif file.suffix in _ARCHIVE_SUFFIXES and not file.is_dir():
        raise InputError(f"{file} is an archive. Unpack it, and give the folder.")
    elif file.suffix == ".hdr" and not (snap.claims(file) or polsarpro.claims(file)):
        file = envi.data_file(file)
    if file.name.startswith(("config.txt", "mask_valid_pixels")) and not polsarpro.claims(file):
        raise InputError(f"{file} has no matrix elements beside it, such as T11.bin. Copy them.")
    is_file = file.is_on_disk and not file.is_dir()
    if is_file and not uavsar.claims(file) and not (Path(file.location).is_file() and file.size()):
        raise InputError(f"{file} is empty, or not an ordinary file. Copy it again.")
    if reader := _reader_of(file):
        return [_dated(reader.open_product(file, options), file)]
    if products := _search(file, options, general=False) or _search(file, options, general=True):
        return products
    images = some(f.name for f in file.children().values() if f.suffix in _RASTER_SUFFIXES)
    raise UnnamedBandsError(
        f"No scene was found in {file}. "
        + (
            f"The names {images} do not say what they hold: list the files of the scene, and name "
            "them in order with the bands option."
            if images
            else "Give a folder of matrix elements (T11.bin, C11.tif), or the scene's own file "
            "(.dim, .ann, .h5, .tif, .nc, .zarr, product.xml)."
        )
    )


def _reader_of(file: File) -> Any:
    return next((format.reader for format in FORMATS if format.reader.claims(file)), None)


def _dated(product: Product, file: File) -> Product:
    """Where the metadata has no date, the name of the file or of its folder may."""
    folder = file if file.is_dir() else file.parent
    is_inner = folder.name.upper() in (*MATRIX_FOLDERS, "MEASUREMENT") or folder.member is not None
    return _with_date(product, [file.name, folder.name, folder.parent.name if is_inner else ""])


def _with_date(product: Product, names: Sequence[str]) -> Product:
    if len(product.times) > 1 or product.times[0] is not None:
        return product
    return replace(product, times=[next(filter(None, map(date_in, names)), None)])


def _search(
    folder: File, options: Options, general: bool, depth: int = _MAX_DEPTH
) -> list[Product]:
    """The products in this folder, or else in the nearest sub-folders that have any."""
    children = folder.children()
    offered = [
        file
        for format in FORMATS
        for name, file in children.items()
        if format.general == general and re.search(format.sought, name)
        if general or format.reader.claims(file)
    ]
    forms = {file.name.upper(): file for file in offered}
    if forms and forms.keys() <= {*MATRIX_FOLDERS}:
        wanted = [band.upper() for band in options.bands or ()]
        offered = [next(forms[name] for name in (*wanted, *MATRIX_FOLDERS) if name in forms)]
    products = _open_each(list(dict.fromkeys(offered)), options, general)
    for child in children.values() if depth and not products else ():
        with suppress(PermissionError):
            if child.suffix not in (".zarr", ".data") and child.is_dir():
                inner = _search(child, options, general, depth - 1)
                products += [_with_date(product, [child.name]) for product in inner]
    return products


def _open_each(files: Sequence[File], options: Options, general: bool) -> list[Product]:
    dates = {file: date_in(file.name) for file in files}
    if options.period:
        outside = [file for file, date in dates.items() if date and not options.period.holds(date)]
        # One of them is still opened, so that an error can tell what there is.
        files = [file for file in files if file not in outside[1:]]
    if files:
        check_count(len({dates[file] for file in files} - {None}), files[0].parent)
    products: list[Product] = []
    seen: set[str] = set()
    unnamed: dict[File, InputError] = {}
    for file in files:
        if str(file) in seen or (len(unnamed) >= _MAX_TRIALS and not dates[file]):
            continue
        try:
            opened = _open(file, options)
            for product in opened if general and len(files) > 1 else ():
                choose(product, options)
        except InputError as error:
            # A date must not go missing unnoticed, but a map beside the scenes is none of them.
            if (
                not general
                or len(files) == 1
                or (dates[file] and not isinstance(error, UnnamedBandsError))
            ):
                raise
            unnamed[file] = error
            continue
        products += [product for product in opened if not seen & {str(product.origin)}]
        seen |= {str(own) for product in opened for own in (product.origin, *product.files)}
    lost = [file for file in unnamed if dates[file]]
    if lost and not products:
        raise unnamed[lost[0]]
    if lost:
        warn(f"Left out {some(f.name for f in lost)}, whose bands are not named as a scene's.")
    return products


def _as_one_set(files: Sequence[File], options: Options) -> dict[str, File] | None:
    """The files by band name, if they are single rasters that hold the bands of one date."""
    names = []
    for file in files:
        is_container = file.suffix in (*_ARCHIVE_SUFFIXES, ".hdr") or file.location.startswith(
            "zarr:"
        )
        if is_container or _reader_of(file) not in (channel_files, raster, envi):
            return None
        stored = list(raster.open_product(file).bands)
        if len(stored) > 1 and not channel_files.claims(file):
            return None
        names.append(
            stored[0] if is_known_name(stored[0]) and not is_known_name(file.stem) else file.stem
        )
    keys = [(role.key, role.part) for role in map(role_of, names) if role.is_signal]
    dates = {date_in(file.name) or date_in(file.parent.name) for file in files} - {None}
    is_named = len(options.bands or ()) == len(files) or (layout_named(options.bands) and not keys)
    if not is_named and (
        len(set(keys)) < len(keys) or len(dates) > 1 or (options.bands and not keys)
    ):
        return None
    is_distinct = len(set(names)) == len(names)
    return dict(
        zip(names if is_distinct else map(str, range(1, len(names) + 1)), files, strict=True)
    )


def _listed_part(product: Product, listed: Sequence[File]) -> Product:
    """Where the user lists some of a product's band files, the scene is made of those."""
    own = {str(file) for file in product.files}
    stems = [f.stem for f in listed if str(f) in own and role_of(f.stem).kind != "mask"]
    if len(listed) == 1 or not stems or not {*stems} <= product.bands.keys():
        return product
    masks = [name for name in product.bands if role_of(name).kind == "mask"]
    return replace(product, bands={name: product.bands[name] for name in (*stems, *masks)})
