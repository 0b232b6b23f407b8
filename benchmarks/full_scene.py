"""A whole Sentinel-1 scene on a user's own cluster: from a disk, and from a bucket that fails.

    python -m benchmarks.full_scene [--scene FOLDER]

FOLDER holds vv.tif and vh.tif. Without it, 17,000×25,000 pixels are simulated in a temporary one.
The cluster has two workers of one thread and 1.2 GB. The bucket is a loopback S3 server that adds
30 ms to every request and fails one in fifty. The scene, the checkpoint and the map are all in it.
The driver is killed once in the fit and once in the map, and then runs to its end.
"""

import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import rasterio
from distributed import Client
from rasterio.windows import Window

from benchmarks.commands import VBWMM, parser_for, peak_bytes, show_table, timed, users_cluster
from tests.faulty_server import FaultyServer

CHANNELS = {"vv": [-21, -14, -12, -9.5, -7.5], "vh": [-27, -23, -19, -17, -13]}
LOOKS, FIELD_SIDE, TILE = 4.4, 60, 512


def write_scene(folder: Path, rows: int, cols: int) -> None:
    """Square fields of five covers, in tiled Deflate GeoTIFFs."""
    random = np.random.default_rng(0)
    covers = random.integers(5, size=(rows // FIELD_SIDE + 1, cols // FIELD_SIDE + 1))
    profile = {"height": rows, "width": cols, "count": 1, "dtype": "float32", "crs": "EPSG:32631"}
    profile |= {"transform": rasterio.Affine(10, 0, 4e5, 0, -10, 5e6), "compress": "deflate"}
    profile |= {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "zlevel": 1}
    for name, decibels in CHANNELS.items():
        means = (10 ** (np.array(decibels) / 10) / LOOKS).astype("f4")[covers]
        with rasterio.open(folder / f"{name}.tif", "w", driver="GTiff", **profile) as raster:
            for top in range(0, rows, TILE):
                down = np.arange(top, min(top + TILE, rows)) // FIELD_SIDE
                power = means[np.ix_(down, np.arange(cols) // FIELD_SIDE)]
                power *= random.standard_gamma(LOOKS, power.shape, "f4")
                power.view("u4")[:] &= 0xFFFF8000  # So that it compresses as real products do.
                raster.write(power, 1, window=Window(0, top, cols, len(down)))


def n_different(one: Path, other: Path) -> int:
    with rasterio.open(one) as first, rasterio.open(other) as second:
        windows = (window for _, window in first.block_windows())
        return sum(int(np.sum(first.read(window=w) != second.read(window=w))) for w in windows)


def killed(command: list[str], is_time: Callable[[], bool]) -> tuple[float, int]:
    """The seconds and peak bytes of a command that is killed outright when its time has come."""
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as driver:
        while not is_time():
            if driver.poll() is not None:
                raise subprocess.SubprocessError("The command ended before it could be killed.")
            time.sleep(0.1)
        peak = peak_bytes(driver.pid)
        driver.kill()
    return time.perf_counter() - start, peak


def rows(client: Client, server: FaultyServer, folder: Path, is_toy: bool) -> Iterator[list]:
    bucket, workers = server.root / "bucket", set(client.nthreads())

    def command(scene: object, output: object, *more: str) -> list[str]:
        files = (f"{scene}/{name}.tif" for name in CHANNELS)
        where = "--scheduler", client.scheduler.address
        return [*VBWMM, "classify", *files, "-o", f"{output}/map.tif", *where, *more]

    def row(name: str, seconds: float, peak: int, different: object = "") -> list:
        peaks = seconds, peak / 1e6, max(map(peak_bytes, client.run(os.getpid).values())) / 1e6
        requests = len(server.requests), server.counts["failed"]
        server.requests.clear()
        server.counts.clear()
        restarts = len(set(client.nthreads()) - workers)
        return [name, *(f"{value:.0f}" for value in peaks), restarts, *requests, different]

    local = timed(command(bucket, folder))
    yield row("Local files", local.seconds, local.driver_peak)
    remote = command("s3://bucket", "s3://bucket/run", "--checkpoint=s3://bucket/run/state")
    state = bucket / "run/state"
    moments = {
        "Bucket, killed in the fit": (state / "checkpoint.json").exists,
        "Resumed, killed in the map": lambda: len(list(state.glob("*/*.zip"))) > 10,
    }
    for name, is_time in {} if is_toy else moments.items():
        yield row(name, *killed(remote, is_time))
    last = timed(remote)
    different = n_different(folder / "map.tif", bucket / "run/map.tif")
    yield row("Resumed to the end", last.seconds, last.driver_peak, different)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--scene", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        (bucket := Path(name, "s3", "bucket")).mkdir(parents=True)
        if options.scene:
            for channel in CHANNELS:
                (bucket / f"{channel}.tif").symlink_to(options.scene.resolve() / f"{channel}.tif")
        else:
            write_scene(bucket, *((128, 128) if options.toy else (17_000, 25_000)))
        header = ["Run", "Seconds", "Driver, MB", "A worker so far, MB", "Restarts", "Requests"]
        with (
            FaultyServer(bucket.parent, 0 if options.toy else 0.03, 0.02) as server,
            mock.patch.dict(os.environ, server.environment),
            users_cluster("1.2GB", options.toy) as client,
        ):
            found = rows(client, server, Path(name), options.toy)
            show_table("A full scene", [*header, "Failed", "Pixels unlike the first map"], found)


if __name__ == "__main__":
    main()
