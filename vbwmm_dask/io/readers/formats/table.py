"""The table of formats. A new one is a module and a row."""

from typing import Any, NamedTuple

from vbwmm_dask.io.readers.formats import (
    arrays,
    biomass,
    channel_files,
    envi,
    nisar,
    polsarpro,
    radarsat2,
    raster,
    sentinel1,
    snap,
    store,
    uavsar,
)
from vbwmm_dask.io.storage.files import File


class Format(NamedTuple):
    """A module with `claims(file)`, true for any file of a product, and `open_product`.

    When a folder is searched, the format is tried only on names that match the pattern `sought`. A
    `general` format, such as GeoTIFF, also holds things that are not scenes, so it is tried only if
    no other finds a product.
    """

    reader: Any
    sought: str
    general: bool = False


FORMATS = (
    Format(snap, r"\.dim$"),
    Format(sentinel1, r"\.safe$"),
    Format(polsarpro, r"^(?!config|mask_valid)"),
    Format(uavsar, r"\.ann$"),
    Format(radarsat2, r"^product\.xml$"),
    Format(biomass, r"_i_abs\.tiff$"),
    Format(channel_files, r"\.tiff?$"),
    Format(arrays, r"\.(mat|np[yz])$", general=True),
    Format(nisar, r"\.h5$"),
    Format(store, r"\.(zarr|nc4?|h5|hdf5)$", general=True),
    Format(envi, r"\.hdr$", general=True),
    Format(raster, r"\.(tiff?|vrt|dat|stk|zip)$", general=True),
)


def reader_of(file: File) -> Any:
    """The first format that claims the file. A folder may have none."""
    return next((format.reader for format in FORMATS if format.reader.claims(file)), None)
