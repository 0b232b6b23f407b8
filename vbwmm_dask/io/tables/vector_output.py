"""Write features, and keep the GeoPackages that hold a user's own."""

import sqlite3
import warnings
from collections.abc import Collection, Mapping
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.storage.downloads import local_path
from vbwmm_dask.io.storage.files import File, explained
from vbwmm_dask.io.tables.vectors import literal_path


def write_layer(
    target: Any, layer: str, geometries: Any, fields: Mapping[str, np.ndarray], **options: Any
) -> None:
    """Write a layer to a path or a stream. `options` go to pyogrio, and a GeoPackage is default."""
    from pyogrio.raw import write

    wkb = None if geometries is None else shapely.to_wkb(geometries)
    if options.setdefault("driver", "GPKG") == "GPKG":
        # Newer versions make the GDAL of many a GIS warn.
        options["dataset_options"] = {"VERSION": "1.2"}
    literal = literal_path(target) if isinstance(target, Path) else nullcontext(target)
    with literal as destination, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        write(destination, wkb, [*fields.values()], [*fields], layer=layer, **options)


def query(path: Path, statement: str, mode: str = "mode=rw") -> list[Any]:
    """Run SQL on a GeoPackage, and return the first column. It must not change a geometry."""
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)) as database:
        # The index's triggers name these, and call them only if a geometry or its number changes.
        for function in ("ST_IsEmpty", "ST_MinX", "ST_MaxX", "ST_MinY", "ST_MaxY"):
            database.create_function(function, 1, lambda geometry: None)
        with database:
            return [row[0] for row in database.execute(statement)]


def check_no_other_layers(file: File, own: Collection[str]) -> None:
    """Refuse to replace a GeoPackage that has any table but ours and the format's."""
    remedy = "Choose another name, or remove it."
    with explained(InputError, f"{file} cannot be checked for layers to keep", remedy):
        if not file.exists() or not file.size() or file.read(0, 6) != b"SQLite":
            return
        path = local_path(file.location, file.storage_options)
        # Neither way changes or makes a file.
        mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
        tables = query(path, "select name from sqlite_master where type in ('table', 'view')", mode)
    others = [
        t for t in tables if t not in own and not t.startswith(("gpkg_", "rtree_", "sqlite_"))
    ]
    if others:
        raise InputError(
            f"{file} holds other layers ({', '.join(others)}), so it stays. Choose another name."
        )
