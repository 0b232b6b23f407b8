"""Images that were made from a scene: put them on its grid, and write them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from vbwmm_dask.io.georef import Georef
from vbwmm_dask.io.writers.dispatch import map_format
from vbwmm_dask.io.writers.output import Output
from vbwmm_dask.io.writers.stack import Layer, Stack, pixel_axes, plain_attrs


def on_grid_of(
    scene: xr.DataArray,
    images: Mapping[str, Any],
    long_names: Mapping[str, str],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """A Dataset of (y, x) images with long names, on the scene's grid."""
    layers = {name: (("y", "x"), images[name], {"long_name": long_names[name]}) for name in images}
    return dataset_on_grid_of(scene, layers, attrs)


def dataset_on_grid_of(
    scene: xr.DataArray, layers: Mapping[str, Any], attrs: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """A Dataset of any variables, with the scene's coordinates and georeferencing."""
    coords = {name: c.variable for name, c in scene.coords.items() if {*c.dims} <= {"y", "x"}}
    result, georef = xr.Dataset(layers, coords, attrs), Georef.of(scene)
    return georef.attach(result) if georef else result


def check_images_output(output: Output, names: Iterable[str]) -> None:
    """Raise now what `write_images` would raise about its path."""
    map_format(output).check(output, dict.fromkeys(names, 0))


def write_images(images: xr.Dataset, output: Output) -> None:
    """Write lazy images in a map's formats. For X.tif, each goes to a file X_NAME.tif."""
    layers = {
        str(name): Layer(image.data, plain_attrs(image.attrs) | {"_FillValue": np.nan})
        for name, image in images.items()
    }
    first = next(iter(images.values()))
    stack = Stack(layers, Georef.of(first), plain_attrs(images.attrs), pixel_axes(first))
    writer = map_format(output)
    writer.check(output, stack.sizes)
    writer.write(stack, output)
