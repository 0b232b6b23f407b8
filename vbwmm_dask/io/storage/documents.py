"""Versioned JSON documents: models and checkpoints."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from vbwmm_dask.core.errors import InputError, ResourceError
from vbwmm_dask.core.version import __version__
from vbwmm_dask.io.storage.atomic import StrPath, already_exists, atomic_write, check_target
from vbwmm_dask.io.storage.files import File, explained

_LARGEST_BYTES = 64 * 2**20
StorageOptions = Mapping[str, Any] | None


def check_document_target(
    path: StrPath, overwrite: bool, storage_options: StorageOptions = None
) -> None:
    """Raise now what `write_document` would raise about its path or URL."""
    file = _file(path, storage_options)
    if not file.is_remote:
        check_target(file.location, overwrite)
        return
    with explained(ResourceError, str(file), "Check the URL and storage options.", file.location):
        filesystem, key = file.filesystem()
        if not overwrite and filesystem.exists(key):
            raise already_exists(str(file))


def write_document(
    path: StrPath,
    overwrite: bool,
    kind: str,
    version: int,
    content: dict[str, Any],
    storage_options: StorageOptions = None,
) -> None:
    """Write `content`, which may hold NumPy arrays. Floats read back exactly."""
    header = {"format": f"vbwmm-{kind}", "format_version": version, "written_by": __version__}
    text = json.dumps(header | content, indent=1, allow_nan=False, default=lambda v: v.tolist())
    file = _file(path, storage_options)
    if file.is_remote:
        check_document_target(path, overwrite, storage_options)
        with explained(ResourceError, str(file), f"The {kind} was not saved.", file.location):
            filesystem, key = file.filesystem()
            # One request: an object store shows all of it or nothing.
            filesystem.pipe_file(key, f"{text}\n".encode())
        return
    try:
        with atomic_write(file.location, overwrite) as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")
    except OSError as error:
        raise ResourceError(f"{path} could not be written: {error.strerror}.") from error


def _file(path: StrPath, storage_options: StorageOptions) -> File:
    return File(os.fspath(path).removeprefix("file://"), "", storage_options or {})


def read_document(
    path: StrPath, kind: str, version: int, storage_options: StorageOptions = None
) -> dict[str, Any]:
    """Read a document of this kind, whose format is at most `version`."""
    file = _file(path, storage_options)
    path = str(file)
    with explained(InputError, str(file), f"Give the path of a saved {kind}.", file.location):
        stream = file.open() if file.is_remote else Path(path).expanduser().open("rb")
        with stream:
            text = stream.read(_LARGEST_BYTES)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged or is no {kind} file: it is not complete JSON. Fit again."
        ) from error
    if not isinstance(document, dict) or document.get("format") != f"vbwmm-{kind}":
        raise InputError(f"{path} is not a vbwmm {kind} file. Give the path of a saved {kind}.")
    found = document.get("format_version")
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path} is damaged: it has no format version. Fit again.")
    if found > version:
        raise InputError(
            f"{path} is a newer {kind} file (format {found}; this release reads up to {version}). "
            "Upgrade vbwmm-dask."
        )
    return document


@contextmanager
def reporting_damage(path: StrPath) -> Iterator[None]:
    """Report a missing key or a wrong value in a parsed document as damage to its file."""
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is damaged: {cause}. Fit again.") from error


def numbers_in(
    section: dict[str, Any], key: str, *shape: int, low: float = -1e60, high: float = 1e60
) -> np.ndarray:
    """`section[key]` as floats from `low` to `high`. In `shape`, -1 stands for any length."""
    values = np.array(section[key], float)
    fits = values.ndim == len(shape) and all(
        wanted in (-1, found) for wanted, found in zip(shape, values.shape, strict=True)
    )
    if not fits or not np.all((low <= values) & (values <= high)):
        raise ValueError(f"{key} has the wrong shape or an impossible value")
    return values


def groups_in(section: dict[str, Any], key: str, counts: Sequence[int], length: int) -> np.ndarray:
    """`section[key]` as integers (len(counts), length). Row n uses all of range(counts[n])."""
    rows = np.array(section[key], float).reshape(len(counts), length)
    if any(set(row) != set(range(count)) for row, count in zip(rows, counts, strict=True)):
        raise ValueError(f"{key} does not number its groups from 0")
    return rows.astype(int)
