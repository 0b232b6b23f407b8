"""Check a classification result, and give it the layers and attributes of a saved map."""

from __future__ import annotations

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.source import DEFAULT_CHUNK
from vbwmm_dask.core.version import __version__
from vbwmm_dask.io.georef import Georef
from vbwmm_dask.io.writers.palette import class_colours
from vbwmm_dask.io.writers.stack import Layer, Stack, pixel_axes, plain_attrs

_LONG_NAMES = {
    "labels": "land-cover class",
    "confidence": "confidence in the class",
    "probability": "probability of each class",
}


def map_stack(result: xr.DataArray | xr.Dataset) -> Stack:
    dataset = result.to_dataset(name="labels") if isinstance(result, xr.DataArray) else result
    if not isinstance(dataset, xr.Dataset) or "labels" not in dataset:
        raise InputError("The map has no labels. Pass a DataArray, or a Dataset with `labels`.")
    arrays = {name: _ordered(dataset[name], name) for name in _LONG_NAMES if name in dataset}
    labels = arrays["labels"]
    if labels.dtype != np.uint8:
        raise InputError(f"The labels are {labels.dtype}. Convert them with .astype('uint8').")

    layers = {}
    for name, array in arrays.items():
        attrs = {"long_name": _LONG_NAMES[name]} | plain_attrs(array.attrs)
        if name == "labels":
            layers[name] = Layer(_lazy(array), attrs | _flags(array.attrs))
        else:
            layers[name] = Layer(_lazy(array).astype(np.float32), attrs | {"_FillValue": np.nan})
    coords = pixel_axes(labels)
    if "probability" in arrays:
        coords["class"] = _class_labels(arrays["probability"])
    attrs = plain_attrs(dataset.attrs) | {"source": f"vbwmm-dask {__version__}"}
    if "vbwmm_parameters" in labels.attrs:
        attrs["vbwmm_parameters"] = labels.attrs["vbwmm_parameters"]
    stack = Stack(layers, Georef.of(labels) or Georef.of(dataset), attrs, coords)
    return stack.rechunk(stack.grid)


def _ordered(array: xr.DataArray, name: str) -> xr.DataArray:
    expected = ("class", "y", "x") if name == "probability" else ("y", "x")
    if array.ndim != len(expected) or not {"y", "x"} <= set(array.dims) or not array.size:
        raise InputError(
            f"The map's {name} has the dimensions {dict(array.sizes)}. "
            f"Give ({', '.join(expected)}), none of them empty."
        )
    return array.transpose(..., "y", "x")


def _lazy(array: xr.DataArray) -> da.Array:
    if isinstance(array.data, da.Array):
        return array.data
    return da.from_array(array.values, DEFAULT_CHUNK, name=False)


def _class_labels(probability: xr.DataArray) -> np.ndarray:
    dim = probability.dims[0]
    if dim in probability.coords and probability[dim].dtype.kind in "iu":
        return probability[dim].values
    return np.arange(1, probability.shape[0] + 1, dtype=np.uint8)


def _flags(attrs: dict[Any, Any]) -> dict[str, Any]:
    # As `_FillValue`, the no-data value would make xarray read the labels as floats.
    flags: dict[str, Any] = {"nodata": np.uint8(0)}
    values = np.ravel(attrs.get("flag_values", ())).astype(np.uint8)
    count = int(values.max()) if values.size else len(attrs.get("flag_colors", "").split())
    if colours := class_colours(attrs.get("flag_colors", ""), count):
        flags["flag_colors"] = " ".join(colours)
    if values.size:
        meanings = attrs.get("flag_meanings") or " ".join(f"class_{value}" for value in values)
        flags |= {"flag_values": values, "flag_meanings": meanings}
    return flags
