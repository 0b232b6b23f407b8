"""Split a scene into the named real planes that are saved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import BASES, MAX_DIM, Layout
from vbwmm_dask.core.source import DEFAULT_CHUNK, Source, source_of
from vbwmm_dask.geo.georef import Georef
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
    channels = scene.attrs.get("channels", ())
    channels = channels.replace(",", " ").split() if isinstance(channels, str) else list(channels)
    planes = _planes(scene.transpose(*"yxij").data, layout)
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


def _planes(matrices: Any, layout: Layout) -> da.Array:
    """The scene as (planes, y, x). A source gives them directly, without making matrices."""
    if not isinstance(matrices, da.Array):
        matrices = da.from_array(matrices, DEFAULT_CHUNK, name=False)
    meta = np.empty((0, 0, 0), np.float32)
    if (source := source_of(matrices)) and source.layout == layout:
        chunks = ((layout.n_planes,), *matrices.chunks[:2])
        name = f"read-planes-{tokenize(source, chunks)}"
        return da.map_blocks(_PlaneReader(source), name=name, chunks=chunks, meta=meta)
    new_axes = {"p": layout.n_planes}
    return da.blockwise(
        layout.to_planes, "pyx", matrices, "yxij", new_axes=new_axes, concatenate=True, meta=meta
    )


@dataclass(frozen=True)
class _PlaneReader:
    source: Source

    def __call__(self, block_info: dict) -> np.ndarray:
        return self.source.read(*(slice(*span) for span in block_info[None]["array-location"][1:]))
