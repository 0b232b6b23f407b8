"""A remote Zarr store that is read through `File`. Only a chunk that is absent is no data."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import Any

from zarr.abc.store import Store

from vbwmm_dask.io.storage.connections import request_pool
from vbwmm_dask.io.storage.files import ZARR_MARKERS, File
from vbwmm_dask.io.storage.retries import ForbiddenError


async def _requested(function: Callable[..., Any], *arguments: object) -> Any:
    return await asyncio.wrap_future(request_pool().submit(function, *arguments))


class RemoteStore(Store):
    """A refused marker counts as absent, since any store lacks some. `refusal` keeps the last."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, folder: File) -> None:
        super().__init__(read_only=True)
        self.folder = folder
        self.refusal: ForbiddenError | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and other.folder == self.folder

    def __repr__(self) -> str:
        return str(self.folder)

    def _read(self, key: str, span: Any) -> bytes | None:
        file, start = self.folder / key, getattr(span, "start", getattr(span, "offset", 0))
        try:
            with suppress(FileNotFoundError):
                start = max(file.size() - span.suffix, 0) if hasattr(span, "suffix") else start
                return file.read(start, getattr(span, "end", None))
        except ForbiddenError as error:
            if key not in ZARR_MARKERS:
                raise
            self.refusal = error
        return None

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await _requested(self._read, key, byte_range)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def exists(self, key: str) -> bool:
        return await _requested((self.folder / key).exists)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await _requested((self.folder / prefix).names):
            yield name

    def _unused(self, *arguments: Any, **keywords: Any) -> Any:
        raise NotImplementedError

    set = delete = list = list_prefix = get_partial_values = _unused
