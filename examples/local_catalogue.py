"""A stand-in for a STAC API of Sentinel-1 RTC, which `sentinel1_stac.ipynb` searches.

It simulates a river's flood, seen from both directions in two slices a pass, and answers on
this machine only.
"""

import json
import threading
from datetime import datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pystac
import shapely
from odc.geo.geobox import GeoBox
from odc.geo.xr import wrap_xr
from pystac.extensions.projection import ProjectionExtension
from pystac.extensions.raster import RasterBand, RasterExtension

GRID = GeoBox.from_bbox((696_000, 4_219_000, 698_560, 4_221_560), "EPSG:32630", resolution=10)
NODATA = -32768
LOOKS = 4.4
# γ⁰ in dB of water, fields, orchards and a town.
DECIBELS = {"vv": [-21, -12, -8, -2], "vh": [-27, -20, -14, -10]}
# By relative orbit: the direction, the time of day, and the gain of the view, in dB.
ORBITS = {110: ("descending", "06:10", 0), 103: ("ascending", "18:02", 2)}
SLICES = np.s_[:110, :], np.s_[110:, :]
# Each pass's relative orbit, and how many pixels from the river the water reaches.
PASSES = {
    "2019-09-05": (110, 8),
    "2019-09-10": (103, 8),
    "2019-09-17": (110, 70),
    "2019-09-22": (103, 50),
    "2019-09-29": (110, 35),
    "2019-10-11": (110, 12),
    "2019-11-04": (110, 8),
}


def covers(reach):
    """Each pixel's place in the lists of `DECIBELS`."""
    rows, cols = np.indices(GRID.shape)
    land = 1 + (rows // 48 + cols // 64) % 2
    land[:48, 192:] = 3
    from_river = abs(rows - 150 - 25 * np.sin(cols / 40))
    return np.where(from_river < reach, 0, land)


def simulated_item(folder, date, number):
    orbit, reach = PASSES[date]
    state, clock, gain = ORBITS[orbit]
    random = np.random.default_rng([list(PASSES).index(date), number])
    grid = GRID[SLICES[number]]
    outline = grid.geographic_extent
    item = pystac.Item(
        f"{date}-{number}",
        outline.json,
        list(outline.boundingbox),
        datetime.fromisoformat(f"{date}T{clock}Z") + timedelta(seconds=25 * number),
        {"sat:orbit_state": state, "sat:relative_orbit": orbit},
        collection="sentinel-1-rtc",
    )
    ProjectionExtension.ext(item, add_if_missing=True).apply(
        epsg=grid.crs.epsg, shape=list(grid.shape), transform=list(grid.transform)[:6]
    )
    for channel, decibels in DECIBELS.items():
        means = 10 ** ((np.array(decibels) + gain) / 10)
        power = means[covers(reach)[SLICES[number]]] * random.gamma(LOOKS, 1 / LOOKS, grid.shape)
        path = folder / f"{item.id}-{channel}.tif"
        wrap_xr(power.astype("f4"), grid, nodata=NODATA).odc.write_cog(path, overwrite=True)
        asset = pystac.Asset(str(path), media_type=pystac.MediaType.COG, roles=["data"])
        item.add_asset(channel, asset)
        band = RasterBand.create(nodata=NODATA, data_type="float32")
        RasterExtension.ext(asset, add_if_missing=True).apply([band])
    return item


def matches(item, query):
    start, end = map(datetime.fromisoformat, query["datetime"].split("/"))
    return (
        item.collection_id in query["collections"]
        and start <= item.datetime <= end
        and shapely.box(*item.bbox).intersects(shapely.box(*query["bbox"]))
    )


def serve(folder):
    """Write the images to `folder`, and return the URL of an API that lasts as this process does.

    A search must give `collections`, `bbox`, and a `datetime` with both ends.
    """
    folder = Path(folder).resolve()
    folder.mkdir(exist_ok=True)
    items = [simulated_item(folder, date, n) for date in PASSES for n in range(len(SLICES))]

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            root = pystac.Catalog("simulated", "A simulated flood", href=url)
            search = pystac.Link("search", f"{url}search", pystac.MediaType.GEOJSON)
            search.extra_fields["method"] = "POST"
            root.add_link(search)
            standards = [f"https://api.stacspec.org/v1.0.0/{n}" for n in ("core", "item-search")]
            self.answer(root.to_dict() | {"conformsTo": standards})

        def do_POST(self):
            query = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            found = [item.to_dict() for item in items if matches(item, query)]
            self.answer({"type": "FeatureCollection", "features": found})

        def answer(self, document):
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(document).encode())

        def log_message(self, *_):
            """Keep the notebook's output clean."""

    server = HTTPServer(("127.0.0.1", 0), Handler)
    url = f"http://127.0.0.1:{server.server_port}/"
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return url
