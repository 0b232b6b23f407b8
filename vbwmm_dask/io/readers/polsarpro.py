"""Folders with one file per matrix element: PolSARpro's raw planes and polsartools' GeoTIFFs."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.io.files import File
from vbwmm_dask.io.georef import Georef
from vbwmm_dask.io.readers import envi
from vbwmm_dask.io.readers.band import Band, Mask
from vbwmm_dask.io.readers.folders import by_lower_name, entries
from vbwmm_dask.io.readers.gdal import TIFF_SUFFIXES, single_band_rasters
from vbwmm_dask.io.readers.naming import is_element_name
from vbwmm_dask.io.readers.product import Options, Product, check_same_shape, product_from_bands
from vbwmm_dask.io.readers.raw import raw_band
from vbwmm_dask.io.readers.text import Fields, read_text

RAW_SUFFIXES = (".bin", ".img")
MASK_NAME = "mask_valid_pixels.bin"
# pp1 is left out: some software writes it for every dual-pol and compact-pol scene.
_CHANNELS = {"pp2": ("VV", "VH"), "pp3": ("HH", "VV")}
_CONFIG_KEYS = ("nrow", "ncol", "polarcase", "polartype")


def parse_config(text: str, origin: object) -> Fields:
    """Read config.txt, where each value is the word after its key."""
    words = [word for word in re.split(r"[\s=:;\"']+", text.lower()) if word.strip("-_,")]
    words = [word.strip(",") for word in words]
    pairs = pairwise(words)
    return Fields(origin, {k: v for k, v in pairs if k in _CONFIG_KEYS and v not in _CONFIG_KEYS})


def element_files(folder: Path, like: Path | None = None) -> dict[str, Path]:
    """The element files by stem. Of several sets, the one that holds `like`, else the fullest."""
    sets: dict[tuple[str, bool], dict[str, Path]] = {}
    for path in entries(folder):
        suffix = path.suffix.lower()
        if suffix in RAW_SUFFIXES + TIFF_SUFFIXES and is_element_name(path.stem):
            sets.setdefault((path.stem[0].upper(), suffix in RAW_SUFFIXES), {})[path.stem] = path
    if like:
        letter, is_tiff = like.name[0].upper(), like.suffix.lower() in TIFF_SUFFIXES
        sets = {key: files for key, files in sets.items() if key[0] == letter}
        sets = {key: files for key, files in sets.items() if key[1] != is_tiff} or sets
    ranked = sorted(sets, key=lambda key: (len(sets[key]), "ISCT".index(key[0]), key[1]))
    return sets[ranked[-1]] if ranked else {}


def open_folder(folder: Path, options: Options, like: Path | None = None) -> Product:
    like = like or (Path(options.bands[0]) if options.bands else None)
    files = element_files(folder, like) or element_files(folder)
    siblings = by_lower_name(folder)
    config_path = siblings.get("config.txt")
    config = parse_config(read_text(config_path), config_path) if config_path else None
    if next(iter(files.values())).suffix.lower() in TIFF_SUFFIXES:
        bands, georef = single_band_rasters({n: File.local(path) for n, path in files.items()})
        name = "GeoTIFF element folder"
    else:
        bands, georef = _raw_elements(files, siblings, config)
        name = "PolSARpro folder"
    mask = _mask(siblings, next(iter(bands.values())).shape)
    product = product_from_bands(
        bands, options, origin=folder, format=name, georef=georef, mask=mask
    )
    if not options.bands:
        _check_no_smaller(product.source.layout, files, siblings)
    if config and not product.channels and product.source.layout.name in ("C2", "T2"):
        return replace(product, channels=_CHANNELS.get(config.get("PolarType"), ()))
    return product


def _check_no_smaller(
    layout: Layout, files: Mapping[str, Path], siblings: Mapping[str, Path]
) -> None:
    """What is left of a T3 can be a whole T2. Its headers or its folder's name give it away."""
    first = next(iter(files.values()))
    letter, folder, present = first.name[0].upper(), first.parent, {s.lower() for s in files}
    stems = [
        path.name.partition(".")[0] for name, path in siblings.items() if name.endswith(".hdr")
    ]
    missing = [
        stem
        for stem in stems
        if is_element_name(stem) and stem[0].upper() == letter and stem.lower() not in present
    ]
    if letter in "CT" and not missing:
        least = Layout(layout.basis, 3 if folder.name.upper() == f"{letter}3" else 2)
        if layout.dim < least.dim:
            missing = [stem for stem in least.plane_names if stem.lower() not in present]
    if missing:
        raise InputError(f"{folder} lacks {', '.join(missing)}. Restore what is missing.")


def _raw_elements(
    files: Mapping[str, Path], siblings: Mapping[str, Path], config: Fields | None
) -> tuple[dict[str, Band], Georef]:
    headers = {name: envi.header_of(path, siblings) for name, path in files.items()}
    present = [header for header in headers.values() if header]
    first = next(iter(files.values()))
    shapes = {Path(str(h.origin)).name: h.shape("lines", "samples") for h in present}
    if config and (config.get("Nrow") or not present):
        shapes = {"config.txt": config.shape("Nrow", "Ncol")} | shapes
    if not shapes:
        raise InputError(
            f"{first.parent} has neither config.txt nor .hdr files, so its size is unknown. "
            "Restore one, or write a config.txt of four lines: Nrow, the rows, Ncol, the columns."
        )
    check_same_shape(shapes, first.parent)
    if not present:
        shape = shapes["config.txt"]
        dtype = "<c8" if first.name[0] in "sS" else _sniff_dtype(first, shape)
        return {
            name: raw_band(path, shape, dtype, stated_by="config.txt")
            for name, path in files.items()
        }, _georef(present, siblings)
    return {
        name: envi.envi_band(path, headers[name] or present[0]) for name, path in files.items()
    }, _georef(present, siblings)


def _georef(headers: list[Fields], siblings: Mapping[str, Path]) -> Georef:
    """From the first header that has a position: some tools write it in only one."""
    if path := siblings.get("config_mapinfo.txt"):
        headers = [*headers, envi.read_header(path)]
    mapped = [header for header in headers if header.get("map info") or header.get("geo points")]
    return envi.header_georef(mapped[0]) if mapped else Georef()


def _sniff_dtype(diagonal: Path, shape: tuple[int, int]) -> str:
    """Without a header only the values tell: read the wrong way, powers become wild numbers."""
    size = diagonal.stat().st_size
    with diagonal.open("rb") as stream:
        sample = b""
        for step in range(64):
            stream.seek(size * step // 512 * 8)
            piece = stream.read(256)
            sample += piece[: len(piece) // 8 * 8]

    @np.errstate(invalid="ignore")
    def share_of_powers(dtype: str) -> float:
        values = np.frombuffer(sample, dtype)
        values = values[np.isfinite(values) & (values != 0)]
        return float(np.mean((values > 1e-31) & (values < 1e20))) if values.size else 0.0

    if share_of_powers("<f4") > 0.85:
        return "<f4"
    others = (">f4", "<f8", ">f8") if size == 8 * shape[0] * shape[1] else (">f4",)
    return next((dtype for dtype in others if share_of_powers(dtype) > 0.9), "<f4")


def _mask(siblings: Mapping[str, Path], shape: tuple[int, int]) -> Mask | None:
    path = siblings.get(MASK_NAME)
    if path is None:
        return None
    # Only zero or not matters, which holds in either byte order, so the header adds nothing.
    dtypes = {shape[0] * shape[1] * size: f"u{size}" for size in (1, 2, 4, 8)}
    if path.stat().st_size not in dtypes:
        raise InputError(
            f"{path} has {path.stat().st_size:,} bytes, which does not fit the scene's "
            f"{shape[0]} rows by {shape[1]} columns. Copy it again or delete it."
        )
    return Mask(
        raw_band(path, shape, dtypes[path.stat().st_size], stated_by="the scene"), 1, np.inf
    )
