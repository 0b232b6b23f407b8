"""Outputs that appear whole or not at all, on a disk or at a URL."""

import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from vbwmm_dask.core.errors import InputError, ResourceError
from vbwmm_dask.core.progress import report, reporting
from vbwmm_dask.io.storage.connections import request_pool
from vbwmm_dask.io.storage.files import File, explained
from vbwmm_dask.io.storage.journal import is_resumed, located, note_scratch, publishing

StrPath = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

# What GDAL and SQLite add to a file's name for its side files. They go with the file: those of an
# earlier one would be applied to the new one.
_OF_A_TIFF = (".aux.xml", ".ovr", ".msk")
SIDE_ENDINGS = {".tif": _OF_A_TIFF, ".tiff": _OF_A_TIFF, ".gpkg": ("-wal", "-shm", "-journal")}
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO)
_POLL_SECONDS = 0.25


def check_target(
    path: StrPath,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    *,
    folder: bool = False,
) -> None:
    """Refuse, ahead of long work, a path or URL that cannot or may not be written.

    With `folder`, the output is a folder. Whether an existing one is safe to replace is for the
    caller to check.
    """
    file = _available(path, overwrite, storage_options, folder)
    if file.is_remote:
        # Only a write shows whether the credentials allow one.
        probe = file.parent / scratch_name()
        with remote_errors(file):
            probe.write(b"")
        with suppress(Exception):  # They need not allow deleting.
            probe.remove()


def _available(
    path: StrPath, overwrite: bool, options: StorageOptions, folder: bool = False
) -> File:
    if not (file := located(path, options)).is_remote:
        _check_on_disk(path, file, folder)
    with remote_errors(file):
        if not overwrite and file.exists() and not is_resumed(file):
            raise already_exists(file if file.is_remote else path)
    return file


def _check_on_disk(path: StrPath, file: File, folder: bool) -> None:
    target = Path(os.path.realpath(file.location))
    parent = target.parent
    if os.path.islink(target):  # noqa: PTH114 (Path.is_symlink raises without permission)
        raise InputError(f"{path} is a link that leads in a circle. Remove it first.")
    if not os.path.isdir(parent):  # noqa: PTH112 (Path.is_dir raises without permission)
        missing = parent if os.path.lexists(file.location) else Path(path).parent
        raise InputError(f"{path}: the folder {missing} does not exist. Create it first.")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"{path}: the folder {parent} is not writable. Choose another one.")
    for own in (Path(each.location) for each in (file, *side_files(file))):
        with explained(InputError, str(path), "Choose another name."):
            if own.exists() and not (own.is_dir() if folder else own.is_file()):
                kind = "folder" if folder else "regular file"
                raise InputError(f"{own} exists and is not a {kind}. Choose another name.")


def side_files(file: File) -> list[File]:
    return [file.parent / (file.name + end) for end in SIDE_ENDINGS.get(file.suffix, ())]


def remote_errors(output: object) -> AbstractContextManager[None]:
    """Report any failure to write as a problem of the output's storage."""
    remedy = "Check that its folder or bucket exists, has space, and may be written."
    return explained(ResourceError, f"{output} could not be written", remedy)


def scratch_name() -> str:
    return f".vbwmm-{uuid.uuid4().hex[:16]}.partial"


def scratch_parent(file: File) -> Path:
    """Where an output is made: beside it, so that it can be renamed, or for a URL in temp."""
    if not file.is_remote:
        return Path(file.location).resolve().parent
    import dask

    return Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir()).absolute()


def already_exists(path: object) -> InputError:
    return InputError(f"{path} exists. Pass --overwrite (overwrite=True) or choose another name.")


def check_free_space(path: StrPath, needed: int) -> None:
    """Refuse an output of `needed` bytes that the disk on which it is made cannot hold."""
    folder = scratch_parent(file := located(path))
    if (free := shutil.disk_usage(folder).free) < needed:
        name, disk, remedy = path, "its disk", "write elsewhere"
        if file.is_remote:
            name, disk, remedy = str(file), f"the temporary folder {folder}", "set TMPDIR"
        raise ResourceError(
            f"{name} needs about {needed / 1e6:,.0f} MB, but {disk} has {free / 1e6:,.0f} MB "
            f"free. Free some space or {remedy}."
        )


def write_bytes(
    path: StrPath, content: bytes, overwrite: bool, storage_options: StorageOptions = None
) -> None:
    with atomic_write(path, overwrite, storage_options) as scratch:
        scratch.write_bytes(content)


@contextmanager
def atomic_write(
    path: StrPath, overwrite: bool = False, storage_options: StorageOptions = None
) -> Iterator[Path]:
    """Yield a local scratch path, and rename or upload it to `path` if the block succeeds.

    The scratch path has the same file name and does not exist yet. It lies alone in a hidden
    folder that is always removed, so other scratch files may go beside it. Of those, its side files
    go with it.
    """
    with atomic_write_all([path], overwrite, storage_options) as (scratch,):
        yield scratch


@contextmanager
def atomic_write_all(
    paths: Sequence[StrPath], overwrite: bool = False, storage_options: StorageOptions = None
) -> Iterator[list[Path]]:
    """Like `atomic_write`, for outputs that belong together. The first one appears last."""
    files = [_available(path, overwrite, storage_options) for path in paths]
    with ExitStack() as removing:
        scratches = [removing.enter_context(scratch_folder(file)) / file.name for file in files]
        yield scratches
        for path in paths:
            _available(path, overwrite, storage_options)
        publish(dict(zip(files[::-1], scratches[::-1], strict=True)))


@contextmanager
def scratch_folder(output: File) -> Iterator[Path]:
    """A hidden local folder in which to make an output. It is always removed."""
    folder = scratch_parent(output) / scratch_name()
    note_scratch(File(str(folder)))
    try:
        with remote_errors(output):
            folder.mkdir(0o700)
            if not output.is_remote:
                # Workers may run under another account of the same group.
                shutil.copymode(folder.parent, folder)
        yield folder
    except OSError as error:
        if error.errno not in _DISK_FAULTS:
            raise
        raise ResourceError(
            f"{output} could not be written: {os.strerror(error.errno)}. Free some space or write "
            "elsewhere."
        ) from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def publish(outputs: Mapping[File, Path]) -> None:
    """Move each output and its side files from their scratch paths into place, in this order."""
    sides = {s: new.with_name(s.name) for file, new in outputs.items() for s in side_files(file)}
    last = [*outputs][-1]
    with publishing({file: File(str(new)) for file, new in outputs.items()}), remote_errors(last):
        if last.is_remote:
            _upload({**outputs, **sides})
        else:
            # Writing through a link keeps the link. Side files lie beside the link.
            moves = {Path(file.location).resolve(): new for file, new in outputs.items()}
            _publish({Path(side.location): new for side, new in sides.items()}, moves)


def _upload(moves: Mapping[File, Path]) -> None:
    """Each object appears whole. The calling thread stays free to report the progress."""
    from fsspec.callbacks import Callback

    for file, scratch in moves.items():
        if scratch.exists():
            sent, size = Callback(), scratch.stat().st_size
            uploading = request_pool().submit(file.upload, scratch, sent)
            with reporting("upload"):
                report(0, size)
                while not wait([uploading], _POLL_SECONDS).done:
                    report(min(sent.value, size - 1), size)
                uploading.result()
                report(size, size)
        elif file.exists() and not file.is_dir():
            file.remove()


def _publish(sides: Mapping[Path, Path], outputs: Mapping[Path, Path]) -> None:
    """Give each target its scratch path's content; after a failure, put everything back."""
    last = [*outputs][-1]
    with ExitStack() as undoing:

        def move(old: Path, new: Path) -> None:
            undoing.callback(_move_back, old, new)
            shutil.move(old, new)

        for target, scratch in {**sides, **outputs}.items():
            # No step follows the last, so a file can take its place without a moment's gap.
            if target == last and scratch.is_file():
                scratch.replace(target)
                break
            if target.exists():
                move(target, scratch.with_name(f"{scratch.name}.old"))
            if target in outputs or scratch.exists():
                move(scratch, target)
        undoing.pop_all()


def _move_back(old: Path, new: Path) -> None:
    if new.exists() and not old.exists():
        shutil.move(new, old)
