"""Read an area of interest from a vector file or from geometry in memory."""

from typing import Any

import numpy as np
import shapely

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.geo.aoi import Area
from vbwmm_dask.geo.shapes import DEGREES, UNSTATED, could_be_degrees, is_geographic, repaired
from vbwmm_dask.io.storage.atomic import StorageOptions
from vbwmm_dask.io.storage.clashes import input_files
from vbwmm_dask.io.storage.files import explained
from vbwmm_dask.io.tables.vectors import name_of, read_features


def read_area(aoi: Any, storage_options: StorageOptions = None) -> Area:
    """The union of the polygons that `read_features` finds. Points and lines are passed over."""
    name = name_of(aoi, "The aoi")
    remedy = "Give polygons: a GeoJSON, GeoPackage or shapefile, a geometry or a GeoDataFrame."
    with explained(InputError, f"{name} cannot be read as an area", remedy):
        layers = read_features(aoi, name, storage_options, with_fields=False)
    found: dict[tuple[str, str], list[Any]] = {}
    for layer, _, shapes, frame in layers:
        parts = shapely.get_parts(shapely.get_parts(repaired(shapes, [name] * len(shapes))))
        if len(polygons := parts[shapely.area(parts) > 0]):
            found.setdefault((layer, frame), []).extend(polygons)
        if n_missing := np.count_nonzero(shapely.is_missing(shapes)):
            warn(f"{name}: {n_missing} features have no readable geometry, and are left out.")
    if not found:
        raise InputError(f"{name} holds no polygons. Buffer its points or lines first.")
    if len(found) > 1:
        names = ", ".join(layer for layer, _ in found if layer)
        several = f"layers ({names})" if names else "CRSs"
        raise InputError(f"{name} has several {several}. Save the area in a file of its own.")
    (_, frame), area = next(iter(found)), shapely.union_all(*found.values())
    if is_geographic(frame) and not could_be_degrees(area):
        raise InputError(
            f"{name} has coordinates that are not degrees, and states no CRS to match. "
            "Give a file or a GeoDataFrame with its CRS."
        )
    frame = DEGREES if frame == UNSTATED and could_be_degrees(area) else frame
    return Area(area, frame, name, files=tuple(input_files(aoi)))
