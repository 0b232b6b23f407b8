"""Scratch Zarr stores, local or remote, that become the output only once they are whole."""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from vbwmm_dask.core.errors import InputError, ResourceError
from vbwmm_dask.io.storage.atomic import already_exists, atomic_write, check_target
from vbwmm_dask.io.storage.files import ZARR_MARKERS, File, explained
from vbwmm_dask.io.writers.output import Output

_REMEDY = (
    "Check that its folder or bucket exists, has space, and may be written by the driver and the "
    "workers."
)


@dataclass(frozen=True)
class Place:
    """A scratch store in a scratch folder, as the workers are told of it.

    A marker file exists while blocks are wanted. A worker that does not find it is either on
    another disk, or late for a write that was given up.
    """

    folder: str
    name: str
    is_remote: bool = False
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def store(self) -> Any:
        from zarr.storage import FsspecStore, LocalStore

        location = f"{self.folder}/{self.name}"
        if self.is_remote:
            return FsspecStore.from_url(location, dict(self.storage_options))
        return LocalStore(location)

    def filesystem(self) -> tuple[Any, str]:
        """The file system, and the scratch folder within it."""
        if self.is_remote:
            filesystem, folder = File(self.folder, "", self.storage_options).filesystem()
            filesystem.invalidate_cache()
            return filesystem, folder
        from fsspec.implementations.local import LocalFileSystem

        return LocalFileSystem(), self.folder

    def is_open(self) -> bool:
        filesystem, folder = self.filesystem()
        return filesystem.exists(f"{folder}/open")

    def open(self) -> None:
        filesystem, folder = self.filesystem()
        filesystem.pipe_file(f"{folder}/open", b"1")

    @contextmanager
    def writing(self) -> Iterator[None]:
        """On a worker: a running task cannot be cancelled, so a late one clears up after itself."""
        try:
            yield
        finally:
            if not self.is_open():
                self.remove()
                raise FileNotFoundError("its scratch store was removed")

    def remove(self) -> None:
        """Remove the marker first, so that any worker that writes afterwards notices."""
        with suppress(Exception):  # The failure that led here matters more.
            filesystem, folder = self.filesystem()
            with suppress(OSError):
                filesystem.rm_file(f"{folder}/open")
            filesystem.rm(folder, recursive=True)


def storage_errors(output: object) -> AbstractContextManager[None]:
    """Report any failure of zarr or fsspec to write as a problem of the output's storage."""
    return explained(ResourceError, f"{output} could not be written", _REMEDY)


def check_store(output: Output) -> None:
    """Refuse a place that cannot take a store, or that holds something which must stay."""
    _check_replaceable(output)
    if output.is_remote:
        probe = _remote_place(output)
        try:
            with storage_errors(output):
                probe.open()
        finally:
            probe.remove()


@contextmanager
def staged_store(output: Output) -> Iterator[Place]:
    """Yield the place of a scratch store, and make that the output if the block succeeds."""
    if output.is_remote:
        place = _remote_place(output)
        with _removed_on_failure(place, output):
            yield place
        _publish_remote(place, output)
    else:
        with atomic_write(output.path, output.overwrite, folder=True) as scratch:
            place = Place(str(scratch.parent), scratch.name)
            with _removed_on_failure(place, output):
                yield place


@contextmanager
def _removed_on_failure(place: Place, output: Output) -> Iterator[None]:
    try:
        with storage_errors(output):
            place.open()
        yield
        _check_replaceable(output)
    except BaseException:
        place.remove()
        raise


def _check_replaceable(output: Output) -> None:
    if output.is_remote:
        with storage_errors(output):
            filesystem, target = _remote_target(output)
            if not filesystem.exists(target):
                return
            names = [path.rpartition("/")[2] for path in filesystem.ls(target, detail=False)]
    else:
        if not check_target(output.path, overwrite=True, folder=True).exists():
            return
        with storage_errors(output):
            names = [path.name for path in output.path.iterdir()]
    if set(names).isdisjoint(ZARR_MARKERS):
        raise InputError(f"{output} exists and is not a Zarr store, so it stays. Use another name.")
    if not output.overwrite:
        raise already_exists(str(output))


def _remote_target(output: Output) -> tuple[Any, str]:
    filesystem, target = File(output.location, "", output.storage_options or {}).filesystem()
    filesystem.invalidate_cache()
    return filesystem, target.rstrip("/")


def _remote_place(output: Output) -> Place:
    parent = output.location.rstrip("/").rpartition("/")[0]
    folder = f"{parent}/.vbwmm-{uuid.uuid4().hex}.partial"
    return Place(folder, "new", True, output.storage_options or {})


def _publish_remote(place: Place, output: Output) -> None:
    """Object storage cannot rename, so copy within it, and keep the old store until that works."""
    (filesystem, target), folder = _remote_target(output), place.filesystem()[1]
    existed = touched = False
    try:
        with storage_errors(output):
            if existed := filesystem.exists(target):
                _replace(filesystem, target, f"{folder}/old")
            touched = True
            _replace(filesystem, f"{folder}/{place.name}", target)
    except BaseException:
        # If this fails too, the scratch folder stays, as it holds the only old copy.
        if touched and existed:
            with storage_errors(f"{output} (whose earlier content is now in {folder}/old)"):
                _replace(filesystem, f"{folder}/old", target)
        elif touched:
            with suppress(Exception):
                filesystem.rm(target, recursive=True)
        place.remove()
        raise
    place.remove()


def _replace(filesystem: Any, source: str, target: str) -> None:
    """Make `target` a copy of `source`. Metadata goes first and returns last, so that no reader
    opens a store that lacks chunks.
    """
    filesystem.invalidate_cache()
    for paths in reversed(_chunks_then_metadata(filesystem.find(target))):
        filesystem.rm(paths)
    for paths in _chunks_then_metadata(filesystem.find(source)):
        copies = [target + path.removeprefix(source) for path in paths]
        filesystem.copy(paths, copies, on_error="raise")


def _chunks_then_metadata(paths: list[str]) -> list[list[str]]:
    metadata = {path for path in paths if path.rpartition("/")[2] in ZARR_MARKERS}
    return [sorted(group) for group in (set(paths) - metadata, metadata) if group]
