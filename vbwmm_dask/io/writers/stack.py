"""Lazy layers on one grid: what every format writes."""

from __future__ import annotations

from collections.abc import Callable, Container, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol

import dask.array as da
import numpy as np
import xarray as xr

from vbwmm_dask.core.options import MAX_CLASSES
from vbwmm_dask.core.version import __version__
from vbwmm_dask.geo.georef import GRID_MAPPING, Georef
from vbwmm_dask.geo.ground import SQUARE_METRES_PER_HECTARE, PixelAreas
from vbwmm_dask.io.tables.flags import Flags

Grid = tuple[tuple[int, ...], tuple[int, ...]]
# A block's date, and its pixels and square metres by label.
Count = tuple[int, np.ndarray, np.ndarray]


class Block(NamedTuple):
    """One window of every layer, on one date if the stack has a dimension of time."""

    rows: slice
    cols: slice
    layers: dict[str, np.ndarray]
    date: int | None = None

    @property
    def position(self) -> tuple[Any, ...]:
        """The index of this block in a whole layer."""
        return (*(() if self.date is None else (self.date,)), ..., self.rows, self.cols)

    def split_layers(self, names: Container[str]) -> tuple[Block, Block]:
        """One block with these layers, and one with the others."""
        own = {name: values for name, values in self.layers.items() if name in names}
        others = {name: values for name, values in self.layers.items() if name not in names}
        return self._replace(layers=own), self._replace(layers=others)

    def bands(self) -> Iterator[tuple[str, int, np.ndarray]]:
        """Each image (y, x) after its layer's name and its band. Bands go by date, then class."""
        for name, values in self.layers.items():
            images = values.reshape(-1, *values.shape[-2:])
            for band, image in enumerate(images, (self.date or 0) * len(images)):
                yield name, band, image


@dataclass(frozen=True)
class Layer:
    """An array (y, x) or (class, y, x) with its attributes. If it is dated, time comes first."""

    data: da.Array
    attrs: Mapping[str, Any] = field(default_factory=dict)
    is_dated: bool = False

    @property
    def dims(self) -> tuple[str, ...]:
        own = ("class", "y", "x")[self.is_dated - self.data.ndim :]
        return ("time", *own) if self.is_dated else own

    def tile(self, rows: int, cols: int) -> tuple[int, ...]:
        """The shape of a stored chunk: so many rows and columns, of one date and one class."""
        return (*(1,) * (self.data.ndim - 2), rows, cols)


class OverviewBuilder(Protocol):
    """Builds small copies of a map from the pass that writes it, which also computes `layers`.

    Each task calls `shrink` on its block, and the driver gives the result to `add`.
    """

    layers: dict[str, Layer]
    shrink: Callable[[Block], Block]

    def add(self, block: Block) -> None: ...


@dataclass(frozen=True)
class Stack:
    """Lazy layers with the same chunks, and the attributes and coordinates that they share.

    If `areas` is given, each block's class areas are added to it as the block is written. If
    `saved` is, a `SavedBlocks`, finished blocks are kept there, and those it has are not computed.
    If `overview` is, it is filled from the same pass.
    """

    layers: Mapping[str, Layer]
    georef: Georef
    attrs: Mapping[str, Any]
    coords: Mapping[str, np.ndarray] = field(default_factory=dict)
    areas: ClassAreas | None = None
    saved: Any = None
    overview: OverviewBuilder | None = None

    @property
    def is_dated(self) -> bool:
        return next(iter(self.layers.values())).is_dated

    @property
    def n_dates(self) -> int:
        return len(self.coords["time"]) if self.is_dated else 1

    @property
    def grid(self) -> Grid:
        """The chunk sizes along y and x."""
        return next(iter(self.layers.values())).data.chunks[-2:]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.grid[0]), sum(self.grid[1])

    @property
    def sizes(self) -> dict[str, int]:
        """The uncompressed bytes of each layer."""
        return {name: int(layer.data.nbytes) for name, layer in self.layers.items()}

    def rechunk(self, grid: Grid | tuple[int, int]) -> Stack:
        chunks = {"time": 1, "class": -1, "y": grid[0], "x": grid[1]}
        layers = {
            name: replace(layer, data=layer.data.rechunk(tuple(map(chunks.get, layer.dims))))
            for name, layer in self.layers.items()
        }
        return replace(self, layers=layers)

    def blocks(self, then: Callable[[Block], object] | None = None) -> da.Array:
        """A dask array with one task for each block, which returns its `Block`, or `then` of that.

        All layers of a block meet in that task, so the work that they share is done once.
        """
        arguments: list[Any] = []
        layers, steps = self.layers, [then] if then else []
        if self.overview:
            layers = (
                replace(self, layers={**layers, **self.overview.layers}).rechunk(self.grid).layers
            )
            steps.insert(0, self.overview.shrink)
        grid = ({"time": (1,) * self.n_dates} if self.is_dated else {}) | {
            "y": self.grid[0],
            "x": self.grid[1],
        }
        for dim, sizes in grid.items():
            arguments += [da.from_array(np.cumsum((0, *sizes[:-1])), chunks=1), (dim,)]
        for name, layer in layers.items():
            arguments += [layer.data, [name if dim == "class" else dim for dim in layer.dims]]
        return da.blockwise(
            partial(_gather_block, tuple(layers), steps),
            tuple(grid),
            *arguments,
            token="write-block",
            align_arrays=False,
            concatenate=True,
            meta=np.empty((0,) * len(grid), object),
        )

    def skeleton(self) -> xr.Dataset:
        """The coordinates and attributes by the CF conventions, without the layers."""
        frame = xr.DataArray(np.broadcast_to(np.uint8(0), self.shape), dims=("y", "x"))
        coords = self.georef.attach(frame).coords.to_dataset().reset_coords()
        dataset = coords.assign_coords({k: v for k, v in self.coords.items() if k not in coords})
        if "time" in dataset.coords and dataset["time"].dtype.kind == "M":
            time = xr.coders.CFDatetimeCoder().encode(dataset["time"].variable.to_base_variable())
            time.attrs["standard_name"] = "time"
            dataset = dataset.assign_coords(time=time)
        if self.georef.crs is not None:
            _describe_crs(dataset, self.georef)
        for name, variable in dataset.variables.items():
            variable.attrs.setdefault("long_name", name)
            variable.encoding["_FillValue"] = None
        title = ", ".join(layer.attrs.get("long_name", name) for name, layer in self.layers.items())
        own = {"Conventions": "CF-1.9", "title": title, "history": f"vbwmm-dask {__version__}"}
        return dataset.assign_attrs(own | dict(self.attrs))

    def cf_attrs(self, name: str) -> dict[str, Any]:
        """A layer's attributes. With `coordinates`, xarray finds the CRS with no options."""
        attrs = dict(self.layers[name].attrs)
        if name == "labels":
            attrs |= Flags.of(attrs).to_attrs(in_ascii=True)
        # It says that x and y are in the CRS, and beside control points they count pixels.
        if self.georef.crs is not None and self.georef.transform is not None:
            attrs["grid_mapping"] = GRID_MAPPING
        scalars = [key for key, values in self.coords.items() if not np.ndim(values)]
        if scalars := [GRID_MAPPING] * bool(self.georef) + scalars:
            attrs["coordinates"] = " ".join(scalars)
        return attrs


@dataclass(frozen=True, eq=False)
class ClassAreas:
    """A map's pixels and areas as (date, label), from label 0. Areas are NaN without a CRS."""

    pixel_areas: PixelAreas | None
    pixels: np.ndarray
    square_metres: np.ndarray

    @property
    def hectares(self) -> np.ndarray:
        return self.square_metres / SQUARE_METRES_PER_HECTARE

    @classmethod
    def empty(cls, stack: Stack) -> ClassAreas:
        """Totals of zero, to which each of the stack's blocks is to be added."""
        areas, shape = PixelAreas.of(stack.georef, stack.shape), (stack.n_dates, MAX_CLASSES + 1)
        return cls(areas, np.zeros(shape, np.int64), np.zeros(shape))

    def add(self, count: Count) -> None:
        date, pixels, square_metres = count
        self.pixels[date] += pixels
        self.square_metres[date] += square_metres


def count_block(areas: PixelAreas | None, block: Block) -> Count:
    """One block's part of `ClassAreas`. It runs in the task that computed the block."""
    labels, top, left = block.layers["labels"], block.rows.start, block.cols.start
    pixels = _histogram(labels.ravel())
    sums = areas.sums(labels, top, left, pixels) if areas else pixels * np.nan
    return block.date or 0, pixels, sums


def _histogram(labels: np.ndarray) -> np.ndarray:
    """The count of each label. Counting runs of one label is several times faster than pixels."""
    is_last = np.append(labels[1:] != labels[:-1], True)
    ends = np.flatnonzero(is_last)
    return np.bincount(labels[ends], np.diff(ends, prepend=-1), MAX_CLASSES + 1).astype(np.int64)


def _gather_block(names: Sequence[str], steps: list[Callable], *parts: np.ndarray) -> object:
    """`parts` are the block's date if any, its first row and column, then one array a layer."""
    *dates, top, left = (start.item() for start in parts[: -len(names)])
    arrays = [array[0] if dates else array for array in parts[-len(names) :]]
    height, width = arrays[0].shape[-2:]
    rows, cols = slice(top, top + height), slice(left, left + width)
    block = Block(rows, cols, dict(zip(names, arrays, strict=True)), *dates)
    return reduce(lambda value, step: step(value), steps, block)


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


def pixel_axes(array: xr.DataArray, dims: Sequence[Hashable] = "yx") -> dict[str, np.ndarray]:
    """The array's own numeric y and x, which are kept where there is no georeferencing."""
    return {
        name: array[dim].values
        for name, dim in zip("yx", dims, strict=True)
        if dim in array.coords and array[dim].dtype.kind in "iuf"
    }
