"""Local copies of remote tables and maps, for the libraries that read only from a disk."""

import atexit
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from vbwmm_dask.io.storage.atomic import StorageOptions, StrPath
from vbwmm_dask.io.storage.files import File, expanded
from vbwmm_dask.io.storage.retries import ForbiddenError

_SIDE_SUFFIXES = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".tif": (".tif.aux.xml", ".tif.msk")}


def local_path(path: StrPath, storage_options: StorageOptions = None) -> Path:
    """The path itself, or for a URL a copy with its side files, which lasts as long as we run."""
    if not (file := File.at(path, storage_options)).is_remote:
        return expanded(os.fspath(path).removeprefix("file://"))
    folder = Path(tempfile.mkdtemp(prefix="vbwmm-download-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with file.reading():
        _copy(file, folder)
        for suffix in _SIDE_SUFFIXES.get(file.suffix, ()):
            # A signature for one file hides whether a GeoTIFF has any.
            with suppress(FileNotFoundError, *[ForbiddenError] * (file.suffix == ".tif")):
                _copy(file.parent / (file.stem + suffix), folder)
    return folder / file.name


def _copy(file: File, folder: Path) -> None:
    file = file.stamped()
    with file.open() as source, (folder / file.name).open("wb") as copy:
        shutil.copyfileobj(source, copy, 16 * 2**20)
