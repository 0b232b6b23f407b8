"""Refuse outputs that would overwrite each other or an input."""

from __future__ import annotations

import io
import os
import pickle
from collections.abc import Iterable, Mapping
from itertools import combinations, product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.atomic import StrPath
from vbwmm_dask.io.files import File, is_url, without_secrets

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
    for (name, place), (other, other_place) in combinations(written, 2):
        if place.is_relative_to(other_place) or other_place.is_relative_to(place):
            raise InputError(f"{name} clashes with {other}. Give each output a path of its own.")
    for (name, place), (other, source) in product(written, read):
        is_in_store = source.suffix.lower() == ".zarr" and place.is_relative_to(source)
        if is_in_store or source.is_relative_to(place):
            raise InputError(f"{name} would write over {other}. Choose another name.")


def outputs_of(location: str, flags: Mapping[str, str]) -> list[Named]:
    """The files that a map's layers go to, each under the flag of the first layer in it."""
    from vbwmm_dask.io.writers.dispatch import map_locations

    named: dict[str, str] = {}
    for layer, path in map_locations(location, flags).items():
        named.setdefault(path, flags[layer])
    return [(flag, path) for path, flag in named.items()]


def inputs_of(paths: Iterable[str], scene: xr.DataArray | None = None) -> list[Named]:
    """The paths that name a scene, and once it is open, the files that hold its pixels."""
    finder = _FileFinder()
    if scene is not None:
        from vbwmm_dask.core.source import source_of

        finder.dump(source_of(scene.data))
    return [("the scene", path) for path in (*paths, *finder.locations)]


class _FileFinder(pickle.Pickler):
    """Walks a source, which is picklable whatever its format, and notes each file in it."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.locations: list[str] = []

    def reducer_override(self, part: Any) -> Any:
        if isinstance(part, File):
            self.locations.append(part.location)
        return NotImplemented


def _shown(path: StrPath) -> str:
    return without_secrets(os.fspath(path))


def _place(path: StrPath) -> Path:
    text = _shown(path).removeprefix("file://")
    return Path(text if is_url(text) else os.path.realpath(Path(text).expanduser()))
