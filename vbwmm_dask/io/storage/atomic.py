"""Outputs that appear whole or not at all, on a disk or at a URL."""

import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from vbwmm_dask.core.errors import InputError, ResourceError
from vbwmm_dask.core.progress import reporting
from vbwmm_dask.io.storage.files import File, explained
from vbwmm_dask.io.storage.journal import is_resumed, located, note_scratch, publishing

StrPath = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None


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
    file = located(path, storage_options)
    _check_free(path, file, overwrite, folder)
    if file.is_remote:
        # Only a write shows whether the credentials allow one.
        probe = file.parent / scratch_name()
        with remote_errors(file):
            probe.write(b"")
        with suppress(Exception):  # They need not allow deleting.
            probe.remove()


def _check_free(path: StrPath, file: File, overwrite: bool, folder: bool) -> None:
    if file.is_remote:
        with remote_errors(file):
            if not overwrite and file.exists() and not is_resumed(file):
                raise already_exists(str(file))
        return
    target = Path(file.location)
    parent = Path(os.path.realpath(target)).parent
    if not os.path.isdir(parent):  # noqa: PTH112 (Path.is_dir raises without permission)
        raise InputError(f"{path}: the folder {Path(path).parent} does not exist. Create it first.")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"{path}: the folder {parent} is not writable. Choose another one.")
    try:
        exists = target.exists()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Choose another name.") from error
    if exists and not (target.is_dir() if folder else target.is_file()):
        kind = "folder" if folder else "regular file"
        raise InputError(f"{path} exists and is not a {kind}. Choose another name.")
    if exists and not overwrite and not is_resumed(file):
        raise already_exists(path)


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


def already_exists(path: StrPath) -> InputError:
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
    """Write a small output. An object store shows all of one request or nothing."""
    if (file := located(path, storage_options)).is_remote:
        _check_free(path, file, overwrite, folder=False)
        with remote_errors(file), publishing({file: content}):
            file.write(content)
        return
    try:
        with atomic_write(path, overwrite) as scratch:
            scratch.write_bytes(content)
    except OSError as error:
        raise ResourceError(f"{path} could not be written: {error.strerror}.") from error


@contextmanager
def atomic_write(
    path: StrPath,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    *,
    folder: bool = False,
) -> Iterator[Path]:
    """Yield a local scratch path, and rename or upload it to `path` if the block succeeds.

    The scratch path has the same file name and does not exist yet. It lies alone in a hidden
    folder that is always removed, so other scratch files may go beside it. A `folder` cannot go to
    a URL.

    Examples
    --------
    >>> with atomic_write("model.json") as scratch:  # doctest: +SKIP
    ...     scratch.write_text("{}")
    """
    with atomic_write_all([path], overwrite, storage_options, folder=folder) as (scratch,):
        yield scratch


@contextmanager
def atomic_write_all(
    paths: Sequence[StrPath],
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    *,
    folder: bool = False,
) -> Iterator[list[Path]]:
    """Like `atomic_write`, for outputs that belong together. The first one appears last."""
    files = [located(path, storage_options) for path in paths]

    def check_all() -> None:
        for path, file in zip(paths, files, strict=True):
            _check_free(path, file, overwrite, folder)

    check_all()
    scratches: list[Path] = []
    try:
        for file in files:
            workspace = scratch_parent(file) / scratch_name()
            note_scratch(File(str(workspace)))
            workspace.mkdir(0o700)
            scratches.append(workspace / file.name)
            if not file.is_remote:
                # Workers may run under another account of the same group.
                shutil.copymode(workspace.parent, workspace)
        yield list(scratches)
        check_all()
        moves = list(zip(scratches, files, strict=True))[::-1]
        with publishing({file: File(str(scratch)) for scratch, file in moves}):
            if files[0].is_remote:
                _upload(moves)
            else:
                # Writing through a link keeps the link.
                _publish([(scratch, Path(file.location).resolve()) for scratch, file in moves])
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS) or not scratches:
            raise ResourceError(
                f"{files[0] if files[0].is_remote else paths[0]} could not be written: "
                f"{os.strerror(error.errno or errno.EIO)}. Free some space or write elsewhere."
            ) from error
        raise
    finally:
        for scratch in scratches:
            shutil.rmtree(scratch.parent, ignore_errors=True)


def _upload(moves: list[tuple[Path, File]]) -> None:
    """Each object appears whole. The calling thread stays free to report the progress."""
    from fsspec.callbacks import Callback

    from vbwmm_dask.engine.monitor import watch

    for scratch, file in moves:
        sent, pool = Callback(), ThreadPoolExecutor(1, "vbwmm-upload")
        with remote_errors(file), reporting("upload"):
            uploading = pool.submit(file.upload, scratch, sent)
            pool.shutdown(wait=False)
            watch(uploading, lambda sent=sent: sent.value, scratch.stat().st_size)  # type: ignore[misc]


def _publish(moves: list[tuple[Path, Path]]) -> None:
    """Rename each scratch path to its target; after a failure, put everything back."""
    if len(moves) == 1 and moves[0][0].is_file():
        moves[0][0].replace(moves[0][1])
        return
    renames = []
    for scratch, target in moves:
        if target.exists():
            renames.append((target, scratch.with_name(f"{scratch.name}.old")))
        renames.append((scratch, target))
    started = []
    try:
        for old, new in renames:
            started.append((old, new))
            old.rename(new)
    except BaseException:
        for old, new in reversed(started):
            if new.exists() and not old.exists():
                new.rename(old)
        raise
