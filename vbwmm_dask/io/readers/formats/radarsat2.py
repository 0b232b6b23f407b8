"""RADARSAT-2 products, calibrated by GDAL."""

from __future__ import annotations

from dataclasses import replace

from vbwmm_dask.io.readers.bands.dates import date_in
from vbwmm_dask.io.readers.bands.product import Options, Product
from vbwmm_dask.io.readers.gdal import band_names, open_raster, raster_bands, raster_georef
from vbwmm_dask.io.storage.files import File

_HEADER = "product.xml"
_SIGMA0 = "RADARSAT_2_CALIB:SIGMA0:"


def claims(file: File) -> bool:
    return file.name.lower().startswith((_HEADER, "imagery_")) and _HEADER in file.parent.children()


def open_product(file: File, options: Options) -> Product:
    siblings = file.parent.children()
    header = siblings[_HEADER]
    with open_raster(header) as raster:
        views = raster.tags(ns="SUBDATASETS").values()
        prefix = _SIGMA0 if any(view.startswith(_SIGMA0) for view in views) else ""
    # Calibration squares a detected product's numbers; without it they are still amplitudes.
    unit = "power" if prefix else "amplitude"
    with open_raster(header, prefix) as raster:
        bands = [replace(band, unit=unit) for band in raster_bands(raster, header, prefix)]
        return Product(
            header,
            f"RADARSAT-2 ({'sigma0' if prefix else 'uncalibrated'})",
            dict(zip(band_names(raster, header), bands, strict=True)),
            raster_georef(raster, header),
            [f for name, f in siblings.items() if name.startswith((_HEADER, "imagery_", "lut"))],
            [date_in(raster.tags().get("ACQUISITION_START_TIME"))],
        )
