"""Cloud-Optimized GeoTIFF: one file for each layer, written by the driver."""

from __future__ import annotations

import errno
import json
import math
import os
from contextlib import AbstractContextManager, ExitStack, suppress
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vbwmm_dask.core.errors import InputError, ResourceError
from vbwmm_dask.core.progress import report, reporting
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.storage.atomic import (
    check_free_space,
    remote_errors,
)
from vbwmm_dask.io.storage.files import File, explained, is_url
from vbwmm_dask.io.storage.journal import located
from vbwmm_dask.io.storage.rasters import open_quietly, tile_bytes
from vbwmm_dask.io.tables.flags import Flags
from vbwmm_dask.io.writers.formats.gdal_copy import copy_raster
from vbwmm_dask.io.writers.formats.gdal_legend import rgba_palette, with_legend
from vbwmm_dask.io.writers.output import Output, Sizes, compressed_size

if TYPE_CHECKING:
    from vbwmm_dask.io.writers.stack import Block, Layer, Stack

CACHE_BYTES = 64 * 2**20
MAX_THREADS = 4
OVERVIEW_GROWTH = 4 / 3
# GDAL would apply what these say about an earlier file to the new one.
_SIDECARS = (".aux.xml", ".ovr", ".msk")
_SIBLING_LAYERS = ("confidence", "probability")
# Tells the file of a float layer from another that only has its name.
_LAYER_TAG = "vbwmm_layer"


def layer_path(location: str, name: str) -> str:
    """The path or URL of a layer's file: X.tif for the labels, and else X_NAME.tif."""
    path, mark, query = location.partition("?") if is_url(location) else (location, "", "")
    stem, _, suffix = path.rpartition(".")
    return location if name == "labels" else f"{stem}_{name}.{suffix}{mark}{query}"


def check(output: Output, sizes: Sizes) -> None:
    output.check(*(layer_path(output.location, name) for name in sizes))
    scratch_and_final = sum(sizes.values()) + compressed_size(sizes)
    check_free_space(output.location, int(OVERVIEW_GROWTH * scratch_and_final))


def write(stack: Stack, output: Output) -> None:
    """Fill plain tiled files, which take blocks in any order, then copy them into COGs."""
    import rasterio

    paths = [layer_path(output.location, name) for name in stack.layers]
    with output.staged(*paths) as scratches, rasterio.Env(**gdal_settings()):
        plain = {n: s.with_suffix(".plain") for n, s in zip(stack.layers, scratches, strict=True)}
        fill(stack, plain, output)
        for (name, source), scratch in zip(plain.items(), scratches, strict=True):
            with disk_errors(output), reporting("compress"):
                _copy_to_cog(stack.layers[name], source, scratch)
                _check_whole(scratch)
            source.unlink()
        # A CRS that TIFF keys cannot express goes into a sidecar.
        sidecars = [Path(f"{scratch}.aux.xml") for scratch in scratches]
        contents = [sidecar.read_bytes() if sidecar.exists() else None for sidecar in sidecars]
        if "labels" in stack.layers:
            flags = Flags.of(stack.layers["labels"].attrs)
            contents[0] = with_legend(contents[0], flags, stack.n_dates)
    with remote_errors(output):
        for path, content in zip(paths, contents, strict=True):
            _replace_sidecars(located(path, output.storage_options), content)
        if output.overwrite:
            _remove_stale_siblings(output, stack)


def _replace_sidecars(file: File, aux_xml: bytes | None = None) -> None:
    """Remove those of an earlier file, and write the new .aux.xml if there is one."""
    for suffix in _SIDECARS:
        if (sidecar := file.parent / f"{file.name}{suffix}").exists() and not sidecar.is_dir():
            sidecar.remove()
    if aux_xml:
        (file.parent / f"{file.name}.aux.xml").write(aux_xml)


def _remove_stale_siblings(output: Output, stack: Stack) -> None:
    """Delete the layers of an earlier map that this one lacks. They would pass for its own."""
    from vbwmm_dask.io.readers.gdal import open_raster

    for name in _SIBLING_LAYERS:
        sibling = located(layer_path(output.location, name), output.storage_options)
        if name in stack.layers or not sibling.exists():
            continue
        with suppress(InputError):  # What cannot be opened is not ours.
            with open_raster(sibling) as raster:
                is_ours = raster.driver == "GTiff" and raster.tags().get(_LAYER_TAG) == name
            if is_ours:
                sibling.remove()
                _replace_sidecars(sibling)


def gdal_settings() -> dict[str, Any]:
    from dask.system import CPU_COUNT

    return {
        "GDAL_CACHEMAX": CACHE_BYTES,
        "GDAL_NUM_THREADS": min(CPU_COUNT, MAX_THREADS),
        "COG_TMP_COMPRESSION": "NONE",
    }


def disk_errors(output: Output) -> AbstractContextManager[None]:
    """Report any failure of GDAL to write as a problem of the output's disk."""
    remedy = "Check the free space on its disk."
    return explained(ResourceError, f"{output} could not be written", remedy)


def fill(stack: Stack, paths: dict[str, Path], output: Output) -> None:
    """Compute each layer into an uncompressed tiled GeoTIFF. Bands go by date, then class."""

    from vbwmm_dask.io.writers.streaming import write_on_driver

    def write_block(block: Block) -> None:
        window = ((block.rows.start, block.rows.stop), (block.cols.start, block.cols.stop))
        with disk_errors(output):
            for name, values in block.layers.items():
                bands = values.reshape(-1, *values.shape[-2:])
                first = 1 + (block.date or 0) * len(bands)
                rasters[name].write(bands, list(range(first, first + len(bands))), window=window)

    with ExitStack() as closing:
        with disk_errors(output):
            for name, path in paths.items():
                _create(stack, name, path)
            rasters = {
                name: closing.enter_context(open_quietly(p, "r+")) for name, p in paths.items()
            }
        write_on_driver(stack, write_block)


def _tile_size(layer: Layer) -> int:
    # A COG's tile holds every band.
    n_bands = math.prod(layer.data.shape[:-2])
    return 512 if layer.data.ndim == 2 else 256 if n_bands <= 32 else 128


def _create(stack: Stack, name: str, path: Path) -> None:
    """Make an uncompressed file at its final size, with everything but its pixels."""
    from vbwmm_dask.io.tables.label_map import DATES_TAG, date_texts

    layer, tile = stack.layers[name], _tile_size(stack.layers[name])
    height, width = stack.shape
    count = math.prod(layer.data.shape[:-2])
    profile = {"height": height, "width": width, "count": count, "dtype": layer.data.dtype}
    # Three dates of labels would otherwise pass for red, green and blue.
    profile |= {"photometric": "MINISBLACK"} if count > 1 else {}
    tiling = {"tiled": True, "blockxsize": tile, "blockysize": tile, "interleave": "band"}
    open_quietly(
        path, "w", driver="GTiff", **profile, **tiling, **_georef_profile(stack.georef)
    ).close()
    # Declared at creation, NaN would be written to every pixel.
    with open_quietly(path, "r+") as raster:
        raster.nodata = 0 if name == "labels" else np.nan
        raster.update_tags(**_tags({**stack.attrs, **layer.attrs}))
        if name != "labels":
            raster.update_tags(**{_LAYER_TAG: name})
        elif count == 1:
            raster.write_colormap(1, dict(enumerate(rgba_palette(Flags.of(layer.attrs)))))
        dates = date_texts(stack.coords["time"]) if "time" in stack.coords else []
        classes = [f"class_{label}" for label in stack.coords.get("class", ())]
        classes = json.loads(layer.attrs.get("class_names", "[]")) or classes
        parts = [dates] * layer.is_dated + [classes] * ("class" in layer.dims)
        if parts:
            raster.descriptions = [" ".join(words) for words in product(*parts)]
        if dates:
            raster.update_tags(**{DATES_TAG: " ".join(dates)})
    n_tiles = count * math.ceil(height / tile) * math.ceil(width / tile)
    _reserve(path, n_tiles * tile**2 * layer.data.dtype.itemsize)


def _reserve(path: Path, least: int) -> None:
    """Claim a file's disk space now: a write that fails as GDAL closes the file goes unreported."""
    size = path.stat().st_size
    if size < least:
        raise OSError("its scratch file does not fit")
    if hasattr(os, "posix_fallocate"):
        with path.open("r+b") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                    raise


def _georef_profile(georef: Georef) -> dict[str, Any]:
    """The georeferencing, as keywords of `rasterio.open`."""
    from rasterio.control import GroundControlPoint
    from rasterio.crs import CRS

    if georef.gcps and georef.transform is None:
        return {"crs": georef.crs or CRS(), "gcps": [GroundControlPoint(*p) for p in georef.gcps]}
    return {"crs": georef.crs, "transform": georef.transform}


def _tags(attrs: dict[str, Any]) -> dict[str, str]:
    """Text for each attribute. Arrays go in braces, which rioxarray turns back into arrays."""
    return {
        key: "{" + ",".join(map(str, value)) + "}" if isinstance(value, np.ndarray) else str(value)
        for key, value in attrs.items()
        if key not in ("nodata", "_FillValue")
    }


def _copy_to_cog(layer: Layer, source: Path, target: Path) -> None:
    is_labels = layer.data.dtype == np.uint8
    copy_raster(
        source,
        target,
        gdal_settings(),
        report,
        driver="COG",
        blocksize=_tile_size(layer),
        # About as fast and as small as Zstandard, and every reader has it.
        compress="DEFLATE",
        level=1,
        predictor="NO" if is_labels else "YES",
        overview_resampling="MODE" if is_labels else "AVERAGE",
        bigtiff="IF_SAFER",
    )


def _check_whole(path: Path) -> None:
    """Check that every tile is in the file: GDAL can run out of disk without raising.

    The full-resolution tiles are enough to check, as they are written last.
    """
    file_size = path.stat().st_size
    with open_quietly(path, "r") as raster:
        for (row, col), _ in raster.block_windows(1):
            offset, size = tile_bytes(raster, 1, row, col)
            if not size or offset + size > file_size:
                raise OSError("it was cut short")
