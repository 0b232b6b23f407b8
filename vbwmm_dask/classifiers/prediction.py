"""Apply a fitted model to a scene, lazily."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from vbwmm_dask.analysis import checks, series
from vbwmm_dask.analysis.preparation import in_basis
from vbwmm_dask.analysis.samples import checked_samples
from vbwmm_dask.classifiers import suitability
from vbwmm_dask.classifiers.fitted import Fitted
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.source import lazy_cube
from vbwmm_dask.engine.blocks import ImageSpec, feature_blocks, map_features
from vbwmm_dask.engine.pixels import Pixels
from vbwmm_dask.io.scene import channels_of, layout_of, open_scene
from vbwmm_dask.io.writers.images import dataset_on_grid_of
from vbwmm_dask.kernels.features.pipeline import Features, Recipe
from vbwmm_dask.kernels.features.quality_mask import QualityMask
from vbwmm_dask.kernels.ve_step.passes import Rule, block_outputs, block_sums
from vbwmm_dask.kernels.ve_step.tile import Coefficients
from vbwmm_dask.maps.legend import flag_attrs

_CHECKED_PIXELS = 100_000


def check_pixels(scene: xr.DataArray) -> None:
    """Check a scene now, as a fit does. Unlike a prediction, this refuses one with no data."""
    checked_samples([scene], _CHECKED_PIXELS, halo=0, seed=0)


def scene_for(
    fitted: Fitted, source: Any, options: Mapping[str, Any] | None = None
) -> tuple[xr.DataArray, da.Array]:
    """The scene on the grid of the model's map, and its matrices with their checks."""
    scene, in_memory = open_scene(source, **options or {}), suitability.is_in_memory(source)
    dates = fitted.components.dates
    parts = [scene] if dates else series.apart([scene])
    if {(part.data.name, layout_of(part)) for part in parts} <= fitted.checked:
        return scene, scene.data
    claims = checks.Claims.of(scene)
    if claims.basis_guessed and fitted.recipe.source_layout.basis == "coherency":
        checks.warn(
            f"{claims.name} does not state its basis and is read as covariance, but the model was "
            "fitted to coherency matrices. Pass basis='coherency' or basis='covariance'."
        )
    inspection = suitability.Inspection(claims, recipe_for(fitted, scene), fitted.scene)
    if dates:
        series.positions_among(dates, scene)
    scene = suitability.with_multilook(fitted, scene, inspection, in_memory)
    inspection = replace(inspection, claims=checks.Claims.of(scene))
    return scene, suitability.checked_matrices(scene, inspection, in_memory, bool(dates))


def _mapped_parts(
    fitted: Fitted, scene: xr.DataArray, matrices: da.Array, used: Coefficients
) -> tuple[list[Pixels], Coefficients]:
    """The pixels behind each map, and of a history's coefficients those for the scene's dates."""
    layout, components = layout_of(scene), fitted.components
    if components.dates is None or components.dated_means is None:
        dates = series.apart([scene.copy(deep=False, data=matrices)])
        return [Pixels.of(date.data, layout) for date in dates], used
    pixels = Pixels.of(matrices, layout)
    positions = np.array(series.positions_among(components.dates, scene))
    # The fit has learnt nothing of a date on which it saw no data.
    steps = np.flatnonzero(np.isfinite(components.dated_means[:, positions, 0]).any(axis=0))
    if not len(steps):
        raise InputError("The model saw no data on this scene's dates. Give others of its dates.")
    if pixels.sources:
        pixels = Pixels.of(lazy_cube([pixels.sources[n] for n in steps], pixels.grid), layout)
    elif len(steps) < pixels.n_dates or not pixels.is_dated:
        pixels = Pixels.of(matrices[steps] if pixels.is_dated else matrices[None], layout)
    tail = None if used.tail is None else used.tail[positions[steps]]
    return [pixels], replace(used, linear=used.linear[positions[steps]], tail=tail)


def classify(
    fitted: Fitted,
    source: Any,
    parameters: str,
    confidence: bool,
    probability: bool,
    scene_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    scene, matrices = scene_for(fitted, source, scene_options)
    recipe, name = recipe_for(fitted, scene), checks.Claims.of(scene).name
    parts, used = _mapped_parts(fitted, scene, matrices, fitted.rule.coefficients)
    n_classes, rule = len(fitted.classes), replace(fitted.rule, coefficients=used)
    outputs = {"labels": ImageSpec(np.uint8)}
    if confidence:
        outputs["confidence"] = ImageSpec(np.float32)
    if probability:
        outputs["probability"] = ImageSpec(np.float32, (n_classes,))
    arguments = recipe.quality_mask, name, rule, confidence, probability
    maps = [
        map_features(pixels, recipe, rule.halo, _reported_outputs, arguments, outputs)
        for pixels in parts
    ]
    # rioxarray and odc read `nodata`. With `_FillValue`, xarray would reopen the labels as floats.
    declared = {"nodata": np.uint8(0), "vbwmm_parameters": parameters}
    attrs = {"labels": flag_attrs(fitted.classes) | declared}
    layers: dict[str, Any] = {}
    for key, image in maps[0].items():
        dims = ("class", "y", "x")[-image.ndim :]
        if len(maps) > 1:
            dims, image = ("time", *dims), da.stack([own[key] for own in maps])
        layers[key] = dims, image, attrs.get(key)
    if probability:
        layers["class"] = (("class",), np.arange(1, n_classes + 1, dtype=np.uint8), None)
    return dataset_on_grid_of(scene, layers)


def _reported_outputs(
    block: Features, quality_mask: QualityMask | None, name: str, *args: Any
) -> dict[str, np.ndarray]:
    if quality_mask:
        checks.report(block.findings, quality_mask, name)
    return block_outputs(block, *args)


def log_likelihood(
    fitted: Fitted, source: Any, scene_options: Mapping[str, Any] | None = None
) -> float:
    scene, matrices = scene_for(fitted, source, scene_options)
    parts, joints = _mapped_parts(
        fitted, scene, matrices, fitted.components.log_joints(fitted.scale)
    )
    recipe = replace(recipe_for(fitted, scene), similarity_radius=0)
    check_pixels(scene)
    with feature_blocks(parts, recipe, keep=False) as blocks:
        sums = blocks.reduce(block_sums, Rule(joints))
    n_dates = float(sums.by_class[..., -2].sum() / sums.pixels.sum())
    shift = recipe.layout.n_planes * float(np.log(fitted.scale))
    return sums.log_likelihood(joints) / n_dates - shift


def recipe_for(fitted: Fitted, scene: xr.DataArray) -> Recipe:
    """The model's recipe, for the basis in which this scene comes."""
    known, layout = fitted.recipe, layout_of(scene)
    if layout.dim not in (known.source_layout.dim, known.layout.dim):
        raise InputError(
            f"The model was fitted to {known.source_layout.name} matrices, and this scene holds "
            f"{layout.name}: another dimension. Fit a model to a scene of this type."
        )
    recipe = in_basis(known, layout, fitted.scale)
    own, given = fitted.scene.channels, channels_of(scene)
    # Quad-pol matrices have one order, whatever their channels are called.
    is_quad = known.layout.has_phase and known.layout.dim > 2
    if not is_quad and own and given and own != given:
        raise InputError(
            f"The model was fitted to the channels {', '.join(own)}, and this scene holds "
            f"{', '.join(given)}. Fit a model to a scene with these channels."
        )
    quality_mask = known.quality_mask
    if quality_mask and layout.dim != known.source_layout.dim:
        quality_mask = QualityMask(
            quality_mask.typical, quality_mask.cap, masks_flat=quality_mask.masks_flat
        )
    return replace(recipe, quality_mask=quality_mask)
