"""Split a scene into the named real planes that are saved."""

import xarray as xr

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import BASES, MAX_DIM, Layout
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.attributes import channels_of
from vbwmm_dask.io.writers.stack import Layer, Stack, pixel_axes

_INTENSITY_NAMES = {"HH": "I11", "HV": "I12", "VH": "I21", "VV": "I22"}
# The channels assumed at each dimension, in the order in which readers return them.
_USUAL_CHANNELS = {1: "VV", 2: "VV HV", 3: "HH HV VV", 4: "HH HV VH VV"}


def scene_stack(scene: xr.DataArray) -> Stack:
    sizes = dict(getattr(scene, "sizes", {}))
    if set(sizes) != set("yxij") or not sizes["i"] == sizes["j"] <= MAX_DIM or not scene.size:
        raise InputError(
            f"The scene has the dimensions {sizes}. Give (y, x, i, j), as open_scene returns."
        )
    basis = scene.attrs.get("basis", "covariance")
    if basis not in BASES:
        raise InputError(f"The scene has the basis {basis!r}. Use one of {', '.join(BASES)}.")
    # One channel has no phase, and a lone C11 would be taken for the remains of a larger matrix.
    layout = Layout("intensity" if sizes["i"] == 1 else basis, sizes["i"])
    channels = list(channels_of(scene))
    planes = Scene.of(scene.transpose(*"yxij").data, layout).planes()[0]
    layers = {name: Layer(planes[n]) for n, name in enumerate(_plane_names(layout, channels))}
    attrs = {"basis": layout.basis} | ({"channels": channels} if channels else {})
    if "nominal_looks" in scene.attrs:
        attrs["nominal_looks"] = scene.attrs["nominal_looks"]
    return Stack(layers, Georef.of(scene), attrs, pixel_axes(scene))


def _plane_names(layout: Layout, channels: list[str]) -> list[str]:
    if layout.has_phase:
        return layout.plane_names
    if len(_INTENSITY_NAMES.keys() & channels) != layout.dim:
        channels = _USUAL_CHANNELS[layout.dim].split()
    return [_INTENSITY_NAMES[channel] for channel in channels]
