"""Lazy layers on one grid: what every format writes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from vbwmm_dask.io.georef import GRID_MAPPING, Georef

Grid = tuple[tuple[int, ...], tuple[int, ...]]


class Block(NamedTuple):
    """One window of every layer."""

    rows: slice
    cols: slice
    layers: dict[str, np.ndarray]


@dataclass(frozen=True)
class Layer:
    """An array (y, x) or (class, y, x) with its attributes."""

    data: da.Array
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def dims(self) -> tuple[str, ...]:
        return ("class", "y", "x")[-self.data.ndim :]


@dataclass(frozen=True)
class Stack:
    """Layers that share their blocks, with the attributes and coordinates of the whole."""

    layers: Mapping[str, Layer]
    georef: Georef
    attrs: Mapping[str, Any]
    coords: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def grid(self) -> Grid:
        return next(iter(self.layers.values())).data.chunks[-2:]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.grid[0]), sum(self.grid[1])

    @property
    def sizes(self) -> dict[str, int]:
        return {name: int(layer.data.nbytes) for name, layer in self.layers.items()}

    def rechunk(self, grid: Grid | tuple[int, int]) -> Stack:
        layers = {
            name: replace(layer, data=layer.data.rechunk((-1, *grid)[-layer.data.ndim :]))
            for name, layer in self.layers.items()
        }
        return replace(self, layers=layers)

    def blocks(self, then: Callable[[Block], object] | None = None) -> da.Array:
        """One task for each `Block`, or for what `then` makes of it.

        All layers meet in that task, so whatever they share is computed once.
        """
        arguments: list[Any] = []
        for dim, sizes in zip("yx", self.grid, strict=True):
            arguments += [da.from_array(np.cumsum((0, *sizes[:-1])), chunks=1), (dim,)]
        for layer in self.layers.values():
            arguments += [layer.data, layer.dims]
        return da.blockwise(
            _Assemble(tuple(self.layers), then),
            ("y", "x"),
            *arguments,
            token="write-block",
            align_arrays=False,
            concatenate=True,
            meta=np.empty((0, 0), object),
        )

    def skeleton(self) -> xr.Dataset:
        """The coordinates and attributes by the CF conventions, without the layers."""
        frame = xr.DataArray(np.broadcast_to(np.uint8(0), self.shape), dims=("y", "x"))
        coords = self.georef.attach(frame).coords.to_dataset().reset_coords()
        dataset = coords.assign_coords({k: v for k, v in self.coords.items() if k not in coords})
        if self.georef.crs is not None:
            _describe_crs(dataset, self.georef)
        for variable in dataset.variables.values():
            variable.encoding["_FillValue"] = None
        return dataset.assign_attrs({"Conventions": "CF-1.9", **self.attrs})

    def cf_attrs(self, name: str) -> dict[str, Any]:
        """A layer's attributes. With `coordinates`, xarray finds the CRS with no options."""
        links = {"grid_mapping": GRID_MAPPING, "coordinates": GRID_MAPPING} if self.georef else {}
        return {**self.layers[name].attrs, **links}


@dataclass(frozen=True)
class _Assemble:
    names: tuple[str, ...]
    then: Callable[[Block], object] | None

    def __call__(self, top: np.ndarray, left: np.ndarray, *arrays: np.ndarray) -> object:
        height, width = arrays[0].shape[-2:]
        rows, cols = slice(top.item(), top.item() + height), slice(left.item(), left.item() + width)
        block = Block(rows, cols, dict(zip(self.names, arrays, strict=True)))
        return self.then(block) if self.then else block


def _describe_crs(dataset: xr.Dataset, georef: Georef) -> None:
    import pyproj

    crs = pyproj.CRS.from_wkt(georef.crs.to_wkt())
    dataset[GRID_MAPPING].attrs = crs.to_cf() | dataset[GRID_MAPPING].attrs
    if georef.is_upright:
        for axis in crs.cs_to_cf():
            if (dim := axis.get("axis", "").lower()) in ("x", "y"):
                dataset[dim].attrs = axis


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes that every format can hold, and that do not describe an earlier file."""
    stale = {"_FillValue", "missing_value", "nodata", "scale_factor", "add_offset"}
    stale |= {"grid_mapping", "coordinates", "crs", "transform", "AREA_OR_POINT"}
    return {
        str(key): value
        for key, value in attrs.items()
        if key not in stale
        and isinstance(value, str | int | float | np.integer | np.floating)
        and not isinstance(value, bool)
    }


def pixel_axes(array: xr.DataArray) -> dict[str, np.ndarray]:
    """The array's own numeric x and y, which are kept where there is no georeferencing."""
    dims = [dim for dim in "yx" if dim in array.coords and array[dim].dtype.kind in "iuf"]
    return {dim: array[dim].values for dim in dims}
