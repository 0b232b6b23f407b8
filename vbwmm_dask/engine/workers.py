"""Whether the active Client's workers can do our work."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING

from vbwmm_dask.core.errors import ResourceError
from vbwmm_dask.core.version import __version__
from vbwmm_dask.engine.resources import active_client

if TYPE_CHECKING:
    from vbwmm_dask.core.source import Source
    from vbwmm_dask.engine.pixels import Pixels

_PACKAGE = __name__.partition(".")[0]
_INSTALL = f"Install vbwmm-dask {__version__} wherever the scheduler and the workers run."


def check_workers(pixels: Pixels | None = None) -> None:
    """Refuse a cluster that lacks this release of the package, or cannot read the scene.

    If it has no worker yet, as behind a batch queue, this waits for the first.
    """
    client = active_client()
    if client is None:
        return
    find_version = _version_finder()
    # The scheduler unpickles every graph, so it needs the package too.
    _check_versions(
        "The scheduler", {client.scheduler.address: client.run_on_scheduler(find_version)}
    )
    if not client.nthreads():
        # An adaptive cluster starts workers only for a task. This one needs nothing of ours.
        client.submit(int, pure=False).result()
    # A worker that has just died is the scheduler's business.
    _check_versions("The worker", client.run(find_version, on_error="ignore"))
    if pixels and pixels.source:
        for address, problem in client.run(_try_reading, pixels.source, on_error="ignore").items():
            if problem:
                raise ResourceError(f"{problem} (Reported by {address}.)")


def _version_finder() -> Callable[[], tuple[str | None, str]]:
    """A local function is pickled whole, so it also runs where the package is missing."""
    package = _PACKAGE

    def find_version() -> tuple[str | None, str]:
        from importlib import import_module

        try:
            return import_module(package).__version__, ""
        except Exception as error:
            return None, str(error)

    return find_version


def _check_versions(role: str, found: dict[str, tuple[str | None, str]]) -> None:
    for address, (version, reason) in sorted(found.items()):
        if version is None:
            raise ResourceError(f"{role} at {address} lacks the package ({reason}). {_INSTALL}")
        if version != __version__:
            raise ResourceError(f"{role} at {address} has vbwmm-dask {version}. {_INSTALL}")


async def _try_reading(source: Source) -> str | None:
    try:
        # Off the worker's event loop, which slow storage must not hold up.
        await asyncio.to_thread(source.read, slice(0, 1), slice(0, 1))
    except Exception as error:  # Whatever it is, the tasks would meet it too.
        return str(error) or type(error).__name__
    return None
