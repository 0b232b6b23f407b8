"""Small pictures of a scene and of a map, for the plots and the report."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from PIL import Image

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.options import MAX_CLASSES
from vbwmm_dask.io.labels import as_label_image
from vbwmm_dask.io.scene import channels_of, layout_of, open_scene
from vbwmm_dask.io.writers.palette import class_colours
from vbwmm_dask.model.conversion import plane_change, working_layout
from vbwmm_dask.views.decimation import cell_sums, picked, step_for

_STRETCH_PERCENTILES = (2, 98)
# Between amplitude, which hides dark fields, and decibels, which wash the colours out.
_GAMMA = 0.35


@dataclass(frozen=True)
class Picture:
    """An image whose pixels each stand for `step` × `step` of an original of `shape`."""

    image: Image.Image
    shape: tuple[int, int]
    step: int


@dataclass(frozen=True)
class ScenePicture(Picture):
    """RGBA, clear where there is no data. `key` says what the colours stand for."""

    title: str
    key: str


@dataclass(frozen=True)
class MapPicture(Picture):
    """Labels with a palette, clear at 0. `colours` has all 255, and `names` those in use."""

    colours: list[str]
    names: dict[int, str]


def scene_picture(source: Any) -> ScenePicture:
    """The Pauli image of a quad-pol scene, or else a composite of its channels' powers."""
    scene = open_scene(source)
    layout, shape = layout_of(scene), (scene.shape[0], scene.shape[1])
    step = step_for(shape)
    sums = cell_sums(scene.data, step, partial(_powers_and_count, layout), layout.dim + 1)
    is_valid = sums[..., -1] > 0
    bands, title, key = _bands(sums[is_valid, :-1].T / sums[is_valid, -1], scene)
    rgba = np.zeros((*is_valid.shape, 4), np.uint8)
    if is_valid.any():
        rgba[is_valid, :3], rgba[is_valid, 3] = np.transpose([_stretch(b) for b in bands]), 255
    return ScenePicture(Image.fromarray(rgba), shape, step, title, key)


def map_picture(labels: Any, defaults: dict[str, Any] | None = None) -> MapPicture:
    """A map in the colours of its `flag_colors`, or else of `defaults`."""
    if isinstance(labels, str | os.PathLike):
        raise InputError(f"{labels} is a path. Open the map with xarray and pass its labels.")
    if isinstance(labels, xr.Dataset) and "labels" in labels:
        labels = labels["labels"]
    attrs = (defaults or {}) | getattr(labels, "attrs", {})
    whole = as_label_image(labels, "The map")
    step = step_for(whole.shape)
    small = np.nan_to_num(picked(whole, step))
    if small.min() < 0 or small.max() > MAX_CLASSES or np.any(small % 1):
        raise InputError(f"The map holds values that are no labels. Give 0 to {MAX_CLASSES}.")
    small = small.astype(np.uint8)
    colours = class_colours(attrs.get("flag_colors", ""), MAX_CLASSES)
    image = Image.fromarray(small)
    image.putpalette(bytes(3) + bytes.fromhex("".join(colour[1:] for colour in colours)))
    image.info["transparency"] = 0
    return MapPicture(image, (whole.shape[0], whole.shape[1]), step, colours, _names(attrs, small))


def check_same_size(scene: xr.DataArray, labels: MapPicture) -> None:
    if scene.shape[:2] != labels.shape:
        raise InputError(
            f"The map is {labels.shape[0]}×{labels.shape[1]} pixels, but the scene is "
            f"{scene.shape[0]}×{scene.shape[1]}. Give the scene that the map was made from."
        )


def _powers_and_count(layout: Layout, matrices: np.ndarray) -> np.ndarray:
    """The working basis's diagonal, then a 1, for each valid pixel; zeros for the others."""
    working, planes = working_layout(layout), layout.to_planes(matrices)
    change = plane_change(layout, working)[working.diagonal].astype(np.float32)
    with np.errstate(invalid="ignore", over="ignore"):
        powers = np.einsum("dp,pyx->dyx", change, planes)
        is_valid = np.isfinite(powers).all(axis=0) & (powers.sum(axis=0) > 0)
    return np.dstack([*np.where(is_valid, powers.clip(0), 0), is_valid])


def _bands(powers: np.ndarray, scene: xr.DataArray) -> tuple[list[np.ndarray], str, str]:
    """Red, green and blue; a title; and a key."""
    layout = layout_of(scene)
    names = channels_of(scene) or [layout.plane_names[plane] for plane in layout.diagonal]
    if layout.dim == 1:
        return [powers[0]] * 3, "Power", names[0]
    if layout.dim == 2:
        if powers[0].sum() < powers[1].sum():
            # The co-polar channel is red, in whichever order the file has them.
            powers, names = powers[::-1], names[::-1]
        ratio = powers[0] / np.where(powers[1] > 0, powers[1], np.inf)
        bands, title, names = [*powers, ratio], "Dual-pol image", [*names, " / ".join(names)]
    elif layout.has_phase:
        bands, title, names = list(powers[[1, 2, 0]]), "Pauli image", ["HH − VV", "HV", "HH + VV"]
    else:
        bands, title = list(powers[[0, 1, -1]]), "Intensities"
    return bands, title, f"red {names[0]}, green {names[1]}, blue {names[-1]}"


def _stretch(power: np.ndarray) -> np.ndarray:
    values = power**_GAMMA
    low, high = np.percentile(values, _STRETCH_PERCENTILES)
    scaled = (values - low) / (high - low) if high > low else np.full_like(values, 0.5)
    return (255 * scaled.clip(0, 1)).round()


def _names(attrs: dict[str, Any], labels: np.ndarray) -> dict[int, str]:
    """The declared labels and those that occur, each with its meaning in words."""
    declared = np.ravel(attrs.get("flag_values", ()))
    # GeoTIFF tags come back as text.
    values = [int(value) for value in re.findall(r"(\d+)(?:\.\d*)?", " ".join(map(str, declared)))]
    meanings = dict(zip(values, attrs.get("flag_meanings", "").split(), strict=False))
    names = {}
    for label in sorted({*values, *np.unique(labels).tolist()} & {*range(1, MAX_CLASSES + 1)}):
        meaning = re.sub(rf"^class_{label}(_|$)", "", meanings.get(label, ""))
        names[label] = f"{label} {meaning.replace('_', ' ')}".strip()
    return names
