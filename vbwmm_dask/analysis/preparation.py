"""From a scene to what a fit starts with: its pixels, a sample, and the recipe for features."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from vbwmm_dask.analysis import checks
from vbwmm_dask.core.filters import Filter
from vbwmm_dask.core.progress import Progress, Step, silent
from vbwmm_dask.engine.pixels import Pixels
from vbwmm_dask.engine.sampling import Sample, draw_sample
from vbwmm_dask.engine.workers import check_workers
from vbwmm_dask.io.scene import channels_of, layout_of
from vbwmm_dask.kernels.features import Recipe, compute_features, tile_features, valid_pixels
from vbwmm_dask.kernels.mixture import LOG_DET, VALID
from vbwmm_dask.model.conversion import plane_change
from vbwmm_dask.model.speckle import rough_looks
from vbwmm_dask.model.wishart import Normaliser

DEFAULT_SAMPLE_SIZE = 1_000_000
# The layout, scale, looks and filter follow from this many of the sample's tiles.
_PROBED_TILES = 48
# Quantisation leaves some matrices indefinite; too few looks leave nearly all singular.
_SINGULAR_SHARE = 0.25
_SINGLE_LOOK = 1.5
_FLAT = -2.0
_AUTOMATIC_FILTERS = (Filter("boxcar", 3), Filter("boxcar", 5), Filter("boxcar", 7))


@dataclass(frozen=True)
class Prepared:
    """A scene that passed the checks. Features are planes divided by `scale`.

    `weighted` and `plain` are the sample's features, (tile, feature, row, col). `input_looks`
    and `looks` are rough estimates from before and after the filter.
    """

    pixels: Pixels
    sample: Sample
    recipe: Recipe
    scale: float
    weighted: np.ndarray
    plain: np.ndarray
    input_looks: float
    looks: float
    seed: int
    name: str
    channels: tuple[str, ...]

    def in_own_units(self, objectives: tuple[float, ...]) -> tuple[float, ...]:
        """Dividing the pixels by the scale multiplied their density."""
        shift = self.recipe.layout.n_planes * np.log(self.scale)
        return tuple(float(value - shift) for value in objectives)


def prepare(
    scene: xr.DataArray,
    filter: str = "auto",
    similarity_radius: int = 0,
    sample_size: int = DEFAULT_SAMPLE_SIZE,
    seed: int = 0,
    progress: Progress = silent,
) -> Prepared:
    """Sample an opened scene, check it, and choose its basis, scale and filter."""
    chosen = None if filter == "auto" else Filter.parse(filter)
    source_layout = layout_of(scene)
    pixels = Pixels.of(scene.data, source_layout)
    progress(Step("sample"))
    check_workers(pixels)
    halo = (chosen or _AUTOMATIC_FILTERS[-1]).radius + similarity_radius + 1
    sample = draw_sample(pixels, sample_size, halo, seed)
    checks.check_values(pixels, sample, scene.attrs.get("source", "The scene"))

    probe = sample.thinned(_PROBED_TILES)
    cores = probe.cores.swapaxes(0, 1)
    valid = valid_pixels(cores, source_layout)
    planes = cores[:, valid]
    layout, reason = checks.effective_layout(planes, source_layout)
    if reason:
        progress(Step("sample", note=reason))
    scale = checks.typical_power(planes, source_layout) * source_layout.dim / layout.dim
    recipe = Recipe(source_layout, layout, plane_change(source_layout, layout) / scale)

    # Repair would falsify the looks of singular matrices.
    unrepaired = np.zeros((layout.n_planes + 2, *valid.shape), np.float32)
    unrepaired[:VALID, valid], unrepaired[VALID] = recipe.change @ planes, valid
    input_looks = rough_looks(unrepaired.swapaxes(0, 1), layout)
    if chosen is None:
        chosen = _automatic_filter(probe, recipe, input_looks)
        progress(Step("sample", note=f"About {input_looks:.1f} looks; filter: {chosen}."))
    chosen = replace(chosen, looks=input_looks)
    recipe = replace(recipe, filter=chosen, similarity_radius=similarity_radius)
    looks = input_looks if chosen.kind == "none" else _looks_after(probe, recipe)
    weighted, plain = tile_features(sample.planes, halo, recipe)
    origin = scene.attrs.get("source", "an array"), channels_of(scene)
    return Prepared(
        pixels, sample, recipe, scale, weighted, plain, input_looks, looks, seed, *origin
    )


def _looks_after(probe: Sample, recipe: Recipe) -> float:
    return rough_looks(tile_features(probe.planes, probe.halo, recipe)[1], recipe.layout)


def _automatic_filter(probe: Sample, recipe: Recipe, looks: float) -> Filter:
    """None if the matrices have full rank; else the smallest that leaves a look to spare."""
    rank = Normaliser(recipe.layout).block_size
    if rank > 1:
        cores = probe.cores.swapaxes(0, 1)
        found = compute_features(cores.reshape(len(cores), -1, cores.shape[-1]), recipe)
        features = found.plain.pixels[:, found.plain.pixels[VALID] > 0]
        power = features[recipe.layout.diagonal].mean(axis=0)
        # A noise floor makes single looks positive definite, but leaves their determinants tiny.
        is_flat = np.median(features[LOG_DET] - rank * np.log(power)) < _FLAT * (rank - 1)
        is_singular = found.n_repaired >= _SINGULAR_SHARE * found.n_valid
        has_enough = not (is_singular or (is_flat and looks < _SINGLE_LOOK))
    else:
        has_enough = looks >= _SINGLE_LOOK
    if has_enough:
        return Filter()
    needed = max(rank, 2) + 1
    for candidate in _AUTOMATIC_FILTERS:
        if _looks_after(probe, replace(recipe, filter=candidate)) >= needed:
            break
    return candidate
