"""Local and remote files as picklable values."""

from __future__ import annotations

import glob
import hashlib
import io
import os
import re
import shutil
import socket
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path, PurePath
from typing import Any, TypeVar

from vbwmm_dask.core.errors import InputError, ResourceError, VBWMMError, warn
from vbwmm_dask.core.urls import first_line, is_url, without_secrets
from vbwmm_dask.io.storage import zips
from vbwmm_dask.io.storage.connections import connect, request_pool
from vbwmm_dask.io.storage.retries import ForbiddenError, answer_in, retrying

T = TypeVar("T")
TIFF_SUFFIXES = (".tif", ".tiff")
RASTER_SUFFIXES = (*TIFF_SUFFIXES, ".vrt")
# A folder with one of these at its top is a Zarr store.
ZARR_MARKERS = ("zarr.json", ".zmetadata", ".zgroup", ".zarray")
SIDE_FILES = "side files, such as .aux.xml and .msk"
BLOCK_BYTES = 2**20
_TIME_KEYS = ("LastModified", "Last-Modified", "last_modified", "mtime", "updated", "created")
# While a source is being opened: listings, sizes and headers, for which every format asks again.
remembered: ContextVar[dict] = ContextVar("remembered")
_S3_REMEDY = 's3fs. Add the s3 extra: pip install ".[s3]" in a clone, or pip install s3fs.'


@contextmanager
def explained(kind: type[VBWMMError], problem: str, remedy: str) -> Iterator[None]:
    """Turn another library's exception into our `kind`, as "problem: reason. remedy"."""
    try:
        yield
    except (VBWMMError, MemoryError, Warning):
        raise
    except Exception as error:  # Every storage and format library has its own exceptions.
        raise kind(f"{problem}: {_reason(error)}. {remedy}") from error


def expanded(path: str | os.PathLike[str]) -> Path:
    """The path with a home folder for its ~ or ~user. A name such as ~map.tif stays as it is."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path.expanduser would raise)


def _reason(error: BaseException) -> str:
    if isinstance(error, FileNotFoundError):
        return "No such file or directory"
    if type(error) is KeyError:  # h5py's hold a sentence.
        return str(error.args[0]) if "(" in str(error) else f"it lacks {error}"
    # rasterio only points to the GDAL error behind its own, and makes up a folder for an opener.
    text = first_line(("previous exception" in str(error) and error.__cause__) or error)
    return re.sub(r"/vsiriopener_\w+/", "", text)


@dataclass(frozen=True, repr=False)
class File:
    """A file or folder: at an absolute path or a URL, or the `member` of the zip at that location.

    It holds no open handle, so it can be sent to workers. `stamp` is the size with the modification
    time or ETag, once `stamped` has been called. It makes dask tokens and cache keys change when
    the content does.
    """

    location: str
    stamp: str = ""
    # Compared, so that no cache serves a handle with old credentials.
    storage_options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    member: str | None = None
    stamped_size: int | None = field(default=None, compare=False)

    @classmethod
    def at(cls, path: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> File:
        """From a path or URL as a user gives it."""
        if is_url(text := os.fspath(path).removeprefix("file://")):
            return cls(text if "?" in text else text.rstrip("/"), "", options or {})
        return cls(str(expanded(text).absolute()))

    @property
    def is_remote(self) -> bool:
        return is_url(self.location)

    @property
    def is_on_web(self) -> bool:
        """Whether a web server holds it, which may not list its folders."""
        return self.member is None and self.location.startswith(("http://", "https://"))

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
        shown = self.location
        if self.is_remote:
            shown = without_secrets(shown.partition("?")[0])
        return f"{shown}/{self.member}" if self.member else shown

    def __repr__(self) -> str:
        """It goes into dask tokens and logs, so it has neither signature nor credentials."""
        return f"File({str(self)!r}, {self.stamp!r})"

    __dask_tokenize__ = __repr__

    def names(self) -> list[str]:
        """The names of a folder's entries, without hidden ones. A file has none."""
        names: Iterable[str] = ()
        if self.member is not None:
            start = f"{self.member}/".lstrip("/")
            inside = (name for name in zips.members(self.archive) if name.startswith(start))
            names = {name.removeprefix(start).partition("/")[0] for name in inside}
        elif self.is_remote:
            with suppress(FileNotFoundError):
                names = self._ask(_listing)
        elif self.is_dir():
            names = (path.name for path in Path(self.location).iterdir())
        hidden = (".", "__MACOSX", "?") if self.is_on_web else (".", "__MACOSX")
        return sorted(name for name in names if not name.startswith(hidden))

    def children(self, guesses: Iterable[str] = (), sought: str = "") -> dict[str, File]:
        """A folder's entries by lower-case name.

        Where the listing is refused or may be partial, the names in `guesses` are tried too.
        `sought` says what they are, for `is_found`. Without it, a refused listing is an error.
        """
        names, is_partial = [], self.is_on_web
        try:
            names = self.names()
        except ForbiddenError:
            if not sought:
                raise
            is_partial = True
        if is_partial:
            names += [
                name for name in sorted({*guesses} - {*names}) if (self / name).is_found(sought)
            ]
        return {name.lower(): self / name for name in sorted(names)}

    def is_dir(self) -> bool:
        if self.member is not None:
            return self.member not in zips.members(self.archive) and bool(self.names())
        if not self.is_remote:
            return Path(self.location).is_dir()
        # Rasters must open without s3fs, and a web server's files are not searched for links.
        if self.is_on_web or self.suffix in RASTER_SUFFIXES:
            with suppress(ForbiddenError):
                return self.suffix in ("", ".data", ".safe") and bool(self.names())
            return False
        with suppress(FileNotFoundError):
            status = self._status()
            return status["type"] == "directory" or (not status["size"] and bool(self.names()))
        return False

    def exists(self) -> bool:
        """False only if the storage says so. A failed or refused request is an error."""
        if self.member is not None:
            return self.member in zips.members(self.archive) or self.is_dir()
        if not self.is_remote:
            return Path(self.location).exists()
        with suppress(FileNotFoundError):
            return bool(self._status())
        return False

    def is_found(self, sought: str) -> bool:
        """Whether a file exists that a product may have. If access is refused, it warns."""
        with if_found(self, sought):
            # Some web servers answer with a page of their own for a file that they lack.
            return self._status()["mime"] != "text/html" if self.is_on_web else self.exists()
        return False

    def size(self) -> int:
        if self.member is not None:
            return zips.members(self.archive)[self.member].file_size
        return self._status()["size"] if self.stamped_size is None else self.stamped_size

    def stamped(self) -> File:
        """The same file with its `stamp` filled in."""
        if self.stamp:
            return self
        status = self._status()
        tag, times = status.get("ETag") or status.get("etag"), [*map(status.get, _TIME_KEYS)]
        if self.is_remote and not tag:
            # The query may select the content. Without a time, nothing tells that it is unchanged.
            tag = hashlib.sha256(self.location.encode()).hexdigest() if any(times) else uuid.uuid4()
        stamp = ":".join(map(str, [status["size"], *filter(None, [tag, *times])]))
        return replace(self, stamp=stamp, stamped_size=status["size"] if self.is_remote else None)

    def _status(self) -> Mapping[str, Any]:
        if self.is_remote:
            return self._ask(_info)
        status = Path(self.location).stat()
        return {"size": status.st_size, "mtime": status.st_mtime_ns}

    def _ask(self, question: Callable[[Any, str], T]) -> T:
        """`call`, but only once while `remembered` is set."""
        answers = remembered.get({})
        if (key := (question, File(self.location, "", self.storage_options))) not in answers:
            try:
                answers[key] = self.call(question)
            except (FileNotFoundError, ForbiddenError) as error:
                answers[key] = error
        if isinstance(answers[key], Exception):
            raise answers[key]
        return answers[key]

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        """The bytes from `start` up to `stop`, by default the end."""
        if stop is not None and start >= stop:
            return b""
        if self.is_remote and self.member is None:
            return self.call(lambda filesystem, path: _read_range(filesystem, path, start, stop))
        stop = self.size() if stop is None else stop
        if self.member is not None:
            return zips.member(self.archive, self.member).read(start, stop)
        with self.open() as stream:
            stream.seek(start)
            return stream.read(stop - start)

    def fetch(self, ends: Mapping[int, int]) -> dict[int, bytes]:
        """Request several byte ranges {start: end} concurrently, and return them by start."""
        return dict(zip(ends, request_pool().map(self.read, ends, ends.values()), strict=True))

    def write(self, content: bytes) -> None:
        """Replace the content. Missing folders are made."""
        if self.is_remote:
            return self.call(lambda filesystem, path: filesystem.pipe_file(path, content))
        Path(self.location).parent.mkdir(parents=True, exist_ok=True)
        Path(self.location).write_bytes(content)

    def upload(self, local: Path, callback: Any) -> None:
        """Send a local file to this URL. `callback` is an fsspec Callback."""
        self.call(lambda filesystem, path: filesystem.put_file(str(local), path, callback=callback))

    def remove(self) -> None:
        """Remove the file, or the folder with all in it, if it exists."""
        with suppress(FileNotFoundError):
            if self.is_remote:
                self.call(_remove)
            elif self.is_dir() and not Path(self.location).is_symlink():
                shutil.rmtree(self.location)
            else:
                Path(self.location).unlink()

    def call(self, function: Callable[[Any, str], T]) -> T:
        """Run `function(filesystem, path)` for a URL, under the policy of `retrying`."""
        return retrying(lambda: function(*self.filesystem()), self.location)

    def filesystem(self) -> tuple[Any, str]:
        """A URL's fsspec file system, and the path within it. Use `call` to send requests."""
        try:
            return connect(self.location, dict(self.storage_options))
        except ImportError as error:
            is_s3 = self.location.startswith("s3")
            remedy = _S3_REMEDY if is_s3 else first_line(error)
            raise ResourceError(f"{self} needs a package that is missing: {remedy}") from error

    def open(self) -> Any:
        """A binary file object."""
        if not self.is_on_disk:
            return io.BufferedReader(Stream(self))
        if Path(self.location).is_fifo():  # Opening it would wait for a writer.
            raise InputError(f"{self} is a pipe, not a file. Save what it gives to a file.")
        return Path(self.location).open("rb")

    @contextmanager
    def reading(self, part: Callable[[], str] | None = None) -> Iterator[None]:
        """The boundary round all that opens or reads a user's file: any failure names the file.

        Code within it needs no handlers, and may raise `ValueError("a vector is damaged")`. The
        innermost boundary wins. A task passes `part`, which is called after a failure for words
        such as "the variable VV of ".
        """
        try:
            yield
        except InputError as error:
            if str(self.archive.parent) not in str(error):
                error.args = (f"{self}: {error}",)
            raise
        except (VBWMMError, Warning):
            raise
        except Exception as error:  # Every codec and storage library has its own exceptions.
            # Opening needs little memory, unless a damaged header asks for it.
            if part and isinstance(error, MemoryError):
                raise
            raise InputError(self._failure(error, part)) from error

    def _failure(self, error: Exception, part: Callable[[], str] | None) -> str:
        if part and not self.is_remote and not Path(self.location).exists():
            return (
                f"The worker on {socket.gethostname()} cannot see {self}. Keep the scene on "
                "storage that every worker mounts at the same path, or on object storage."
            )
        name, reason = str(self), _reason(error).replace(self.location, self.name)
        remedy = "that it is whole and undamaged, and in a supported format"
        if isinstance(error, FileNotFoundError):
            reason = "it does not exist"
            reason += ", or its server lists no folders" * (self.is_on_web and not self.suffix)
        if isinstance(error, FileNotFoundError | PermissionError):
            name = name if self.is_remote else error.filename or name
            remedy = (
                "the address and the credentials"
                if self.is_remote
                else "the path and its permissions"
            )
        return f"Cannot read {part() if part else ''}{name}: {reason}. Check {remedy}."


@contextmanager
def if_found(file: File, sought: str) -> Iterator[None]:
    """Leave the block if the file is absent, and with a warning if access to it is refused."""
    try:
        with suppress(FileNotFoundError):
            yield
    except ForbiddenError:
        warn(
            f"Could not check {file.parent} for {sought}: access was refused. If there are any, "
            "they were not used. Use credentials or a signature for the whole folder."
        )


def _info(filesystem: Any, path: str) -> Mapping[str, Any]:
    return filesystem.info(path)


def _listing(filesystem: Any, path: str) -> set[str]:
    listed = filesystem.ls(path, detail=False)
    return {PurePath(name).name for name in listed if name.strip("/") != path.strip("/")}


def _read_range(filesystem: Any, path: str, start: int, stop: int | None) -> bytes:
    try:
        return filesystem.cat_file(path, start=start, end=stop)
    except OSError as error:
        if answer_in(error)[0] != 416:  # The range starts beyond the end.
            raise
        return b""


def _remove(filesystem: Any, path: str) -> None:
    if not glob.has_magic(path):
        return filesystem.rm(path, recursive=True)
    # `rm` would take the path for a pattern.
    for name in filesystem.find(path):
        filesystem.rm_file(name)
    for folder in sorted(filesystem.find(path, withdirs=True), reverse=True):
        filesystem.rmdir(folder)


@lru_cache(maxsize=48)
def _block(file: File, start: int, size: int) -> bytes:
    return file.read(start, min(start + size, file.size()))


class Stream(io.RawIOBase):
    """A seekable file object over a `File`, for libraries that do their own reading.

    Reads are served from `fetched`, byte ranges by their start, where possible. Other small ones,
    as of a header, go through a cache of blocks that the process shares.
    """

    def __init__(self, file: File, block_bytes: int = BLOCK_BYTES) -> None:
        self.file, self.block_bytes, self.position = file.stamped(), block_bytes, 0
        self.fetched: dict[int, bytes] = {}

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        base = self.file.size() if whence == io.SEEK_END else self.position * whence
        self.position = base + offset
        return self.position

    def readall(self) -> bytes:
        return self.read(max(self.file.size() - self.position, 0)) or b""

    def readinto(self, buffer: Any) -> int:
        first, stop = self.position, min(self.position + len(buffer), self.file.size())
        while self.position < stop:
            at, piece = self._piece(self.position, stop)
            if not (content := memoryview(piece)[self.position - at : stop - at]):
                raise InputError(f"{self.file} was cut short after opening. Open it again.")
            buffer[self.position - first : self.position - first + len(content)] = content
            self.position += len(content)
        return self.position - first

    def _piece(self, start: int, stop: int) -> tuple[int, bytes]:
        """Bytes that include the one at `start`, after their own start."""
        held = (at for at, piece in self.fetched.items() if at <= start < at + len(piece))
        if (at := start if start in self.fetched else next(held, None)) is not None:
            return at, self.fetched[at]
        if stop - start > self.block_bytes:
            return start, self.file.read(start, stop)
        at = start - start % self.block_bytes
        return at, _block(self.file, at, self.block_bytes)
