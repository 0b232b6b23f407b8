"""Write a Zarr store atomically: fill a scratch store, local or remote, then move it into place."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from vbwmm_dask.core.errors import InputError, ResourceError
from vbwmm_dask.io.storage.atomic import already_exists, atomic_write, check_target
from vbwmm_dask.io.storage.files import ZARR_MARKERS, File, explained, is_url
from vbwmm_dask.io.writers.output import Output

_REMEDY = (
    "Check that its folder or bucket exists, has space, and may be written by the driver and the "
    "workers."
)


@dataclass(frozen=True)
class ScratchStore:
    """The Zarr store `name` in a scratch `folder`. It is sent to the workers.

    The driver keeps a marker file in the folder while the write is under way. A worker that does
    not find it either cannot see the driver's disk, or is late for a write that was abandoned.
    """

    folder: str
    name: str
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def store(self) -> Any:
        from zarr.storage import FsspecStore, LocalStore

        location = f"{self.folder}/{self.name}"
        if is_url(location):
            return FsspecStore.from_url(location, dict(self.storage_options))
        return LocalStore(location)

    def is_open(self) -> bool:
        """Whether the marker file is there."""
        filesystem, folder = _filesystem(self.folder, self.storage_options)
        return filesystem.exists(f"{folder}/open")

    def open(self) -> None:
        """Create the marker file."""
        filesystem, folder = _filesystem(self.folder, self.storage_options)
        filesystem.pipe_file(f"{folder}/open", b"1")

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Wrap a worker's write, and delete what it wrote if the write was abandoned meanwhile.

        A running dask task cannot be cancelled, so it has to clean up after itself.
        """
        try:
            yield
        finally:
            if not self.is_open():
                self.remove()
                raise FileNotFoundError("its scratch store was removed")

    def remove(self) -> None:
        """Remove the marker first, so that any worker that writes afterwards notices."""
        with suppress(Exception):  # The failure that led here matters more.
            filesystem, folder = _filesystem(self.folder, self.storage_options)
            with suppress(OSError):
                filesystem.rm_file(f"{folder}/open")
            filesystem.rm(folder, recursive=True)


def storage_errors(output: object) -> AbstractContextManager[None]:
    """Report any failure of zarr or fsspec to write as a problem of the output's storage."""
    return explained(ResourceError, f"{output} could not be written", _REMEDY)


def check_store(output: Output) -> None:
    """Refuse an output that cannot be written, or that holds something which must be kept."""
    _check_replaceable(output)
    if output.is_remote:
        probe = _remote_scratch(output)
        try:
            with storage_errors(output):
                probe.open()
        finally:
            probe.remove()


@contextmanager
def staged_store(output: Output) -> Iterator[ScratchStore]:
    """Yield a scratch store, and make it the output if the `with` block succeeds."""
    with ExitStack() as closing:
        if output.is_remote:
            scratch = _remote_scratch(output)
        else:
            path = closing.enter_context(atomic_write(output.path, output.overwrite, folder=True))
            scratch = ScratchStore(str(path.parent), path.name)
        try:
            with storage_errors(output):
                scratch.open()
            yield scratch
            _check_replaceable(output)
        except BaseException:
            scratch.remove()
            raise
    if output.is_remote:
        _publish_remote(scratch, output)


def _check_replaceable(output: Output) -> None:
    location = output.location
    if not output.is_remote:
        location = str(check_target(output.path, overwrite=True, folder=True))
    with storage_errors(output):
        filesystem, target = _filesystem(location, output.storage_options)
        if not filesystem.exists(target):
            return
        names = [path.rpartition("/")[2] for path in filesystem.ls(target, detail=False)]
    if set(names).isdisjoint(ZARR_MARKERS):
        raise InputError(f"{output} exists and is not a Zarr store, so it stays. Use another name.")
    if not output.overwrite:
        raise already_exists(str(output))


def _filesystem(location: str, storage_options: Mapping[str, Any] | None) -> tuple[Any, str]:
    """The fsspec file system of a path or URL, with no stale listings, and the path within it."""
    from fsspec.implementations.local import LocalFileSystem

    if not is_url(location):
        return LocalFileSystem(), location
    filesystem, path = File(location, "", storage_options or {}).filesystem()
    filesystem.invalidate_cache()
    return filesystem, path.rstrip("/")


def _remote_scratch(output: Output) -> ScratchStore:
    parent = output.location.rstrip("/").rpartition("/")[0]
    folder = f"{parent}/.vbwmm-{uuid.uuid4().hex}.partial"
    return ScratchStore(folder, "new", output.storage_options or {})


def _publish_remote(scratch: ScratchStore, output: Output) -> None:
    """Object storage cannot rename, so copy within it, and keep the old store until that works."""
    filesystem, target = _filesystem(output.location, output.storage_options)
    _, folder = _filesystem(scratch.folder, scratch.storage_options)
    existed = touched = False
    try:
        with storage_errors(output):
            if existed := filesystem.exists(target):
                _replace(filesystem, target, f"{folder}/old")
            touched = True
            _replace(filesystem, f"{folder}/{scratch.name}", target)
    except BaseException:
        # If this fails too, the scratch folder stays, as it holds the only old copy.
        if touched and existed:
            with storage_errors(f"{output} (whose earlier content is now in {folder}/old)"):
                _replace(filesystem, f"{folder}/old", target)
        elif touched:
            with suppress(Exception):
                filesystem.rm(target, recursive=True)
        scratch.remove()
        raise
    scratch.remove()


def _replace(filesystem: Any, source: str, target: str) -> None:
    """Make `target` a copy of `source`.

    Metadata is deleted first and copied last, so that no reader can open a store that lacks chunks.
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
