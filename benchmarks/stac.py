"""CPU time and spill of a fit and its map, from files and through STAC loaders.

    python -m benchmarks.stac

Six dates of VV and VH, 6000 pixels a side, are tiled Deflate GeoTIFFs in a temporary folder.
The cluster is a user's own: two workers of one thread and 1.5 GB. The loaders make chunks of 1024.

"Reading" is the CPU time of computing every chunk once and dropping it. The last column takes off
what a loader's reading costs beyond the files', once for the sample, each iteration and the map.
"""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from pathlib import Path

import dask
import numpy as np
import odc.stac
import psutil
import pystac
import rasterio
import stackstac
import xarray as xr
from distributed import Client
from odc.geo.geobox import GeoBox
from pystac.extensions.projection import ProjectionExtension
from pystac.extensions.raster import RasterBand, RasterExtension

import vbwmm_dask as vb
from benchmarks.commands import parser_for, show_table, users_cluster
from vbwmm_dask.io.attributes import as_scene

N_DATES, N_COVERS, LOOKS, FIELD_SIDE, NODATA = 6, 5, 4.4, 60, -32768.0


def write_items(folder: Path, side: int) -> list[pystac.Item]:
    """Each date has the same speckle, shifted, and each cover its own temporal signature."""
    random, fields = np.random.default_rng(0), np.arange(side) // FIELD_SIDE
    covers = random.integers(N_COVERS, size=(fields[-1] + 1,) * 2, dtype="u1")[
        np.ix_(fields, fields)
    ]
    speckle = random.standard_gamma(LOOKS, (side, side), "f4") / np.float32(LOOKS)
    grid = GeoBox.from_bbox((4e5, 5e6, 4e5 + 10 * side, 5e6 + 10 * side), 32631, resolution=10)
    profile = {"height": side, "width": side, "count": 1, "dtype": "float32", "nodata": NODATA}
    profile |= {
        "crs": "EPSG:32631",
        "transform": grid.transform,
        "compress": "deflate",
        "zlevel": 1,
    }
    profile |= {"tiled": True, "blockxsize": 512, "blockysize": 512}
    items, outline = [], grid.geographic_extent
    for number in range(N_DATES):
        time = datetime(2024, 5, 1) + timedelta(12 * number)
        item = pystac.Item(f"{time:%Y%m%d}", outline.json, list(outline.boundingbox), time, {})
        ProjectionExtension.ext(item, add_if_missing=True).apply(
            epsg=32631, shape=[side, side], transform=list(grid.transform)[:6]
        )
        for shift, (channel, level) in enumerate({"vv": 0.1, "vh": 0.02}.items(), 2 * number):
            means = random.lognormal(np.log(level), 0.6, N_COVERS).astype("f4")
            power = means[covers] * np.roll(speckle, 7 * shift, axis=0)
            power.view("u4")[:] &= 0xFFFF8000  # So that it compresses as real products do.
            path = folder / f"{item.id}_{channel}.tif"
            with rasterio.open(path, "w", driver="GTiff", **profile) as raster:
                raster.write(power, 1)
            asset = pystac.Asset(str(path), media_type=pystac.MediaType.GEOTIFF, roles=["data"])
            item.add_asset(channel, asset)
            band = RasterBand.create(nodata=NODATA, data_type="float32")
            RasterExtension.ext(asset, add_if_missing=True).apply([band])
        items.append(item)
    return items


def loaders(items: list[pystac.Item], chunk: int) -> dict[str, Callable[[], object]]:
    paths = [asset.href for item in items for asset in item.assets.values()]
    floats = {"dtype": "float32", "fill_value": np.float32("nan"), "rescale": False}
    side = items[0].properties["proj:shape"][0]
    floats |= {"bounds": (4e5, 5e6, 4e5 + 10 * side, 5e6 + 10 * side), "resolution": 10}
    return {
        "Files": lambda: vb.open_scene(paths, chunks=chunk),
        "odc-stac": lambda: odc.stac.load(items, chunks={"x": chunk, "y": chunk}),
        "stackstac": lambda: stackstac.stack(items, epsg=32631, chunksize=chunk, **floats),
    }


def cpu_seconds(action: Callable[[], object]) -> float:
    """Of this process, which holds the scheduler, and of its workers."""

    def now() -> float:
        driver = psutil.Process()
        return sum(sum(one.cpu_times()[:2]) for one in (driver, *driver.children(recursive=True)))

    start = now()
    action()
    return now() - start


def read_once(cube: xr.DataArray | xr.Dataset) -> None:
    if isinstance(cube, xr.Dataset):
        arrays = [band.data for band in cube.data_vars.values()]
    else:
        arrays = [as_scene(cube).planes() if "i" in cube.dims else cube.data]
    corner = [a.map_blocks(lambda c: c[..., :1, :1].copy(), meta=a._meta) for a in arrays]
    dask.compute(*corner)


def spilled(client: Client) -> float:
    found = client.run(
        lambda dask_worker: dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0)
    )
    return sum(found.values())


def rows(client: Client, folder: Path, items: list[pystac.Item], chunk: int) -> Iterator[list]:
    # The workers load the kernels.
    vb.VBWMM().fit_predict(loaders(items, chunk)["Files"]()[:, :64, :64]).compute()
    workers, files = set(client.nthreads()), None
    for name, load in loaders(items, chunk).items():
        model, before, path = vb.VBWMM(), spilled(client), folder / f"{name}.nc"
        total = cpu_seconds(lambda: vb.write_map(model.fit_predict(load()), path))  # noqa: B023
        spill = spilled(client) - before
        reading = cpu_seconds(lambda: read_once(load()))  # noqa: B023
        labels = xr.load_dataset(path)["labels"].values
        files = files or (total, reading, labels)
        net = total - (model.n_iter_ + 2) * max(reading - files[1], 0)
        measured = f"{total:.1f}", f"{reading:.1f}", f"{spill / 1e6:.0f}"
        same, restarts = np.mean(labels == files[2]), len(set(client.nthreads()) - workers)
        yield [
            name,
            *measured,
            restarts,
            f"{same:.3%}",
            f"{total / files[0]:.2f}",
            f"{net / files[0]:.2f}",
        ]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--side", type=int, default=6000)
    options = parser.parse_args()
    side, chunk = (128, 64) if options.toy else (options.side, 1024)
    header = ["Way in", "CPU, s", "Reading, s", "Spill, MB", "Restarts", "Labels as the files'"]
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore"),
        users_cluster("1.5GB", options.toy) as client,
    ):
        found = rows(client, Path(folder), write_items(Path(folder), side), chunk)
        show_table(f"{N_DATES} dates of {side}×{side}", [*header, "Ratio", "Beyond reading"], found)


if __name__ == "__main__":
    main()
