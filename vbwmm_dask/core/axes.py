"""Which dimensions of an xarray object are its rows, columns, bands and dates."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

ROW_DIMS = ("y", "lat", "latitude", "northing", "ycoordinates", "azimuth", "line", "lines", "row")
COL_DIMS = ("x", "lon", "longitude", "easting", "xcoordinates", "range", "sample", "samples", "col")
BAND_DIMS = ("band", "bands", "variable", "polarization", "polarisation", "pol", "channel", "class")
TIME_DIMS = ("time", "t", "date", "datetime")
# A scene's dimensions have fixed names. This attribute holds those that its input had.
INPUT_DIMS = "input_dims"
# A scene's y and x are pixel centres. These coordinates hold the input's, where they are not.
INPUT_COORDS = {"y": "input_y", "x": "input_x"}
# The coordinates that give each date's direction and relative orbit, named as in STAC.
ORBIT_COORDS = ("orbit_state", "relative_orbit")
# In a scene's encoding: the paths of all that belongs to its products.
INPUT_FILES = "input_files"
# In a layer's encoding: its dask array's name, and a token of its values. Unlike the name, that
# does not depend on the chunks or on the memory that was free.
CONTENT = "content"


def dim_named(dims: Iterable[Hashable], names: tuple[str, ...]) -> Hashable | None:
    by_name = {str(dim).lower(): dim for dim in dims}
    return next((by_name[name] for name in names if name in by_name), None)


def time_dim(array: xr.DataArray | xr.Dataset) -> Hashable | None:
    """By its name, else by its coordinate, unless that times the rows of a radar image."""
    dated = [dim for dim in array.dims if dim in array.coords and array[dim].dtype.kind == "M"]
    is_row = len(array.dims) < 3 or any("azimuth" in str(dim) for dim in dated)
    return dim_named(array.dims, TIME_DIMS) or (dated[0] if dated and not is_row else None)


def image_dims(array: xr.DataArray | xr.Dataset, besides: tuple = ()) -> tuple[Hashable, Hashable]:
    """The dimensions of rows and columns: by their names, else the two longest that are left."""
    dims = [dim for dim in array.dims if dim not in besides]
    rows, cols = dim_named(dims, ROW_DIMS), dim_named(dims, COL_DIMS)
    if rows is not None and cols is not None:
        return rows, cols
    for other in (time_dim(array), dim_named(dims, BAND_DIMS)):
        if len(dims) > 2 and other in dims:
            dims.remove(other)
    longest = sorted(dims, key=array.sizes.__getitem__)[-2:]
    rows, cols = (dim for dim in dims if dim in longest)
    return rows, cols
