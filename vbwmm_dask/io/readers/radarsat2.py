"""RADARSAT-2 products, calibrated by GDAL."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from vbwmm_dask.io.files import File
from vbwmm_dask.io.readers.gdal import band_names, open_raster, raster_bands, raster_georef
from vbwmm_dask.io.readers.product import Options, Product, product_from_bands

PRODUCT_NAME = "product.xml"
_SIGMA0 = "RADARSAT_2_CALIB:SIGMA0:"


def open_radarsat2(path: Path, options: Options) -> Product:
    file = File.local(path)
    with open_raster(file) as raster:
        views = raster.tags(ns="SUBDATASETS").values()
        prefix = _SIGMA0 if any(view.startswith(_SIGMA0) for view in views) else ""
    with open_raster(file, prefix) as raster:
        bands = dict(zip(band_names(raster), raster_bands(raster, file, prefix), strict=True))
        georef = raster_georef(raster)
    format = f"RADARSAT-2 ({'sigma0' if prefix else 'uncalibrated'})"
    product = product_from_bands(bands, options, origin=path, format=format, georef=georef)
    # Calibration squares a detected product's numbers; without it they are still amplitudes.
    is_amplitude = not prefix and not product.source.layout.has_phase
    return replace(product, scale="amplitude") if is_amplitude else product
