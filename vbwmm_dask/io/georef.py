"""Where a scene's pixels lie on the ground, and how that is held on a DataArray."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from affine import Affine

from vbwmm_dask.core.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

GRID_MAPPING = "spatial_ref"
_Labelled = TypeVar("_Labelled", "xr.DataArray", "xr.Dataset")


class ControlPoint(NamedTuple):
    """A ground control point. Row and column count from the first pixel's outer corner."""

    row: float
    col: float
    x: float
    y: float
    z: float = 0.0


@dataclass(frozen=True)
class Georef:
    """A coordinate system with a transform or ground control points. False when empty.

    Parameters
    ----------
    crs : optional
        Anything that rasterio takes for a CRS; held as a `rasterio.crs.CRS`.
    transform : affine.Affine, optional
        From (column, row) of pixel corners to map coordinates.
    gcps : sequence, optional
        Points with `row`, `col`, `x`, `y` and `z`, such as rasterio's; held as `ControlPoint`.
    """

    crs: Any = None
    transform: Affine | None = None
    gcps: Sequence[Any] = ()

    def __post_init__(self) -> None:
        points = tuple(
            ControlPoint(*map(float, (p.row, p.col, p.x, p.y, p.z or 0))) for p in self.gcps or ()
        )
        object.__setattr__(self, "gcps", points)
        object.__setattr__(self, "crs", _parse_crs(self.crs) if self.crs else None)
        # GDAL reports the identity for a raster that has no transform.
        if self.transform == Affine.identity() and (points or self.crs is None):
            object.__setattr__(self, "transform", None)

    def __bool__(self) -> bool:
        return self.crs is not None or self.transform is not None or bool(self.gcps)

    @property
    def is_upright(self) -> bool:
        """Whether there is a transform whose rows and columns follow the map's axes."""
        return self.transform is not None and _is_upright(self.transform)

    @classmethod
    def of(cls, array: xr.DataArray | xr.Dataset) -> Georef:
        """The georeferencing of an array (y, x, ...) as it is now, after any slicing."""
        attrs = _grid_mapping_attrs(array)
        stored = cls(_stored_crs(array, attrs), _stored_transform(array, attrs), _read_gcps(attrs))
        if not stored:
            return stored
        transform = stored.transform
        if transform is None and not stored.gcps:
            if "x" not in array.coords or "y" not in array.coords:
                return stored
            transform = Affine.identity()
            stored = cls(stored.crs, transform)
        cols, rows = _pixel_centres(array, transform)
        (row0, row_step), (col0, col_step) = _spacing(rows, "y"), _spacing(cols, "x")
        if "spec" in array.attrs and abs(row0 % 1) == abs(col0 % 1) == 0.5:
            # stackstac labels pixels by their corners.
            row0, col0 = row0 + 0.5, col0 + 0.5
        return stored.window(row0, col0).scaled(row_step, col_step)

    def attach(self, array: _Labelled) -> _Labelled:
        """Return the array with this georeferencing in place of any that it had.

        `x` and `y` are the map coordinates of pixel centres. Where no such pair of axes exists
        (rotation, control points) they are pixel positions, which record later slicing.
        """
        array = array.drop_vars([GRID_MAPPING, "x", "y", "xc", "yc"], errors="ignore")
        if not self:
            return array
        coords: dict[str, Any] = {GRID_MAPPING: ((), 0, self._attrs())}
        x, y = (np.arange(array.sizes[dim]) + 0.5 for dim in "xy")
        if self.transform is not None and _is_upright(self.transform):
            t = self.transform
            coords |= {"x": t.c + t.a * x, "y": t.f + t.e * y}
        elif self.transform is not None or self.gcps:
            coords |= {"x": x, "y": y}
        array = array.assign_coords(coords)
        for variable in _variables(array):
            variable.attrs.pop("grid_mapping", None)
            variable.encoding["grid_mapping"] = GRID_MAPPING
        return array

    def window(self, row0: float, col0: float) -> Georef:
        """The georeferencing of a window that starts at this row and column."""
        t = self.transform
        if t is not None:
            x0, y0 = t.c + t.a * col0 + t.b * row0, t.f + t.d * col0 + t.e * row0
            t = Affine(t.a, t.b, x0, t.d, t.e, y0)
        gcps = [p._replace(row=p.row - row0, col=p.col - col0) for p in self.gcps]
        return replace(self, transform=t, gcps=gcps)

    def scaled(self, row_factor: float, col_factor: float) -> Georef:
        """The georeferencing after this many rows and columns are averaged into one pixel."""
        t = self.transform
        if t is not None:
            a, b, d, e = t.a * col_factor, t.b * row_factor, t.d * col_factor, t.e * row_factor
            t = Affine(a, b, t.c, d, e, t.f)
        gcps = [p._replace(row=p.row / row_factor, col=p.col / col_factor) for p in self.gcps]
        return replace(self, transform=t, gcps=gcps)

    def _attrs(self) -> dict[str, str]:
        """The attributes of `spatial_ref`, as rioxarray writes them."""
        attrs = {}
        if self.crs is not None:
            attrs["crs_wkt"] = attrs["spatial_ref"] = self.crs.to_wkt()
        if self.transform is not None:
            attrs["GeoTransform"] = " ".join(repr(float(v)) for v in self.transform.to_gdal())
        if self.gcps:
            features = [
                {
                    "type": "Feature",
                    "properties": {"id": str(number), "info": "", "row": p.row, "col": p.col},
                    "geometry": {"type": "Point", "coordinates": [p.x, p.y, p.z]},
                }
                for number, p in enumerate(self.gcps, 1)
            ]
            attrs["gcps"] = json.dumps({"type": "FeatureCollection", "features": features})
        return attrs


def _parse_crs(crs: Any) -> Any:
    from rasterio.crs import CRS

    try:
        return crs if isinstance(crs, CRS) else CRS.from_user_input(crs)
    except ValueError as error:
        raise InputError(
            f"The CRS {str(crs)[:60]!r} is not understood. Give an EPSG code or WKT."
        ) from error


def _variables(array: xr.DataArray | xr.Dataset) -> list[Any]:
    if hasattr(array, "data_vars"):
        return [v.variable for v in array.data_vars.values() if {"y", "x"} <= set(v.dims)]
    return [array.variable]


def _grid_mapping_attrs(array: xr.DataArray | xr.Dataset) -> Mapping[str, Any]:
    names = [v.encoding.get("grid_mapping", v.attrs.get("grid_mapping")) for v in _variables(array)]
    for name in (*names, GRID_MAPPING):
        if name in array.coords or name in getattr(array, "data_vars", ()):
            return array[name].attrs
    return {}


def _stored_crs(array: xr.DataArray | xr.Dataset, attrs: Mapping[str, Any]) -> Any:
    if wkt := attrs.get("crs_wkt") or attrs.get("spatial_ref"):
        return wkt
    if "grid_mapping_name" in attrs:
        import pyproj

        return pyproj.CRS.from_cf(dict(attrs)).to_wkt()
    return array.attrs.get("crs")


def _stored_transform(array: xr.DataArray | xr.Dataset, attrs: Mapping[str, Any]) -> Affine | None:
    if "GeoTransform" in attrs:
        return Affine.from_gdal(*map(float, attrs["GeoTransform"].split()))
    values = array.attrs.get("transform")
    return None if values is None or isinstance(values, str) else Affine(*tuple(values)[:6])


def _read_gcps(attrs: Mapping[str, Any]) -> list[ControlPoint]:
    return [
        ControlPoint(f["properties"]["row"], f["properties"]["col"], *f["geometry"]["coordinates"])
        for f in json.loads(attrs.get("gcps", "{}")).get("features", ())
    ]


def _is_upright(transform: Affine) -> bool:
    return transform.b == 0 and transform.d == 0


class _Centres(NamedTuple):
    """Pixel centres along one axis in the stored grid, and how far rounding may have moved them."""

    positions: np.ndarray
    rounding: float = 0.0


def _pixel_centres(
    array: xr.DataArray | xr.Dataset, transform: Affine | None
) -> tuple[_Centres, _Centres]:
    """The array's columns and rows in the grid that its stored georeferencing describes."""
    if transform is not None and _is_upright(transform):
        return _axis(array, "x", transform.c, transform.a), _axis(
            array, "y", transform.f, transform.e
        )
    if transform is not None and "xc" in array.coords and "yc" in array.coords:
        # rioxarray gives a rotated raster two-dimensional coordinates.
        x, y = (array[name].transpose("y", "x").values for name in ("xc", "yc"))
        t = ~transform
        cols, rows = t.a * x[0] + t.b * y[0] + t.c, t.d * x[:, 0] + t.e * y[:, 0] + t.f
        return _Centres(cols, 1e-6), _Centres(rows, 1e-6)
    return _axis(array, "x", 0, 1), _axis(array, "y", 0, 1)


def _axis(array: xr.DataArray | xr.Dataset, dim: str, origin: float, size: float) -> _Centres:
    if dim not in array.coords or array[dim].size == 0:
        return _Centres(np.array([0.5]))
    values = np.atleast_1d(array[dim].values)
    rounding = 4 * float(np.spacing(np.abs(values).max())) / abs(size)
    return _Centres((values.astype(float) - origin) / size, rounding)


def _spacing(centres: _Centres, dim: str) -> tuple[float, float]:
    """The outer edge of the first pixel and the step, freed of rounding error."""
    positions, rounding = centres
    gaps = len(positions) - 1
    step = float(positions[-1] - positions[0]) / gaps if gaps else 1.0
    drift = np.abs(positions - positions[0] - step * np.arange(gaps + 1)).max()
    if step == 0 or not drift <= rounding + 0.01 * abs(step):
        raise InputError(
            f"The {dim} coordinates are not evenly spaced, so no map grid fits them. "
            "Select with slices, or resample to a regular grid."
        )
    if round(step) and abs(step - round(step)) * gaps <= rounding:
        step = round(step)
    edge = float(positions[0]) - step / 2
    nearest = round(2 * edge) / 2
    return (nearest if abs(edge - nearest) <= rounding else edge), step
