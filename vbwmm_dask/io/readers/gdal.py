"""Bands of any raster that GDAL reads."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import MaskFlags
from rasterio.errors import RasterioError

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.files import File, first_line
from vbwmm_dask.io.georef import Georef
from vbwmm_dask.io.rasters import open_quietly
from vbwmm_dask.io.readers.band import Band, Coding, declared_fills
from vbwmm_dask.io.readers.crs import tidy_crs
from vbwmm_dask.io.readers.handles import borrowed
from vbwmm_dask.io.readers.naming import is_known_name
from vbwmm_dask.io.readers.product import check_size
from vbwmm_dask.io.readers.raw import RawBand

TIFF_SUFFIXES = (".tif", ".tiff")
_NAME_TAGS = ("POLARIMETRIC_INTERP", "POLARIZATION", "POLARISATION")


@dataclass(frozen=True)
class Opener:
    """Opens a file, or the view of it that a prefix such as `RADARSAT_2_CALIB:SIGMA0:` selects."""

    prefix: str = ""

    def __call__(self, file: File) -> Any:
        settings = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"} if file.is_remote else {}
        with rasterio.Env(**settings) if settings else nullcontext():
            return open_quietly(self.prefix + file.location)


@dataclass(frozen=True, kw_only=True)
class GdalBand(Band):
    file: File
    index: int
    opener: Opener = Opener()
    has_mask: bool = False

    def read_into(self, out: np.ndarray, rows: slice, cols: slice) -> None:
        window = ((rows.start, rows.stop), (cols.start, cols.stop))
        with self.file.reading(), borrowed(self.file, self.opener) as raster:
            raster.read(self.index, window=window, out=out)
            if self.has_mask:
                out[raster.read_masks(self.index, window=window) == 0] = np.nan


def open_raster(file: File, prefix: str = "") -> Any:
    if file.storage_options:
        raise InputError(
            f"{file} is read by GDAL, which takes no storage options. Use its environment "
            "variables instead, such as AWS_NO_SIGN_REQUEST=YES, or a signed https address."
        )
    try:
        return Opener(prefix)(file)
    except RasterioError as error:
        reason = first_line(error).replace(file.location, file.name)
        raise InputError(
            f"{file} is not a scene that can be read ({reason}). "
            "Check that it is whole, and in one of the supported formats."
        ) from error


def raster_bands(raster: Any, file: File, prefix: str = "") -> list[Band]:
    """Every band of an open raster."""
    check_size(raster.shape, file)
    _check_whole(raster, file)
    plain = _plain_tiff_planes(raster, file)
    bands: list[Band] = []
    for position, flags in enumerate(raster.mask_flag_enums):
        common: dict[str, Any] = {
            "file": file,
            "shape": raster.shape,
            "is_complex": raster.dtypes[position].startswith("complex"),
            "coding": Coding(
                declared_fills(raster.nodatavals[position]),
                raster.scales[position],
                raster.offsets[position],
            ),
        }
        has_mask = MaskFlags.per_dataset in flags
        if plain and not has_mask:
            bands.append(RawBand(dtype=plain[0], offset=plain[1][position], **common))
        else:
            opener = Opener(prefix)
            bands.append(GdalBand(index=position + 1, opener=opener, has_mask=has_mask, **common))
    return bands


def band_names(raster: Any) -> list[str]:
    """Each band's polarisation tag or description, else its number."""
    names: list[str] = []
    for index, description in zip(raster.indexes, raster.descriptions, strict=True):
        tags = raster.tags(index)
        labels = [description or "", *(tags.get(key, "") for key in _NAME_TAGS)]
        name = next(filter(is_known_name, labels), labels[0]).strip()
        names.append(name if name and name not in names else str(index))
    return names


def _check_whole(raster: Any, file: File) -> None:
    """These drivers find that a file is short only on reaching its end."""
    if raster.driver in ("AirSAR", "RS2"):
        with file.reading():
            raster.read(window=((raster.height - 1, raster.height), (0, raster.width)))


def _plain_tiff_planes(raster: Any, file: File) -> tuple[str, list[int]] | None:
    """The type and offsets of a local TIFF's bands, if each is one uncompressed plane.

    GDAL would load a whole strip for any window, and SNAP writes each band as one strip.
    """
    if raster.driver != "GTiff" or file.is_remote:
        return None
    import tifffile

    with file.reading(), tifffile.TiffFile(file.location) as tiff:
        page, order = tiff.pages.first, tiff.byteorder
        starts, counts = np.array(page.dataoffsets), np.array(page.databytecounts)
    end = (starts + counts).max(initial=0)
    if page.compression == 1 and counts.all():
        end = max(end, raster.count * raster.height * raster.width * page.bitspersample // 8)
    if end > Path(file.location).stat().st_size:
        raise InputError(f"{file} is truncated: it ends before its last pixels. Copy it again.")
    is_planar = raster.count == 1 or page.planarconfig == 2
    if page.compression != 1 or page.is_tiled or not is_planar or page.dtype is None:
        return None
    if page.bitspersample != 8 * page.dtype.itemsize or page.dtype.name != raster.dtypes[0]:
        return None
    starts, counts = starts.reshape(raster.count, -1), counts.reshape(raster.count, -1)
    is_whole = counts.sum(axis=1) == raster.height * raster.width * page.dtype.itemsize
    if not is_whole.all() or (np.diff(starts) != counts[:, :-1]).any():
        return None
    return order + page.dtype.str[1:], starts[:, 0].tolist()


def raster_georef(raster: Any) -> Georef:
    points, points_crs = raster.gcps
    grid = raster.transform
    is_dummy = grid.c == grid.f == 0 and abs(grid.a) == abs(grid.e) == 1
    if not is_dummy:
        return Georef(crs=tidy_crs(raster.crs), transform=grid)
    return Georef(crs=points_crs, gcps=tuple(points)) if points else Georef()


def _is_same_grid(first: Georef, second: Georef) -> bool:
    grids = [np.array(georef.transform)[:6] for georef in (first, second)]
    pixel = np.abs(grids[0][[0, 1, 3, 4]]).max()
    tolerance = pixel * np.array([1e-6, 1e-6, 0.01] * 2)
    return first.crs == second.crs and bool((np.abs(grids[0] - grids[1]) <= tolerance).all())


def single_band_rasters(files: Mapping[str, File]) -> tuple[dict[str, Band], Georef]:
    """The band in each of several files, which must share one grid."""
    bands, georefs = {}, {}
    for name, file in files.items():
        with open_raster(file) as raster:
            if raster.count != 1:
                raise InputError(f"{file} has {raster.count} bands, not one. Open it on its own.")
            bands[name], georefs[file] = raster_bands(raster, file)[0], raster_georef(raster)
    mapped = [(file, georef) for file, georef in georefs.items() if georef.transform]
    first, reference = (mapped or list(georefs.items()))[0]
    for file, georef in mapped[1:]:
        if not _is_same_grid(reference, georef):
            raise InputError(
                f"{file} is not on the same map grid as {first.name}. Resample them to one grid."
            )
    return bands, reference
