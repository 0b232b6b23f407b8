"""Versioned JSON documents: models and checkpoints."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.version import __version__
from vbwmm_dask.io.storage.atomic import StorageOptions, StrPath
from vbwmm_dask.io.storage.files import File, explained

_LARGEST_BYTES = 64 * 2**20


def document_bytes(kind: str, version: int, content: dict[str, Any]) -> bytes:
    """The text of `content`, which may hold NumPy arrays. Floats read back exactly."""
    header = {"format": f"vbwmm-{kind}", "format_version": version, "written_by": __version__}
    text = json.dumps(header | content, indent=1, allow_nan=False, default=lambda v: v.tolist())
    return f"{text}\n".encode()


def read_document(
    path: StrPath, kind: str, version: int, storage_options: StorageOptions = None
) -> dict[str, Any]:
    """Read a document of this kind, whose format is at most `version`."""
    file = File.at(path, storage_options)
    with explained(InputError, str(file), f"Give the path of a saved {kind}."):
        text = file.read(0, min(file.size(), _LARGEST_BYTES))
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{file} is damaged or is no {kind} file: it is not complete JSON. Fit again."
        ) from error
    if not isinstance(document, dict) or document.get("format") != f"vbwmm-{kind}":
        raise InputError(f"{file} is not a vbwmm {kind} file. Give the path of a saved {kind}.")
    found = document.get("format_version")
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{file} is damaged: it has no format version. Fit again.")
    if found > version:
        raise InputError(
            f"{file} is a newer {kind} file (format {found}; this release reads up to {version}). "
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
