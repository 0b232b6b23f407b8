"""Read examples: the points and polygons that a user has named after their land cover.

They come from a vector file, a CSV or a table in memory.
"""

import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.options import MAX_CLASSES
from vbwmm_dask.core.urls import without_secrets
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.geo.ground import is_placed, to_pixels
from vbwmm_dask.io.storage.downloads import local_path
from vbwmm_dask.io.storage.files import explained
from vbwmm_dask.io.tables.delimited import Row, cell_text, column_key, decoded, read_table, rows_of
from vbwmm_dask.io.tables.flags import check_spelling, clean_name

# The values of `Example.frame` that are not a CRS.
PIXELS, SCENE, UNSTATED = "pixels", "scene", "unstated"
# The columns of a table's coordinates, across and down. The first pair that it has counts.
_PAIRS = {("col", "row"): PIXELS, ("lon", "lat"): "EPSG:4326", ("x", "y"): SCENE}
# Columns of WKT or GeoJSON, as QGIS, GeoPandas, PostGIS and Earth Engine call them.
_GEOMETRIES = ("wkt", "wkt_geom", "geometry", "geom", "the_geom", ".geo", "geojson")
_LAYOUTS = [*_PAIRS, *zip(_GEOMETRIES)]
_WANTED = "name with row,col or x,y or lon,lat or WKT"
# Without a column `name`, a lone one of these stands for it.
_NAME_COLUMNS = {"class", "class_name", "classname", "cover", "landcover", "land_cover", "label"}
_SYNONYMS = {"column": "col", "longitude": "lon", "long": "lon", "lng": "lon", "latitude": "lat"}
_SYNONYMS |= {"easting": "x", "northing": "y"}
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".ods")
_VECTOR_SUFFIXES = (".gpkg", ".geojson", ".json", ".shp", ".kml", ".kmz", ".fgb")
# Straight edges bend in another CRS, so they are followed in so many steps.
_EDGE_STEPS = 64
# Rounded coordinates lie nearer than this to their pixel's centre, and a neighbour's further.
_SAME_PIXEL = 0.75


@dataclass(frozen=True)
class Example:
    """A shapely geometry with the `name` of its cover.

    `frame` is the CRS of its coordinates, or one of PIXELS (column and row), SCENE (the scene's
    CRS) and UNSTATED (degrees or the scene's, with a warning). `where` names its line or feature
    in messages. `time` is the text of its date, if it has one. `on_ground` is the geometry and
    frame that a table gives beside a row and a column.
    """

    name: str
    geometry: Any
    frame: str
    where: str
    time: str | None = None
    on_ground: tuple[Any, str] | None = None


def is_points(source: Any) -> bool:
    """Whether it is a table or a vector file, and not an image."""
    if isinstance(source, str | os.PathLike):
        return _suffix(source) in (*_TEXT_SUFFIXES, *_VECTOR_SUFFIXES)
    keys = source if isinstance(source, pd.DataFrame | dict) else ()
    columns = {column_key(key, _SYNONYMS) for key in keys}
    return "name" in columns or any({*layout} <= columns for layout in _LAYOUTS)


def _suffix(path: str | os.PathLike) -> str:
    return Path(without_secrets(os.fspath(path))).suffix.lower()


def read_points(source: Any, name_field: str | None = None) -> list[Example]:
    """From a path, a GeoDataFrame, a DataFrame or a dict of columns. Names may be blank."""
    if not isinstance(source, str | os.PathLike):
        return _from_table(source, name_field)
    if _suffix(source) in _TEXT_SUFFIXES:
        return _from_rows(read_table(source, _LAYOUTS, _SYNONYMS, _WANTED), name_field, source)
    return _from_vector_file(os.fspath(source), name_field)


def read_examples(source: Any, name_field: str | None = None) -> list[Example]:
    """Those of `read_points` that have a name. Two names are needed."""
    origin = os.fspath(source) if isinstance(source, str | os.PathLike) else "The examples"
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
    if (twice := [n for n, e in enumerate(examples) if e.on_ground]) and is_placed(georef):
        places, frames = np.array([examples[n].on_ground for n in twice], object).T
        found = _to_pixel_frame(places, frames[0], georef, shape, where := examples[twice[0]].where)
        if not np.median(shapely.distance(found, geometries[twice])) < _SAME_PIXEL:
            # Coordinates outlast a crop, so they count unless they fit the scene worse.
            frame_box = shapely.box(0, 0, *shape[::-1])
            inside = [
                shapely.intersects(frame_box, own).sum() for own in (found, geometries[twice])
            ]
            used, other = (
                "Row and col",
                "Lon and lat" if frames[0] == "EPSG:4326" else "The coordinates",
            )
            if inside[0] >= inside[1]:
                geometries[twice], used, other = found, other, used
            warn(
                f"{where}: row and col lie elsewhere than the coordinates, as if from another crop "
                f"or grid. {used} are used. For {other.lower()}, remove them."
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
    corners = shapely.get_coordinates(geometries)
    if frame == UNSTATED and georef.crs is not None:
        is_degrees = is_placed(georef) and not georef.crs.is_geographic
        is_degrees = is_degrees and bool(np.all(np.abs(corners) <= (360, 90)))
        frame, taken = ("EPSG:4326", "degrees") if is_degrees else (SCENE, "the scene's")
        warn(f"{where}: the examples state no CRS, and are taken to be in {taken}.")
    if frame in (SCENE, UNSTATED) and not georef and len(corners) and np.all(corners[:, 1] < 0):
        warn(f"{where}: y is negative, and is taken as minus the row, as QGIS draws such a scene.")
        return shapely.transform(geometries, lambda xy: xy * (1, -1))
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


def _name_column(columns: Sequence[str], name_field: str | None, origin: object) -> str:
    wanted = column_key("name" if name_field is None else name_field, _SYNONYMS)
    if wanted in columns:
        return wanted
    if name_field is None and len(others := _NAME_COLUMNS & {*columns}) == 1:
        return others.pop()
    raise InputError(
        f"{origin}: there is no column `{wanted}`, only {', '.join(columns) or 'geometry'}. "
        "Say which one holds the covers with --name-field (name_field=)."
    )


def _from_rows(rows: list[Row], name_field: str | None, origin: object) -> list[Example]:
    """From a table whose places are coordinates, or geometry as text."""
    if not rows:
        return []
    column = _name_column(rows[0].columns, name_field, origin)
    # 1,200 and 1.200 may be thousands, unless another cell shows that the mark is a decimal one.
    indexes = " ".join(row.cells.get(key, "") for row in rows for key in ("row", "col"))
    decimal_marks = {*re.findall(r"[.,](?!\d{3}\b)|(?<=\d{3})[.,]|(?<=\b0)[.,]", indexes)}
    return [e for row in rows for e in _examples(row, column, *_place(row, column, decimal_marks))]


def _place(row: Row, name_column: str, decimal_marks: set[str]) -> tuple[Any, str]:
    """A row's geometry, and its frame."""

    def index(column: str) -> int:
        # A click in a viewer gives a fraction, which is dropped.
        is_unclear = row.cells[column][-4:-3] in {",", "."} - decimal_marks
        return row.whole(column) if is_unclear else math.floor(row.number(column))

    if name_column not in row.cells:
        return None, PIXELS
    for pair, frame in _PAIRS.items():
        if {*pair} <= {*row.cells}:
            place = [index(key) + 0.5 if frame == PIXELS else row.number(key) for key in pair]
            return shapely.Point(place), frame
    if not (text := next((row.cells[key] for key in _GEOMETRIES if key in row.cells), "")):
        raise InputError(f"{row.where} lacks a coordinate. Fill it in, or remove the line.")
    with explained(InputError, f"{row.where}: the geometry is unclear", "Give WKT or GeoJSON."):
        if text.startswith("{"):
            return shapely.from_geojson(text), "EPSG:4326"
        srid = re.match(r"SRID=(\d+);", text)
        return shapely.from_wkt(text.rpartition(";")[2]), f"EPSG:{srid[1]}" if srid else UNSTATED


def _examples(row: Row, name_column: str, geometry: Any, frame: str) -> list[Example]:
    """One for a row, or one for each of its points, however they were grouped."""
    if name_column not in row.cells:
        return [Example("", shapely.Point(), frame, row.where)]
    name, on_ground = clean_name(row.cells[name_column], row.where), None
    if frame == PIXELS:
        others = {key: text for key, text in row.cells.items() if key not in ("row", "col")}
        with suppress(InputError):  # They only serve as a check.
            on_ground = _place(replace(row, cells=others), name_column, set())
    shape = shapely.Point() if geometry is None else shapely.force_2d(geometry)
    parts = shapely.get_parts(shape) if shape.geom_type == "MultiPoint" else [shape]
    time = row.cells.get("date") or row.cells.get("time")
    return [Example(name, part, frame, row.where, time, on_ground) for part in parts]


def _from_table(source: Any, name_field: str | None) -> list[Example]:
    if not isinstance(source, pd.DataFrame):
        remedy = "Give a path, a GeoDataFrame, a DataFrame, or a dict of columns."
        with explained(InputError, "The examples are no table", remedy):
            source = source.to_pandas() if hasattr(source, "to_pandas") else pd.DataFrame(source)
    columns = [column_key(key, _SYNONYMS) for key in source.columns]
    rows, shapes = rows_of(source, _SYNONYMS, "example"), list(getattr(source, "geometry", ()))
    if any(isinstance(shape, shapely.Geometry) for shape in shapes):
        column = _name_column(columns, name_field, "The examples")
        frame = crs.to_wkt() if (crs := getattr(source, "crs", None)) else UNSTATED
        shapes = [shape if isinstance(shape, shapely.Geometry) else None for shape in shapes]
        pairs = zip(rows, shapes, strict=True)
        return [example for row, shape in pairs for example in _examples(row, column, shape, frame)]
    if not any({*layout} <= {*columns} for layout in _LAYOUTS):
        found = ", ".join(columns) or "none"
        raise InputError(f"The examples have the columns {found}. Give {_WANTED}.")
    return _from_rows(rows, name_field, "The examples")


def _from_vector_file(location: str, name_field: str | None) -> list[Example]:
    import pyogrio

    file = local_path(location)
    if not file.exists():
        raise InputError(f"{location} does not exist. Check the path.")
    tables = []
    remedy = "Give a GeoPackage, GeoJSON, shapefile, KML or .csv."
    with explained(InputError, f"Cannot read examples from {location}", remedy):
        layers = [name for name, kind in pyogrio.list_layers(file) if kind]
        for layer in layers:
            meta, numbers, shapes, values = pyogrio.raw.read(
                file, layer=layer, return_fids=True, datetime_as_string=True
            )
            keys = [column_key(field, _SYNONYMS) for field in meta["fields"]]
            table = pd.DataFrame(dict(zip(keys, values, strict=True)), numbers, dtype=object)
            if _suffix(location) in (".kml", ".kmz") and "folder" not in table:
                table["folder"] = layer
            tables.append((layer, table, shapely.from_wkb(shapes), meta))
    seen = list(dict.fromkeys(key for _, table, _, _ in tables for key in table))
    has_names = any(cell_text(name) for _, table, _, _ in tables for name in table.get("name", ()))
    if not has_names and name_field is None and _NAME_COLUMNS & {*seen}:
        seen = [key for key in seen if key != "name"]
    column, examples = _name_column(seen, name_field, location), []
    if (name_field, column) == (None, "name") and _suffix(location) in (".kml", ".kmz"):
        _name_by_folder([table for _, table, _, _ in tables if len(table)], location)
    for layer, table, shapes, meta in (own for own in tables if column in own[1]):
        # Of a shapefile that states no encoding, these are the bytes as they are.
        if meta["encoding"] == "ISO-8859-1" and len(table):
            content = "\n".join(cell_text(name).replace("\n", " ") for name in table[column])
            table[column] = decoded(content.encode("latin-1"), location).split("\n")
        prefix = f"{location}, {layer}" if len(layers) > 1 else location
        for row, shape in zip(rows_of(table, {}, f"{prefix}, feature"), shapes, strict=True):
            examples += _examples(row, column, shape, meta["crs"] or UNSTATED)
    return examples


def _name_by_folder(folders: list[pd.DataFrame], location: str) -> None:
    """Give the placemarks that kept Google Earth's default name that of their folder."""
    names = {cell_text(name) for table in folders for name in table["name"]}
    # One name for all is the default in some other language.
    defaults = {n for n in names if len(names) == 1 or not n or n.startswith("Untitled ")}
    if len(folders) > 1 and defaults:
        warn(f"{location}: placemarks without a name of their own take that of their folder.")
        for table in folders:
            table.loc[table["name"].map(cell_text).isin(defaults), "name"] = table["folder"]
    elif len(folders) > 1 and not any(table["name"].equals(table["folder"]) for table in folders):
        warn(
            f"{location}: the placemarks' names are used. If the folders are the covers, pass "
            "--name-field folder (name_field='folder')."
        )
