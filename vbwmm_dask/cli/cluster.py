"""Where a command computes: on threads, on processes of its own, or on the user's cluster."""

import logging
import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from vbwmm_dask.core.errors import InputError, ResourceError

# What the tasks import. Loaded once, before the workers fork.
_WORKER_MODULES = [
    "distributed",
    "vbwmm_dask.engine.blocks",
    "vbwmm_dask.io.readers.bands.assembly",
    "vbwmm_dask.io.writers.stack",
    "vbwmm_dask.kernels.ve_step.passes",
]
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_CONNECT_SECONDS = 10
_LOCAL_SETTINGS = {
    # A paused worker with one thread would wait for ever. Blocks are sized to stay below this.
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


@contextmanager
def compute_on(
    workers: int | None = None,
    memory_limit: str | None = None,
    scheduler: str | None = None,
    tls_ca: Path | None = None,
    tls_cert: Path | None = None,
    tls_key: Path | None = None,
) -> Iterator[None]:
    """Make the chosen scheduler dask's default, and explain its failures.

    Enter it before importing the library: local workers then import it at the same time.
    """
    tls = {"--tls-ca": tls_ca, "--tls-cert": tls_cert, "--tls-key": tls_key}
    _check_combination(workers, memory_limit, scheduler, tls)
    if scheduler is not None:
        place = _remote_cluster(scheduler, tls_ca, tls_cert, tls_key)
    elif workers is not None:
        place = _local_cluster(workers, memory_limit)
    else:
        place = _threads(memory_limit)
    with place:
        yield


def _check_combination(
    workers: int | None, memory_limit: str | None, scheduler: str | None, tls: dict[str, Any]
) -> None:
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}. Give 1 or more.")
    if scheduler is not None and (workers is not None or memory_limit is not None):
        option = "--memory-limit" if workers is None else "--workers"
        raise InputError(
            f"{option} cannot go with --scheduler, whose cluster has its own workers and limits. "
            "Give one or the other."
        )
    given = {option: path for option, path in tls.items() if path is not None}
    if given and scheduler is None:
        raise InputError(f"{next(iter(given))} needs --scheduler tls://HOST:PORT.")
    for option, path in given.items():
        if not (os.access(path, os.R_OK) and Path(path).is_file()):
            raise InputError(f"{option} {path} is not a readable file. Check the path.")
    if given and (missing := [o for o in ("--tls-ca", "--tls-cert") if o not in given]):
        raise InputError(f"TLS also needs {' and '.join(missing)}.")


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
def _threads(memory_limit: str | None) -> Iterator[None]:
    import dask

    limit = {} if memory_limit is None else {"vbwmm.memory-limit": _limit_in_bytes(memory_limit)}
    with dask.config.set(limit):
        yield


@contextmanager
def _local_cluster(n_workers: int, memory_limit: str | None) -> Iterator[None]:
    from vbwmm_dask.engine.resources import SMALLEST_LIMIT, machine_memory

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
    with ExitStack() as stack:
        parent = dask.config.get("temporary-directory", None)
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="vbwmm-", dir=parent))
        own = {"temporary-directory": scratch, "distributed.worker.multiprocessing-method": method}
        stack.enter_context(dask.config.set(_LOCAL_SETTINGS | own))
        stack.enter_context(_quiet_logs())
        cluster = LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            processes=True,
            memory_limit=limit,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        stack.enter_context(Client(cluster))
        with _explaining_failures("the local cluster", "Raise --memory-limit or lower --chunks."):
            yield


def _preload_workers() -> str:
    """Begin the local workers' imports in the background, and return their start method."""
    if sys.platform != "linux" or threading.current_thread() is not threading.main_thread():
        return "spawn"
    from multiprocessing import forkserver

    unset = _ONE_THREAD.keys() - os.environ.keys()
    os.environ.update({name: _ONE_THREAD[name] for name in unset})
    # Ctrl-C reaches the whole process group. The workers inherit this, and leave it to the driver.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        forkserver.set_forkserver_preload(_WORKER_MODULES)
        forkserver.ensure_running()
    except OSError:  # Its socket lies in the temporary folder, whose path may be too long for one.
        return "spawn"
    finally:
        signal.signal(signal.SIGINT, handler)
        for name in unset:
            del os.environ[name]
    return "forkserver"


@contextmanager
def _remote_cluster(
    address: str, ca: Path | None, cert: Path | None, key: Path | None
) -> Iterator[None]:
    from vbwmm_dask.engine.workers import check_workers

    with (
        _quiet_logs(),
        _connect(address, ca, cert, key) as client,
        client.as_current(),
        _explaining_failures(address, "Give them more or lower --chunks; else read their logs."),
    ):
        if not client.nthreads():
            warnings.warn(f"{address} has no workers yet. Waiting for some.", stacklevel=1)
        check_workers()
        yield


def _connect(address: str, ca: Path | None, cert: Path | None, key: Path | None) -> Any:
    import ssl

    from distributed import Client, Security
    from distributed.comm.registry import get_backend
    from distributed.versions import VersionMismatchWarning

    if "://" not in address:
        address = f"{'tls' if ca else 'tcp'}://{address}"
    scheme, _, place = address.partition("://")
    malformed = InputError(f"--scheduler {address} is not an address. Write tcp://HOST:8786.")
    # Dask would take an empty host for this machine.
    if not place.partition(":")[0]:
        raise malformed
    try:
        get_backend(scheme)
    except ValueError as error:
        raise malformed from error
    if ca and scheme != "tls":
        raise InputError(f"--scheduler {address} is not encrypted. With --tls-ca, write tls://.")
    files = {"tls_ca_file": ca, "tls_client_cert": cert, "tls_client_key": key}
    # What is not given here comes from dask's configuration.
    security = Security(**{name: str(path) for name, path in files.items() if path})
    known = security.get_tls_config_for_role("client")
    if scheme == "tls" and not (known["ca_file"] and known["cert"]):
        raise InputError(f"--scheduler {address} needs --tls-ca, --tls-cert and --tls-key.")
    try:
        security.get_connection_args("client")
    except (ssl.SSLError, OSError) as error:
        raise InputError(
            "--tls-ca, --tls-cert and --tls-key must be PEM files, and the key must be that of "
            f"the certificate: {error}."
        ) from error
    try:
        with warnings.catch_warnings():
            # A table of every difference; check_workers names the one that matters.
            warnings.simplefilter("ignore", VersionMismatchWarning)
            # A default Client that fails to connect would stay dask's default.
            timeout = _connect_seconds()
            return Client(address, security=security, timeout=timeout, set_as_default=False)
    except ValueError as error:
        raise malformed from error
    except Exception as error:  # Sockets, TLS and the handshake each have their own exceptions.
        remedy = "Check the address, and that the scheduler runs"
        remedy += " and trusts these certificates." if scheme == "tls" else " without TLS."
        raise ResourceError(f"Cannot reach a Dask scheduler at {address}. {remedy}") from error


def _connect_seconds() -> Any:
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
