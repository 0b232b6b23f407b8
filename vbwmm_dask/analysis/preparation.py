"""From a scene to what a fit starts with: its pixels, a sample, and the recipe for features."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from vbwmm_dask.analysis import checks, samples, series
from vbwmm_dask.core.filters import Filter
from vbwmm_dask.core.layout import LOG_DET, VALID, Layout
from vbwmm_dask.core.progress import Progress, Step, silent
from vbwmm_dask.engine.pixels import Pixels
from vbwmm_dask.engine.sampling import TILE_SIDE, Sample
from vbwmm_dask.io.scene import channels_of
from vbwmm_dask.kernels.features.block import sample_features
from vbwmm_dask.kernels.features.pipeline import (
    Recipe,
    compute_features,
    tile_features,
    valid_pixels,
)
from vbwmm_dask.kernels.features.quality_mask import REACH
from vbwmm_dask.model.conversion import plane_change
from vbwmm_dask.model.speckle import rough_looks
from vbwmm_dask.model.wishart import Normaliser

DEFAULT_SAMPLE_SIZE = 1_000_000
# The layout, scale, looks and filter follow from this many of the sample's tiles.
_PROBED_TILES = 48
# Covers alone move a scene's rough looks by less than this factor.
_UNLIKE_LOOKS = 2.5
# A scene with this attribute is prepared as release 0.1.0 did, whose checkpoints need that.
NO_QUALITY_MASK = "vbwmm_unscreened"
# Quantisation leaves some matrices indefinite; too few looks leave nearly all singular.
_SINGULAR_SHARE = 0.25
_SINGLE_LOOK = 1.5
_FLAT = -2.0
_AUTOMATIC_FILTERS = (Filter("boxcar", 3), Filter("boxcar", 5), Filter("boxcar", 7))


@dataclass(frozen=True)
class Prepared:
    """Scenes that passed the checks, each with its sample. Features are planes divided by `scale`.

    `weighted` and `plain` are the features of all samples, (tile, feature, row, col), or with
    `dates` (tile, date, feature, row, col). `input_looks` and `looks` are rough estimates from
    before and after the filter. `looks_range` holds the input looks of most tiles.
    """

    scenes: tuple[Pixels, ...]
    samples: tuple[Sample, ...]
    recipe: Recipe
    scale: float
    weighted: np.ndarray
    plain: np.ndarray
    corners: np.ndarray
    input_looks: float
    looks: float
    seed: int
    name: str
    channels: tuple[str, ...]
    multilook: tuple[int, int]
    looks_range: tuple[float, float]
    dates: tuple[str, ...] | None
    n_pixels: int

    @property
    def pixels(self) -> Pixels:
        """Of the first scene, as are `sample` and `recipe`."""
        return self.scenes[0]

    @property
    def sample(self) -> Sample:
        return self.samples[0]

    @property
    def recipes(self) -> list[Recipe]:
        return [in_basis(self.recipe, scene.layout, self.scale) for scene in self.scenes]

    def in_own_units(self, objectives: tuple[float, ...]) -> tuple[float, ...]:
        """Dividing the pixels by the scale multiplied their density."""
        shift = self.recipe.layout.n_planes * np.log(self.scale)
        return tuple(float(value - shift) for value in objectives)


def prepare(
    scenes: xr.DataArray | Sequence[xr.DataArray],
    filter: str = "auto",
    similarity_radius: int = 0,
    sample_size: int = DEFAULT_SAMPLE_SIZE,
    seed: int = 0,
    progress: Progress = silent,
) -> Prepared:
    """Sample opened scenes, check them, and choose one basis, scale and filter.

    Either all are cubes of the same dates, or none is a cube.
    """
    scenes = [scenes] if isinstance(scenes, xr.DataArray) else scenes
    chosen = None if filter == "auto" else Filter.parse(filter)
    series.check_alike(scenes)
    progress(Step("sample"))
    halo = (chosen or _AUTOMATIC_FILTERS[-1]).radius + similarity_radius + 1 + REACH
    found, quality_mask = samples.checked_samples(scenes, sample_size, halo, seed), None
    if NO_QUALITY_MASK not in scenes[0].attrs:
        found, quality_mask = samples.with_quality_mask(found, sample_size, seed)
    first, source_layout = found[0].scene, found[0].pixels.layout
    pairs = (samples.without_masked_tiles(own, quality_mask, source_layout) for own in found)
    raw, cleaned = zip(*pairs, strict=True)

    probe = samples.single_tiles(cleaned, source_layout, _PROBED_TILES)
    cores = probe.cores.swapaxes(0, 1)
    planes = cores[:, valid_pixels(cores, source_layout)]
    layout, reason = checks.effective_layout(planes, source_layout)
    if reason:
        progress(Step("sample", note=reason))
    scale = checks.typical_power(planes, source_layout) * source_layout.dim / layout.dim
    recipe = Recipe(source_layout, layout, plane_change(source_layout, layout) / scale)
    _check_like_looks(found, cleaned, recipe)

    unrepaired = unrepaired_features(probe.cores, recipe)
    input_looks = rough_looks(unrepaired, layout)
    if chosen is None:
        chosen = _automatic_filter(probe, recipe, input_looks)
        progress(Step("sample", note=f"About {input_looks:.1f} looks; filter: {chosen}."))
    chosen = replace(chosen, looks=input_looks)
    recipe = replace(recipe, filter=chosen, similarity_radius=similarity_radius)
    looks = input_looks if chosen.kind == "none" else _looks_after(probe, recipe)
    clean = samples.joined(cleaned)
    cells = {own.claims.multilook for own in found}
    return Prepared(
        tuple(own.pixels for own in found),
        raw,
        replace(recipe, quality_mask=quality_mask),
        scale,
        *sample_features(clean.planes, clean.halo, recipe),
        clean.corners,
        input_looks,
        looks,
        seed,
        first.attrs.get("source", "an array"),
        max(map(channels_of, scenes), key=len),
        cells.pop() if len(cells) == 1 else (1, 1),
        _looks_range(unrepaired, layout, input_looks),
        series.dates_in(first) if series.is_cube(first) else None,
        sum(math.prod(scene.shape[-4:-2]) for scene in scenes),
    )


def in_basis(recipe: Recipe, layout: Layout, scale: float) -> Recipe:
    """The recipe for a scene that comes in another layout."""
    return replace(recipe, source_layout=layout, change=plane_change(layout, recipe.layout) / scale)


def unrepaired_features(tiles: np.ndarray, recipe: Recipe) -> np.ndarray:
    """Features for measuring looks. Repair would falsify those of singular matrices."""
    planes = tiles.swapaxes(0, 1)
    valid = valid_pixels(planes, recipe.source_layout)
    features = np.zeros((recipe.layout.n_planes + 2, *valid.shape), np.float32)
    features[:VALID, valid], features[VALID] = recipe.change @ planes[:, valid], valid
    return features.swapaxes(0, 1)


def _check_like_looks(
    found: Sequence[samples.Sampled], cleaned: Sequence[Sample], recipe: Recipe
) -> None:
    """A class has one number of looks, so scenes that differ in theirs would not share classes."""
    looks = []
    for own, sample in zip(found, cleaned, strict=True) if len(found) > 1 else ():
        tiles = samples.single_tiles([sample], recipe.source_layout, _PROBED_TILES // 4)
        features = unrepaired_features(tiles.cores, recipe)
        if features[:, VALID].sum() >= TILE_SIDE**2:
            looks.append((rough_looks(features, recipe.layout), own.claims.name))
    if looks and max(looks)[0] > _UNLIKE_LOOKS * min(looks)[0]:
        (fewest, name), (most, _) = min(looks), max(looks)
        checks.warn(
            f"{name} has about {fewest:.1f} looks, and another scene or date {most:.1f}, so one "
            "cover may get a class in each. Multilook and filter all scenes alike."
        )


def _looks_range(features: np.ndarray, layout: Layout, overall: float) -> tuple[float, float]:
    filled = features[features[:, VALID].mean(axis=(1, 2)) > 0.25]
    looks = [rough_looks(tile[None], layout) for tile in filled]
    low, high = np.quantile([overall, *looks], [0.1, 0.9])
    return min(float(low), overall), max(float(high), overall)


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
