"""Run a command beside a Dask Gateway, and a web server for the current folder.

A gateway's schedulers listen on every interface, so this needs a network namespace of its own.
"""

import asyncio
import os
import subprocess
import sys
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import psutil
from dask_gateway_server.app import DaskGateway
from traitlets.config import Config

GATEWAY = "127.0.0.1:8000"
FILES = ("127.0.0.1", 8002)


async def main(command):
    config = Config()
    config.Proxy.address = GATEWAY
    config.DaskGateway.address = "127.0.0.1:8001"
    config.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
    config.LocalBackend.clusters_directory = str(Path("clusters").absolute())
    config.ClusterConfig.scheduler_cmd = [sys.executable, "-m", "dask", "scheduler"]
    config.ClusterConfig.worker_cmd = [sys.executable, "-m", "dask", "worker"]
    config.ClusterConfig.environment = {k: v for k, v in os.environ.items() if "NUMBA" in k}
    gateway = DaskGateway(config=config)
    gateway.initialize([])
    await gateway.setup()
    try:
        await gateway.backend.proxy._proxy_contacted
        env = os.environ | {"DASK_GATEWAY__ADDRESS": f"http://{GATEWAY}"}
        return await (await asyncio.create_subprocess_exec(*command, env=env)).wait()
    finally:
        await gateway.cleanup()


if __name__ == "__main__":
    assert not any(interface.isup for interface in psutil.net_if_stats().values())
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    server = ThreadingHTTPServer(FILES, SimpleHTTPRequestHandler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    sys.exit(asyncio.run(main(sys.argv[1:])))
