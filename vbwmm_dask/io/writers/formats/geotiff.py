"""Cloud-Optimized GeoTIFF: one file for each layer, written by the driver."""

import json
import math
import uuid
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.progress import reporting
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.storage.atomic import remote_errors, side_files
from vbwmm_dask.io.storage.journal import located
from vbwmm_dask.io.storage.rasters import open_quietly
from vbwmm_dask.io.tables.flags import Flags
from vbwmm_dask.io.tables.label_files import DATES_TAG
from vbwmm_dask.io.tables.label_map import date_texts
from vbwmm_dask.io.writers.formats.cog import TILE, Pyramid
from vbwmm_dask.io.writers.formats.gdal_legend import rgba_palette, with_legend
from vbwmm_dask.io.writers.output import Output
from vbwmm_dask.io.writers.stack import Block, Stack
from vbwmm_dask.io.writers.streaming import write_on_driver

_SIBLING_LAYERS = ("confidence", "probability")
# Tells the file of a float layer from another that only has its name.
_LAYER_TAG = "vbwmm_layer"


def write(stack: Stack, output: Output) -> None:
    def write_block(block: Block) -> None:
        for name, band, values in block.bands():
            pyramids[name].add(band, block.rows.start, block.cols.start, values)

    paths = output.files(stack.layers).values()
    with output.staged(*paths) as scratches, scratches[0].with_name("tiles").open("w+b") as spool:
        files = dict(zip(stack.layers, scratches, strict=True))
        templates = {name: _template(stack, name, path) for name, path in files.items()}
        pyramids = {name: Pyramid(spool, stack.shape) for name in files}
        write_on_driver(stack, write_block)
        for name, path in files.items():
            with path.open("wb") as file, reporting("compress"):
                pyramids[name].write(file, templates[name])
    if output.overwrite and "labels" in stack.layers:
        with remote_errors(output):
            _remove_stale_siblings(output, stack)


def _remove_stale_siblings(output: Output, stack: Stack) -> None:
    """Delete the layers of an earlier map that this one lacks. They would pass for its own."""
    from vbwmm_dask.io.readers.gdal import open_raster

    for name, location in output.files(_SIBLING_LAYERS).items():
        sibling = located(location, output.storage_options)
        if name in stack.layers or not sibling.exists():
            continue
        with suppress(InputError):  # What cannot be opened is not ours.
            with open_raster(sibling) as raster:
                is_ours = raster.driver == "GTiff" and raster.tags().get(_LAYER_TAG) == name
            for file in (sibling, *side_files(sibling)) if is_ours else ():
                file.remove()


def _template(stack: Stack, name: str, path: Path) -> bytes:
    """A GeoTIFF of one pixel with all of a layer's tags. Any .aux.xml is written beside `path`."""
    layer, is_labels = stack.layers[name], name == "labels"
    count, flags = math.prod(layer.data.shape[:-2]), Flags.of(layer.attrs if is_labels else {})
    profile = {"count": count, "dtype": layer.data.dtype, "nodata": 0 if is_labels else np.nan}
    profile |= {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "interleave": "band"}
    profile |= {"compress": "deflate", "predictor": 1 if is_labels else 3, "sparse_ok": True}
    # Three dates of labels would otherwise pass for red, green and blue.
    profile |= {"photometric": "MINISBLACK"} if count > 1 else {}
    profile |= {"endianness": "little", **_georef_profile(stack.georef)}
    dates = date_texts(stack.coords["time"]) if "time" in stack.coords else []
    tags = {**stack.attrs, **layer.attrs} | ({DATES_TAG: " ".join(dates)} if dates else {})
    classes = [f"class_{label}" for label in stack.coords.get("class", ())]
    classes = json.loads(layer.attrs.get("class_names", "[]")) or classes
    folder = uuid.uuid4().hex
    with (
        rasterio.MemoryFile(dirname=folder, filename="a.tif") as tiff,
        # A CRS that TIFF keys cannot express goes into the sidecar.
        rasterio.MemoryFile(dirname=folder, filename="a.tif.aux.xml") as sidecar,
    ):
        with open_quietly(tiff.name, "w", driver="GTiff", width=1, height=1, **profile) as raster:
            raster.update_tags(**_tags(tags if is_labels else tags | {_LAYER_TAG: name}))
            if is_labels and count == 1:
                raster.write_colormap(1, dict(enumerate(rgba_palette(flags))))
            if parts := [dates] * layer.is_dated + [classes] * ("class" in layer.dims):
                raster.descriptions = [" ".join(words) for words in product(*parts)]
        aux_xml = bytes(sidecar.getbuffer()) if sidecar.exists() and len(sidecar) else None
        if aux_xml := with_legend(aux_xml, flags, count) if is_labels else aux_xml:
            Path(f"{path}.aux.xml").write_bytes(aux_xml)
        return bytes(tiff.getbuffer())


def _georef_profile(georef: Georef) -> dict[str, Any]:
    """The georeferencing, as keywords of `rasterio.open`."""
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
