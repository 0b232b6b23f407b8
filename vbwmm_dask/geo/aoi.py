"""The `bbox` and `aoi` options: an area on the ground, and the pixels that it covers."""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.geo.ground import is_placed, to_map, to_pixels

DEGREES = "EPSG:4326"
# A straight edge bends in another CRS, so it is cut into pieces of this share of the area's size.
_EDGE_SHARE = 1 / 200


@dataclass(frozen=True)
class Outline:
    """An area of interest in a scene's pixel coordinates (x is the column, y the row).

    It is held as WKB, so that it pickles cheaply and has a stable dask token.
    """

    wkb: bytes

    def touches(self, rows: slice, cols: slice) -> bool:
        """Whether the polygons intersect a window of the scene."""
        return self._polygons.intersects(_frame(rows, cols))

    def share_of(self, rows: slice, cols: slice) -> float:
        """The share of a window's area that lies inside."""
        return self._polygons.intersection(window := _frame(rows, cols)).area / window.area

    def excludes(self, rows: slice, cols: slice) -> np.ndarray:
        """A boolean (rows, cols) for a window: True where a pixel's centre lies outside."""
        import shapely

        y, x = np.arange(rows.start, rows.stop) + 0.5, np.arange(cols.start, cols.stop) + 0.5
        polygons, window = self._polygons, _frame(rows, cols)
        if polygons.contains(window) or not polygons.intersects(window):
            return np.full((len(y), len(x)), not polygons.contains(window))
        return ~shapely.intersects_xy(polygons, x, y[:, None])

    @property
    def _polygons(self) -> Any:
        return _prepared(self.wkb, threading.get_ident())


def _frame(rows: slice, cols: slice) -> Any:
    import shapely

    return shapely.box(cols.start, rows.start, cols.stop, rows.stop)


@lru_cache(maxsize=32)
def _prepared(wkb: bytes, thread: int) -> Any:
    """Parsed and indexed polygons. Each thread has its own, as GEOS's index is not thread-safe."""
    import shapely

    shapely.prepare(polygons := shapely.from_wkb(wkb))
    return polygons


@dataclass(frozen=True)
class Area:
    """An area of interest: shapely polygons in `crs`, called `name` in messages.

    The scene is cropped to their bounds. Pixels outside the polygons become no data, unless the
    area `is_box`. `files` are those that it was read from, which no output may replace.
    """

    polygons: Any
    crs: Any
    name: str
    is_box: bool = False
    files: tuple[str, ...] = ()

    @classmethod
    def of_bbox(cls, bbox: Any) -> Area:
        """From west, south, east and north in degrees, as a sequence or as text with commas."""
        import shapely

        try:
            west, south, east, north = map(
                float, bbox.split(",") if isinstance(bbox, str) else bbox
            )
            are_longitudes = all(-180 <= longitude <= 360 for longitude in (west, east))
            if not (are_longitudes and west != east and -90 <= south < north <= 90):
                raise ValueError(bbox)
        except (TypeError, ValueError):
            raise InputError(
                f"The bbox {bbox!r} is not understood. Give west, south, east and north in "
                "degrees, such as 4.1,50.7,4.3,50.8. For another CRS, use the aoi option."
            ) from None
        # A box across the antimeridian has its west beyond its east.
        if west > east and not west > 0 > east:
            raise InputError(f"The bbox {bbox!r} has its west beyond its east. Swap them.")
        box = shapely.box(west, south, east + 360 * (west > east), north)
        return cls(box, DEGREES, "The bbox", is_box=True)

    def within(
        self, georef: Georef, shape: tuple[int, int], rows: slice, cols: slice, origin: object
    ) -> tuple[slice, slice, Outline | None]:
        """Intersect the area with the window `rows`, `cols` of a scene of this `shape`.

        Returns the rows and columns of the intersection's bounds, and its outline in the scene's
        pixel coordinates, which is None for a box. `origin` names the scene in messages.
        """
        import shapely

        if not is_placed(georef):
            raise InputError(
                f"{origin} has no map position, so no area can be found in it. "
                "Use the subset option, which counts rows and columns."
            )
        frame = _frame(rows, cols)
        on_map = _transformed(frame, partial(to_map, georef))
        footprint = _reprojected(on_map, georef.crs, self.crs)
        # Far from the scene, its projection and its control points mean nothing.
        west, south, east, north = footprint.bounds
        near = footprint.envelope.buffer(max(east - west, north - south) / 20, join_style="mitre")
        turns = (0, 360, -360) if is_geographic(self.crs) else (0,)
        copies = [
            shapely.transform(self.polygons, lambda xy, t=t: xy + np.array([t, 0])) for t in turns
        ]
        polygons = shapely.union_all(shapely.intersection(copies, near))
        if polygons.area:
            polygons = _reprojected(polygons, self.crs, georef.crs)
            polygons = _transformed(polygons, partial(to_pixels, georef, shape))
            polygons = shapely.make_valid(polygons)
        if not (inside := polygons.intersection(frame)).area > 1e-6:
            extent = _reprojected(on_map, georef.crs, DEGREES).bounds
            raise OutsideAreaError(
                f"{self.name} lies outside {origin}, which spans "
                f"{','.join(f'{value:.5f}' for value in extent)} (west, south, east, north). "
                "Give an area within that."
            )
        left, top, right, bottom = np.round(inside.bounds, 4)
        return (
            slice(math.floor(top), max(math.ceil(bottom), math.floor(top) + 1)),
            slice(math.floor(left), max(math.ceil(right), math.floor(left) + 1)),
            None if self.is_box else Outline(inside.buffer(0).wkb),
        )


class OutsideAreaError(InputError):
    """The area misses a scene."""


def is_geographic(crs: Any) -> bool:
    import pyproj

    return pyproj.CRS.from_user_input(crs).is_geographic


def _transformed(polygons: Any, convert: Any) -> Any:
    """Apply `convert(x, y)` to the polygons, after densifying their edges so that they can bend."""
    import shapely

    west, south, east, north = polygons.bounds
    polygons = shapely.segmentize(polygons, max(east - west, north - south) * _EDGE_SHARE)
    return shapely.transform(polygons, lambda xy: np.column_stack(convert(*xy.T)))


def _reprojected(polygons: Any, source: Any, target: Any) -> Any:
    import pyproj

    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)

    def convert(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = transformer.transform(x, y)
        # Longitudes must not jump at the antimeridian.
        return x - 360 * np.round((x - x[0]) / 360) if is_geographic(target) else x, y

    return _transformed(polygons, convert)
