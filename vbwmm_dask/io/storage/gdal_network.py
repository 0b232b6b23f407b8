"""GDAL's own network code: the way to a raster that fsspec cannot reach as GDAL is set up to."""

import logging
import os
import re
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

from vbwmm_dask.core.errors import ResourceError
from vbwmm_dask.core.urls import without_secrets
from vbwmm_dask.io.storage.files import RASTER_SUFFIXES, File, if_found
from vbwmm_dask.io.storage.rasters import open_quietly
from vbwmm_dask.io.storage.retries import StorageError, UnavailableError, retrying, setting

_SCHEMES = ("http", "https", "ftp", "s3", "gs", "az")
_HTTP_SETTINGS = "PROXY HEADERS HEADER_FILE USERPWD BEARER COOKIE COOKIEFILE UNSAFESSL SSLCERT"
_CAUSES = (
    (r"does not exist|No such file|NoSuchKey", FileNotFoundError),
    (r"Access ?Denied|[Ee]xpired", PermissionError),
    (r"CURL error|request rate|SlowDown|TIFFRead|Read error|code.*: (0|20\d)\b", ConnectionError),
)


def _option(name: str) -> str:
    """A setting of GDAL's, from the environment, its configuration file or a `rasterio.Env`."""
    from rasterio.env import get_gdal_config

    return get_gdal_config(name, normalize=False) or ""


def _is_on(name: str, default: str = "NO") -> bool:
    return (_option(name) or default).upper() not in ("NO", "FALSE", "OFF", "0")


def with_gdal_options(file: File) -> File:
    """A raster on S3, with storage options that mean to s3fs what GDAL's settings mean."""
    is_bare = file.location.startswith("s3://") and not file.storage_options
    if not (is_bare and file.suffix in RASTER_SUFFIXES and find_spec("s3fs")) or _is_set_up(file):
        return file
    endpoint, scheme = _option("AWS_S3_ENDPOINT"), "https" if _is_on("AWS_HTTPS", "YES") else "http"
    options = {
        "anon": _is_on("AWS_NO_SIGN_REQUEST"),
        "requester_pays": bool(_option("AWS_REQUEST_PAYER")),
        "endpoint_url": endpoint if "://" in endpoint else endpoint and f"{scheme}://{endpoint}",
        "client_kwargs": _option("AWS_REGION") and {"region_name": _option("AWS_REGION")},
    }
    return replace(file, storage_options={key: value for key, value in options.items() if value})


def _is_set_up(file: File) -> bool:
    """Whether GDAL has credentials or a proxy for it, of which fsspec knows nothing."""
    names = ["GDAL_HTTPS_PROXY", *(f"GDAL_HTTP_{name}" for name in _HTTP_SETTINGS.split())]
    if file.location.startswith("s3://"):
        names += ["CPL_AWS_CREDENTIALS_FILE"]
        names += [n for n in ("AWS_ACCESS_KEY_ID", "AWS_PROFILE") if _option(n) != os.getenv(n)]
    return any(map(_option, names))


def needs_gdal(file: File) -> bool:
    """Whether the file is remote, and only GDAL may reach it. GDAL takes no storage options."""
    scheme = file.location.partition("://")[0]
    if file.storage_options or file.member is not None or scheme not in _SCHEMES:
        return False
    if scheme == "ftp" or _is_set_up(file):
        return True
    try:
        file.exists()
    except ResourceError as error:
        # On S3, both would ask with the same credentials.
        is_final = scheme == "s3" or (file.is_on_web and isinstance(error, UnavailableError))
        if is_final and isinstance(error, StorageError):
            raise
        return True
    return False


def network_env(is_remote: bool = True) -> Any:
    """A `rasterio.Env` in which GDAL retries and remembers no failure. The user's settings win."""
    import rasterio
    from rasterio.session import DummySession

    for name in ("rasterio._env", "rasterio._err"):
        logging.getLogger(name).addFilter(_clean_record)
    settings = {
        # For the sources of a VRT. `retrying` repeats these attempts.
        "GDAL_HTTP_MAX_RETRY": str(int(setting("attempts")) // 2),
        "GDAL_HTTP_RETRY_DELAY": str(setting("first-wait")),
        "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/:/vsis3/:/vsigs/:/vsiaz/",
    }
    settings = {name: value for name, value in settings.items() if not _option(name)}
    # GDAL would take a busy side file for an absent one, and hold the GIL while it asked.
    no_side_files = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"} if is_remote else {}
    # A boto3 session is slow to make, and `rasterio.open` makes one where it needs it.
    return rasterio.Env(session=DummySession(), **settings, **no_side_files)


def _clean_record(record: logging.LogRecord) -> bool:
    record.msg, record.args = without_secrets(record.getMessage()), ()
    return True


def through_gdal(function: Callable[[], Any], file: File) -> Any:
    """Call a function in which GDAL requests the file, under the policy of `retrying`."""
    from rasterio.errors import RasterioError

    def attempt() -> Any:
        try:
            with network_env():
                return function()
        except RasterioError as error:
            # Only its words tell the cause.
            text = str(error.__cause__ or error)
            kind = next((kind for words, kind in _CAUSES if re.search(words, text)), OSError)
            raise kind(text.replace(file.location, file.name)) from None

    return retrying(attempt, file.location)


def has_file(file: File, sought: str) -> bool:
    """`File.is_found`, also where only GDAL can ask."""
    with if_found(file, sought):
        if not needs_gdal(file):
            return file.is_found(sought)
        try:
            through_gdal(lambda: open_quietly(file.location).close(), file)
        except StorageError as error:
            if "not recognized" not in str(error):  # It is there, and is no raster.
                raise
        return True
    return False
