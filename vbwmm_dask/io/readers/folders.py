"""Find the products in a file, a folder or a zip, and open each with its format."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.io.readers.bands.band_names import is_element_name
from vbwmm_dask.io.readers.bands.band_sets import UnnamedBandsError, some
from vbwmm_dask.io.readers.bands.channels import channels_of
from vbwmm_dask.io.readers.bands.choice import choose
from vbwmm_dask.io.readers.bands.dates import check_count, count_passes, date_in, shown
from vbwmm_dask.io.readers.bands.product import Options, Product
from vbwmm_dask.io.readers.bands.stacks import split
from vbwmm_dask.io.readers.formats import envi, store
from vbwmm_dask.io.readers.formats.table import FORMATS, reader_of
from vbwmm_dask.io.storage.files import RASTER_SUFFIXES, ZARR_MARKERS, File
from vbwmm_dask.io.storage.retries import StorageError

ARCHIVE_SUFFIXES = (".zip", ".tar", ".gz", ".tgz", ".7z", ".rar")
# PolSARpro keeps the forms of one scene in sub-folders with these names. The first is preferred.
MATRIX_FOLDERS = ("T3", "C3", "T4", "C4", "C2", "T2", "S2")
# People keep these beside a scene, as the download that it came from or as a copy to work on.
_COPY_SUFFIXES = (".zip", ".mat", ".npy", ".npz")
_MAX_DEPTH = 3
_MAX_TRIALS = 20


def products_at(file: File, options: Options) -> list[Product]:
    """Open the product that this file belongs to, or else all those found in this folder."""
    if store.is_object(file):
        return [store.open_product(file, options)]
    if file.name in ZARR_MARKERS:
        file = file.parent
    elif file.suffix in ARCHIVE_SUFFIXES and not file.is_dir():
        if file.suffix != ".zip" or file.member is not None:
            raise InputError(f"{file} is an archive. Unpack it, and give the folder.")
        file = replace(file.stamped(), member="")
    is_file = file.is_on_disk and not file.is_dir() and file.suffix != ".ann"
    if is_file and not (Path(file.location).is_file() and file.size()):
        raise InputError(f"{file} is empty, or not an ordinary file. Copy it again.")
    reader = reader_of(file)
    if file.suffix == ".hdr" and reader is envi:
        return products_at(envi.data_file(file), options)
    if (
        file.is_remote
        and is_element_name(file.stem)
        and not file.parent.children(sought="elements")
    ):
        warn(
            f"{file} is read without the other elements, since its server lists no folders. "
            "Give every element's URL, or a zip of the folder."
        )
    if reader:
        return [dated(reader.open_product(file, options), file)]
    if not (products := _search(file, options, False) or _search(file, options, True)):
        remedy = (
            "Give a folder of matrix elements (T11.bin, C11.tif), or the scene's own file "
            "(.dim, .ann, .h5, .tif, .nc, .zarr, product.xml)."
        )
        if images := some(f.name for f in file.children().values() if f.suffix in RASTER_SUFFIXES):
            remedy = (
                f"The names {images} do not say what they hold: list the files of the scene, and "
                "name them in order with the bands option."
            )
        raise UnnamedBandsError(f"No scene was found in {file}. {remedy}")
    return products


def dated(product: Product, file: File) -> Product:
    """The product with the date and orbit of its file's or folder's name, if it states none."""
    folder = file if file.is_dir() else file.parent
    is_inner = folder.name.upper() in (*MATRIX_FOLDERS, "MEASUREMENT") or folder.member is not None
    return _with_date(product, [file.name, folder.name, folder.parent.name if is_inner else ""])


def _with_date(product: Product, names: Sequence[str]) -> Product:
    product = replace(product, orbits=[orbit.completed(names) for orbit in product.orbits])
    if len(product.times) > 1 or product.times[0] is not None:
        return product
    return replace(product, times=[next(filter(None, map(date_in, names)), None)])


def _search(folder: File, options: Options, general: bool, depth: int = 0) -> list[Product]:
    """The products in this folder, or else in the nearest sub-folders that have any.

    `general` says whether to try the general-purpose formats, such as GeoTIFF, or the SAR ones.
    """
    children = _in_period(folder.children().values(), options)
    offered = [
        file
        for format in FORMATS
        for file in children
        if format.general == general and re.search(format.sought, file.name.lower())
        if general or format.reader.claims(file)
    ]
    forms = {file.name.upper(): file for file in offered}
    if forms and forms.keys() <= {*MATRIX_FOLDERS}:
        wanted = [band.upper() for band in options.bands or ()]
        offered = [next(forms[name] for name in (*wanted, *MATRIX_FOLDERS) if name in forms)]
    check_count(count_passes([*{date_in(file.name) for file in offered} - {None}]), folder)
    may_be_no_scene = general and (len(offered) > 1 or (depth > 0 and not date_in(folder.name)))
    products = _open_each(list(dict.fromkeys(offered)), options, may_be_no_scene)
    for child in children if depth < _MAX_DEPTH and not products else ():
        with suppress(PermissionError):
            if child.suffix not in (".zarr", ".data") and child.is_dir():
                inner = _search(child, options, general, depth + 1)
                products += [_with_date(product, [child.name]) for product in inner]
    if products and (depth == 0 or not date_in(folder.name)):
        _warn_of_other_dates(folder, products, options, general)
    # Files outside the time option still count as inputs, which no output may replace.
    skipped = {*folder.children().values()} - {*children} if options.period else ()
    return [replace(first, files=[*first.files, *skipped]) for first in products[:1]] + products[1:]


def _in_period(files: Iterable[File], options: Options) -> list[File]:
    """Drop the files whose names date them outside the `time` option.

    If that would drop every dated file, all are kept, so that the error can name a date that
    exists.
    """
    dates = {file: date_in(file.name) for file in files}
    kept = [f for f, d in dates.items() if not (d and options.period) or options.period.meets(d)]
    return kept if any(dates[file] for file in kept) else list(dates)


def _open_each(files: Sequence[File], options: Options, may_be_no_scene: bool) -> list[Product]:
    """Open each product once, however many of its files are listed.

    With `may_be_no_scene`, the files need not be scenes, and those that are not are skipped.
    """
    products: list[Product] = []
    seen: set[str] = set()
    failures: dict[File, InputError] = {}
    originals: set[tuple] = set()
    for file in sorted(files, key=lambda file: file.suffix in _COPY_SUFFIXES):
        if str(file) in seen or (len(failures) >= _MAX_TRIALS and not date_in(file.name)):
            continue
        try:
            opened = products_at(file, options)
            for product in opened if may_be_no_scene else ():
                _try_bands(product, options)
        except InputError as error:
            # Skip what is no scene, such as a map, but never a dated scene that is damaged.
            is_damaged = date_in(file.name) and not isinstance(error, UnnamedBandsError)
            if not may_be_no_scene or is_damaged or isinstance(error, StorageError):
                raise
            failures[file] = error
            continue
        if file.suffix in _COPY_SUFFIXES:
            opened = [product for product in opened if tuple(product.times) not in originals]
        else:
            originals |= {tuple(product.times) for product in opened}
        products += [product for product in opened if str(product.origin) not in seen]
        seen |= {str(own) for product in opened for own in (product.origin, *product.files)}
    if lost := [file for file in failures if date_in(file.name)]:
        if not products:
            raise failures[lost[0]]
        warn(f"Left out {some(f.name for f in lost)}, whose bands are not named as a scene's.")
    return products


def _try_bands(product: Product, options: Options) -> None:
    """Raise if its bands make no scene. Other products may hold the channels that it lacks."""
    for part in split(product, options):
        choose(part, replace(options, bands=None) if channels_of(part) else options)


def _warn_of_other_dates(
    folder: File, products: Sequence[Product], options: Options, general: bool
) -> None:
    """Warn of dated files and folders that were passed over, such as zips beside products."""
    days = {shown(time)[:10] for product in products for time in product.times}
    used = {name for product in products for name in str(product.origin).split("/")}
    sought = "|".join(format.sought for format in FORMATS if format.general)
    others = [
        file
        for file in _in_period(folder.children().values(), options)
        if (date := date_in(file.name)) and shown(date)[:10] not in days and file.name not in used
        if not options.period or options.period.meets(date)
    ]
    lost = [file.name for file in others if re.search(sought, file.name.lower())]
    if lost and not general:
        warn(f"Left out {some(lost)}, of another format. To use them, list every date's path.")
    if empty := [file.name for file in others if file.name not in lost and file.is_dir()]:
        warn(f"Left out {some(empty)}, in which no scene like the others was found.")
