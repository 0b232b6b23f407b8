"""Find the products in a file, a folder or a zip, and open each with its format."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.io.readers.bands.band_names import is_element_name
from vbwmm_dask.io.readers.bands.band_sets import UnnamedBandsError, some
from vbwmm_dask.io.readers.bands.channels import channels_of
from vbwmm_dask.io.readers.bands.choice import choose
from vbwmm_dask.io.readers.bands.dates import check_passes, date_in
from vbwmm_dask.io.readers.bands.product import Options, Product
from vbwmm_dask.io.readers.bands.stacks import split
from vbwmm_dask.io.readers.formats import channel_files, envi, store
from vbwmm_dask.io.readers.formats.table import FORMATS, reader_of
from vbwmm_dask.io.storage.files import RASTER_SUFFIXES, ZARR_MARKERS, File
from vbwmm_dask.io.storage.retries import StorageError

ARCHIVE_SUFFIXES = (".zip", ".tar", ".gz", ".tgz", ".7z", ".rar")
# PolSARpro keeps the forms of one scene in sub-folders with these names. The first is preferred.
MATRIX_FOLDERS = ("T3", "C3", "T4", "C4", "C2", "T2", "S2")
# People keep these beside a scene, as the download that it came from or as a copy to work on.
_COPY_SUFFIXES = (".zip", ".mat", ".npy", ".npz")
# Many programs use these for files of their own, so one that cannot be read need not be damaged.
_VAGUE_SUFFIXES = (".dat", ".stk", ".hdr")
_MAX_DEPTH = 3
_MAX_TRIALS = 20
_SOUGHT = "|".join(format.sought for format in FORMATS if format.general)
# A product's time and the one in its name differ by less. Slices are 25 seconds apart.
_SAME_SLICE = np.timedelta64(2, "s")


def products_at(file: File, options: Options) -> list[Product]:
    """Open the product that this file belongs to, or else all those found in this folder."""
    with file.reading():
        return _products_at(file, options)


def _products_at(file: File, options: Options) -> list[Product]:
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
    is_element = file.is_remote and is_element_name(file.stem)
    if is_element and not file.parent.children(sought="elements"):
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
    check_passes([*{date_in(file.name) for file in offered} - {None}], folder)
    may_be_no_scene = general and (len(offered) > 1 or (depth > 0 and not date_in(folder.name)))
    products = _open_each(list(dict.fromkeys(offered)), options, may_be_no_scene)
    for child in children if depth < _MAX_DEPTH and not products else ():
        with suppress(PermissionError):
            if child.suffix not in (".zarr", ".data") and child.is_dir():
                inner = _search(child, options, general, depth + 1)
                products += [_with_date(product, [child.name]) for product in inner]
    # A dated folder may hold files that are named by the day of their processing.
    is_inner = depth > 0 and date_in(folder.name) is not None
    others = _passed_over(children, products, options, is_inner) if products else []
    lost = [file.name for file in others if re.search(_SOUGHT, file.name.lower())]
    if lost and not general:
        warn(f"Left out {some(lost)}, of another format. To use them, list every date's path.")
    if empty := [file.name for file in others if file.name not in lost and file.is_dir()]:
        warn(f"Left out {some(empty)}, in which no scene like the others was found.")
    # Files outside the time option still count as inputs, which no output may replace.
    skipped = {*folder.children().values()} - {*children} if options.time else ()
    return [replace(first, files=[*first.files, *skipped]) for first in products[:1]] + products[1:]


def _in_period(files: Iterable[File], options: Options) -> list[File]:
    """Drop the files whose names date them outside the `time` option.

    A name may give only the first of many dates, so of each form of name the nearest is opened to
    tell. If no dated file is left, all are kept, so that the error can name a date that exists.
    """
    files, period = list(files), options.time
    if not period:
        return files
    outside = defaultdict(list)
    for file in files:
        if (date := date_in(file.name)) and not period.meets(date):
            is_before = period.start is not None and date < period.start
            outside[len(file.name), file.suffix].append((is_before, date, file))
    dropped: set[File] = set()
    for alike in outside.values():
        _, date, nearest = max(alike, key=lambda own: own[:2])
        if not _has_other_days(nearest, date, options):
            dropped |= {file for *_, file in alike}
    kept = [file for file in files if file not in dropped]
    return kept if any(date_in(file.name) for file in kept) else files


def _has_other_days(file: File, date: np.datetime64, options: Options) -> bool:
    """Whether a file or folder holds dates that its name does not tell of."""
    times = []
    with suppress(InputError, PermissionError):
        if file.is_dir() and file.suffix != ".zarr":
            times = [date_in(name) for name in file.children()]
        elif re.search(_SOUGHT, file.name.lower()) and file.suffix != ".zip":
            product = channel_files.open_alone(file, options)
            times = [*product.times, *map(date_in, product.bands)]
    day = np.timedelta64(1, "D")
    return any(isinstance(time, np.datetime64) and abs(time - date) >= day for time in times)


def _open_each(files: Sequence[File], options: Options, may_be_no_scene: bool) -> list[Product]:
    """Open each product once, however many of its files are listed.

    With `may_be_no_scene`, the files need not be scenes, and those that are not are skipped.
    """
    products: list[Product] = []
    seen: set[str] = set()
    failures: dict[File, InputError] = {}
    unreadable: list[File] = []
    originals: set[tuple] = set()
    forms: set[str] = set()
    for file in sorted(files, key=lambda file: file.suffix in _COPY_SUFFIXES):
        is_likely = date_in(file.name) or _form_of(file) in forms
        if str(file) in seen or (len(failures) >= _MAX_TRIALS and not is_likely):
            continue
        opened = []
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
            unreadable += [] if opened or isinstance(error, UnnamedBandsError) else [file]
            continue
        forms.add(_form_of(file))
        if file.suffix in _COPY_SUFFIXES:
            opened = [product for product in opened if tuple(product.times) not in originals]
        else:
            originals |= {tuple(product.times) for product in opened}
        products += [product for product in opened if str(product.origin) not in seen]
        seen |= {str(own) for product in opened for own in (product.origin, *product.files)}
    for file in unreadable:
        if _form_of(file) in forms:
            raise failures[file]
        if file.suffix not in _VAGUE_SUFFIXES:
            warn(f"Left out {file.name}. {failures[file]}")
    if lost := [file for file in failures if date_in(file.name) or _form_of(file) in forms]:
        if not products:
            raise failures[lost[0]]
        warn(f"Left out {some(f.name for f in lost)}, whose bands are not named as a scene's.")
    return products


def _form_of(file: File) -> str:
    """What the names of the tiles of one scene share."""
    return re.sub(r"\d+", "0", file.name)


def _try_bands(product: Product, options: Options) -> None:
    """Raise if its bands make no scene. Other products may hold the channels that it lacks."""
    for part in split(product, options):
        choose(part, replace(options, bands=None) if channels_of(part) else options)


def _passed_over(
    files: Sequence[File], products: Sequence[Product], options: Options, is_inner: bool
) -> list[File]:
    """The files and folders of wanted dates that no product has, such as zips beside products.

    With `is_inner`, only those of the products' own days count.
    """
    used = {name for product in products for name in str(product.origin).split("/")}
    stated = [t for p in products for t in p.times if isinstance(t, np.datetime64)]
    times = np.array(stated, "M8[ns]")
    days, named = times.astype("M8[D]"), {*map(date_in, used)}

    def is_missing(date: np.datetime64) -> bool:
        day, is_wanted = date.astype("M8[D]"), not options.time or options.time.meets(date)
        is_same = (abs(times - date) <= _SAME_SLICE) | (times == day) | (date == days)
        return is_wanted and not (is_same.any() or date in named) and (not is_inner or day in days)

    return [file for file in files if (date := date_in(file.name)) and is_missing(date)]
