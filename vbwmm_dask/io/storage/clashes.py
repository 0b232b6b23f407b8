"""Refuse outputs that would overwrite each other or an input."""

import os
import re
from collections.abc import Iterable, Mapping
from itertools import combinations, product
from pathlib import Path
from typing import Any

from vbwmm_dask.core.axes import INPUT_FILES
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.urls import is_url, without_secrets
from vbwmm_dask.io.storage.atomic import SIDE_ENDINGS, StrPath
from vbwmm_dask.io.storage.files import ZARR_MARKERS, File

# What the user calls a file or folder, and its path if they gave one.
Named = tuple[str, StrPath | None]
_SAME_SCHEMES = {"s3a": "s3", "gcs": "gs", "az": "abfs", "abfss": "abfs"}
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


def check_clashes(outputs: Iterable[Named], inputs: Iterable[Named] = ()) -> None:
    """Refuse outputs that overlap each other or an input, even under `--overwrite`."""
    written, read = (
        [(f"{name} {_shown(path)}", _resolved(path)) for name, path in paths if path is not None]
        for paths in (outputs, inputs)
    )
    for name, target in written:
        if target.suffix.lower() in SIDE_ENDINGS and re.search("[\udc80-\udcff]", str(target)):
            raise InputError(f"{name} has a name that is not UTF-8, which GDAL needs. Change it.")
    for (name, target), (other, other_target) in combinations(written, 2):
        if _is_part(other_target, target) or _is_part(target, other_target):
            raise InputError(f"{name} clashes with {other}. Give each output a path of its own.")
    for (name, target), (other, source) in product(written, read):
        # A map may go into a product's folder, but not into a store.
        is_kept = _is_part(target, source) and (_is_store(source) or source not in target.parents)
        if is_kept or _is_part(source, target):
            raise InputError(f"{name} would write over {other}. Choose another name.")


def protect(outputs: Iterable[StrPath], *sources: Any) -> None:
    """Refuse to write over a file that a result comes from: a path, or one behind an object."""
    inputs = [("the scene or other input", path) for _, path in inputs_of([], *sources)]
    check_clashes([("The output", path) for path in outputs], inputs)


def inputs_of(paths: Iterable[str], *sources: Any) -> list[Named]:
    """The inputs for `check_clashes`: these paths of scenes, and the `input_files` of the rest."""
    own = sorted(input_files(*sources))
    folders = [path for path in map(Path, own) if path.is_dir() and not _is_store(path)]
    inside = [file for folder in folders for file in folder.rglob("*")]
    return [("the scene", path) for path in (*paths, *own, *map(str, inside))]


def input_files(*sources: Any) -> list[str]:
    """The files behind paths, scenes, models and their results. Other objects have none."""
    found: list[str] = []
    for source in sources:
        if isinstance(source, str | os.PathLike):
            found.append(_shown(source) if is_url(os.fspath(source)) else str(_resolved(source)))
        elif isinstance(getattr(source, "encoding", None), dict):
            notes = [source.encoding]
            for variable in _variables(source):
                layers = _layers(variable).values()
                notes += [variable.encoding, *(own.collection_annotations or {} for own in layers)]
            found += [path for note in notes for path in note.get(INPUT_FILES, ())]
        else:
            found += getattr(source, "_input_files", ())
    return list(dict.fromkeys(found))


def with_input_files(result: Any, *sources: Any) -> Any:
    """Note the `input_files` of the sources in a new scene or Dataset, beside its own."""
    files, result = input_files(result, *sources), result.copy(deep=False)
    # Masking or arithmetic drops an array's encoding, but keeps its coordinates' and its graph.
    for variable in _variables(result) if files else ():
        variable.encoding = variable.encoding | {INPUT_FILES: files}
        if variable.chunks and (layer := _layers(variable).get(variable.data.name)) is not None:
            layer.collection_annotations = {
                **(layer.collection_annotations or {}),
                INPUT_FILES: files,
            }
    return result


def _variables(array: Any) -> list[Any]:
    if hasattr(array, "data_vars"):
        return [*array.variables.values()]
    return [array.variable, *array.coords.variables.values()]


def _layers(variable: Any) -> Mapping[str, Any]:
    """The layers of a variable's dask graph, if it has one."""
    return getattr(variable.__dask_graph__(), "layers", {})


def _is_part(path: Path, whole: Path) -> bool:
    """Whether a path is `whole` itself, lies in it, or is one of its side files."""
    suffix = whole.suffix.lower()
    if suffix == ".shp" and path.suffix.lower() in _SHAPEFILE_PARTS:
        return path.with_suffix(whole.suffix) == whole
    sides = [f"{whole}{end}" for end in SIDE_ENDINGS.get(suffix, ())]
    return path.is_relative_to(whole) or str(path) in sides


def _is_store(path: Path) -> bool:
    return path.suffix.lower() == ".zarr" or any(os.path.lexists(path / m) for m in ZARR_MARKERS)


def _shown(path: StrPath) -> str:
    return without_secrets(os.fspath(path))


def _resolved(path: StrPath) -> Path:
    """The path with links resolved, or the URL without secrets, for comparing."""
    if not (file := File.at(path)).is_remote:
        return Path(os.path.realpath(file.location))
    scheme, _, rest = str(file).partition("://")
    return Path(f"{_SAME_SCHEMES.get(scheme, scheme)}://{rest}")
