"""Put images that were made from a scene on that scene's grid."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

from vbwmm_dask.io.georef import Georef


def on_grid_of(
    scene: xr.DataArray,
    images: Mapping[str, Any],
    long_names: Mapping[str, str],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """A Dataset of (y, x) images, with the scene's coordinates and georeferencing."""
    layers = {name: (("y", "x"), images[name], {"long_name": long_names[name]}) for name in images}
    coords = {name: c.variable for name, c in scene.coords.items() if {*c.dims} <= {"y", "x"}}
    result, georef = xr.Dataset(layers, coords, attrs), Georef.of(scene)
    return georef.attach(result) if georef else result
