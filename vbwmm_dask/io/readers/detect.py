"""Choose the reader for whatever the user points at."""

from __future__ import annotations

from pathlib import Path

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.readers import polsarpro
from vbwmm_dask.io.readers.product import Options, Product


def open_location(location: str, options: Options) -> Product:
    path = Path(location).expanduser().absolute()
    if not path.exists():
        raise InputError(f"{location} does not exist. Check the path.")
    folder = path if path.is_dir() else path.parent
    if not polsarpro.element_files(folder):
        raise InputError(f"{location} holds no matrix elements such as T11.bin.")
    return polsarpro.open_folder(folder, options)
