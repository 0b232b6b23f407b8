"""Where a command computes: on threads, on processes of its own, or on the user's cluster."""

import logging
import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from vbwmm_dask.cli.options import panel
from vbwmm_dask.core.errors import InputError, ResourceError

# What the tasks import. Loaded once, before the workers fork.
_WORKER_MODULES = [
    "distributed",
    "vbwmm_dask.engine.blocks",
    "vbwmm_dask.io.readers.bands.assembly",
    "vbwmm_dask.io.writers.stack",
    "vbwmm_dask.kernels.ve_step.passes",
]
_CONNECT_SECONDS = 10
_LOCAL_SETTINGS = {
    # A paused worker with one thread would wait for ever. Blocks are sized to stay below this.
    "distributed.worker.memory.pause": False,
    # The cluster would give up a worker that takes over 15 s to restart.
    "distributed.deploy.lost-worker-timeout": "1h",
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}
# The flags, and the keywords of distributed's `Security`.
_TLS = {"--tls-ca": "tls_ca_file", "--tls-cert": "tls_client_cert", "--tls-key": "tls_client_key"}
_cluster = panel("Cluster")


@dataclass(frozen=True)
class ClusterOptions:
    """Where the work runs. With none of these, on threads of this process."""

    workers: int | None = _cluster("--workers", "N", "Start N local Dask worker processes.")
    memory_limit: str | None = _cluster(
        "--memory-limit", "SIZE", "Of each worker, or else of this process, such as 2GB."
    )
    scheduler: str | None = _cluster("--scheduler", "ADDRESS", "Use a running Dask scheduler.")
    tls_ca: Path | None = _cluster("--tls-ca", "FILE", "The CA file, for tls://.")
    tls_cert: Path | None = _cluster("--tls-cert", "FILE", "Your certificate.")
    tls_key: Path | None = _cluster("--tls-key", "FILE", "Your private key.")

    def connect(self) -> AbstractContextManager[Any]:
        """Make the chosen scheduler dask's default, and explain its failures.

        Enter this before importing the library: local workers then import it at the same time.
        """
        tls = zip(_TLS, (self.tls_ca, self.tls_cert, self.tls_key), strict=True)
        tls_files = {flag: str(path) for flag, path in tls if path is not None}
        if self.scheduler is not None:
            if self.workers is not None or self.memory_limit is not None:
                raise InputError(
                    f"{'--memory-limit' if self.workers is None else '--workers'} cannot go with "
                    "--scheduler, whose cluster has its own workers and limits. Give one of them."
                )
            return _remote_cluster(self.scheduler, tls_files)
        if tls_files:
            raise InputError(f"{next(iter(tls_files))} needs --scheduler tls://HOST:PORT.")
        if self.workers is not None:
            return local_cluster(self.workers, self.memory_limit)
        if self.memory_limit is None:
            return nullcontext()
        import dask

        return dask.config.set({"vbwmm.memory-limit": _limit_in_bytes(self.memory_limit)})


def _limit_in_bytes(text: str) -> int:
    from dask.utils import parse_bytes

    from vbwmm_dask.engine.resources import SMALLEST_LIMIT

    try:
        limit = parse_bytes(text) if text.strip()[:1] in set("0123456789.") else None
    except (ValueError, OverflowError):
        limit = None
    if limit is None:
        raise InputError(f"--memory-limit {text!r} is not a size. Write it like 2GB or 800MB.")
    if limit < SMALLEST_LIMIT:
        raise ResourceError(
            f"--memory-limit {text} is too small for Python and the libraries. "
            f"Give at least {SMALLEST_LIMIT // 10**6}MB."
        )
    return limit


@contextmanager
def local_cluster(n_workers: int, memory_limit: str | None = None) -> Iterator[None]:
    """Worker processes of one thread. They inherit the limits that `process.configure` sets."""
    from vbwmm_dask.engine.resources import SMALLEST_LIMIT, machine_memory

    if n_workers < 1:
        raise InputError(f"--workers is {n_workers}. Give 1 or more.")
    memory = machine_memory()
    limit = memory // n_workers if memory_limit is None else _limit_in_bytes(memory_limit)
    if n_workers * SMALLEST_LIMIT > memory:
        raise ResourceError(
            f"--workers {n_workers} is too many for this machine's {memory / 1e9:.1f} GB of "
            f"memory. Give at most {max(memory // SMALLEST_LIMIT, 1)}."
        )
    method = _preload_workers()
    import dask
    from distributed import Client, LocalCluster

    # The driver needs these too, and would otherwise only wait for the workers.
    for module in _WORKER_MODULES:
        import_module(module)
    parent = dask.config.get("temporary-directory", None)
    with (
        tempfile.TemporaryDirectory(prefix="vbwmm-", dir=parent) as scratch,
        dask.config.set(_LOCAL_SETTINGS | {"temporary-directory": scratch}),
        dask.config.set({"distributed.worker.multiprocessing-method": method}),
        _quiet_logs(),
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            processes=True,
            memory_limit=limit,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster),
        _explaining_failures("the local cluster", "Raise --memory-limit or lower --chunks."),
    ):
        yield


def _preload_workers() -> str:
    """Begin the local workers' imports in the background, and return their start method."""
    if sys.platform != "linux" or threading.current_thread() is not threading.main_thread():
        return "spawn"
    from multiprocessing import forkserver

    # Ctrl-C reaches the whole process group. The workers inherit this, and leave it to the driver.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        forkserver.set_forkserver_preload(_WORKER_MODULES)
        forkserver.ensure_running()
    except OSError:  # Its socket lies in the temporary folder, whose path may be too long for one.
        return "spawn"
    finally:
        signal.signal(signal.SIGINT, handler)
    return "forkserver"


@contextmanager
def _remote_cluster(address: str, tls_files: dict[str, str]) -> Iterator[None]:
    from vbwmm_dask.engine.workers import check_workers

    with (
        _quiet_logs(),
        _connect(address, tls_files) as client,
        client.as_current(),
        _explaining_failures(address, "Give them more or lower --chunks; else read their logs."),
    ):
        if not client.nthreads():
            warnings.warn(f"{address} has no workers yet. Waiting for some.", stacklevel=1)
        check_workers()
        yield


def _connect(address: str, tls_files: dict[str, str]) -> Any:
    from distributed import Client
    from distributed.comm.registry import get_backend
    from distributed.versions import VersionMismatchWarning

    if "://" not in address:
        address = f"{'tls' if tls_files else 'tcp'}://{address}"
    scheme, _, place = address.partition("://")
    malformed = InputError(f"--scheduler {address} is not an address. Write tcp://HOST:8786.")
    # Dask would take an empty host for this machine.
    if not place.partition(":")[0]:
        raise malformed
    if tls_files and scheme != "tls":
        raise InputError(f"--scheduler {address} is not encrypted. With --tls-ca, write tls://.")
    security = _security(address, tls_files)
    try:
        get_backend(scheme)
        # The warning is a table of every difference; check_workers names the one that matters.
        with warnings.catch_warnings(action="ignore", category=VersionMismatchWarning):
            # A default Client that fails to connect would stay dask's default.
            return Client(address, security=security, timeout=_timeout(), set_as_default=False)
    except ValueError as error:
        raise malformed from error
    except Exception as error:  # Sockets, TLS and the handshake each have their own exceptions.
        remedy = "Check the address, and that the scheduler runs"
        remedy += " and trusts these certificates." if scheme == "tls" else " without TLS."
        raise ResourceError(f"Cannot reach a Dask scheduler at {address}. {remedy}") from error


def _security(address: str, files: dict[str, str]) -> Any:
    """What the flags do not give comes from dask's configuration."""
    from distributed import Security

    for flag, path in files.items():
        if not (os.access(path, os.R_OK) and Path(path).is_file()):
            raise InputError(f"{flag} {path} is not a readable file. Check the path.")
    if files and (missing := [flag for flag in ("--tls-ca", "--tls-cert") if flag not in files]):
        raise InputError(f"TLS also needs {' and '.join(missing)}.")
    security = Security(**{_TLS[flag]: path for flag, path in files.items()})
    known = security.get_tls_config_for_role("client")
    if address.startswith("tls://") and not (known["ca_file"] and known["cert"]):
        raise InputError(f"--scheduler {address} needs --tls-ca, --tls-cert and --tls-key.")
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise InputError(
            "--tls-ca, --tls-cert and --tls-key must be PEM files, and the key must be that of "
            f"the certificate: {error}."
        ) from error
    return security


def _timeout() -> Any:
    """The user's own setting, else less than dask's half minute."""
    import dask

    name = "distributed.comm.timeouts.connect"
    default = dask.config.get(name, config=dask.config.merge(*dask.config.defaults))
    return _CONNECT_SECONDS if dask.config.get(name) == default else dask.config.get(name)


@contextmanager
def _quiet_logs() -> Iterator[None]:
    """Failures arrive as exceptions; distributed would also log each with a traceback."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado")]
    # This one stays, as the garbage collector decides when the record comes.
    logging.getLogger("asyncio").addFilter(_is_not_an_abandoned_wait)
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _is_not_an_abandoned_wait(record: logging.LogRecord) -> bool:
    """After Ctrl-C, nobody collects the exception with which the Client stops waiting."""
    return not (record.exc_info and type(record.exc_info[1]).__name__ == "AllExit")


@contextmanager
def _explaining_failures(cluster: str, remedy: str) -> Iterator[None]:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except KilledWorker as error:
        raise ResourceError(
            f"Workers of {cluster} died again and again on the same block, most likely for lack "
            f"of memory. {remedy}"
        ) from error
    except (CancelledError, CommClosedError) as error:
        raise ResourceError(
            f"The connection to {cluster} was lost, or the work was cancelled there. Run the "
            "command again; with --checkpoint, a fit resumes."
        ) from error
