"""Outputs that appear whole or not at all."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from vbwmm_dask.core.errors import InputError, ResourceError

StrPath = str | os.PathLike[str]


def check_target(path: StrPath, overwrite: bool = False, *, folder: bool = False) -> Path:
    """Refuse a path that cannot or may not be written, and return it.

    With `folder`, the output is a folder. Whether an existing one is safe to replace is for the
    caller to check.
    """
    target = Path(path).expanduser()
    parent = Path(os.path.realpath(target)).parent
    if not os.path.isdir(parent):  # noqa: PTH112 (Path.is_dir raises without permission)
        raise InputError(f"{path}: the folder {target.parent} does not exist. Create it first.")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"{path}: the folder {parent} is not writable. Choose another one.")
    try:
        exists = target.exists()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Choose another name.") from error
    if exists and not (target.is_dir() if folder else target.is_file()):
        kind = "folder" if folder else "regular file"
        raise InputError(f"{path} exists and is not a {kind}. Choose another name.")
    if exists and not overwrite:
        raise already_exists(path)
    return target


def already_exists(path: StrPath) -> InputError:
    return InputError(f"{path} exists. Pass --overwrite (overwrite=True) or choose another name.")


def check_free_space(path: StrPath, needed: int) -> None:
    """Refuse an output of `needed` bytes that its disk cannot hold."""
    free = shutil.disk_usage(Path(path).expanduser().resolve().parent).free
    if free < needed:
        raise ResourceError(
            f"{path} needs about {needed / 1e6:,.0f} MB, but its disk has {free / 1e6:,.0f} MB "
            "free. Free some space or write elsewhere."
        )


@contextmanager
def atomic_write(path: StrPath, overwrite: bool = False, *, folder: bool = False) -> Iterator[Path]:
    """Yield a scratch path, and rename it to `path` if the block succeeds.

    The scratch path has the same file name and does not exist yet. It lies alone in a hidden
    folder that is always removed, so other scratch files may go beside it.

    Examples
    --------
    >>> with atomic_write("model.json") as scratch:  # doctest: +SKIP
    ...     scratch.write_text("{}")
    """
    with atomic_write_all([path], overwrite, folder=folder) as (scratch,):
        yield scratch


@contextmanager
def atomic_write_all(
    paths: Sequence[StrPath], overwrite: bool = False, *, folder: bool = False
) -> Iterator[list[Path]]:
    """Like `atomic_write`, for outputs that belong together. The first one appears last."""
    named = [check_target(path, overwrite, folder=folder) for path in paths]
    # Writing through a link keeps the link.
    targets = [path.resolve() for path in named]
    workspaces: list[Path] = []
    try:
        for target in targets:
            workspaces.append(Path(tempfile.mkdtemp(".partial", ".vbwmm-", target.parent)))
            # Workers may run under another account of the same group.
            shutil.copymode(target.parent, workspaces[-1])
        scratches = [space / path.name for space, path in zip(workspaces, named, strict=True)]
        yield scratches
        for path in paths:
            check_target(path, overwrite, folder=folder)
        _publish(list(zip(scratches, targets, strict=True))[::-1])
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS) or not workspaces:
            raise ResourceError(
                f"{paths[0]} could not be written: {os.strerror(error.errno or errno.EIO)}. "
                "Free some space or write elsewhere."
            ) from error
        raise
    finally:
        for workspace in workspaces:
            shutil.rmtree(workspace, ignore_errors=True)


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
