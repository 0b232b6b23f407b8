"""Refuse outputs that would overwrite each other or an input."""

from __future__ import annotations

import os
from collections.abc import Iterable
from itertools import combinations
from pathlib import Path

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.readers.files import is_url

# The option or argument that names a file or folder, and its value.
Named = tuple[str, str | os.PathLike[str] | None]


def check_clashes(outputs: Iterable[Named], inputs: Iterable[Named] = ()) -> None:
    """`--overwrite` does not lift these refusals."""
    written, read = ([(n, p) for n, p in paths if p is not None] for paths in (outputs, inputs))
    for (name, path), (other, other_path) in combinations(written, 2):
        if _holds(path, other_path) or _holds(other_path, path):
            if other == "--checkpoint" and not _holds(path, other_path):
                continue
            raise InputError(
                f"{name} {_shown(path)} clashes with {other} {_shown(other_path)}. "
                "Give each output a path of its own."
            )
    for name, path in written:
        for role, source in read:
            is_store = _place(source).suffix.lower() == ".zarr"
            replaces = _holds(path, source) and name != "--checkpoint"
            if replaces or (is_store and _holds(source, path)):
                raise InputError(
                    f"{name} {_shown(path)} would write over {role} {_shown(source)}. "
                    "Choose another name."
                )


def _shown(path: str | os.PathLike[str]) -> str:
    text = os.fspath(path)
    return text.partition("?")[0] if is_url(text) else text


def _place(path: str | os.PathLike[str]) -> Path:
    text = _shown(path).removeprefix("file://")
    return Path(text if is_url(text) else os.path.realpath(Path(text).expanduser()))


def _holds(outer: str | os.PathLike[str], inner: str | os.PathLike[str]) -> bool:
    """Whether `inner` is `outer`, or lies in it."""
    return _place(inner).is_relative_to(_place(outer))
