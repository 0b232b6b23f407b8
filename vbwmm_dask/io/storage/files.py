"""Local and remote files as picklable values."""

from __future__ import annotations

import io
import re
import socket
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import Any

from vbwmm_dask.core.errors import InputError, ResourceError, VBWMMError
from vbwmm_dask.io.storage import zips

RASTER_SUFFIXES = (".tif", ".tiff", ".vrt")
# A folder with one of these at its top is a Zarr store.
ZARR_MARKERS = ("zarr.json", ".zmetadata", ".zgroup", ".zarray")
_BUFFER_BYTES = 2**20
_VERSION_KEYS = ("size", "ETag", "etag", "LastModified", "mtime", "updated", "created")
_S3_REMEDY = 's3fs. Add the s3 extra: pip install ".[s3]" in a clone, or pip install s3fs.'


def is_url(location: str) -> bool:
    return re.match(r"[A-Za-z][\w+.:-]+://", location) is not None


def without_secrets(location: str) -> str:
    """A path as it is; a URL without its password, or the query that signs it."""
    if "://" not in location:
        return location
    return re.sub(r"://[^/]*:[^/]*@", "://", location.partition("?")[0])


def first_line(error: BaseException) -> str:
    """The first line of an exception's message, cut short enough to quote."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    return text.splitlines()[0][:200].rstrip(".")


@contextmanager
def explained(kind: type[VBWMMError], problem: str, remedy: str, url: str = "") -> Iterator[None]:
    """Turn another library's exception into our `kind`, as "problem: reason. remedy".

    `url` is the address that is being used. Its password and signature are kept out of the message.
    """
    try:
        yield
    except (VBWMMError, MemoryError):
        raise
    except Exception as error:  # Every storage and format library has its own exceptions.
        # rasterio only points to the GDAL error behind its own.
        reason = first_line(("previous exception" in str(error) and error.__cause__) or error)
        if url and isinstance(error, FileNotFoundError):
            reason = "No such file or directory"
        raise kind(f"{problem}: {reason.replace(url, without_secrets(url))}. {remedy}") from error


@dataclass(frozen=True)
class File:
    """A file or folder: at an absolute path or a URL, or the `member` of the zip at that location.

    It holds no open handle, so it can be sent to workers. `stamp` is the size with the modification
    time or ETag, once `stamped` has been called. It makes dask tokens and cache keys change when
    the content does.
    """

    location: str
    stamp: str = ""
    # Out of the repr, and so out of tokens and logs: these are often credentials.
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)
    member: str | None = None

    @property
    def is_remote(self) -> bool:
        return is_url(self.location)

    @property
    def is_on_disk(self) -> bool:
        """Whether it is an ordinary local path: neither remote nor inside a zip."""
        return self.member is None and not self.is_remote

    @property
    def name(self) -> str:
        return PurePath(str(self)).name

    @property
    def stem(self) -> str:
        return PurePath(self.name).stem

    @property
    def suffix(self) -> str:
        """In lower case."""
        return PurePath(self.name).suffix.lower()

    @property
    def parent(self) -> File:
        if self.member:
            return replace(self, member=self.member.rpartition("/")[0])
        if not self.is_remote:
            return File(str(Path(self.location).parent))
        address, mark, query = self.location.partition("?")
        if address.rstrip("/").count("/") > 2:
            address = address.rstrip("/").rpartition("/")[0]
        return File(address + mark + query, "", self.storage_options)

    @property
    def archive(self) -> File:
        """The zip that holds this member, or else the file itself."""
        return replace(self, member=None)

    def __truediv__(self, name: str) -> File:
        if self.member is not None:
            return replace(self, member=f"{self.member}/{name}".strip("/"))
        if not self.is_remote:
            return File(str(Path(self.location, name)))
        address, mark, query = self.location.partition("?")
        return File(f"{address.rstrip('/')}/{name}{mark}{query}", "", self.storage_options)

    def __str__(self) -> str:
        shown = without_secrets(self.location) if self.is_remote else self.location
        return f"{shown}/{self.member}" if self.member else shown

    def children(self) -> dict[str, File]:
        """A folder's entries by lower-case name, without hidden ones. A file has none."""
        names: Iterable[str] = ()
        if self.member is not None:
            start = f"{self.member}/".lstrip("/")
            inside = (name for name in zips.members(self.archive) if name.startswith(start))
            names = {name.removeprefix(start).partition("/")[0] for name in inside}
        elif self.is_remote and self.is_dir():
            filesystem, path = self.filesystem()
            listed = filesystem.ls(path, detail=False)
            names = {PurePath(name).name for name in listed if name.rstrip("/") != path.rstrip("/")}
        elif self.is_dir():
            names = (path.name for path in Path(self.location).iterdir())
        return {n.lower(): self / n for n in sorted(names) if not n.startswith((".", "__MACOSX"))}

    def is_dir(self) -> bool:
        if self.member is not None:
            return self.member not in zips.members(self.archive) and bool(self.children())
        if not self.is_remote:
            return Path(self.location).is_dir()
        # Rasters must open without fsspec, and it would download a file to look for links in it.
        is_web_file = self.location.startswith("http") and self.suffix not in ("", ".data", ".safe")
        if is_web_file or self.suffix in RASTER_SUFFIXES:
            return False
        filesystem, path = self.filesystem()
        return filesystem.isdir(path)

    def exists(self) -> bool:
        if self.member is not None:
            return self.member in zips.members(self.archive) or self.is_dir()
        if not self.is_remote:
            return Path(self.location).exists()
        filesystem, path = self.filesystem()
        return filesystem.exists(path)

    def size(self) -> int:
        if self.member is not None:
            return zips.members(self.archive)[self.member].file_size
        return self._status()["size"]

    def stamped(self) -> File:
        """The same file with its `stamp` filled in."""
        if self.stamp:
            return self
        status = self._status()
        return replace(self, stamp=":".join(str(status[k]) for k in _VERSION_KEYS if k in status))

    def _status(self) -> Mapping[str, Any]:
        if self.is_remote:
            filesystem, path = self.filesystem()
            return filesystem.info(path)
        status = Path(self.location).stat()
        return {"size": status.st_size, "mtime": status.st_mtime_ns}

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        """The bytes from `start` up to `stop`, by default the end."""
        stop = self.size() if stop is None else stop
        if self.member is not None:
            return zips.member(self.archive, self.member).read(start, stop)
        if self.is_remote:
            filesystem, path = self.filesystem()
            return filesystem.cat_file(path, start=start, end=stop) if start < stop else b""
        with self.open() as stream:
            stream.seek(start)
            return stream.read(stop - start)

    def fetch(self, ends: Mapping[int, int]) -> dict[int, bytes]:
        """Request several byte ranges {start: end} of a remote file concurrently.

        Returns their bytes by start. Ranges whose request failed are left out.
        """
        filesystem, path = self.filesystem()
        pieces = filesystem.cat_ranges([path] * len(ends), [*ends], [*ends.values()])
        return {start: p for start, p in zip(ends, pieces, strict=True) if isinstance(p, bytes)}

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
        if self.member is not None:
            return io.BufferedReader(Stream(self), _BUFFER_BYTES)
        if not self.is_remote:
            return Path(self.location).open("rb")
        filesystem, path = self.filesystem()
        return filesystem.open(path, "rb", block_size=_BUFFER_BYTES, cache_type="blockcache")

    @contextmanager
    def reading(self, part: Callable[[], str] = str) -> Iterator[None]:
        """Turn any failure to read into an InputError that names the file.

        This may run on a worker that cannot see the file, which gets a message of its own. `part`
        is called after a failure, for words such as "the variable VV of ".
        """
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
                f"Cannot read {part()}{self}: {reason}. Check that it is whole and readable."
            ) from error


class Stream(io.RawIOBase):
    """A seekable file object over a `File`, for libraries that do their own reading.

    Reads are served from `fetched`, byte ranges by their start, where possible. Others go to the
    open file object `source` if there is one, and else to `File.read`.
    """

    def __init__(
        self, file: File, source: Any = None, fetched: dict[int, bytes] | None = None
    ) -> None:
        self.file, self.source, self.position = file, source, 0
        self.fetched = {} if fetched is None else fetched

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        base = self.file.size() if whence == io.SEEK_END else self.position * whence
        self.position = base + offset
        return self.position

    def readinto(self, buffer: Any) -> int:
        start, stop = self.position, self.position + len(buffer)
        held = (at for at, piece in self.fetched.items() if at <= start < at + len(piece))
        if (at := start if start in self.fetched else next(held, None)) is not None:
            content = self.fetched[at][start - at : stop - at]
        elif self.source:
            self.source.seek(start)
            content = self.source.read(len(buffer))
        else:
            content = self.file.read(start, stop)
            if self.fetched:  # GDAL reads a header several times.
                self.fetched[start] = content
        buffer[: len(content)] = content
        self.position += len(content)
        return len(content)
