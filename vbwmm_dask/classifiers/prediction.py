"""Apply a fitted model to a scene, lazily."""

import json
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from vbwmm_dask.analysis.multilook import multilook
from vbwmm_dask.analysis.preparation import in_basis
from vbwmm_dask.classifiers.fitted import Fitted
from vbwmm_dask.classifiers.results import Results
from vbwmm_dask.core.axes import CONTENT
from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.metadata import Metadata
from vbwmm_dask.core.version import __version__
from vbwmm_dask.engine.blocks import ImageSpec, feature_blocks, map_features
from vbwmm_dask.engine.sampling import draw_samples
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.engine.workers import check_workers
from vbwmm_dask.io.attributes import as_scene
from vbwmm_dask.io.scene import open_scene
from vbwmm_dask.io.storage.clashes import with_input_files
from vbwmm_dask.io.writers.images import dataset_on_grid_of
from vbwmm_dask.kernels.features.pipeline import Features, Recipe
from vbwmm_dask.kernels.features.quality_mask import QualityMask
from vbwmm_dask.kernels.simd.image import core_of
from vbwmm_dask.kernels.ve_step.interface import Coefficients
from vbwmm_dask.kernels.ve_step.passes import Rule, block_outputs, block_sums
from vbwmm_dask.maps.legend import flags_of
from vbwmm_dask.validation import prediction as suitability
from vbwmm_dask.validation.dates import as_fitted, positions_among
from vbwmm_dask.validation.scenes import checked_samples
from vbwmm_dask.validation.values import report_masking

_CHECKED_PIXELS = 100_000


class Predictor(Results):
    """The part of a classifier that labels and scores scenes."""

    def predict(self, scene: Any, **scene_options: Any) -> xr.DataArray:
        """Lazy uint8 labels (y, x): 0 for no data, and classes from 1 by rising power.

        A cube gives (time, y, x), unless the dates were fitted together. Such a model takes
        any of the fitted dates, and refuses others.

        `scene_options` are keywords of `open_scene`. The scene is checked as in `fit`: files and
        NumPy arrays at once, from a few tiles, and other dask arrays as they are computed.

        If the fitted scene was multilooked, so is this one, unless its looks show that it has
        been. An `InputWarning` says when it is. The map's size depends on that, so a few tiles of
        any scene are then read at once.
        """
        return self.predict_dataset(scene, **scene_options)["labels"]

    def predict_proba(self, scene: Any, **scene_options: Any) -> xr.DataArray:
        """Lazy float32 probabilities (class, y, x), NaN where there is no data.

        The coordinate `class` has the labels, and `class_name` any names.
        """
        return self.predict_dataset(scene, probability=True, **scene_options)["probability"]

    def predict_dataset(
        self,
        scene: Any,
        *,
        confidence: bool = False,
        probability: bool = False,
        **scene_options: Any,
    ) -> xr.Dataset:
        """Lazy `labels`, and as asked `confidence` (the largest probability) and `probability`.

        Computed together, as `write_map` does, they take a single pass over the scene.
        """
        return self._predicted(scene, scene_options, confidence, probability)

    def _predicted(
        self,
        scene: Any,
        scene_options: dict[str, Any],
        confidence: bool = False,
        probability: bool = False,
        for_report: bool = False,
    ) -> xr.Dataset:
        """`for_report` adds `components`, and the `features` of all dates along one dimension."""
        fitted = self._result
        array, scene = scene_for(fitted, scene, scene_options)
        recipe, name = recipe_for(fitted, scene.metadata), scene.metadata.name
        parts, used = _mapped_parts(fitted, scene, fitted.rule.coefficients)
        n_classes, rule = len(fitted.classes), replace(fitted.rule, coefficients=used)
        outputs = {"labels": ImageSpec(np.uint8)}
        if confidence:
            outputs["confidence"] = ImageSpec(np.float32)
        if probability:
            outputs["probability"] = ImageSpec(np.float32, (n_classes,))
        if for_report:
            n_features = parts[0].n_dates * (recipe.layout.n_planes + 2)
            outputs["components"] = ImageSpec(np.uint8)
            outputs["features"] = ImageSpec(np.float32, (n_features,))
        arguments = recipe.quality_mask, name, rule, *(key for key in outputs if key != "features")
        maps = [
            map_features(part, recipe, rule.halo, _reported_outputs, arguments, outputs)
            for part in parts
        ]
        made_by = {"estimator": type(self).__name__, "version": __version__} | self._fitted_params
        made_by |= {"filter_used": self.filter_, "n_classes_found": n_classes}
        # rioxarray and odc read `nodata`. With `_FillValue`, xarray would reopen them as floats.
        declared = {"nodata": np.uint8(0), "vbwmm_parameters": json.dumps(made_by)}
        attrs = {"labels": flags_of(fitted.classes).to_attrs() | declared}
        layers: dict[str, Any] = {}
        for key, image in maps[0].items():
            dims = ("feature" if key == "features" else "class", "y", "x")[-image.ndim :]
            if len(maps) > 1:
                dims, image = ("time", *dims), da.stack([own[key] for own in maps])
            layers[key] = dims, image, attrs.get(key)
        if probability:
            layers["class"] = (("class",), np.arange(1, n_classes + 1, dtype=np.uint8), None)
        result, content = dataset_on_grid_of(array, layers), tokenize(parts, recipe, rule)
        if probability and fitted.classes.names is not None:
            result = result.assign_coords(class_name=("class", fitted.classes.names.astype(str)))
        for key in outputs:
            result.variables[key].encoding[CONTENT] = result[key].data.name, content
        return with_input_files(result, self)

    def match_scene(self, scene: Any, **scene_options: Any) -> xr.DataArray:
        """The scene on the grid of its map: multilooked, if `predict` would do that.

        It is checked at once, and refused if it has no valid pixel.
        """
        scene = open_scene(scene, **scene_options)
        check_pixels(scene)
        return scene_for(self._result, scene, {})[0]

    def score(self, scene: Any, y: None = None, **scene_options: Any) -> float:
        """The log-likelihood of a valid pixel and date, on average, in nats, without neighbours."""
        fitted = self._result
        array, scene = scene_for(fitted, scene, scene_options)
        parts, joints = _mapped_parts(fitted, scene, fitted.components.log_joints(fitted.scale))
        recipe = replace(recipe_for(fitted, scene.metadata), similarity_radius=0)
        check_pixels(array)
        with feature_blocks(parts, recipe) as blocks:
            sums = blocks.reduce(block_sums, Rule(joints))
        n_dates = float(sums.by_class[..., -2].sum() / sums.counts.sum())
        shift = recipe.layout.n_planes * float(np.log(fitted.scale))
        return sums.log_likelihood(joints) / n_dates - shift


def check_pixels(scene: xr.DataArray) -> None:
    """Check a scene now, as a fit does. Unlike a prediction, this refuses one with no data."""
    check_workers(scenes := [as_scene(scene)])
    checked_samples(scenes, draw_samples(scenes, _CHECKED_PIXELS, halo=0, seed=0), for_fit=False)


def scene_for(fitted: Fitted, source: Any, options: dict[str, Any]) -> tuple[xr.DataArray, Scene]:
    """The opened scene on the grid of the model's map, and its pixels with their checks."""
    array, in_memory = open_scene(source, **options), suitability.is_in_memory(source)
    dates, seen = fitted.components.dates, fitted.scene
    scene = as_scene(array := as_fitted(dates, array) if dates else array)
    parts = [scene] if dates else scene.each_date()
    if {(part.array.name, part.layout) for part in parts} <= fitted.checked:
        return array, scene
    suitability.check_basis(fitted.recipe, scene.metadata)
    recipe = recipe_for(fitted, scene.metadata)
    if dates:
        positions_among(dates, scene.metadata, seen.directions)
    looks = seen.input_looks, seen.looks_range
    inspection = suitability.Inspection(scene.metadata, recipe, *looks, in_memory)
    # Multilook as the fitted scene was, unless this one's looks are nearer as they are.
    cell = seen.multilook
    if (
        cell != (1, 1)
        and "multilook" not in array.attrs
        and np.all(np.less_equal(cell, scene.shape))
    ):
        coarse = multilook(array, *cell)
        if inspection.looks_mismatch(as_scene(coarse)) <= inspection.looks_mismatch(scene):
            warn(
                f"{scene.metadata.name} is multilooked by {cell[0]},{cell[1]} to match the looks "
                "of the fitted scene, so its map is smaller. To choose the factors, or 1,1 for "
                "none, use --multilook or vb.multilook."
            )
            array, scene = coarse, as_scene(coarse)
    return array, replace(inspection, metadata=scene.metadata).checked(scene, bool(dates))


def _mapped_parts(
    fitted: Fitted, scene: Scene, used: Coefficients
) -> tuple[list[Scene], Coefficients]:
    """The pixels behind each map, and for a series the coefficients of the scene's dates."""
    components = fitted.components
    if components.dates is None:
        return scene.each_date(), used
    positions = np.array(positions_among(components.dates, scene.metadata, fitted.scene.directions))
    # The fit has learnt nothing of a date on which it saw no data.
    steps = np.flatnonzero(np.isfinite(components.by_date.means[positions, :, 0]).any(axis=1))
    if not len(steps):
        raise InputError("The model saw no data on this scene's dates. Give others of its dates.")
    scene = scene.select_dates(steps.tolist())
    tail = None if used.tail is None else used.tail[positions[steps]]
    return [scene], replace(used, linear=used.linear[positions[steps]], tail=tail)


def _reported_outputs(
    block: Features, quality_mask: QualityMask | None, name: str, *args: Any
) -> dict[str, np.ndarray]:
    if quality_mask:
        report_masking(block.findings, quality_mask, name)
    outputs = block_outputs(block, *args)
    if "components" in outputs:
        outputs["features"] = block.plain.grid(block.plain.planes)[:, *core_of(block.halo)]
    return outputs


def recipe_for(fitted: Fitted, scene: Metadata) -> Recipe:
    """The model's recipe, for the basis in which this scene comes."""
    known, layout = fitted.recipe, scene.layout
    suitability.check_same_kind(known, fitted.scene.channels, scene)
    recipe = in_basis(known, layout, fitted.scale)
    quality_mask = known.quality_mask
    if quality_mask and layout.dim != known.source_layout.dim:
        quality_mask = QualityMask(
            quality_mask.typical, quality_mask.cap, masks_flat=quality_mask.masks_flat
        )
    return replace(recipe, quality_mask=quality_mask)
