"""Apply a fitted model to a scene, lazily."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from vbwmm_dask.analysis.checks import check_values
from vbwmm_dask.classifiers.fitted import Fitted
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.engine.blocks import ImageSpec, feature_blocks, map_features
from vbwmm_dask.engine.pixels import Pixels
from vbwmm_dask.engine.sampling import draw_sample
from vbwmm_dask.io.images import dataset_on_grid_of
from vbwmm_dask.io.scene import channels_of, layout_of, open_scene
from vbwmm_dask.kernels.features import Recipe
from vbwmm_dask.kernels.passes import Rule, block_outputs, block_sums
from vbwmm_dask.maps.legend import flag_attrs
from vbwmm_dask.model.conversion import plane_change

_CHECKED_PIXELS = 100_000


def check_pixels(scene: xr.DataArray) -> None:
    """Refuse decibels and a scene with no data, as a fit does. A lazy prediction cannot."""
    pixels = Pixels.of(scene.data, layout_of(scene))
    sample = draw_sample(pixels, _CHECKED_PIXELS, halo=0, seed=0)
    check_values(pixels, sample, scene.attrs.get("source", "The scene"))


def classify(
    fitted: Fitted, source: Any, parameters: str, confidence: bool, probability: bool
) -> xr.Dataset:
    scene = open_scene(source)
    n_classes = len(fitted.classes)
    outputs = {"labels": ImageSpec(np.uint8)}
    if confidence:
        outputs["confidence"] = ImageSpec(np.float32)
    if probability:
        outputs["probability"] = ImageSpec(np.float32, (n_classes,))
    images = map_features(
        Pixels.of(scene.data, layout_of(scene)),
        recipe_for(fitted, scene),
        fitted.rule.halo,
        block_outputs,
        (fitted.rule, confidence, probability),
        outputs,
    )
    attrs = {"labels": flag_attrs(fitted.classes) | {"vbwmm_parameters": parameters}}
    layers: dict[str, Any] = {
        name: (("class", "y", "x")[-image.ndim :], image, attrs.get(name))
        for name, image in images.items()
    }
    if probability:
        layers["class"] = (("class",), np.arange(1, n_classes + 1, dtype=np.uint8), None)
    return dataset_on_grid_of(scene, layers)


def log_likelihood(fitted: Fitted, source: Any) -> float:
    scene, joints = open_scene(source), fitted.components.log_joints(fitted.scale)
    recipe = replace(recipe_for(fitted, scene), similarity_radius=0)
    check_pixels(scene)
    with feature_blocks(Pixels.of(scene.data, layout_of(scene)), recipe, keep=False) as blocks:
        sums = blocks.reduce(block_sums, Rule(joints))
    return sums.log_likelihood(joints) - recipe.layout.n_planes * float(np.log(fitted.scale))


def recipe_for(fitted: Fitted, scene: xr.DataArray) -> Recipe:
    """The model's recipe, for the basis in which this scene comes."""
    known, layout = fitted.recipe, layout_of(scene)
    if layout.dim not in (known.source_layout.dim, known.layout.dim):
        raise InputError(
            f"The model was fitted to {known.source_layout.name} matrices, and this scene holds "
            f"{layout.name}: another dimension. Fit a model to a scene of this type."
        )
    change = plane_change(layout, known.layout) / fitted.scale
    own, given = fitted.scene.channels, channels_of(scene)
    # Quad-pol matrices have one order, whatever their channels are called.
    is_quad = known.layout.has_phase and known.layout.dim > 2
    if not is_quad and own and given and own != given:
        raise InputError(
            f"The model was fitted to the channels {', '.join(own)}, and this scene holds "
            f"{', '.join(given)}. Fit a model to a scene with these channels."
        )
    return replace(known, source_layout=layout, change=change)
