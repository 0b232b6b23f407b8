"""Versioned JSON documents: models and checkpoints."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from vbwmm_dask.core.errors import InputError, ResourceError
from vbwmm_dask.core.version import __version__
from vbwmm_dask.io.atomic import StrPath, atomic_write

_LARGEST_BYTES = 64 * 2**20


def write_document(
    path: StrPath, overwrite: bool, kind: str, version: int, content: dict[str, Any]
) -> None:
    """Write `content`, which may hold NumPy arrays. Floats read back exactly."""
    header = {"format": f"vbwmm-{kind}", "format_version": version, "written_by": __version__}
    text = json.dumps(header | content, indent=1, allow_nan=False, default=lambda v: v.tolist())
    try:
        with atomic_write(path, overwrite) as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")
    except OSError as error:
        raise ResourceError(f"{path} could not be written: {error.strerror}.") from error


def read_document(path: StrPath, kind: str, version: int) -> dict[str, Any]:
    """Read a document of this kind, whose format is at most `version`."""
    try:
        with Path(path).expanduser().open("rb") as file:
            document = json.loads(file.read(_LARGEST_BYTES))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give the path of a saved {kind}.") from error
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
    """Blame the file for whatever goes wrong while its content is taken apart."""
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is damaged: {cause}. Fit again.") from error


def numbers_in(
    section: dict[str, Any], key: str, *shape: int, low: float = -1e60, high: float = 1e60
) -> np.ndarray:
    """Finite numbers of a given shape, where -1 stands for any length."""
    values = np.array(section[key], float)
    fits = values.ndim == len(shape) and all(
        wanted in (-1, found) for wanted, found in zip(shape, values.shape, strict=True)
    )
    if not fits or not np.all((low <= values) & (values <= high)):
        raise ValueError(f"{key} has the wrong shape or an impossible value")
    return values


def groups_in(section: dict[str, Any], key: str, counts: Sequence[int], length: int) -> np.ndarray:
    """Rows of `length` labels from 0, each with as many groups as `counts` says."""
    rows = np.array(section[key], float).reshape(len(counts), length)
    if any(set(row) != set(range(count)) for row, count in zip(rows, counts, strict=True)):
        raise ValueError(f"{key} does not number its groups from 0")
    return rows.astype(int)
