"""Read examples: the points and polygons that a user has named after their land cover.

They come from a vector file, a CSV or a table in memory.
"""

import math
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.urls import without_secrets
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.geo.ground import is_placed, to_pixels
from vbwmm_dask.io.storage.downloads import local_path
from vbwmm_dask.io.storage.files import explained
from vbwmm_dask.io.tables.delimited import Row, column_key, read_table
from vbwmm_dask.io.tables.flags import check_spelling, clean_name

# The values of `Example.frame` that are not a CRS.
PIXELS, SCENE, UNSTATED = "pixels", "scene", "unstated"
# The columns of a table's coordinates, across and down. The first pair that it has counts.
_PAIRS = {("col", "row"): PIXELS, ("lon", "lat"): "EPSG:4326", ("x", "y"): SCENE}
_LAYOUTS = [("name", "row", "col"), ("name", "x", "y"), ("name", "lon", "lat")]
_SYNONYMS = {"column": "col", "longitude": "lon", "long": "lon", "lng": "lon", "latitude": "lat"}
_SYNONYMS |= {"easting": "x", "northing": "y", "date": "time"}
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".ods")
_VECTOR_SUFFIXES = (".gpkg", ".geojson", ".json", ".shp", ".kml", ".fgb")
# Straight edges bend in another CRS, so they are followed in so many steps.
_EDGE_STEPS = 64


@dataclass(frozen=True)
class Example:
    """A shapely geometry with the `name` of its cover.

    `frame` is the CRS of its coordinates, or one of PIXELS (column and row), SCENE (the scene's
    CRS) and UNSTATED (assumed to be the scene's, with a warning). `where` names its line or feature
    in messages. `time` is the text of its date, if it has one. `lon_lat` is the point in degrees
    that a table gives beside its row and column.
    """

    name: str
    geometry: Any
    frame: str
    where: str
    time: str | None = None
    lon_lat: Any = None


def is_points(source: Any) -> bool:
    """Whether it is a table or a vector file, and not an image."""
    if isinstance(source, str | os.PathLike):
        return _suffix(source) in (*_TEXT_SUFFIXES, *_VECTOR_SUFFIXES)
    keys = source if isinstance(source, pd.DataFrame | dict) else ()
    return "name" in [column_key(key, _SYNONYMS) for key in keys]


def _suffix(path: str | os.PathLike) -> str:
    return Path(without_secrets(os.fspath(path))).suffix.lower()


def read_points(source: Any) -> list[Example]:
    """From a path, a GeoDataFrame, a DataFrame or a dict of columns. Names may be blank."""
    if not isinstance(source, str | os.PathLike):
        return _from_table(source)
    if _suffix(source) in _TEXT_SUFFIXES:
        return [_point(row) for row in read_table(source, _LAYOUTS, _SYNONYMS)]
    return _from_vector_file(os.fspath(source))


def read_examples(source: Any) -> list[Example]:
    """Those of `read_points` that have a name. Two names are needed."""
    origin = os.fspath(source) if isinstance(source, str | os.PathLike) else "The examples"
    examples = [example for example in read_points(source) if example.name]
    if len(names := {example.name for example in examples}) < 2:
        found = f"only the name {names.pop()!r}" if names else "no named point or polygon"
        raise InputError(
            f"{origin}: there is {found}. Every class takes one of the names, so give examples of "
            "the other covers too, if only as 'other'."
        )
    check_spelling((example.name for example in examples), origin)
    return examples


def multilooked(examples: list[Example], cell: tuple[int, int]) -> list[Example]:
    """Rescale examples given in pixels to a scene multilooked by `cell` (rows, columns)."""
    return [
        replace(example, geometry=shapely.transform(example.geometry, lambda xy: xy / cell[::-1]))
        if example.frame == PIXELS
        else example
        for example in examples
    ]


def in_pixels(examples: list[Example], georef: Georef, shape: tuple[int, int]) -> list[Example]:
    """Convert the examples to pixel coordinates. Those that cannot be projected become empty."""
    geometries = np.array([example.geometry for example in examples], object)
    frames = np.array([example.frame for example in examples])
    for frame in dict.fromkeys(frames.tolist()):
        own = frames == frame
        where = examples[own.argmax()].where
        geometries[own] = _to_pixel_frame(geometries[own], frame, georef, shape, where)
    if (twice := [e for e in examples if e.lon_lat]) and is_placed(georef):
        degrees = np.array([example.lon_lat for example in twice], object)
        found = _to_pixel_frame(degrees, "EPSG:4326", georef, shape, twice[0].where)
        if not np.median(shapely.distance(found, [e.geometry for e in twice])) < 2:
            warn(
                f"{twice[0].where}: row and col, which are used, lie elsewhere than lon and lat. "
                "If the points come from another crop or grid, remove row and col."
            )
    placed = zip(examples, geometries, strict=True)
    return [replace(example, geometry=geometry, frame=PIXELS) for example, geometry in placed]


def _to_pixel_frame(
    geometries: np.ndarray, frame: str, georef: Georef, shape: tuple[int, int], where: str
) -> np.ndarray:
    """Convert an array of geometries from one `frame` to pixel coordinates."""
    import pyproj

    if frame == PIXELS:
        return geometries
    if frame == UNSTATED and georef.crs is not None:
        warn(f"{where}: the examples state no CRS, and are taken to be in the scene's.")
    change = None
    if frame not in (SCENE, UNSTATED):
        if not is_placed(georef):
            raise InputError(f"{where}: the scene has no CRS. Give the examples as name,row,col.")
        change = pyproj.Transformer.from_crs(frame, georef.crs.to_wkt(), always_xy=True)

    def move(points: np.ndarray) -> np.ndarray:
        x, y = change.transform(*points.T) if change else points.T
        is_known = np.isfinite(x) & np.isfinite(y)
        moved = np.full_like(points, np.nan)
        if is_known.any():
            moved[is_known] = np.column_stack(to_pixels(georef, shape, x[is_known], y[is_known]))
        return moved

    steps = np.maximum(np.nan_to_num(shapely.length(geometries)) / _EDGE_STEPS, 1e-9)
    geometries = shapely.segmentize(geometries, steps)
    points, geometry_of = shapely.get_coordinates(geometries, return_index=True)
    moved = move(points)
    geometries = shapely.set_coordinates(geometries, np.nan_to_num(moved, posinf=0, neginf=0))
    geometries[geometry_of[~np.isfinite(moved).all(axis=1)]] = shapely.Point()
    return geometries


def _point(row: Row) -> Example:
    pair = next((pair for pair in _PAIRS if {*pair} <= {*row.cells}), None)
    if "name" not in row.cells:
        return Example("", shapely.Point(), PIXELS, row.where)
    if pair is None:
        raise InputError(f"{row.where} lacks a coordinate. Fill it in, or remove the line.")
    if _PAIRS[pair] == PIXELS:
        point = shapely.Point([_index(row, column) + 0.5 for column in pair])
    else:
        point = shapely.Point([*map(row.number, pair)])
    name = clean_name(row.cells["name"], row.where)
    lon_lat = None
    if _PAIRS[pair] == PIXELS and {"lon", "lat"} <= {*row.cells}:
        with suppress(InputError):  # They only serve as a check.
            lon_lat = shapely.Point(row.number("lon"), row.number("lat"))
    return Example(name, point, _PAIRS[pair], row.where, row.cells.get("time"), lon_lat)


def _index(row: Row, column: str) -> int:
    """A row or column number, with any fraction dropped, as a click in a viewer gives one.

    1,200 and 1.200 may be thousands, so they go to `whole`, which refuses them.
    """
    text = row.cells[column]
    return row.whole(column) if text[-4:-3] in (",", ".") else math.floor(row.number(column))


def _from_table(source: Any) -> list[Example]:
    if not isinstance(source, pd.DataFrame):
        remedy = "Give a path, a GeoDataFrame, a DataFrame, or a dict of columns."
        with explained(InputError, "The examples are no table", remedy):
            source = source.to_pandas() if hasattr(source, "to_pandas") else pd.DataFrame(source)
    columns = {column_key(key, _SYNONYMS): list(values) for key, values in source.items()}
    origins = [f"example {index}" for index in source.index]
    if (geometries := getattr(source, "geometry", None)) is not None and "name" in columns:
        crs = getattr(source, "crs", None)
        return _shapes(columns, geometries, crs.to_wkt() if crs else UNSTATED, origins)
    if not any({*layout} <= {*columns} for layout in _LAYOUTS):
        raise InputError(
            f"The examples have the columns {', '.join(columns) or 'none'}. "
            "Give name with a geometry, or with row,col or x,y or lon,lat."
        )
    rows = ({k: t for k, v in columns.items() if (t := _text(v[n]))} for n in range(len(origins)))
    return [_point(Row(where, cells)) for where, cells in zip(origins, rows, strict=True)]


def _text(value: Any) -> str:
    if np.ndim(value) or pd.isna(value):
        return ""
    # Seventeen digits are exact, and never look like thousands.
    if isinstance(value, float | np.floating):
        return str(int(value)) if value % 1 == 0 else f"{value:.16e}"
    return str(value).strip()


def _shapes(
    columns: Mapping[str, Any], geometries: Iterable[Any], frame: str, origins: list[str]
) -> list[Example]:
    examples, times = [], columns.get("time", [None] * len(origins))
    for name, geometry, time, where in zip(
        columns["name"], geometries, times, origins, strict=True
    ):
        if not _text(name):
            examples.append(Example("", shapely.Point(), frame, where))
            continue
        shape = geometry if isinstance(geometry, shapely.Geometry) else shapely.Point()
        name, shape = clean_name(_text(name), where), shapely.force_2d(shape)
        # Each point counts as one example, however they were grouped.
        parts = shapely.get_parts(shape) if shape.geom_type == "MultiPoint" else [shape]
        examples += [Example(name, part, frame, where, _text(time) or None) for part in parts]
    return examples


def _from_vector_file(location: str) -> list[Example]:
    import pyogrio

    file = local_path(location)
    if not file.exists():
        raise InputError(f"{location} does not exist. Check the path.")
    examples, seen = [], []
    remedy = "Give a GeoPackage, GeoJSON, shapefile or .csv."
    with explained(InputError, f"Cannot read examples from {location}", remedy):
        layers = [name for name, kind in pyogrio.list_layers(file) if kind]
        for layer in layers:
            meta, numbers, shapes, values = pyogrio.raw.read(
                file, layer=layer, return_fids=True, datetime_as_string=True
            )
            keys = [column_key(field, _SYNONYMS) for field in meta["fields"]]
            seen += keys
            if "name" in keys:
                prefix = f"{location}, {layer}" if len(layers) > 1 else location
                origins = [f"{prefix}, feature {number}" for number in numbers]
                columns, frame = dict(zip(keys, values, strict=True)), meta["crs"] or UNSTATED
                examples += _shapes(columns, shapely.from_wkb(shapes), frame, origins)
    if "name" not in seen:
        raise InputError(
            f"{location} has no field `name`, only {', '.join(seen) or 'geometry'}. "
            "Add or rename one, with each example's cover."
        )
    return examples
