"""Folders with one file per matrix element: PolSARpro's raw planes and polsartools' GeoTIFFs."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.readers.bands.band_names import is_element_name, role_of
from vbwmm_dask.io.readers.bands.band_sets import BASIS_LETTERS
from vbwmm_dask.io.readers.bands.product import Band, Mask, Options, Product, check_same_shape
from vbwmm_dask.io.readers.formats import envi
from vbwmm_dask.io.readers.formats.channel_files import is_split_complex, join_bands, open_alone
from vbwmm_dask.io.readers.raw import raw_band
from vbwmm_dask.io.storage.files import TIFF_SUFFIXES, File
from vbwmm_dask.io.storage.text import Fields, read_text

RAW_SUFFIXES = (".bin", ".img")
MASK_NAME = "mask_valid_pixels.bin"
# pp1 is left out: some software writes it for every dual-pol and compact-pol scene.
_CHANNELS = {"pp2": ("VV", "VH"), "pp3": ("HH", "VV")}
_SIDE_FILES = ("config", "config_mapinfo", "mask_valid_pixels")
_CONFIG_KEYS = ("nrow", "ncol", "polarcase", "polartype")


def parse_config(text: str, origin: object) -> Fields:
    """Read config.txt, where each value is the word after its key."""
    words = [word for word in re.split(r"[\s=:;\"']+", text.lower()) if word.strip("-_,")]
    words = [word.strip(",") for word in words]
    pairs = pairwise(words)
    return Fields(origin, {k: v for k, v in pairs if k in _CONFIG_KEYS and v not in _CONFIG_KEYS})


def element_files(folder: File, like: File | None = None) -> dict[str, File]:
    """The element files by stem. Of several sets, the one that holds `like`, else the fullest."""
    sets: dict[tuple[str, bool], dict[str, File]] = {}
    for file in folder.children(sought="elements" if like else "").values():
        if file.suffix in RAW_SUFFIXES + TIFF_SUFFIXES and is_element_name(file.stem):
            key = file.stem[0].upper(), file.suffix in RAW_SUFFIXES
            sets.setdefault(key, {})[file.stem] = file
    if like:
        letter, is_tiff = like.name[0].upper(), like.suffix in TIFF_SUFFIXES
        sets = {key: files for key, files in sets.items() if key[0] == letter}
        sets = {key: files for key, files in sets.items() if key[1] != is_tiff} or sets
    ranked = sorted(sets, key=lambda key: (len(sets[key]), "ISCT".index(key[0]), key[1]))
    return sets[ranked[-1]] if ranked else {}


def claims(file: File) -> bool:
    stem = file.name.partition(".")[0]
    if is_element_name(stem) and file.suffix:
        files = element_files(file.parent, like=file)
        return any(map(_is_one_element, [files[stem]] if stem in files else files.values()))
    if stem.lower() in _SIDE_FILES:
        return file.suffix in (".txt", ".bin", ".hdr")
    return file.is_dir() and any(map(_is_one_element, element_files(file).values()))


def _is_one_element(file: File) -> bool:
    """A GeoTIFF of several channels may be named s11.tif or t11.tif by chance."""
    if file.suffix not in TIFF_SUFFIXES:
        return True
    product = open_alone(file, Options())
    return len(product.bands) == 1 or is_split_complex(product)


def open_product(file: File, options: Options) -> Product:
    folder = file if file.is_dir() else file.parent
    like = File(options.bands[0]) if options.bands else None
    like = file if folder != file and is_element_name(file.name.partition(".")[0]) else like
    files, siblings = element_files(folder, like) or element_files(folder), folder.children()
    if not files:
        raise InputError(f"{file} has no matrix elements beside it, such as T11.bin. Copy them.")
    config_file = siblings.get("config.txt")
    config = parse_config(read_text(config_file), config_file) if config_file else None
    if next(iter(files.values())).suffix in TIFF_SUFFIXES:
        rasters = join_bands(files, folder, options)
        name, bands, georef = "GeoTIFF element folder", rasters.bands, rasters.georef
    else:
        name, (bands, georef) = "PolSARpro folder", _raw_elements(files, siblings, config)
    if not options.bands:
        _check_no_smaller(files, siblings)
    stems = {file: name.partition(".")[0] for name, file in siblings.items()}
    is_pair = len(files) == 4 and role_of(next(iter(files))).kind == "element"
    channels = _CHANNELS.get(config.get("PolarType"), ()) if config and is_pair else ()
    own = [file for file, stem in stems.items() if is_element_name(stem) or stem in _SIDE_FILES]
    masks = _masks(siblings, next(iter(bands.values())).shape)
    return Product(folder, name, bands, georef, own, masks=masks, channels=channels)


def _check_no_smaller(files: Mapping[str, File], siblings: Mapping[str, File]) -> None:
    """Refuse a folder that has lost elements, even if the rest make a smaller matrix.

    What is left of a T3 can be a whole T2. Leftover headers or the folder's name show the loss.
    """
    first = next(iter(files.values()))
    letter, folder, present = first.name[0].upper(), first.parent, {s.lower() for s in files}
    dim = int(max(max(stem[1:3]) for stem in files))
    expected = [file.name.partition(".")[0] for file in siblings.values() if file.suffix == ".hdr"]
    if letter in "CT":
        least = 3 if folder.name.upper() == f"{letter}3" else 2
        expected = [stem for stem in expected if is_element_name(stem) and int(stem[2]) > dim] or (
            Layout(BASIS_LETTERS[letter], least).plane_names if dim < least else []
        )
    own = [stem for stem in expected if is_element_name(stem) and stem[0].upper() == letter]
    if missing := [stem for stem in own if stem.lower() not in present]:
        raise InputError(f"{folder} lacks {', '.join(missing)}. Restore what is missing.")


def _raw_elements(
    files: Mapping[str, File], siblings: Mapping[str, File], config: Fields | None
) -> tuple[Mapping[str, Band], Georef]:
    headers = {name: envi.header_of(path, siblings) for name, path in files.items()}
    present = [header for header in headers.values() if header]
    first = next(iter(files.values()))
    shapes = {File(str(h.origin)).name: h.shape("lines", "samples") for h in present}
    if config and (config.get("Nrow") or not present):
        shapes = {"config.txt": config.shape("Nrow", "Ncol")} | shapes
    if not shapes:
        raise InputError(
            f"{first.parent} has neither config.txt nor .hdr files, so its size is unknown. "
            "Restore one, or write a config.txt of four lines: Nrow, the rows, Ncol, the columns."
        )
    check_same_shape(shapes, first.parent)
    if present:
        described = {name: headers[name] or present[0] for name in files}
        bands = {name: envi.envi_band(files[name], own) for name, own in described.items()}
        _check_types(files, described)
    else:
        shape = shapes["config.txt"]
        dtype = "<c8" if first.name[0] in "sS" else _sniff_dtype(first, shape)
        bands = {name: raw_band(path, shape, dtype, "config.txt") for name, path in files.items()}
    return bands, _georef(present, siblings)


def _check_types(files: Mapping[str, File], headers: Mapping[str, Fields]) -> None:
    """A header that differs from the others must at least give its plane sensible values."""
    dtypes = {name: envi.stored_dtype(header) for name, header in headers.items()}
    usual = max(dtypes.values(), key=list(dtypes.values()).count)
    for name, dtype in dtypes.items():
        is_float = dtype[1] in "fc"
        if dtype != usual and not (is_float and _share_of_powers(files[name], dtype) > 0.9):
            raise InputError(
                f"{headers[name].origin} gives another byte order or data type than the other "
                f"headers, and {files[name].name} holds no sensible values that way. "
                "Make its 'byte order' and 'data type' equal to theirs."
            )


def _georef(headers: list[Fields], siblings: Mapping[str, File]) -> Georef:
    """From the first header that has a position: some tools write it in only one."""
    if path := siblings.get("config_mapinfo.txt"):
        headers = [*headers, envi.read_header(path)]
    mapped = [header for header in headers if header.get("map info") or header.get("geo points")]
    return envi.header_georef(mapped[0]) if mapped else Georef()


@np.errstate(invalid="ignore", over="ignore")
def _share_of_powers(file: File, dtype: str) -> float:
    """The fraction of sampled values that are plausible powers when read as `dtype`.

    The wrong byte order or width gives huge, tiny or negative numbers.
    """
    size = file.size()
    starts = [size * step // 1024 * 16 for step in range(64)]
    pieces = (file.read(start, min(start + 256, size)) for start in starts)
    values = np.frombuffer(b"".join(piece[: len(piece) // 16 * 16] for piece in pieces), dtype)
    values = values[np.isfinite(values) & (values != 0)]
    values = np.abs(values) if "_" in file.stem or dtype[1] == "c" else values
    return float(np.mean((values > 1e-31) & (values < 1e20))) if values.size else 1.0


def _sniff_dtype(diagonal: File, shape: tuple[int, int]) -> str:
    """Guess the data type and byte order of a plane that has no header, from its values."""
    if _share_of_powers(diagonal, "<f4") > 0.85:
        return "<f4"
    others = (">f4", "<f8", ">f8") if diagonal.size() == 8 * shape[0] * shape[1] else (">f4",)
    return next((dtype for dtype in others if _share_of_powers(diagonal, dtype) > 0.9), "<f4")


def _has_floats(mask: File) -> bool:
    """Whether it holds a float32 1. Cut to a half or a quarter, it has the size of integers."""
    tail = mask.read(max(mask.size() - 2**20, 0))
    return any(np.ones(1, dtype).tobytes() in tail for dtype in ("<f4", ">f4"))


def _masks(siblings: Mapping[str, File], shape: tuple[int, int]) -> list[Band]:
    file = siblings.get(MASK_NAME)
    if file is None:
        return []
    # Only zero or not matters, which holds in either byte order, so the header adds nothing.
    dtypes = {shape[0] * shape[1] * size: f"u{size}" for size in (1, 2, 4, 8)}
    if file.size() not in dtypes or (dtypes[file.size()] in ("u1", "u2") and _has_floats(file)):
        raise InputError(
            f"{file} has {file.size():,} bytes, which does not fit the scene's "
            f"{shape[0]} rows by {shape[1]} columns. Copy it again or delete it."
        )
    band = raw_band(file, shape, dtypes[file.size()], stated_by="the scene")
    return [replace(band, mask=Mask(1))]
