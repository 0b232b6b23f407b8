"""Read features: from a vector file, a GeoDataFrame, GeoJSON or bare geometry."""

import json
import os
import re
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from pandas.api.extensions import ExtensionArray

from vbwmm_dask.core.urls import without_secrets
from vbwmm_dask.geo.shapes import DEGREES, frame_of, is_geographic, unwrapped
from vbwmm_dask.io.storage.atomic import StorageOptions
from vbwmm_dask.io.storage.downloads import local_path
from vbwmm_dask.io.storage.text import decode
from vbwmm_dask.io.tables.delimited import decoded

_SHAPEFILE_SUFFIXES = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_JSON_SUFFIXES = (".geojsonl", ".geojsons", ".geojson", ".json", ".jsonl", ".ndjson")
# Within one JSON document, objects have a comma between them.
_BETWEEN_RECORDS = re.compile(r"(?<=})[ \t\r]*\n\s*(?={)")
# pyogrio parses a path as a URL: it takes new!a.gpkg for a.gpkg, and a;b.gpkg for a.
_URL_MARKS = re.compile(r"[!;\t\r\n]")


class Features(NamedTuple):
    """One layer. `table` has a row for each of the `geometries`, which may be None or invalid."""

    layer: str
    table: pd.DataFrame
    geometries: np.ndarray
    frame: str


def name_of(source: Any, otherwise: str) -> str:
    """What to call a source in a message: its path, if it has one."""
    is_path = isinstance(source, str | os.PathLike)
    return without_secrets(os.fspath(source)) if is_path else otherwise


def read_features(
    source: Any, name: str, storage_options: StorageOptions = None, *, with_fields: bool = True
) -> list[Features]:
    """Each layer of a file, or each item of a list. Errors are for the caller to explain."""
    if isinstance(source, list | tuple):
        return [features for part in source for features in read_features(part, name)]
    if isinstance(source, str | os.PathLike):
        layers = _of_file(local_path(source, storage_options), with_fields)
    else:
        layers = [_in_memory(source)]
    for own in layers:
        if is_geographic(own.frame):
            own.geometries[:] = unwrapped(own.geometries, name)
    return layers


@contextmanager
def literal_path(path: Path) -> Iterator[Path]:
    """The absolute path, or if pyogrio would misread it, a link beside links to its side files."""
    if not _URL_MARKS.search(str(path := path.absolute())):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="vbwmm-") as folder:
        stem = _URL_MARKS.sub("_", path.stem)
        for own in {path, *(p for p in path.parent.iterdir() if p.stem == path.stem)}:
            Path(folder, stem + own.suffix).symlink_to(own)
        yield Path(folder, stem + path.suffix)


def _in_memory(source: Any) -> Features:
    crs = getattr(source, "crs", None)
    if isinstance(source, pd.DataFrame | pd.Series | np.ndarray | ExtensionArray):
        values = np.ravel(getattr(source, "geometry", source))
        geometries = np.where(shapely.is_geometry(values), values, np.array(None))
        return Features("", pd.DataFrame(source), geometries, frame_of(crs))
    content = source if isinstance(source, Mapping) else source.__geo_interface__
    features = content.get("features", [content])
    shapes = [(g := f.get("geometry", f)) and shapely.geometry.shape(g) for f in features]
    table = pd.DataFrame([f.get("properties") or {} for f in features], dtype=object)
    stated = (content.get("crs") or {}).get("properties", {}).get("name")
    return Features("", table, np.array(shapes, object), frame_of(str(crs or stated or DEGREES)))


def _of_file(file: Path, with_fields: bool) -> list[Features]:
    import pyogrio

    # GDAL would also take a driver's prefix or a virtual path, whose file nothing could protect.
    if not file.exists():
        raise OSError("it does not exist")
    if file.suffix.lower() in (".zip", ".shz") and (found := _of_zip(file, with_fields)):
        return found
    is_json = file.suffix.lower() in _JSON_SUFFIXES
    content = file.read_bytes() if is_json else b""
    # Of a GeoJSON sequence, GDAL skips a damaged record, and all but one after a byte-order mark.
    if not _BETWEEN_RECORDS.search(decode(content)):
        # Of any GeoJSON, it takes only UTF-8 and exact keywords, and does not say what is wrong.
        with suppress(*(RuntimeError, UnicodeError) if is_json else ()), literal_path(file) as path:
            if _is_cut_short(path):
                raise OSError("it is cut short")
            with _without_overlays():
                layers = [layer for layer, kind in pyogrio.list_layers(path) if kind]
                return [_of_layer(path, layer, with_fields) for layer in layers]
    text = decoded(content, file) if with_fields else decode(content)
    try:
        records = [*map(json.loads, _BETWEEN_RECORDS.split(text.lstrip("\ufeff").strip()))]
    except ValueError as error:
        raise OSError(f"it is cut short or damaged ({error})") from None
    records = records[0] if isinstance(records[0], list) else records
    features = [feature for own in records for feature in own.get("features", [own])]
    return [_in_memory({"features": features, "crs": records[0].get("crs")})]


def _of_zip(file: Path, with_fields: bool) -> list[Features]:
    """The shapefiles in any folder of a zip. They are unpacked, to be checked like others."""
    with zipfile.ZipFile(file) as archive, tempfile.TemporaryDirectory(prefix="vbwmm-") as folder:
        names = [n for n in archive.namelist() if n.lower().endswith(_SHAPEFILE_SUFFIXES)]
        archive.extractall(folder, names)
        # macOS adds a hidden twin of each file.
        paths = sorted(Path(folder).rglob("[!.]*.[sS][hH][pP]"))
        return [features for path in paths for features in _of_file(path, with_fields)]


@contextmanager
def _without_overlays() -> Iterator[None]:
    """GDAL would give the frame of a picture in a KML as a polygon."""
    import pyogrio

    before = pyogrio.get_gdal_config_option(key := "LIBKML_READ_GROUND_OVERLAY")
    pyogrio.set_gdal_config_options({key: False})
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options({key: before})


def _of_layer(file: Path, layer: str, with_fields: bool) -> Features:
    import pyogrio

    columns: list[str] | None = None if with_fields else []
    meta, numbers, wkb, values = pyogrio.raw.read(
        file, layer=layer, columns=columns, return_fids=True, datetime_as_string=True
    )
    table = pd.DataFrame(dict(zip(meta["fields"], values, strict=True)), numbers, dtype=object)
    # Of a shapefile that states no encoding, the texts are its bytes as they are.
    texts = table.loc[:, meta["dtypes"] == "object"]
    if meta["encoding"] == "ISO-8859-1" and texts.size:
        content = "\n".join((text or "").replace("\n", " ") for text in texts.to_numpy().flat)
        cells = decoded(content.encode("latin-1"), file).split("\n")
        table[texts.columns] = np.array(cells, object).reshape(texts.shape)
    with np.errstate(invalid="ignore"):
        geometries = shapely.from_wkb(wkb)
    return Features(layer, table, geometries, frame_of(meta["crs"]))


def _is_cut_short(file: Path) -> bool:
    """Whether more was to come. Of these formats, GDAL silently reads what is left."""
    import pyogrio

    if file.suffix.lower() == ".fgb":
        return pyogrio.read_info(file)["features"] > len(pyogrio.raw.read(file, columns=[])[2])
    if file.suffix.lower() == ".shp":
        with file.open("rb") as stream:
            return 2 * int.from_bytes(stream.read(28)[24:]) > file.stat().st_size
    return False
