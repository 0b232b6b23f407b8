"""The one way in for maps and ground truth, whatever their source, dimensions and no-data value."""

from __future__ import annotations

import numbers
import os
from collections.abc import Hashable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from vbwmm_dask.core.axes import TIME_DIMS, dim_named, image_dims, time_dim
from vbwmm_dask.core.dates import in_utc
from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.source import DEFAULT_CHUNK
from vbwmm_dask.geo.georef import GRID_MAPPING, Georef
from vbwmm_dask.io.tables.flags import Flags
from vbwmm_dask.io.tables.label_files import DATES_TAG, label_variable, open_labels, with_scalars_of

_FILL_KEYS = ("_FillValue", "missing_value", "nodata")


@dataclass(frozen=True, eq=False)
class LabelMap:
    """A class map with its legend, dates and georeferencing. `name` stands for it in messages.

    `array` is (y, x) or (time, y, x), with the user's values and their names for y and x. `data`
    has the normalised values.
    """

    array: xr.DataArray
    name: str

    @classmethod
    def of(cls, labels: Any, name: str = "The map") -> LabelMap:
        """From a path, which becomes its name, or from any array or Dataset."""
        if isinstance(labels, LabelMap):
            return labels
        if isinstance(labels, str | os.PathLike):
            labels = open_labels(name := os.fspath(labels))
        if isinstance(labels, xr.Dataset):
            key = label_variable({str(key): array.shape for key, array in labels.items()})
            if key in (None, "confidence", "probability"):
                raise InputError(f"{name} has no labels. Pass them, or a Dataset with `labels`.")
            labels = with_scalars_of(labels, labels[key])
        if not isinstance(labels, xr.DataArray):
            values = labels if isinstance(labels, da.Array) else np.ma.filled(labels, 0)
            labels = xr.DataArray(values)
        return cls(arranged(labels, name), name)

    @cached_property
    def flags(self) -> Flags:
        # A comparison keeps the attributes of the classes that it compared.
        return Flags() if self.array.dtype == bool else Flags.of(self.array.attrs)

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[-2], self.array.shape[-1]

    @property
    def is_dated(self) -> bool:
        return self.array.ndim == 3

    @property
    def times(self) -> np.ndarray | None:
        """Dates or numbers: (time,) for a series, and a scalar or None for a single map."""
        if "time" not in self.array.coords or self.array["time"].ndim != self.is_dated:
            return np.arange(len(self.array)) if self.is_dated else None
        values = in_utc(self.array["time"])
        if values.dtype.kind in "iufM":
            return values
        with suppress(ValueError):
            return values.astype(str).astype("datetime64[ns]")
        return np.arange(values.size) if self.is_dated else None

    @property
    def dates(self) -> list[str]:
        """`times` as text."""
        return [] if self.times is None else date_texts(self.times)

    @cached_property
    def data(self) -> da.Array:
        """Lazy uint8 labels ([time], y, x), with 0 for no data."""
        return self.class_numbers(np.uint8)

    @property
    def by_date(self) -> da.Array:
        """`data` as (date, y, x), also for a single map, with one date in a chunk."""
        return self.data.rechunk({0: 1}) if self.is_dated else self.data[None]

    def class_numbers(self, dtype: type) -> da.Array:
        """The lazy values as integers of `dtype`, with 0 for no class.

        This is the one place that decides what is no class: 0, NaN, a masked pixel, and any value
        that `_FillValue`, `missing_value` or `nodata` declares. With a signed `dtype`, as for
        ground truth, negative values are no class either. Any other value that `dtype` cannot hold
        raises an InputError when its block is computed.
        """
        declared = (fill for key in _FILL_KEYS for fill in np.ravel(self.array.attrs.get(key, ())))
        fills = [fill for fill in declared if isinstance(fill, numbers.Real) and fill]
        data = lazy(self.array)
        if data.dtype == dtype == np.uint8 and not fills and not np.ma.isMaskedArray(data._meta):
            return data
        meta: np.ndarray = np.empty((0,) * data.ndim, dtype)
        return da.map_blocks(_class_numbers_of_block, data, self.name, fills, meta.dtype, meta=meta)

    @cached_property
    def georef(self) -> Georef:
        georef = Georef.of(self.array)
        if georef or GRID_MAPPING not in self.array.coords:
            return georef
        warn(
            f"The map's {GRID_MAPPING} has lost its attributes, as after xr.where, so the map has "
            f"no CRS. Restore it with .assign_coords({GRID_MAPPING}=labels.{GRID_MAPPING}), or "
            "recode with labels.where or model.relabel."
        )
        # Under any CRS, the coordinates give the grid.
        with suppress(InputError):
            return replace(Georef.of(self.array.assign_attrs(crs="EPSG:3857")), crs=None)
        return georef


def computing_labels(*labels: Any) -> AbstractContextManager[object]:
    """Compute on threads, unless any is lazy. A cluster need not see our files and arrays."""
    is_lazy = any(map(dask.is_dask_collection, labels))
    return dask.config.set({} if is_lazy else {"scheduler": "threads"})


def arranged(array: xr.DataArray, name: str, *, layered: bool = False) -> xr.DataArray:
    """Transpose an image to ([time], y, x), or if `layered` to ([time], class, y, x).

    Other dimensions of length 1 are dropped. `name` stands for the image in messages.
    """
    array = _with_time(array)
    dates = [dim for dim in array.dims if dim == "time"]
    layers: list[Hashable] = [dim for dim in array.dims if dim == "class" and layered]
    if array.ndim - len(dates + layers) >= 2 and array.size and array.dtype.kind in "biuf":
        image = image_dims(array, besides=(*dates, *layers))
        others = [dim for dim in array.dims if dim not in (*dates, *image)]
        layers = (layers or others[:1]) if layered else []
        spare = [dim for dim in others if dim not in layers]
        if len(layers) == layered and all(array.sizes[dim] == 1 for dim in spare):
            return array.squeeze(spare, drop=True).transpose(*dates, *layers, *image)
    raise InputError(
        f"{name} holds {array.dtype} values with the dimensions {dict(array.sizes)}. Give numbers "
        f"as {'(class, y, x)' if layered else 'one band (y, x)'}, with time before them or not, "
        "none of them empty."
    )


def lazy(array: xr.DataArray) -> da.Array:
    """The array's own dask array, or its values in blocks of the default size."""
    if isinstance(array.data, da.Array):
        return array.data
    # Naming the array by its content would read all of it once more.
    return da.from_array(array.data, (-1, -1, DEFAULT_CHUNK, DEFAULT_CHUNK)[-array.ndim :], False)


def date_texts(times: np.ndarray) -> list[str]:
    """ISO dates, with the time of day only if one has any; or numbers."""
    times = np.atleast_1d(times)
    if times.dtype.kind != "M":
        return [str(time) for time in times.tolist()]
    unit: Any = next(u for u in ("D", "s", "ns") if np.all(~(times.astype(f"M8[{u}]") < times)))
    return np.datetime_as_string(times, unit).tolist()


def _with_time(array: xr.DataArray) -> xr.DataArray:
    """Rename the dimension of dates to `time`. In our own GeoTIFFs, that is the bands."""
    if "time" in array.dims:
        return array
    if DATES_TAG in array.attrs and "band" in array.coords:
        texts = np.array(str(array.attrs[DATES_TAG]).split())
        is_date = any("-" in text[1:] for text in texts)
        times = texts.astype("datetime64[ns]" if is_date else float)
        times = times if is_date or np.any(times % 1) else times.astype(int)
        if array["band"].max() <= len(times):
            array = array.assign_coords(band=times[array["band"].values - 1])
            array = array.drop_vars("time", errors="ignore").rename(band="time")
            return array.squeeze("time") if len(times) == 1 and "time" in array.dims else array
    scalars = [name for name, coord in array.coords.items() if not coord.ndim]
    own = (time_dim(array) if array.ndim > 2 else None) or dim_named(scalars, TIME_DIMS)
    if own in (None, "time"):
        return array
    return array.drop_vars("time", errors="ignore").rename({own: "time"})


@np.errstate(invalid="ignore")
def _class_numbers_of_block(block: np.ndarray, name: str, fills: list, dtype: Any) -> np.ndarray:
    values = np.ma.filled(block, 0)
    has_class = values > 0 if dtype.kind == "i" else values == values
    for fill in fills:
        has_class &= values != fill
    labels = values.astype(dtype)
    labels *= has_class
    if (wrong := values[has_class & (labels != values)]).size:
        raise InputError(
            f"{name} holds {block.dtype} values that are not class numbers, such as {wrong[0]:g}. "
            f"Give whole numbers from 1 to {np.iinfo(dtype).max:,}, with 0 or NaN for no data."
        )
    return labels
