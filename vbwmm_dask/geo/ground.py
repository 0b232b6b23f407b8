"""Convert between pixel and map coordinates, and measure pixels on the ground."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from vbwmm_dask.geo.georef import ControlPoint, Georef, transformed

SQUARE_METRES_PER_HECTARE = 10_000
# Areas are measured at this many rows and columns, which is within 0.01% even on a global grid.
_NODES = 129
# UTM and national grids stay well within this, and their users expect 10 m pixels to be 100 m².
_NOMINAL_TOLERANCE = 0.01
_MOST_CONTROL_POINTS = 500


def to_map(georef: Georef, cols: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Map x and y of pixel positions, where (0, 0) is the first pixel's outer corner.

    Without a geotransform or enough control points, the positions are returned unchanged.
    """
    if georef.transform is not None:
        return transformed(georef.transform, cols, rows)
    return _by_control_points(georef, cols, rows, backward=False)


def to_pixels(
    georef: Georef, shape: tuple[int, int], x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Columns and rows in a grid of this shape: the inverse of `to_map`."""
    if georef.crs is not None and georef.crs.is_geographic:
        # Longitudes may count to 360, or run past the antimeridian.
        middle = to_map(georef, np.array([shape[1] / 2]), np.array([shape[0] / 2]))[0]
        x = x - 360 * np.round((x - middle) / 360)
    if georef.transform is not None:
        return transformed(~georef.transform, x, y)
    # The two splines are not quite each other's inverse, and a point must return to its pixel.
    cols, rows = _by_control_points(georef, x, y, backward=True)
    again = _by_control_points(georef, *to_map(georef, cols, rows), backward=True)
    return 2 * cols - again[0], 2 * rows - again[1]


def to_lon_lat(georef: Georef, cols: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """WGS 84 degrees of pixel positions in a grid that `is_placed`."""
    import pyproj

    change = pyproj.Transformer.from_crs(georef.crs.to_wkt(), "EPSG:4326", always_xy=True)
    lon, lat = change.transform(*to_map(georef, cols, rows))
    return (lon + 180) % 360 - 180, lat


def has_grid(georef: Georef) -> bool:
    """Whether pixels have map coordinates, and not just columns and rows."""
    return georef.transform is not None or _spans_a_plane(georef.gcps)


def is_placed(georef: Georef) -> bool:
    """Whether pixels have map coordinates in a geographic or projected CRS."""
    crs = georef.crs
    return has_grid(georef) and crs is not None and (crs.is_projected or crs.is_geographic)


def pixel_sides(georef: Georef, cols: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The width and the height of the pixels centred there, as vectors (..., 3) in metres."""
    return tuple(
        _geocentric(georef, cols + across, rows + down)
        - _geocentric(georef, cols - across, rows - down)
        for across, down in ((0.5, 0), (0, 0.5))
    )


@dataclass(frozen=True, eq=False)
class PixelAreas:
    """The ground area of the pixels in a grid of this `shape`.

    `nodes` holds square metres at evenly spaced rows and columns, between which areas are
    interpolated. It is (1, 1) if all pixels have the same area.
    """

    shape: tuple[int, int]
    nodes: np.ndarray

    @classmethod
    def of(cls, georef: Georef, shape: tuple[int, int]) -> PixelAreas | None:
        """Measure the pixels on the CRS's ellipsoid. None without a geographic or projected CRS.

        A projected grid keeps its nominal pixel area if that is within 1% everywhere.
        """
        if not is_placed(georef):
            return None
        rows, cols = (np.linspace(0.5, size - 0.5, min(size, _NODES)) for size in shape)
        with np.errstate(invalid="ignore"):
            across, down = pixel_sides(georef, *np.meshgrid(cols, rows))
            nodes = np.nan_to_num(np.linalg.norm(np.cross(across, down), axis=-1), posinf=0)
        if not nodes.any():
            return None
        if georef.crs.is_projected and georef.transform is not None:
            nominal = abs(georef.transform.determinant) * georef.crs.linear_units_factor[1] ** 2
            if np.allclose(nodes[nodes > 0], nominal, rtol=_NOMINAL_TOLERANCE, atol=0):
                nodes = np.array([[nominal]])
        return cls(shape, nodes)

    def sums(self, groups: np.ndarray, top: int, left: int, pixels: np.ndarray) -> np.ndarray:
        """The square metres that each value of `groups` covers, as (values,).

        `groups` is an integer window (y, x) that starts at row `top` and column `left`. `pixels` is
        its bincount.
        """
        if self.nodes.size == 1:
            return pixels * self.nodes.item()
        areas = self.nodes
        for axis, start in enumerate((top, left)):
            last, wanted = areas.shape[axis] - 1, start + np.arange(groups.shape[axis])
            before, part = np.divmod(wanted * last / max(self.shape[axis] - 1, 1), 1)
            low, high = (areas.take(before.astype(int) + n, axis, mode="clip") for n in (0, 1))
            areas = low + (high - low) * np.expand_dims(part, 1 - axis)
        return np.bincount(groups.ravel(), areas.ravel(), len(pixels))


def _spans_a_plane(points: Sequence[ControlPoint]) -> bool:
    """Whether the control points are not collinear, either in the image or on the map."""
    table = np.array(points).reshape(-1, 5)
    steps = table - table[:1]
    return len(table) > 2 and all(np.linalg.matrix_rank(steps[:, n : n + 2]) == 2 for n in (0, 2))


def _by_control_points(
    georef: Georef, x: np.ndarray, y: np.ndarray, backward: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate the control points: from pixels to the map, or `backward`."""
    if not _spans_a_plane(georef.gcps):
        return x, y
    in_degrees = georef.crs is not None and georef.crs.is_geographic
    spline = _spline(tuple(georef.gcps), in_degrees, backward)
    moved = spline(np.column_stack([np.ravel(x), np.ravel(y)]))
    return moved[:, 0].reshape(np.shape(x)), moved[:, 1].reshape(np.shape(x))


@lru_cache(maxsize=4)
def _spline(points: tuple[ControlPoint, ...], in_degrees: bool, backward: bool) -> Any:
    """A thin-plate spline through the control points, or through a fixed sample of very many."""
    from scipy.interpolate import RBFInterpolator

    rows, cols, x, y, _ = np.random.default_rng(0).permutation(points)[:_MOST_CONTROL_POINTS].T
    if in_degrees:
        x -= 360 * np.round((x - points[0].x) / 360)
    given, wanted = np.array([[cols, rows], [x, y]])[:: -1 if backward else 1].swapaxes(1, 2)
    given, kept = np.unique(given, axis=0, return_index=True)
    return RBFInterpolator(given, wanted[kept])


def _geocentric(georef: Georef, cols: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Geocentric (ECEF) coordinates (..., 3) in metres of pixel positions, at height 0."""
    import pyproj

    crs: Any = pyproj.CRS.from_wkt(georef.crs.to_wkt())
    to_angles = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    radians = crs.geodetic_crs.axis_info[0].unit_conversion_factor
    lon, lat = np.multiply(to_angles.transform(*to_map(georef, cols, rows)), radians)
    geod = crs.get_geod()
    normal = geod.a / np.sqrt(1 - geod.es * np.sin(lat) ** 2)
    parts = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), (1 - geod.es) * np.sin(lat)
    return normal[..., None] * np.stack(parts, axis=-1)
