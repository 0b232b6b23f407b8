"""One file for each polarisation or element, as OPERA, HyP3 and most portals deliver."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.io.readers.bands.band_names import Role, role_of, words_of
from vbwmm_dask.io.readers.bands.dates import date_in
from vbwmm_dask.io.readers.bands.product import Band, Options, Product
from vbwmm_dask.io.readers.formats import arrays, envi, raster, store
from vbwmm_dask.io.readers.gdal import open_raster
from vbwmm_dask.io.storage.files import TIFF_SUFFIXES, File, remembered
from vbwmm_dask.io.storage.gdal_network import has_file, needs_gdal
from vbwmm_dask.io.storage.retries import StorageError

# The formats that hold a band without saying what product it belongs to.
PLAIN_FORMATS = (arrays, store, envi, raster)
_OTHER_SUFFIXES = (".img", ".bin", ".dat", ".nc", ".nc4", ".npy", ".mat")
_POLS = ("HH", "HV", "VH", "VV")
# What a file's name says, its kind and family without numbers, and its date.
Traits = tuple[Role, str, Any]


def claims(file: File) -> bool:
    role, is_tiff = role_of(file.stem), file.suffix in TIFF_SUFFIXES
    if not role.is_signal or not (is_tiff or file.suffix in _OTHER_SUFFIXES) or file.is_dir():
        return False
    if (role.is_mixed or not is_tiff) and len(_family(file)) < 2:
        return False
    try:
        product = open_alone(file, Options())
    except InputError as error:
        if is_tiff or isinstance(error, StorageError):
            raise
        return False  # Its own format may need the options.
    return len(product.bands) == 1 or (is_split_complex(product) and len(_family(file)) > 1)


def open_product(file: File, options: Options) -> Product:
    return join_channels(_family(file), file, options)


def open_alone(file: File, options: Options) -> Product:
    """Open one file by itself, without looking for the other channels beside it."""
    reader: Any = next((format for format in PLAIN_FORMATS if format.claims(file)), raster)
    if reader is not raster:
        with file.reading():
            return reader.open_product(file, options)
    if file not in (known := remembered.get({})):
        known[file] = raster.open_product(file)
    return known[file]


def join_bands(files: Mapping[str, File], origin: object, options: Options) -> Product:
    """Join single-band files on one grid, naming each band by its key in `files`.

    A file may instead have two bands, I and Q.
    """
    products = {name: open_alone(file, options) for name, file in files.items()}
    bands: dict[str, Band] = {}
    for name, product in products.items():
        labels = {1: [name], 2: [f"i_{name}", f"q_{name}"]}.get(len(product.bands))
        if not labels or (len(labels) == 2 and not is_split_complex(product)):
            raise InputError(
                f"{product.origin} has {len(product.bands)} bands, not one. Open it on its own."
            )
        bands |= zip(labels, product.bands.values(), strict=True)
    if len({not band.store.file for band in bands.values()}) > 1:
        raise InputError(f"{origin} mixes formats that cannot be joined. Save all in one format.")
    if len(bands) > len(products):
        warn(f"{origin}: the two bands of each file were read as I and Q, with no calibration.")
    mapped = [product for product in products.values() if product.georef.transform]
    first = (mapped or list(products.values()))[0]
    for product in mapped[1:]:
        if not first.georef.is_same_grid(product.georef):
            raise InputError(
                f"{product.origin} is not on the same map grid as {first.origin}. "
                "Resample them to one grid."
            )
    for product in products.values():
        if len(first.times) + len(product.times) > 2 and list(product.times) != list(first.times):
            raise InputError(
                f"{product.origin} has other dates than {first.origin}. Give all the same dates."
            )
    own = [file for product in products.values() for file in product.files]
    format = "one raster per band"
    return Product(origin, format, bands, first.georef, own, first.times, orbits=first.orbits)


def is_split_complex(product: Product) -> bool:
    """Whether its two bands are I and Q: by their names, or as unnamed signed integers."""
    names = ",".join(product.bands).lower()
    if names == "1,2" and product.format == "GeoTIFF":
        with open_raster(product.files[0]) as raster:
            return raster.dtypes[0].startswith("int")
    return names in ("i,q", "real,imag", "real,imaginary")


def join_channels(files: Mapping[str, File], origin: object, options: Options) -> Product:
    """The product of these files, with the masks that lie beside the first."""
    product = join_bands(files, origin, options)
    first = max(files.values(), key=lambda file: role_of(file.stem).is_signal)
    if re.match(r"s1\w-\w+-slc-", first.name):
        warn(f"{first} is read as stored: its bursts are not joined, and it is not calibrated.")
    elif first.is_remote and first.parent.name == "measurement" and "-grd-" in first.name:
        warn(f"{first} is not calibrated, for want of manifest.safe. Give the whole product.")
    if not role_of(first.stem).is_signal:
        return product
    is_opera = first.name.upper().startswith("OPERA")
    dates = None, date_in(first.stem)
    for other, (role, _, date) in _neighbours(first).items():
        if role.kind == "mask" and date in dates and _is_mask_of(other, first):
            mask = open_alone(other, options)
            if mask.georef and not mask.georef.is_same_grid(product.georef):
                warn(f"{other} was not applied as a mask: it is not on the grid of {first.name}.")
                continue
            name = f"{other.stem}_layover_shadow_mask" if is_opera else other.stem
            bands = {key: band for key, band in product.bands.items() if key != other.stem}
            bands[name] = next(iter(mask.bands.values()))
            product = replace(product, bands=bands, files=[*product.files, *mask.files])
    return replace(product, format="OPERA RTC") if is_opera else product


def _is_mask_of(mask: File, channel: File) -> bool:
    """A mask is named as its channels are, with a word of its own in place of the polarisation."""
    words, start = words_of(mask.stem), role_of(channel.stem).family.partition("*")[0]
    others = {*words} - {"MASK", "LS", "MAP"}
    is_within = others <= {*words_of(channel.stem)} and bool(others or not date_in(start))
    return is_within or "_".join(words).startswith(start)


def _family(file: File) -> dict[str, File]:
    """The files of this one's scene, by stem.

    Their names differ from its name only in the polarisation, and perhaps in a running number.
    """
    own, *traits = _traits(file)
    found = _neighbours(file).items()
    alike = {other: role for other, (role, *same) in found if same == traits}
    exact = [other for other, role in alike.items() if role.family == own.family]
    is_numbered = len(exact) < len(alike) == len({role.key for role in alike.values()})
    # A number may as well tell tiles apart.
    if is_numbered and all(_is_on_grid_of(other, file) for other in alike):
        exact = list(alike)
    return {other.stem: other for other in exact} | {file.stem: file}


def _is_on_grid_of(file: File, other: File) -> bool:
    one, two = (open_alone(each, Options()) for each in (file, other))
    shapes = {band.shape for product in (one, two) for band in product.bands.values()}
    return len(shapes) == 1 and (not one.georef.transform or one.georef.is_same_grid(two.georef))


def _traits(file: File) -> Traits:
    role = role_of(file.stem)
    return role, role.kind + re.sub(r"\d+", "", role.family), date_in(file.stem)


def _neighbours(file: File) -> dict[File, Traits]:
    known, key = remembered.get({}), (file.parent, file.suffix)
    # A remote folder that cannot be listed shows only the names that were guessed for a file.
    if file not in known.get(key, ()):
        known[key] = {other: _traits(other) for other in _listed_beside(file)}
    return known[key]


def _listed_beside(file: File) -> list[File]:
    """The files of its format in its folder. Where that cannot be listed, usual names are tried."""
    suffixes = TIFF_SUFFIXES if file.suffix in TIFF_SUFFIXES else (file.suffix,)
    key, sought = role_of(file.stem).key, "other channels and masks"
    before, found, after = file.name.upper().rpartition(key)
    before, after = file.name[: len(before)], file.name[len(before + found) :]
    words = [pol if key in file.name else pol.lower() for pol in _POLS] + ["mask", "ls_map"]
    guesses = [f"{before}{word}{after}" for word in words if found]
    if suffixes == TIFF_SUFFIXES and needs_gdal(file):
        others = [file.parent / name for name in guesses]
        return [other for other in others if other == file or has_file(other, sought)]
    return [f for f in file.parent.children(guesses, sought).values() if f.suffix in suffixes]
