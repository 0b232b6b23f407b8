"""What GDAL reads: one raster of any number of bands."""

from dataclasses import replace

from vbwmm_dask.io.readers.bands.product import Options, Product
from vbwmm_dask.io.readers.formats import snap
from vbwmm_dask.io.readers.gdal import open_raster, raster_product
from vbwmm_dask.io.storage.files import File


def claims(file: File) -> bool:
    return not file.is_dir()


def open_product(file: File, options: Options | None = None) -> Product:
    with open_raster(file) as raster:
        product, dimap = raster_product(raster, file), snap.embedded_dimap(raster, file)
    if not dimap or len(infos := dimap.stored_bands()) != len(product.bands):
        return product
    described = map(snap.described, product.bands.values(), infos.values())
    bands = dict(zip(infos, described, strict=True))
    return dimap.dated(replace(product, format="SNAP GeoTIFF", bands=bands))
