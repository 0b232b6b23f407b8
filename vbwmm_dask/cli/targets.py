"""Refuse outputs that would overwrite each other or an input."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from itertools import combinations, product
from pathlib import Path
from typing import TYPE_CHECKING

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.atomic import StrPath
from vbwmm_dask.io.axes import INPUT_FILES
from vbwmm_dask.io.files import is_url, without_secrets

if TYPE_CHECKING:
    import xarray as xr

# What the user calls a file or folder, and its path if they gave one.
Named = tuple[str, StrPath | None]


def check_clashes(outputs: Iterable[Named], inputs: Iterable[Named] = ()) -> None:
    """`--overwrite` does not lift these refusals."""
    written, read = (
        [(f"{name} {_shown(path)}", _place(path)) for name, path in paths if path is not None]
        for paths in (outputs, inputs)
    )
    for name, place in written:
        if place.suffix.lower() in (".tif", ".tiff", ".gpkg") and re.search(
            "[\udc80-\udcff]", str(place)
        ):
            raise InputError(
                f"{name} has a name that is not UTF-8, which GDAL needs. Choose another."
            )
    for (name, place), (other, other_place) in combinations(written, 2):
        if place.is_relative_to(other_place) or other_place.is_relative_to(place):
            raise InputError(f"{name} clashes with {other}. Give each output a path of its own.")
    for (name, place), (other, source) in product(written, read):
        is_in_store = place.is_relative_to(source) and _is_store(source)
        if is_in_store or source.is_relative_to(place):
            raise InputError(f"{name} would write over {other}. Choose another name.")


def outputs_of(location: str, flags: Mapping[str, str]) -> list[Named]:
    """The files that a map's layers go to, each under the flag of the first layer in it."""
    from vbwmm_dask.io.writers.dispatch import map_locations

    named: dict[str, str] = {}
    for layer, path in map_locations(location, flags).items():
        named.setdefault(path, flags[layer])
    return [(flag, path) for path, flag in named.items()]


def inputs_of(paths: Iterable[str], *scenes: xr.DataArray | None) -> list[Named]:
    """The paths that name a scene, and once it is open, every file of its products."""
    own = [path for s in scenes if s is not None for path in s.encoding.get(INPUT_FILES, ())]
    folders = [path for path in map(Path, own) if path.is_dir() and not _is_store(path)]
    inside = [file for folder in folders for file in folder.rglob("*")]
    return [("the scene", path) for path in (*paths, *own, *inside)]


def _is_store(path: Path) -> bool:
    markers = ("zarr.json", ".zgroup", ".zarray")
    return path.suffix.lower() == ".zarr" or any(os.path.lexists(path / name) for name in markers)


def _shown(path: StrPath) -> str:
    return without_secrets(os.fspath(path))


def _place(path: StrPath) -> Path:
    text = _shown(path).removeprefix("file://")
    return Path(text if is_url(text) else os.path.realpath(Path(text).expanduser()))
