"""The fsspec file systems of this process, and the threads that send requests side by side."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

from vbwmm_dask.io.storage.retries import retrying_request, setting

MAX_REQUESTS, _MAX_CONNECTIONS = 32, 16
_connections: dict[str, Any] = {}
_connecting = threading.Lock()


@cache
def request_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(MAX_REQUESTS, "vbwmm-request")


def connect(url: str, options: dict[str, Any]) -> tuple[Any, str]:
    """The file system of a URL, which remembers no listing, and the path within it."""
    import fsspec

    protocol, _, rest = url.partition("://")
    if "::" in url.partition("?")[0] or not fsspec.get_filesystem_class(protocol).async_impl:
        filesystem, path = fsspec.core.url_to_fs(url, **options)
        filesystem.invalidate_cache()
        return filesystem, path
    options = fsspec.config.conf.get(protocol, {}) | options
    key = repr((protocol, rest.partition("/")[0], options, _ambient_credentials()))
    with _connecting:
        filesystem = _connections.pop(key, None) or _new_connection(protocol, url, options)
        _connections[key] = filesystem
        if len(_connections) > _MAX_CONNECTIONS:
            del _connections[next(iter(_connections))]
    return filesystem, filesystem._strip_protocol(url)


def _ambient_credentials() -> object:
    """Changes when credentials are renewed outside the options. A connection reads them once."""
    names = sorted(name for name in os.environ if name.startswith(("AWS_", "AZURE_", "GOOGLE_")))
    files = (
        os.environ.get("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"),
        os.environ.get("GOOGLE_APPLICATION_CREDENTIALS", ""),
    )
    paths = [Path(os.path.expanduser(file)) for file in files]  # noqa: PTH111 (there may be no home)
    times = [path.stat().st_mtime_ns for path in paths if os.path.isfile(path)]  # noqa: PTH113
    return [os.environ.get(name) for name in names], times


def _new_connection(protocol: str, url: str, options: dict[str, Any]) -> Any:
    import fsspec

    options = options | {"skip_instance_cache": True, "use_listings_cache": False}
    if protocol in ("http", "https"):
        from aiohttp import ClientTimeout

        from vbwmm_dask.io.storage.web import WebFileSystem

        timeout = ClientTimeout(sock_connect=setting("timeout"), sock_read=setting("timeout"))
        # Proxies and .netrc apply as they do in GDAL. aiohttp refuses .netrc beside a header.
        client = {"timeout": timeout, "trust_env": "headers" not in options}
        client |= options.get("client_kwargs", {})
        return WebFileSystem(**options | {"client_kwargs": client})
    if protocol not in ("s3", "s3a"):
        return fsspec.core.url_to_fs(url, **options)[0]
    # Our policy replaces those of botocore and s3fs, which would multiply the attempts.
    config = {"retries": {"total_max_attempts": 1}, "max_pool_connections": MAX_REQUESTS}
    config |= options.get("config_kwargs", {})
    filesystem = fsspec.core.url_to_fs(url, **options | {"config_kwargs": config})[0]
    filesystem.retries = 1
    filesystem._call_s3 = partial(retrying_request, filesystem._call_s3)
    filesystem.connect()  # Threads that start together would each make a client.
    return filesystem


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_connections.clear)
    os.register_at_fork(after_in_child=request_pool.cache_clear)
