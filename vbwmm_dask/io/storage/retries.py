"""The one policy for failed requests: what is tried again, when, and what is said at the end."""

import asyncio
import random
import re
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

from vbwmm_dask.core.errors import InputError, ResourceError, VBWMMError
from vbwmm_dask.core.urls import first_line, without_secrets

T = TypeVar("T")
_DEFAULTS = {"attempts": 9, "first-wait": 0.2, "longest-wait": 60, "timeout": 60}
# By name, since aiohttp and botocore may not be imported.
_BROKEN_TRANSFER = re.compile(
    r"Timeout|Connection(Closed|Reset)?Error|ServerDisconnected|ClientOSError|Payload|Incomplete"
    r"|HttpProcessingError"
)
_REFUSAL = re.compile(r"PermissionError|NoCredentials")
_BUSY_CODES = ("SlowDown", "RequestTimeout", "InternalError")
# Not the global generator, which workers may have seeded alike.
_jitter = random.SystemRandom()


class StorageError(InputError, ResourceError):
    """A request failed. That says nothing of whether the file exists, or of what it holds."""


class ForbiddenError(StorageError):
    """Access was refused. S3 and signed URLs answer so for files that do not exist, too."""


class UnavailableError(StorageError):
    """The server stayed busy or out of reach."""


def setting(name: str) -> float:
    import dask.config  # Not at the top, so that `vbwmm --help` starts fast.

    return dask.config.get(f"vbwmm.storage.{name}", _DEFAULTS[name])


def retrying(function: Callable[[], T], location: str = "the storage") -> T:
    """Call `function` until it succeeds, or fails in a way that waiting will not mend.

    It raises FileNotFoundError or a StorageError that names `location`. The library's own
    exception is not chained to these, as it may quote a signed URL.
    """
    attempt = 0
    while True:
        try:
            return function()
        except (VBWMMError, MemoryError, Warning):
            raise
        except Exception as error:  # Every storage library has its own exceptions.
            outcome = _wait_or_error(error, attempt := attempt + 1, location)
        if isinstance(outcome, Exception):
            raise outcome
        time.sleep(outcome)


async def retrying_request(request: Callable[..., Awaitable[T]], *args: Any, **keys: Any) -> T:
    """Retry one request of many, such as a part of an upload, so that the others are kept."""
    attempt = 0
    while True:
        try:
            return await request(*args, **keys)
        except Exception as error:
            location = f"s3://{keys.get('Bucket')}/{keys.get('Key', '')}"
            outcome = _wait_or_error(error, attempt := attempt + 1, location)
            if isinstance(outcome, Exception) and not isinstance(outcome, UnavailableError):
                raise
        if isinstance(outcome, Exception):
            raise outcome
        await asyncio.sleep(outcome)


def answer_in(error: BaseException) -> tuple[int, str, Any]:
    """The HTTP status (or 0), S3's error code, and the headers of the answer behind an error."""
    for link in (error, error.__cause__):
        if isinstance(answer := getattr(link, "response", None), dict):
            metadata, code = answer.get("ResponseMetadata", {}), answer.get("Error", {}).get("Code")
            return metadata.get("HTTPStatusCode", 0), code or "", metadata.get("HTTPHeaders", {})
    if isinstance(status := getattr(error, "status", None) or getattr(error, "code", None), int):
        return status, "", getattr(error, "headers", None) or {}
    from_gdal = re.search(r"HTTP (?:response|error) code.*?: (\d{3})\b", str(error))
    return int(from_gdal[1]) if from_gdal else 0, "", {}


def _wait_or_error(error: Exception, attempt: int, location: str) -> float | Exception:
    """The seconds to wait before the next attempt, or else the error to give up with."""
    (status, code, headers), name = answer_in(error), without_secrets(location)
    kinds = " ".join(k.__name__ for link in (error, error.__cause__) for k in type(link).__mro__)
    # aiohttp gives the status 400 to an answer that it cannot parse.
    status = 0 if "HttpProcessingError" in kinds else status
    reason = f"HTTP {status} {code}".removesuffix(str(status) if code.isdigit() else "").strip()
    reason = reason if status >= 400 else first_line(error)
    if isinstance(error, FileNotFoundError) or status in (404, 410):
        return FileNotFoundError(2, "No such file or directory", name)
    is_busy = status in (408, 429) or (status >= 500 and status != 501) or code in _BUSY_CODES
    if (status >= 400 and not is_busy) or _REFUSAL.search(kinds):
        remedy = "Check the credentials or storage options, which may have expired."
        if "?" in location:
            remedy = "Its signature has expired, or does not cover it. Sign the URL again."
        return ForbiddenError(f"Access to {name} was refused ({reason}). {remedy}")
    if not (is_busy or _BROKEN_TRANSFER.search(kinds)) or re.search("SSL|Certificate", kinds):
        return StorageError(
            f"Cannot use {name}: {reason}. Check the address, and the credentials or storage "
            "options."
        )
    asked, longest = _retry_after(headers.get("retry-after", "")), setting("longest-wait")
    if attempt >= setting("attempts") or asked > 10 * longest:
        wish = f", with a request to wait {asked:.0f} s" if asked else ""
        return UnavailableError(
            f"Cannot reach {name}: attempt {attempt} ended in {reason}{wish}. Check the address, "
            "try later, or raise vbwmm.storage.attempts in Dask's configuration."
        )
    back_off = min(setting("first-wait") * 2 ** (attempt - 1), longest)
    return asked + back_off * _jitter.uniform(0.5, 1)


def _retry_after(header: str) -> float:
    """Seconds from a Retry-After header, which holds a number or a date."""
    with suppress(ValueError):
        is_date = not header.isdigit()
        return max(
            parsedate_to_datetime(header).timestamp() - time.time() if is_date else int(header), 0
        )
    return 0
