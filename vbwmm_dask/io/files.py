"""Local and remote files as picklable values."""

from __future__ import annotations

import re
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from vbwmm_dask.core.errors import InputError, ResourceError, VBWMMError

_S3_REMEDY = 's3fs. Add the s3 extra: pip install ".[s3]" in a clone, or pip install s3fs.'


def is_url(location: str) -> bool:
    return re.match(r"[A-Za-z][\w+.:-]+://", location) is not None


def without_secrets(location: str) -> str:
    """A path as it is; a URL without its password, or the query that signs it."""
    if "://" not in location:
        return location
    return re.sub(r"://[^/]*:[^/]*@", "://", location.partition("?")[0])


def first_line(error: BaseException) -> str:
    """Another library's complaint, short enough to quote."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    return text.splitlines()[0][:200].rstrip(".")


@dataclass(frozen=True)
class File:
    """An absolute path or a URL, with a stamp that changes when the content does."""

    location: str
    stamp: str = ""
    # Out of the repr, and so out of tokens and logs: these are often credentials.
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def local(cls, path: Path) -> File:
        status = path.stat()
        return cls(str(path.absolute()), f"{status.st_size}:{status.st_mtime_ns}")

    @property
    def is_remote(self) -> bool:
        return is_url(self.location)

    @property
    def name(self) -> str:
        return PurePosixPath(str(self)).name if self.is_remote else Path(self.location).name

    def __str__(self) -> str:
        return without_secrets(self.location) if self.is_remote else self.location

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and the path within it."""
        import fsspec

        try:
            return fsspec.core.url_to_fs(self.location, **self.storage_options)
        except ImportError as error:
            is_s3 = self.location.startswith("s3")
            remedy = _S3_REMEDY if is_s3 else first_line(error)
            raise ResourceError(f"{self} needs a package that is missing: {remedy}") from error

    def open(self) -> Any:
        """A binary file object."""
        if not self.is_remote:
            return Path(self.location).open("rb")
        filesystem, path = self.filesystem()
        return filesystem.open(path, "rb", block_size=2**20, cache_type="blockcache")

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Explain a failure to read pixels, which may be on another machine than the opening."""
        try:
            yield
        except (VBWMMError, MemoryError):
            raise
        except Exception as error:  # Every codec and storage library has its own exceptions.
            if not self.is_remote and not Path(self.location).exists():
                raise InputError(
                    f"The worker on {socket.gethostname()} cannot see {self}. Keep the scene on "
                    "storage that every worker mounts at the same path, or on object storage."
                ) from error
            reason = first_line(error.__cause__ or error).replace(self.location, self.name)
            raise InputError(
                f"Cannot read {self}: {reason}. Check that it is whole and readable."
            ) from error
