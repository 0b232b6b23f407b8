"""Georeferencing: a CRS with a geotransform or ground control points, and its xarray form.

It is read from the conventions of CF, rioxarray, odc-geo and stackstac, and written in rioxarray's.
"""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from affine import Affine

from vbwmm_dask.core.axes import INPUT_COORDS, image_dims
from vbwmm_dask.core.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

GRID_MAPPING = "spatial_ref"
# xarray's operations may drop a coordinate's attributes, but they keep its encoding.
_BACKUP_ATTRS = "georeferencing"
_POSITION_COORDS = (GRID_MAPPING, "x", "y", "xc", "yc", "epsg", *INPUT_COORDS.values())
# Along one axis: the first pixel's outer edge, and the step between pixels.
_Spacing = tuple[float, float]
_XarrayObject = TypeVar("_XarrayObject", "xr.DataArray", "xr.Dataset")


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
        return self.transform is not None and self.transform.b == self.transform.d == 0

    @classmethod
    def of(cls, array: xr.DataArray | xr.Dataset) -> Georef:
        """The georeferencing of an image as it is now, after any slicing or arithmetic."""
        array = _with_yx(array)
        attrs = _grid_mapping_attrs(array)
        stored = cls(_stored_crs(array, attrs), _stored_transform(array, attrs), _read_gcps(attrs))
        grid = stored
        if stored.transform is None and not stored.gcps:
            if stored.crs is None or not {"y", "x"} <= {*array.coords}:
                return stored
            grid = cls(stored.crs, Affine.identity())
        (row0, row_step), (col0, col_step) = axes = _axes_in(grid, array)
        if _coords_are_corners(array, stored, *axes):
            down, across = (1, 1) if stored.transform else (row_step, col_step)
            row0, col0 = row0 + down / 2, col0 + across / 2
        return grid.window(row0, col0, row_step, col_step)

    def is_same_grid(self, other: Georef) -> bool:
        """Whether pixels lie within a hundredth of their size of each other."""
        if self.crs != other.crs or len(self.gcps) != len(other.gcps):
            return False
        if self.transform is None or other.transform is None:
            return self.transform is other.transform and np.allclose(self.gcps, other.gcps, 0, 1e-6)
        own, others = np.array(self.transform)[:6], np.array(other.transform)[:6]
        tolerance = np.abs(own[[0, 1, 3, 4]]).max() * np.array([1e-6, 1e-6, 0.01] * 2)
        return bool((np.abs(own - others) <= tolerance).all())

    def corner_of(self, other: Georef) -> tuple[int, int] | None:
        """The row and column at which another grid starts. None if its pixels are not these."""
        corner = 0, 0
        if self.crs is not None and self.transform and (start := other.transform):
            col, row = transformed(~self.transform, start.c, start.f)
            corner = round(row), round(col)
        return corner if self.window(*corner).is_same_grid(other) else None

    def attach(self, array: _XarrayObject) -> _XarrayObject:
        """Return the array with this georeferencing in place of any that it had.

        `x` and `y` are the map coordinates of pixel centres. Where no such pair of axes exists
        (rotation, control points) they are pixel positions, which record later slicing.
        """
        stale = [*_POSITION_COORDS, grid_mapping_of(array)]
        array = array.drop_vars(stale, errors="ignore")
        if not self:
            return array
        x, y = (np.arange(array.sizes[dim]) for dim in "xy")
        if (t := self.transform) is not None and self.is_upright:
            # Rounded as rioxarray does, so that a scene aligns with the files made from it.
            array = array.assign_coords(x=x * t.a + (t.a / 2 + t.c), y=y * t.e + (t.e / 2 + t.f))
        elif self.transform is not None or self.gcps:
            array = array.assign_coords(x=x + 0.5, y=y + 0.5)
        return self.declare(array)

    def declare(self, array: _XarrayObject) -> _XarrayObject:
        """Add a CF grid mapping to the array, and leave its x and y coordinates as they are.

        A grid mapping that it has already is kept, with its GeoTransform brought up to date.
        """
        name = grid_mapping_of(array)
        attrs = dict(_grid_mapping_attrs(array))
        if not (self or attrs):
            return array
        if name is None or not attrs.keys() & {"crs_wkt", "spatial_ref", "gcps", "GeoTransform"}:
            name, attrs = name or GRID_MAPPING, attrs | self._attrs()
        elif self.is_upright and ("GeoTransform" in attrs or not _coords_suffice(array)):
            stored = _stored_transform(array, attrs) if "GeoTransform" in attrs else None
            if stored != self.transform:
                attrs["GeoTransform"] = self._attrs()["GeoTransform"]
        value = array[name].values if name in array.coords else 0
        array = array.assign_coords({name: ((), value, attrs, {_BACKUP_ATTRS: attrs})})
        for variable in _variables(array):
            variable.attrs.pop("grid_mapping", None)
            variable.encoding["grid_mapping"] = name
        return array

    def window(self, row0: float, col0: float, row_step: float = 1, col_step: float = 1) -> Georef:
        """The georeferencing of a window that starts here, with pixels of these sizes."""
        if (t := self.transform) is not None:
            x0, y0 = t.c + t.a * col0 + t.b * row0, t.f + t.d * col0 + t.e * row0
            t = Affine(t.a * col_step, t.b * row_step, x0, t.d * col_step, t.e * row_step, y0)
        gcps = [
            p._replace(row=(p.row - row0) / row_step, col=(p.col - col0) / col_step)
            for p in self.gcps
        ]
        return replace(self, transform=t, gcps=gcps)

    def scaled(self, row_factor: float, col_factor: float) -> Georef:
        """The georeferencing after this many rows and columns are averaged into one pixel."""
        return self.window(0, 0, row_factor, col_factor)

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


def transformed(t: Affine, x: Any, y: Any) -> tuple[Any, Any]:
    """Apply a transform. The operator for that differs between versions of affine."""
    return t.a * x + t.b * y + t.c, t.d * x + t.e * y + t.f


def _parse_crs(crs: Any) -> Any:
    from rasterio.crs import CRS

    try:
        return crs if isinstance(crs, CRS) else CRS.from_user_input(crs)
    except ValueError as error:
        raise InputError(
            f"The CRS {str(crs)[:60]!r} is not understood. Give an EPSG code or WKT."
        ) from error


def _variables(array: xr.DataArray | xr.Dataset) -> list[Any]:
    """The variables that are images, and so should point to the grid mapping."""
    if hasattr(array, "data_vars"):
        return [v.variable for v in array.data_vars.values() if v.ndim >= 2]
    return [array.variable]


def _with_yx(array: xr.DataArray | xr.Dataset) -> xr.DataArray | xr.Dataset:
    """Rename the dimensions of rows and columns to y and x. Bare lat and lon imply WGS 84."""
    auxiliary = {name for name, c in array.coords.items() if c.ndim and name not in array.dims}
    if len(array.dims) < 2 or {"y", "x"} <= {*array.dims, *array.coords} - auxiliary:
        return array
    dims = image_dims(array)
    renames = {old: new for old, new in zip(dims, "yx", strict=True) if old != new}
    if [str(dim).lower()[:3] for dim in dims if dim in array.coords] == ["lat", "lon"]:
        array = array.assign_attrs({"crs": "EPSG:4326"} | array.attrs)
    return array.drop_vars(auxiliary & {"y", "x"}).rename(renames)


def _coords_suffice(array: xr.DataArray | xr.Dataset) -> bool:
    """Whether the x and y coordinates alone determine the geotransform.

    They do not where a side is one pixel long, nor for stackstac, whose coordinates may be corners.
    """
    return "epsg" not in array.coords and 1 not in (array.sizes.get("y"), array.sizes.get("x"))


def grid_mapping_of(array: xr.DataArray | xr.Dataset) -> Hashable | None:
    """The name of the variable that holds the CRS."""
    present = {**array.coords.variables, **getattr(array, "variables", {})}
    names = [v.encoding.get("grid_mapping", v.attrs.get("grid_mapping")) for v in _variables(array)]
    marks = {"crs_wkt", "grid_mapping_name", _BACKUP_ATTRS}
    marked = [name for name, v in present.items() if marks & {*v.attrs, *v.encoding} and not v.ndim]
    return next((name for name in (*names, GRID_MAPPING, *marked) if name in present), None)


def _grid_mapping_attrs(array: xr.DataArray | xr.Dataset) -> Mapping[str, Any]:
    name = grid_mapping_of(array)
    return {} if name is None else array[name].attrs or array[name].encoding.get(_BACKUP_ATTRS, {})


def _stored_crs(array: xr.DataArray | xr.Dataset, attrs: Mapping[str, Any]) -> Any:
    if wkt := attrs.get("crs_wkt") or attrs.get("spatial_ref"):
        return wkt
    if "grid_mapping_name" in attrs:
        import pyproj

        return pyproj.CRS.from_cf(dict(attrs)).to_wkt()
    code = _epsg_in(array, "epsg") or _epsg_in(array, GRID_MAPPING)
    return array.attrs.get("crs") or (code and f"EPSG:{code}")


def _epsg_in(array: xr.DataArray | xr.Dataset, name: str) -> int | None:
    """The EPSG code that is the value of the scalar coordinate `name`, if there is one.

    stackstac and odc-geo store it so, and a value survives operations that drop attributes.
    """
    coord = array.coords.get(name)
    is_code = coord is not None and not coord.ndim and coord.dtype.kind in "iu"
    return int(array[name]) if is_code and 1024 <= int(array[name]) < 32768 else None


def _coords_are_corners(array: xr.DataArray | xr.Dataset, stored: Georef, *axes: _Spacing) -> bool:
    """Whether x and y give the pixels' top left corners, as stackstac's do by default.

    `axes` are those of the rows and columns in the stored grid, if x and y are taken for centres.
    """
    code = _epsg_in(array, "epsg")
    is_stackstac = "spec" in array.attrs or (code and stored.crs and stored.crs.to_epsg() == code)
    if INPUT_COORDS["x"] in array.coords:  # A scene's have been moved to the centres already.
        return False
    if not is_stackstac or stored.gcps or not {"y", "x"} <= {*array.coords}:
        return False
    if (t := stored.transform) is not None and "transform" in array.attrs:
        return all(abs(edge % 1) == 0.5 for edge, _ in axes)
    # It snaps corners to multiples of the pixel size, unless it is told not to.
    sizes = (t.e, t.a) if t else [step for _, step in axes]
    firsts = np.array([array[dim].values.flat[0] for dim in "yx"]) / sizes
    offsets = np.abs(firsts - firsts.round())
    if t is None:
        return not np.allclose(offsets, 0.5, 0, 1e-3)
    return np.allclose(offsets, 0, 0, 1e-3) or all(axis == (axis[0] // 1 + 0.5, 1) for axis in axes)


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


def _axes_in(grid: Georef, array: xr.DataArray | xr.Dataset) -> tuple[_Spacing, _Spacing]:
    """Where the array's rows and columns lie in the grid of its stored georeferencing."""
    if grid.transform and not grid.is_upright and {"xc", "yc"} <= {*array.coords}:
        # rioxarray gives a rotated raster two-dimensional coordinates.
        x, y = (array[name].transpose("y", "x").values for name in ("xc", "yc"))
        _, rows = transformed(~grid.transform, x[:, 0], y[:, 0])
        cols, _ = transformed(~grid.transform, x[0], y[0])
        return _spacing(rows, 1e-6, "y"), _spacing(cols, 1e-6, "x")
    t = grid.transform if grid.transform and grid.is_upright else Affine.identity()
    return _axis(array, "y", t.f, t.e), _axis(array, "x", t.c, t.a)


def _axis(array: xr.DataArray | xr.Dataset, dim: str, origin: float, size: float) -> _Spacing:
    """The spacing of the map coordinates along `dim`, in pixels of this origin and size."""
    if dim not in array.coords or array[dim].size == 0 or array[dim].dtype.kind not in "iuf":
        return 0, 1
    values = np.atleast_1d(array[dim].values)
    rounding = 4 * float(np.spacing(np.abs(values).max())) / abs(size)
    return _spacing((values.astype(float) - origin) / size, rounding, dim)


def _spacing(positions: np.ndarray, rounding: float, dim: str) -> _Spacing:
    """The spacing of pixel centres. Within `rounding`, it snaps to whole steps and half pixels."""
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
