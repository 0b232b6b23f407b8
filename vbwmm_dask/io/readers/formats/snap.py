"""SNAP's BEAM-DIMAP products, and the same XML inside its GeoTIFFs."""

from contextlib import suppress
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.readers.bands.dates import date_in
from vbwmm_dask.io.readers.bands.orbits import Orbit
from vbwmm_dask.io.readers.bands.product import Band, Coding, Options, Product, check_same_shape
from vbwmm_dask.io.readers.crs import grid_control_points, java_georef
from vbwmm_dask.io.readers.formats import envi
from vbwmm_dask.io.readers.gdal import tiff_tag
from vbwmm_dask.io.readers.raw import RawPlanes, raw_band
from vbwmm_dask.io.storage.files import File
from vbwmm_dask.io.storage.retries import StorageError
from vbwmm_dask.io.storage.text import Fields, normal_key, parse_xml

DIMAP_TIFF_TAG = 65000


def _fields(element: Element | None, origin: object) -> Fields:
    children = [] if element is None else list(element)
    return Fields(origin, {normal_key(c.tag): (c.text or "").strip() for c in children})


class Dimap:
    """A product's XML description."""

    def __init__(self, xml: bytes | str, origin: object) -> None:
        self.origin, self.root = origin, parse_xml(xml, origin)

    def dated(self, product: Product) -> Product:
        """The product with the date, orbit and looks that are stated here."""
        date = date_in(self.root.findtext("Production/PRODUCT_SCENE_RASTER_START_TIME"))
        items = self.root.findall(".//MDElem[@name='Abstracted_Metadata']/MDATTR")
        stated = {item.get("name"): item.text or "" for item in reversed(items)}  # The first wins.
        with suppress(KeyError, ValueError):
            looks = float(stated["azimuth_looks"]) * float(stated["range_looks"])
            product = replace(product, nominal_looks=looks)
        return replace(product, times=[date], orbits=[Orbit.stated(stated)])

    def stored_bands(self) -> dict[str, Fields]:
        """The bands that have pixels of their own, in stored order."""
        found = self.root.iterfind("Image_Interpretation/Spectral_Band_Info")
        infos = sorted(
            (_fields(info, self.origin) for info in found), key=lambda i: i.whole("BAND_INDEX")
        )
        return {
            info.get("BAND_NAME"): info
            for info in infos
            if info.get("VIRTUAL_BAND").lower() != "true" and "filter_band_info" not in info.values
        }

    def georef(self, data: File) -> Georef:
        wkt = self.root.findtext("Coordinate_Reference_System/WKT")
        numbers = self.root.findtext("Geoposition/IMAGE_TO_MODEL_TRANSFORM")
        if wkt and numbers:
            return java_georef(wkt, numbers)
        return self._tie_points(data / "tie_point_grids")

    def _tie_points(self, folder: File) -> Georef:
        grids, is_listed = {}, False
        for element in self.root.iterfind("Tie_Point_Grids/Tie_Point_Grid_Info"):
            info = _fields(element, self.origin)
            name = info.get("TIE_POINT_GRID_NAME")
            is_listed |= name == "latitude"
            if name in ("latitude", "longitude") and (path := folder / f"{name}.img").exists():
                height, width = info.shape("NROWS", "NCOLS")
                raw_band(path, (height, width), ">f4", stated_by="the .dim file")
                grids[name] = np.frombuffer(path.read(), ">f4").reshape(height, width)
                rows = info.number("OFFSET_Y") + info.number("STEP_Y") * np.arange(height)
                cols = info.number("OFFSET_X") + info.number("STEP_X") * np.arange(width)
        if len(grids) < 2 or grids["latitude"].shape != grids["longitude"].shape:
            if is_listed:
                warn(f"{folder} lacks a grid, so results will have no position. Copy it again.")
            return Georef()
        return grid_control_points(rows, cols, grids["longitude"], grids["latitude"], "EPSG:4326")


def described(band: Band, info: Fields) -> Band:
    """The band with the coding and the unit that the XML gives it."""
    has_fill = info.get("NO_DATA_VALUE_USED").lower() == "true"
    coding = Coding(
        (info.number("NO_DATA_VALUE", 0),) if has_fill else (),
        info.number("SCALING_FACTOR", 1),
        info.number("SCALING_OFFSET", 0),
        info.get("LOG10_SCALED").lower() == "true",
    )
    return replace(band, coding=coding, unit=info.get("PHYSICAL_UNIT"))


def _header_of(file: File) -> File | None:
    """The .dim file of the product that this file belongs to, if any.

    It is preferred to the ENVI headers, which lack the no-data values and can misstate the pixel
    size.
    """
    for data in (file, file.parent):
        if data.suffix == ".data" and (header := data.parent / f"{data.stem}.dim").exists():
            return header
    return file if file.suffix == ".dim" else None


def claims(file: File) -> bool:
    return _header_of(file) is not None


def open_product(file: File, options: Options) -> Product:
    path = _header_of(file) or file
    dimap = Dimap(path.read(), path)
    hrefs = {
        entry.findtext("BAND_INDEX", "").strip(): link.get("href", "").replace("\\", "/")
        for entry in dimap.root.iterfind("Data_Access/Data_File")
        for link in entry.iterfind("DATA_FILE_PATH")
    }
    # People rename the pair of NAME.dim and NAME.data, which leaves the links stale.
    data = path.parent / f"{path.stem}.data"
    if not data.is_dir() and hrefs:
        data = path.parent / PurePosixPath(next(iter(hrefs.values()))).parent.name
    stems = {PurePosixPath(href).stem for href in hrefs.values()} | {*dimap.stored_bands()}
    files = data.children([stem + end for stem in stems for end in (".img", ".hdr")], "bands")
    shape = _fields(dimap.root.find("Raster_Dimensions"), path).shape("NROWS", "NCOLS")

    def band_of(stem: str, info: Fields) -> Band:
        image = files.get(f"{stem.lower()}.img")
        if image is None:
            raise InputError(
                f"{data / stem}.img is missing. Copy {path.name} together with its .data folder."
            )
        # Without its byte order a header is cut short, and the .dim file tells all that is needed.
        if (header := envi.header_of(image, files)) and header.get("byte order"):
            band = envi.envi_band(image, header)
            check_same_shape({path.name: shape, stem: band.shape}, path)
            return band
        return raw_band(image, shape, _big_endian(info), stated_by=path.name)

    bands = {}
    for name, info in dimap.stored_bands().items():
        stem = PurePosixPath(hrefs.get(info.get("BAND_INDEX")) or f"{name}.hdr").stem
        try:
            band = band_of(stem, info)
        except StorageError:
            raise
        except InputError as error:
            band = Band(RawPlanes(path, shape, None, "f4"), fault=str(error))
        bands[name] = described(band, info)
    own = [path, data, *files.values()]
    return dimap.dated(Product(path, "SNAP BEAM-DIMAP", bands, dimap.georef(data), own))


def _big_endian(info: Fields) -> str:
    known = ("int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64")
    if info.get("DATA_TYPE") not in known:
        raise info.refusal("DATA_TYPE", "a type such as float32")
    return np.dtype(info.get("DATA_TYPE")).newbyteorder(">").str


def embedded_dimap(raster: Any, file: File) -> Dimap | None:
    """The description in a GeoTIFF's private tag, which alone has the bands' names."""
    xml = tiff_tag(raster, file, DIMAP_TIFF_TAG)
    return Dimap(xml, file) if isinstance(xml, str) and "<Dimap_Document" in xml[:500] else None
