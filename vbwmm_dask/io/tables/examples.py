"""Read examples: the points and polygons that a user has named after their land cover.

They come from a vector file, a CSV or a table in memory.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.options import MAX_CLASSES
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.geo.ground import is_placed
from vbwmm_dask.geo.shapes import DEGREES, PIXELS, SCENE, UNSTATED, in_pixel_frame, repaired
from vbwmm_dask.io.storage.files import explained
from vbwmm_dask.io.tables.delimited import Row, column_key, read_table, rows_of
from vbwmm_dask.io.tables.flags import check_spelling, clean_name
from vbwmm_dask.io.tables.vectors import name_of, read_features

# The columns of a table's coordinates, besides row and col. The first pair that it has counts.
_PAIRS = {("lon", "lat"): DEGREES, ("x", "y"): SCENE}
# Columns of WKT or GeoJSON, as QGIS, GeoPandas, PostGIS and Earth Engine call them.
_GEOMETRIES = ("wkt", "wkt_geom", "geometry", "geom", "the_geom", ".geo", "geojson")
_LAYOUTS = [("col", "row"), *_PAIRS, *zip(_GEOMETRIES)]
_WANTED = "name with row,col or x,y or lon,lat or WKT"
# Without a column `name`, a lone one of these stands for it.
_NAME_COLUMNS = {"class", "class_name", "classname", "cover", "landcover", "land_cover", "label"}
_SYNONYMS = {"column": "col", "longitude": "lon", "long": "lon", "lng": "lon", "latitude": "lat"}
_SYNONYMS |= {"easting": "x", "northing": "y"}
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".ods")
_KML_SUFFIXES = (".kml", ".kmz")
_VECTOR_SUFFIXES = (".gpkg", ".geojson", ".json", ".shp", ".fgb", *_KML_SUFFIXES)
# Rounded coordinates lie nearer than this to their pixel's centre, and a neighbour's further.
_SAME_PIXEL = 0.75


@dataclass(frozen=True)
class Example:
    """A shapely geometry with the `name` of its cover.

    `frame` is that of `geo.shapes`. `where` names its line or feature in messages. `time` is the
    text of its date, if it has one. `on_ground` is the point and frame that a table gives beside a
    row and a column.
    """

    name: str
    geometry: Any
    frame: str
    where: str
    time: str | None = None
    on_ground: tuple[Any, str] | None = None


def is_points(source: Any) -> bool:
    """Whether it is a table or a vector file, and not an image."""
    keys = source if isinstance(source, pd.DataFrame | dict) else ()
    is_table = _has_places(keys) or any(column_key(key, _SYNONYMS) == "name" for key in keys)
    return is_table or _suffix(source) in (*_TEXT_SUFFIXES, *_VECTOR_SUFFIXES)


def read_points(source: Any, name_field: str | None = None) -> list[Example]:
    """From a path, a GeoDataFrame, a DataFrame or a dict of columns. Names may be blank."""
    origin = name_of(source, "The examples")
    if not (rows := _rows(source, origin)):
        return []
    column = _name_column(rows, name_field, origin)
    if (name_field, column) == (None, "name") and _suffix(source) in _KML_SUFFIXES:
        _name_by_folder(rows, origin)
    # 1,200 and 1.200 may be thousands, unless another cell shows that the mark is a decimal one.
    indexes = " ".join(row.cells.get(key, "") for row in rows for key in ("row", "col"))
    decimal_marks = {*re.findall(r"[.,](?!\d{3}\b)|(?<=\d{3})[.,]|(?<=\b0)[.,]", indexes)}
    rows = [row for row in rows if column in row.columns]
    return [example for row in rows for example in _examples(row, column, decimal_marks)]


def read_examples(source: Any, name_field: str | None = None) -> list[Example]:
    """Those of `read_points` that have a name. Two names are needed."""
    origin = name_of(source, "The examples")
    examples = [example for example in read_points(source, name_field) if example.name]
    if len(names := {example.name for example in examples}) < 2:
        found = f"only the name {names.pop()!r}" if names else "no named point or polygon"
        raise InputError(
            f"{origin}: there is {found}. Every class takes one of the names, so give examples of "
            "the other covers too, if only as 'other'."
        )
    if len(names) > MAX_CLASSES:
        raise InputError(
            f"{origin}: there are {len(names):,} names, and a map holds {MAX_CLASSES} classes. "
            "Choose the column of covers with --name-field (name_field=)."
        )
    check_spelling((example.name for example in examples), origin)
    return examples


def in_pixels(
    examples: list[Example], georef: Georef, shape: tuple[int, int], cell: tuple[int, int] = (1, 1)
) -> np.ndarray:
    """The geometries in a grid's pixel coordinates. Those that cannot be projected become empty.

    If the examples' rows and columns are of a finer grid, `cell` has so many of them to a pixel.
    """
    found = np.array([example.geometry for example in examples], object)
    frames = np.array([example.frame for example in examples])
    found[frames == PIXELS] = shapely.transform(found[frames == PIXELS], lambda xy: xy / cell[::-1])
    for frame in dict.fromkeys(frames.tolist()):
        own = frames == frame
        found[own] = in_pixel_frame(found[own], frame, georef, shape, examples[own.argmax()].where)
    if (twice := [n for n, e in enumerate(examples) if e.on_ground]) and is_placed(georef):
        places, frames = np.array([examples[n].on_ground for n in twice], object).T
        other = in_pixel_frame(places, frames[0], georef, shape, where := examples[twice[0]].where)
        if not np.median(shapely.distance(other, found[twice])) < _SAME_PIXEL:
            # Coordinates outlast a crop, so they count unless they fit the scene worse.
            inside = shapely.intersects(shapely.box(0, 0, *shape[::-1]), [other, found[twice]])
            used, unused = "Row and col", "Lon and lat" if frames[0] == DEGREES else "Coordinates"
            if inside[0].sum() >= inside[1].sum():
                found[twice], used, unused = other, unused, used
            warn(
                f"{where}: row and col lie elsewhere than the coordinates, as if from another crop "
                f"or grid. {used} are used. For {unused.lower()}, remove them."
            )
    return found


def _suffix(source: Any) -> str:
    return Path(name_of(source, "")).suffix.lower()


def _has_places(headings: Any) -> bool:
    columns = {column_key(heading, _SYNONYMS) for heading in headings}
    return any({*layout} <= columns for layout in _LAYOUTS)


def _rows(source: Any, origin: str) -> list[Row]:
    """A row for each line of a table, or for each feature of all layers."""
    if _suffix(source) in _TEXT_SUFFIXES:
        return read_table(source, _LAYOUTS, _SYNONYMS, _WANTED)
    is_geojson = isinstance(source, dict) and source.get("type") == "FeatureCollection"
    if is_geojson or isinstance(source, str | os.PathLike):
        return list(_feature_rows(source, origin))
    if not isinstance(source, pd.DataFrame):
        remedy = "Give a path, a GeoDataFrame, a DataFrame, or a dict of columns."
        with explained(InputError, "The examples are no table", remedy):
            source = source.to_pandas() if hasattr(source, "to_pandas") else pd.DataFrame(source)
    if any(isinstance(shape, shapely.Geometry) for shape in getattr(source, "geometry", ())):
        return list(_feature_rows(source, origin))
    if not _has_places(source):
        found = ", ".join(map(str, source)) or "none"
        raise InputError(f"The examples have the columns {found}. Give {_WANTED}.")
    return rows_of(source, _SYNONYMS, "example")


def _feature_rows(source: Any, origin: str) -> Iterator[Row]:
    remedy = "Give a whole GeoPackage, GeoJSON, shapefile, KML or .csv."
    with explained(InputError, f"Cannot read examples from {origin}", remedy):
        layers = read_features(source, origin)
    for layer, table, shapes, frame in layers:
        if _suffix(source) in _KML_SUFFIXES:  # Its layers are its folders.
            table.insert(0, "folder", layer, allow_duplicates=True)
        noun = f"{origin}, {layer}, feature" if len(layers) > 1 else f"{origin}, feature"
        noun = noun if isinstance(source, str | os.PathLike) else "example"
        for row, shape in zip(rows_of(table, _SYNONYMS, noun), shapes, strict=True):
            yield replace(row, place=(shape or shapely.Point(), frame))


def _name_column(rows: list[Row], name_field: str | None, origin: str) -> str:
    columns = dict.fromkeys(key for row in rows for key in row.columns)
    others = _NAME_COLUMNS & {*columns}
    if name_field is None and len(others) == 1 and not any("name" in row.cells for row in rows):
        return others.pop()
    if (wanted := column_key("name" if name_field is None else name_field, _SYNONYMS)) in columns:
        return wanted
    raise InputError(
        f"{origin}: there is no column `{wanted}`, only {', '.join(columns) or 'geometry'}. "
        "Say which one holds the covers with --name-field (name_field=)."
    )


def _name_by_folder(rows: list[Row], origin: str) -> None:
    """Give the placemarks that kept Google Earth's default name that of their folder."""
    names, folders = ({row.cells.get(key, "") for row in rows} for key in ("name", "folder"))
    # One name for all is the default in some other language.
    defaults = {n for n in names if len(names) == 1 or not n or n.startswith("Untitled ")}
    if len(folders) > 1 and defaults:
        warn(f"{origin}: placemarks without a name of their own take that of their folder.")
        for row in rows:
            if row.cells.get("name", "") in defaults:
                row.cells["name"] = row.cells.get("folder", "")
    elif len(folders) > 1 and names != folders:
        warn(
            f"{origin}: the placemarks' names are used. If the folders are the covers, pass "
            "--name-field folder (name_field='folder')."
        )


def _examples(row: Row, name_column: str, decimal_marks: set[str]) -> list[Example]:
    """One for a row, but each point counts by itself, however they were grouped."""

    def centre(column: str) -> float:
        # A click in a viewer gives a fraction, which is dropped.
        is_unclear = row.cells[column][-4:-3] in {",", "."} - decimal_marks
        return 0.5 + (row.whole(column) if is_unclear else math.floor(row.number(column)))

    if name_column not in row.cells:
        return [Example("", shapely.Point(), PIXELS, row.where)]
    place, on_ground = row.place, None
    if not place and {"row", "col"} <= {*row.cells}:
        place = shapely.Point(centre("col"), centre("row")), PIXELS
        with suppress(InputError):  # They only serve as a check.
            on_ground = _repaired(*_coordinates(row), row)
    shape, frame = _repaired(*(place or _coordinates(row)), row)
    name = clean_name(row.cells[name_column], row.where)
    time = row.cells.get("date") or row.cells.get("time")
    parts = shape.geoms if shape.geom_type == "MultiPoint" else [shape]
    return [Example(name, part, frame, row.where, time, on_ground) for part in parts]


@np.errstate(over="ignore", invalid="ignore")
def _coordinates(row: Row) -> tuple[Any, str]:
    """The geometry that a row gives as a pair of coordinates or as text, and its frame."""
    for pair, frame in _PAIRS.items():
        if {*pair} <= {*row.cells}:
            return shapely.Point(*map(row.number, pair)), frame
    if not (text := next((row.cells[key] for key in _GEOMETRIES if key in row.cells), "")):
        raise InputError(f"{row.where} lacks a coordinate. Fill it in, or remove the line.")
    with explained(InputError, f"{row.where}: the geometry is unclear", "Give WKT or GeoJSON."):
        if text.startswith("{"):
            return shapely.from_geojson(text), DEGREES
        srid = re.match(r"SRID=(\d+);", text)
        return shapely.from_wkt(text.rpartition(";")[2]), f"EPSG:{srid[1]}" if srid else UNSTATED


def _repaired(geometry: Any, frame: str, row: Row) -> tuple[Any, str]:
    return repaired(np.array([geometry]), [row.where])[0], frame
