"""Check a classification result, and give it the layers and attributes of a saved map."""

import json
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from vbwmm_dask.core.axes import CONTENT
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.version import __version__
from vbwmm_dask.io.tables.flags import FLAG_KEYS
from vbwmm_dask.io.tables.label_files import DATES_TAG
from vbwmm_dask.io.tables.label_map import LabelMap, arranged, lazy
from vbwmm_dask.io.writers.stack import Layer, Stack, pixel_axes, plain_attrs

_LONG_NAMES = {
    "labels": "land-cover class",
    "confidence": "confidence in the class",
    "probability": "probability of each class",
}


def map_stack(result: xr.DataArray | xr.Dataset | LabelMap) -> Stack:
    """The labels, and any confidence and probability, as layers with the same chunks."""
    if not isinstance(result, xr.DataArray | xr.Dataset | LabelMap):
        raise InputError("The map has no labels. Pass a DataArray, or a Dataset with `labels`.")
    labels = LabelMap.of(result)
    dataset = result if isinstance(result, xr.Dataset) else xr.Dataset()
    # As `_FillValue`, the no-data value would make xarray read the labels as floats.
    own = _attrs("labels", labels.array) | labels.flags.to_attrs() | {"nodata": np.uint8(0)}
    layers = {"labels": Layer(labels.data, own, labels.is_dated)}
    coords = pixel_axes(labels.array, labels.array.dims[-2:])
    if labels.times is not None:
        coords["time"] = labels.times
    for name in (name for name in ("confidence", "probability") if name in dataset):
        array = _like_labels(dataset[name], name, labels)
        attrs = _attrs(name, array) | {"_FillValue": np.nan}
        if "class_name" in array.coords:
            names = np.ravel(array["class_name"]).tolist()
            attrs["class_names"] = json.dumps(names, ensure_ascii=False)
        layers[name] = Layer(lazy(array).astype(np.float32), attrs, labels.is_dated)
        if name == "probability":
            coords["class"] = _class_labels(array)
    attrs = plain_attrs(dataset.attrs) | {"source": f"vbwmm-dask {__version__}"}
    if "vbwmm_parameters" in own:
        attrs["vbwmm_parameters"] = own["vbwmm_parameters"]
    stack = Stack(layers, labels.georef, attrs, coords)
    return stack.rechunk(stack.grid)


def map_identity(result: xr.DataArray | xr.Dataset) -> str:
    """A token of the map's values, which is the same in a later process."""
    layers = [result] if isinstance(result, xr.DataArray) else result.data_vars.values()
    tokens = []
    for layer in layers:
        name, content = layer.encoding.get(CONTENT, ("", None))
        is_unchanged = name == getattr(layer.data, "name", None)
        tokens.append((layer.name, layer.dims, content if is_unchanged else layer.data))
    return tokenize(__version__, tokens)


def _attrs(name: str, array: xr.DataArray) -> dict[str, Any]:
    kept = {k: v for k, v in plain_attrs(array.attrs).items() if k not in (*FLAG_KEYS, DATES_TAG)}
    return {"long_name": _LONG_NAMES[name]} | kept


def _like_labels(array: xr.DataArray, name: str, labels: LabelMap) -> xr.DataArray:
    """A float layer with the labels' order of dimensions, after checking that it has them all."""
    array = arranged(array, f"The map's {name}", layered=name == "probability")
    if not set(labels.array.dims) <= set(array.dims) or ("time" in array.dims) != labels.is_dated:
        raise InputError(
            f"The map's {name} has the dimensions {dict(array.sizes)}, and its labels "
            f"{dict(labels.array.sizes)}. Give both on one grid, for the same dates."
        )
    return array.transpose(..., *labels.array.dims[-2:])


def _class_labels(probability: xr.DataArray) -> np.ndarray:
    dim = probability.dims[-3]
    if dim in probability.coords and probability[dim].dtype.kind in "iu":
        return probability[dim].values
    return np.arange(1, probability.shape[-3] + 1, dtype=np.uint8)
