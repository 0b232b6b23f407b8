"""ESA BIOMASS level 1: an amplitude GeoTIFF and, for complex products, a phase GeoTIFF."""

import re
from dataclasses import replace

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.readers.bands.band_names import is_known_name
from vbwmm_dask.io.readers.bands.product import Coding, Options, Product
from vbwmm_dask.io.readers.gdal import open_raster, raster_product
from vbwmm_dask.io.storage.files import File
from vbwmm_dask.io.storage.gdal_network import has_file

_NAME = re.compile(r"(.*)_i_(?:abs|phase)\.tiff|(bio_.*)_i\.vrt")
_USUAL_CHANNELS = {3: "HH HV VV", 4: "HH HV VH VV"}
_FILL = -9999.0


def claims(file: File) -> bool:
    return _NAME.fullmatch(file.name) is not None


def open_product(file: File, options: Options) -> Product:
    stem = _NAME.sub(r"\1\2", file.name)
    files = {"Amplitude": file.parent / f"{stem}_i_abs.tiff"}
    phase = file.parent / f"{stem}_i_phase.tiff"
    if re.search("_(scs|sta)_", stem.lower()) or has_file(phase, "a phase image"):
        files["Phase"] = phase
    bands = {}
    for part, image in files.items():
        if not (image.is_remote or image.exists()):
            raise InputError(f"{image} is missing from the BIOMASS product. Copy it again.")
        with open_raster(image) as raster:
            product = raster_product(raster, image)
            names = list(product.bands)
            if not all(map(is_known_name, names)):
                usual = _USUAL_CHANNELS.get(raster.count, "")
                names = raster.tags().get("PolarisationsSequence", usual).split()
            if len(names) != raster.count:
                raise InputError(f"{image} does not name its {raster.count} bands. Copy it again.")
            for name, band in zip(names, product.bands.values(), strict=True):
                bands[f"{part}_{name}"] = replace(band, coding=Coding((_FILL,)), unit="")
            if part == "Amplitude":
                georef = product.georef
    format = f"BIOMASS {'SCS' if 'Phase' in files else 'DGM'}"
    own = [*files.values(), file.parent / f"{stem}_i.vrt"]
    return Product(files["Amplitude"], format, bands, georef, own)
