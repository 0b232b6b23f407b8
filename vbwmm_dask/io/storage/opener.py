"""Let GDAL read a remote raster and its side files through `File`, and so with its retries."""

import posixpath
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from vbwmm_dask.io.storage.files import BLOCK_BYTES, SIDE_FILES, TIFF_SUFFIXES, File, Stream

_HEADER_BYTES = 2**14


class Opener:
    """rasterio's `opener` for a stamped file. Names are relative to that file's folder.

    `known` has the files that were looked for, with None for those that are absent. `fetched` has
    byte ranges of the file itself that have been downloaded already.
    """

    def __init__(self, file: File, known: Iterable[tuple[str, File | None]] = ()) -> None:
        self.file, self.known = file, {**dict(known), file.name: file}
        self.fetched: dict[int, bytes] = {}
        self._errors: list[BaseException] = []

    def guarded(self, function: Callable[[], Any], fallback: Any = None) -> Any:
        """Keep an exception for `checked`. Python would abort if one reached GDAL."""
        try:
            return fallback if self._errors else function()
        except BaseException as error:
            self._errors.append(error)
            return fallback

    @contextmanager
    def checked(self) -> Iterator[None]:
        """Raise what `guarded` kept, whether or not GDAL minded the missing bytes."""
        try:
            yield
        except Exception:
            if not self._errors:
                raise
        if self._errors:
            raise self._errors[0]

    def find(self, path: str) -> File | None:
        name = posixpath.normpath(path)
        if name not in self.known and self._is_worth_a_request(name):
            self.known[name] = self.guarded(partial(self._look_for, name))
        return self.known.get(name)

    def _is_worth_a_request(self, name: str) -> bool:
        """GDAL asks for dozens of side files, of which few bear on pixels or their position."""
        own, stem = self.file.name, self.file.stem
        if self.file.suffix in TIFF_SUFFIXES:
            return name in (f"{own}.aux.xml", f"{own}.msk", f"{stem}.tfw", f"{stem}.wld")
        return name != "." and not re.search(r"(?i)\.(ovr|aux)$", name)

    def _look_for(self, name: str) -> File | None:
        file = self.file.parent
        for part in name.split("/"):
            file = file.parent if part == ".." else file / part
        return file.stamped() if file.is_found(SIDE_FILES) else None

    def __call__(self, path: str, mode: str = "rb") -> Stream:
        if not (file := self.find(path)):
            raise FileNotFoundError(path)  # The one exception that rasterio expects.
        is_fetched = file is self.file and file.suffix in TIFF_SUFFIXES and file.member is None
        stream = _Guarded(file, _HEADER_BYTES if is_fetched else BLOCK_BYTES)
        stream.fetched = self.fetched if file is self.file else {}
        stream.guarded = self.guarded
        return stream


class _Guarded(Stream):
    guarded: Callable[..., Any]

    def read(self, size: int = -1, /) -> bytes:
        return self.guarded(partial(super().read, size), b"")
