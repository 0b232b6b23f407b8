"""Open a raster with rasterio. Having no georeferencing is normal here, and gives no warning."""

import threading
import warnings
from typing import Any

from vbwmm_dask.io.storage.atomic import StrPath

# Warning filters are global, so two threads must not swap them at once.
_opening = threading.Lock()


def open_quietly(path: StrPath, mode: str = "r", **profile: Any) -> Any:
    import rasterio
    from rasterio.errors import NotGeoreferencedWarning

    with _opening, warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        return rasterio.open(path, mode, **profile)


def tile_bytes(raster: Any, band: int, row: int, col: int) -> tuple[int, ...]:
    """The offset and size in an open TIFF of one tile or strip. Both are 0 if it is not stored."""
    tags = (f"BLOCK_{item}_{col}_{row}" for item in ("OFFSET", "SIZE"))
    return tuple(int(raster.get_tag_item(tag, "TIFF", band) or 0) for tag in tags)
