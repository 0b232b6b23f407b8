"""Read an area of interest from a vector file or from geometry in memory."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.aoi import DEGREES, Area, is_geographic
from vbwmm_dask.io.storage.atomic import StorageOptions
from vbwmm_dask.io.storage.downloads import local_path
from vbwmm_dask.io.storage.files import explained
from vbwmm_dask.io.storage.text import decode


def read_area(aoi: Any, storage_options: StorageOptions = None) -> Area:
    """From a vector file, a GeoDataFrame, or a geometry: shapely's, odc-geo's or GeoJSON."""
    import shapely

    is_file = isinstance(aoi, str | os.PathLike)
    name = os.path.expanduser(aoi) if is_file else "The aoi"  # noqa: PTH111 (it may be a URL)
    remedy = "Give polygons: a GeoJSON, GeoPackage or shapefile, a geometry or a GeoDataFrame."
    with explained(InputError, f"{name} cannot be read as an area", remedy):
        geometries, crs = (
            _read_file(str(local_path(name, storage_options))) if is_file else _geometries_of(aoi)
        )
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(geometries)))
    polygons = shapely.union_all(shapely.force_2d(parts[shapely.area(parts) > 0]))
    if polygons.is_empty:
        raise InputError(f"{name} holds no polygons. Buffer its points or lines first.")
    if is_geographic(crs or DEGREES) and (np.abs(polygons.bounds) > [360, 90] * 2).any():
        raise InputError(
            f"{name} has coordinates that are not degrees, and states no CRS to match. "
            "Give a file or a GeoDataFrame with its CRS."
        )
    sides = (".shx", ".dbf", ".prj") if name.lower().endswith(".shp") else ()
    files = (name, *(name[:-4] + side for side in sides)) if is_file else ()
    return Area(polygons, crs or DEGREES, name, files=files)


def _read_file(path: str) -> tuple[np.ndarray, Any]:
    import pyogrio
    import shapely

    try:
        listed = pyogrio.list_layers(path)
    except RuntimeError:
        if not path.lower().endswith((".geojson", ".json")):
            raise
        # GDAL takes only UTF-8 and exact keywords, and does not say what is wrong.
        return _geometries_of(json.loads(decode(Path(path).read_bytes())))
    layers = {
        name: number
        for number, (name, kind) in enumerate(listed)
        if kind and not ("Point" in kind or "Line" in kind)
    }
    if len(layers) > 1:
        raise InputError(
            f"{path} has several layers ({', '.join(layers)}). Save the area in a file of its own."
        )
    meta, _, wkb, _ = pyogrio.raw.read(path, layer=max(layers.values(), default=0), columns=[])
    return shapely.from_wkb(wkb), meta["crs"]


def _geometries_of(aoi: Any) -> tuple[np.ndarray, Any]:
    from shapely.geometry import shape

    if isinstance(aoi, list | tuple):
        parts = [_geometries_of(part) for part in aoi]
        if len({crs for _, crs in parts}) != 1:
            raise ValueError("its parts do not have one CRS")
        return np.concatenate([geometries for geometries, _ in parts]), parts[0][1]
    crs = getattr(aoi, "crs", None)
    content = aoi if isinstance(aoi, Mapping) else aoi.__geo_interface__
    features = [f.get("geometry", f) for f in content.get("features", [content])]
    crs = crs or (content.get("crs") or {}).get("properties", {}).get("name")
    return np.array([shape(f) for f in features if f], object), crs and str(crs)
