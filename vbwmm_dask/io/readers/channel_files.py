"""One single-band raster per polarisation, as OPERA and Sentinel-1 RTC products come."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from vbwmm_dask.io.files import File
from vbwmm_dask.io.readers.band import Mask
from vbwmm_dask.io.readers.folders import entries
from vbwmm_dask.io.readers.gdal import TIFF_SUFFIXES, single_band_rasters
from vbwmm_dask.io.readers.naming import family_of
from vbwmm_dask.io.readers.product import Options, Product, product_from_bands


def channel_sets(folder: Path) -> dict[str, dict[str, Path]]:
    """A folder's GeoTIFFs by stem, in sets whose names differ only in the polarisation."""
    sets: dict[str, dict[str, Path]] = {}
    for path in entries(folder):
        if path.suffix.lower() in TIFF_SUFFIXES and (family := family_of(path.stem)):
            sets.setdefault(family, {})[path.stem] = path
    return sets


def open_with_siblings(path: Path, options: Options) -> Product:
    family = family_of(path.stem) or ""
    paths = channel_sets(path.parent)[family]
    # Only OPERA's mask is known to mean that 0 is good.
    mask_stem = family.replace("*", "MASK") if family.startswith("OPERA") else None
    masks = [
        File.local(other)
        for other in entries(path.parent)
        if other.stem.upper() == mask_stem and other.suffix.lower() in TIFF_SUFFIXES
    ]
    files = {stem: File.local(member) for stem, member in paths.items()}
    return open_channel_files(files, options, path, masks[0] if masks else None)


def open_channel_files(
    files: Mapping[str, File], options: Options, origin: object, opera_mask: File | None = None
) -> Product:
    bands, georef = single_band_rasters({**files, **({"mask": opera_mask} if opera_mask else {})})
    return product_from_bands(
        bands,
        options,
        origin=origin,
        format="OPERA RTC" if opera_mask else "one raster per band",
        georef=georef,
        mask=Mask(bands.pop("mask"), 0, 0) if opera_mask else None,
    )
