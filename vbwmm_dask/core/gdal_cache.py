"""Keep GDAL's block cache small. By default it grows to 5% of the node's memory in each process."""

import os

CACHE_BYTES = 64 * 2**20
_KEY = "GDAL_CACHEMAX"
# The sizes seen within a `rasterio.Env`, which applies to every thread but shows only in its own.
_chosen: set[int] = set()
_first: dict[str, int] = {}


def limit_gdal_cache() -> None:
    """Lower the cache from GDAL's default, unless the user has set its size. Cheap to repeat."""
    from rasterio.env import get_gdal_config, getenv, hasenv, set_gdal_config

    # For this key, rasterio gets and sets the size in force, in bytes.
    size, stated = get_gdal_config(_KEY), os.environ.get(_KEY, "")
    if hasenv() and _KEY in getenv():
        _chosen.add(size)
    elif size > CACHE_BYTES and size not in _chosen and size == _first.setdefault(_KEY, size):
        if not stated:
            set_gdal_config(_KEY, CACHE_BYTES)
        elif stated.isdigit():
            # GDAL reads the variable once, perhaps before it was set. Small numbers are megabytes.
            set_gdal_config(_KEY, int(stated) * (2**20 if int(stated) < 100_000 else 1))
