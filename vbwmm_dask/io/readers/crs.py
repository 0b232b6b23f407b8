"""Georeferencing as SAR software writes it: its CRS names, and grids of geolocation points."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from affine import Affine

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.georef import ControlPoint, Georef

if TYPE_CHECKING:
    from rasterio.crs import CRS

MAX_POINTS = 10_000
MAX_POINTS_PER_SIDE = 21


def tidy_crs(crs: CRS | None) -> CRS | None:
    """Give SNAP's and ENVI's names for WGS 84 their EPSG code; drop ENVI's "Arbitrary"."""
    from rasterio.crs import CRS

    if not crs or not (crs.is_geographic or crs.is_projected):
        return None
    terms = crs.to_dict()
    if "WGS84" in (terms.get("datum"), terms.get("ellps")) and "pm" not in terms:
        if crs.is_geographic:
            return CRS.from_epsg(4326)
        if terms.get("proj") == "utm" and terms.get("units") == "m" and "datum" in terms:
            return CRS.from_epsg((32700 if terms.get("south") else 32600) + terms["zone"])
    return crs


def java_georef(wkt: str, numbers: str, origin: object) -> Georef:
    """SNAP's WKT and image-to-model transform, whose six numbers are in Java's order."""
    from rasterio.crs import CRS

    try:
        a, d, b, e, c, f = map(float, numbers.split(","))
        crs = tidy_crs(CRS.from_wkt(wkt.strip()))
        if not (np.isfinite(c + f) and 0 < abs(a * e - b * d) < np.inf):
            raise ValueError(numbers)
    except ValueError as error:
        raise InputError(f"{origin} has a damaged map projection. Export it again.") from error
    return Georef(crs, Affine(a, b, c, d, e, f)) if crs else Georef()


def spread(count: int) -> np.ndarray:
    """Evenly spaced indexes among `count` rows or columns, at which to keep control points."""
    return np.unique(np.linspace(0, count - 1, MAX_POINTS_PER_SIDE).round().astype(int))


def thinned_control_points(ties: np.ndarray, crs: object) -> Georef:
    """A few hundred control points out of tie points (n, 4): row, column, x and y."""
    rows, cols = (np.unique(axis) for axis in ties.T[:2])
    kept = np.isin(ties[:, 0], rows[spread(len(rows))])
    kept &= np.isin(ties[:, 1], cols[spread(len(cols))])
    is_grid = len(rows) * len(cols) == len(ties)
    ties = ties[kept] if is_grid else ties[:: len(ties) // MAX_POINTS_PER_SIDE**2 + 1]
    return Georef(crs, gcps=[ControlPoint(*tie) for tie in ties if np.isfinite(tie).all()])


def grid_control_points(
    rows: np.ndarray, cols: np.ndarray, x: np.ndarray, y: np.ndarray, crs: object, z: float = 0.0
) -> Georef:
    """Ground control points from a geolocation grid, thinned to a number that any tool takes."""
    down, across = spread(len(rows)), spread(len(cols))
    points = [
        ControlPoint(rows[i], cols[j], float(x[i, j]), float(y[i, j]), z)
        for i in down
        for j in across
        if np.isfinite(x[i, j] + y[i, j])
    ]
    return Georef(crs, gcps=points) if len(points) >= 3 else Georef()
