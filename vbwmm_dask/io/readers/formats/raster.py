"""What GDAL reads: one raster of many bands, or several that share a grid."""

from collections.abc import Mapping
from dataclasses import replace

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.io.readers.bands.product import Band, Options, Product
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
    product = replace(
        product, format="SNAP GeoTIFF", bands=dict(zip(infos, described, strict=True))
    )
    return replace(product, times=[dimap.date], nominal_looks=dimap.looks, orbits=[dimap.orbit])


def join_rasters(files: Mapping[str, File], origin: object) -> Product:
    return join_bands({name: open_product(file) for name, file in files.items()}, origin)


def join_bands(rasters: Mapping[str, Product], origin: object) -> Product:
    """Join single-band products on one grid, naming each band by its key in `rasters`.

    A product may instead have two bands, I and Q.
    """
    bands: dict[str, Band] = {}
    for name, raster in rasters.items():
        labels = {1: [name], 2: [f"i_{name}", f"q_{name}"]}.get(len(raster.bands))
        if not labels or (len(labels) == 2 and not is_split_complex(raster)):
            raise InputError(
                f"{raster.origin} has {len(raster.bands)} bands, not one. Open it on its own."
            )
        bands |= zip(labels, raster.bands.values(), strict=True)
    if len({not band.store.file for band in bands.values()}) > 1:
        raise InputError(f"{origin} mixes formats that cannot be joined. Save all in one format.")
    if len(bands) > len(rasters):
        warn(f"{origin}: the two bands of each file were read as I and Q, with no calibration.")
    mapped = [raster for raster in rasters.values() if raster.georef.transform]
    first = (mapped or list(rasters.values()))[0]
    for raster in mapped[1:]:
        if not first.georef.is_same_grid(raster.georef):
            raise InputError(
                f"{raster.origin} is not on the same map grid as {first.origin}. "
                "Resample them to one grid."
            )
    for raster in rasters.values():
        if len(first.times) + len(raster.times) > 2 and list(raster.times) != list(first.times):
            raise InputError(
                f"{raster.origin} has other dates than {first.origin}. Give all the same dates."
            )
    own = [file for raster in rasters.values() for file in raster.files]
    format = "one raster per band"
    return Product(origin, format, bands, first.georef, own, first.times, orbits=first.orbits)


def is_split_complex(product: Product) -> bool:
    """Whether its two bands are I and Q: by their names, or as unnamed signed integers."""
    names = ",".join(product.bands).lower()
    if names == "1,2" and product.format == "GeoTIFF":
        with open_raster(product.files[0]) as raster:
            return raster.dtypes[0].startswith("int")
    return names in ("i,q", "real,imag", "real,imaginary")
