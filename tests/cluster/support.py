"""Processes and probes that the tests of clusters share."""

import ipaddress
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import rasterio
from distributed import LocalCluster

from vbwmm_dask.cli.cluster import ClusterOptions

VBWMM = [sys.executable, "-m", "vbwmm_dask.cli.main"]
CHUNKS = 96


def loopback_cluster(**options):
    own = {"host": "127.0.0.1", "threads_per_worker": 1, "silence_logs": 50}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(dashboard_address=None, scheduler_kwargs=scheduler, **own | options)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def holds_nothing(client):
    on_workers = client.run(lambda dask_worker: (*dask_worker.state.tasks, *dask_worker.data))
    return not client.cluster.scheduler.tasks and not any(on_workers.values())


def read_labels(path):
    with rasterio.open(path) as raster:
        return raster.read(1)


def assert_same_map(found, expected):
    assert len(np.unique(expected)) > 2
    assert np.mean(np.asarray(found) == expected) >= 0.999


def family_of(pid):
    process = psutil.Process(pid)
    return [process, *process.children(recursive=True)]


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def assert_only_on_loopback(processes):
    addresses = set()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            sockets = process.net_connections()
            addresses |= {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN}
    assert addresses
    assert all(ipaddress.ip_address(address).is_loopback for address in addresses), addresses


@contextmanager
def started(command, **options):
    """A process in a group of its own, which ends with the block, as do its children."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*map(str, command)], process_group=0, **pipes | options) as process:
        try:
            yield process
        finally:
            for member in family_of(process.pid) if process.poll() is None else ():
                with suppress(psutil.NoSuchProcess):
                    member.kill()


def compute_on(workers=None, memory_limit=None, scheduler=None, **tls_files):
    """As a command connects, with these flags."""
    unset = dict.fromkeys(("tls_ca", "tls_cert", "tls_key"))
    return ClusterOptions(workers, memory_limit, scheduler, **unset | tls_files).connect()
