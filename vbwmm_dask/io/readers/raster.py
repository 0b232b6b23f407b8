"""One multiband raster: GeoTIFF, SNAP's GeoTIFF, AIRSAR, or anything else that GDAL reads."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from vbwmm_dask.io.files import File
from vbwmm_dask.io.readers import snap
from vbwmm_dask.io.readers.gdal import band_names, open_raster, raster_bands, raster_georef
from vbwmm_dask.io.readers.naming import is_known_name
from vbwmm_dask.io.readers.product import Options, Product, product_from_bands

_FORMATS = {"GTiff": "GeoTIFF", "AirSAR": "AIRSAR compressed Stokes"}


def open_multiband(file: File, options: Options) -> Product:
    with open_raster(file) as raster:
        bands, georef = raster_bands(raster, file), raster_georef(raster)
        names, driver = _names(raster, file), raster.driver
    format, looks = _FORMATS.get(driver, f"{driver} raster"), None
    is_local_tiff = driver in ("GTiff", "SNAP_TIFF") and not file.is_remote
    dimap = snap.embedded_dimap(file) if is_local_tiff else None
    if dimap and len(infos := dimap.stored_bands()) == len(bands):
        names, format, looks = list(infos), "SNAP GeoTIFF", dimap.nominal_looks()
        bands = [
            replace(band, coding=snap.band_coding(info))
            for band, info in zip(bands, infos.values(), strict=True)
        ]
    named = dict(zip(names, bands, strict=True))
    return product_from_bands(
        named, options, origin=file, format=format, georef=georef, nominal_looks=looks
    )


def _names(raster: Any, file: File) -> list[str]:
    names, stem = band_names(raster), Path(file.name).stem
    is_named_by_file = len(names) == 1 and not is_known_name(names[0]) and is_known_name(stem)
    return [stem] if is_named_by_file else names
