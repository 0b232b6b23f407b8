"""Whether the active Client's workers can do our work."""

import asyncio
import socket
from collections.abc import Callable, Sequence
from functools import partial

from vbwmm_dask.core.errors import ResourceError
from vbwmm_dask.core.version import __version__
from vbwmm_dask.engine.monitor import compute
from vbwmm_dask.engine.reduction import add_tasks
from vbwmm_dask.engine.resources import Graph, active_client
from vbwmm_dask.engine.scene import Scene

_PACKAGE = __name__.partition(".")[0]
_INSTALL = "Install vbwmm-dask {} wherever the scheduler and the workers run."


def check_workers(scenes: Sequence[Scene] = (), addresses: list[str] | None = None) -> None:
    """Refuse a cluster that lacks this release of the package, or cannot read the scenes.

    This checks the workers at `addresses`, or all. If there is none yet, as behind a batch queue,
    it waits for the first.
    """
    client = active_client()
    if client is None:
        return
    # The scheduler unpickles every graph, so it needs the package too.
    found = client.run_on_scheduler(_version_finder())
    _check_versions("The scheduler", {client.scheduler.address: found})
    if not client.nthreads():
        # An adaptive cluster starts workers only for a task. This one needs nothing of ours.
        graph = Graph()
        compute(graph, add_tasks(graph, "first-worker", [(int,)]))
    # A worker that has just died is the scheduler's business.
    found = client.run(_version_finder(), workers=addresses, on_error="ignore")
    _check_versions("The worker", found)
    # A read may fetch a whole chunk, so the first and the last file stand for all.
    sources = [source for scene in scenes for source in scene.sources]
    for source in sources[:1] + sources[1:][-1:]:
        check_on_workers(partial(source.read, slice(0, 1), slice(0, 1)), addresses)


def check_on_workers(attempt: Callable[[], object], addresses: list[str] | None = None) -> None:
    """Call `attempt` on these workers or on all, and raise what it fails with on any."""
    if client := active_client():
        problems = client.run(_try, attempt, workers=addresses, on_error="ignore")
        for address, problem in problems.items():
            if problem:
                raise ResourceError(f"{problem} (Reported by {address}.)")


def start_on_workers(work: Callable[[], object]) -> None:
    """Have every worker call `work` beside its tasks, without waiting for it."""
    if client := active_client():
        client.run(_try, work, wait=False, on_error="ignore")


def require_version(version: str) -> None:
    """For tasks, which may reach a worker that has joined since the last check."""
    if version != __version__:
        raise ResourceError(
            f"The worker on {socket.gethostname()} has vbwmm-dask {__version__}. "
            f"{_INSTALL.format(version)}"
        )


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
    install = _INSTALL.format(__version__)
    for address, (version, reason) in sorted(found.items()):
        if version is None:
            raise ResourceError(f"{role} at {address} lacks the package ({reason}). {install}")
        if version != __version__:
            raise ResourceError(f"{role} at {address} has vbwmm-dask {version}. {install}")


async def _try(attempt: Callable[[], object]) -> str | None:
    try:
        # Off the worker's event loop, which slow storage must not hold up.
        await asyncio.to_thread(attempt)
    except Exception as error:  # Whatever it is, the tasks would meet it too.
        return str(error) or type(error).__name__
    return None
