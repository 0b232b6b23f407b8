"""From a scene to what a fit starts with: its pixels, a sample, and the recipe for features."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from vbwmm_dask.analysis import checks
from vbwmm_dask.analysis.screen_choice import choose_screen, commonest_fills
from vbwmm_dask.core.filters import Filter
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.progress import Progress, Step, silent
from vbwmm_dask.engine.pixels import Pixels
from vbwmm_dask.engine.sampling import Sample, draw_sample
from vbwmm_dask.engine.workers import check_workers
from vbwmm_dask.io.scene import channels_of
from vbwmm_dask.kernels.features import Recipe, compute_features, tile_features, valid_pixels
from vbwmm_dask.kernels.image import core_of
from vbwmm_dask.kernels.matrices import ABOVE_FILL
from vbwmm_dask.kernels.mixture import LOG_DET, VALID
from vbwmm_dask.kernels.screening import REACH, Findings, Powers, Screen, holding
from vbwmm_dask.model.conversion import plane_change
from vbwmm_dask.model.speckle import rough_looks
from vbwmm_dask.model.wishart import Normaliser

DEFAULT_SAMPLE_SIZE = 1_000_000
# The layout, scale, looks and filter follow from this many of the sample's tiles.
_PROBED_TILES = 48
_SCREENED_TILES = 170
_MOST_DRAWS = 3
# A scene with this attribute is prepared as release 0.1.0 did, whose checkpoints need that.
UNSCREENED = "vbwmm_unscreened"
# Quantisation leaves some matrices indefinite; too few looks leave nearly all singular.
_SINGULAR_SHARE = 0.25
_SINGLE_LOOK = 1.5
_FLAT = -2.0
_AUTOMATIC_FILTERS = (Filter("boxcar", 3), Filter("boxcar", 5), Filter("boxcar", 7))


@dataclass(frozen=True)
class Prepared:
    """A scene that passed the checks. Features are planes divided by `scale`.

    `weighted` and `plain` are the sample's features, (tile, feature, row, col). `input_looks`
    and `looks` are rough estimates from before and after the filter. `looks_range` holds the
    input looks of most tiles.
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
    multilook: tuple[int, int]
    looks_range: tuple[float, float]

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
    claims = checks.Claims.of(scene)
    source_layout = claims.layout
    pixels = Pixels.of(scene.data, source_layout)
    progress(Step("sample"))
    check_workers(pixels)
    halo = (chosen or _AUTOMATIC_FILTERS[-1]).radius + similarity_radius + 1 + REACH
    sample, screen = draw_sample(pixels, sample_size, halo, seed), None
    checks.check_values(pixels, sample, claims)
    if UNSCREENED not in scene.attrs:
        sample, screen = _sample_and_screen(pixels, sample, sample_size, seed, claims)
    sample, clean = _without_masked_tiles(sample, screen, claims)

    probe = clean.thinned(_PROBED_TILES)
    cores = probe.cores.swapaxes(0, 1)
    planes = cores[:, valid_pixels(cores, source_layout)]
    layout, reason = checks.effective_layout(planes, source_layout)
    if reason:
        progress(Step("sample", note=reason))
    scale = checks.typical_power(planes, source_layout) * source_layout.dim / layout.dim
    recipe = Recipe(source_layout, layout, plane_change(source_layout, layout) / scale)

    unrepaired = unrepaired_features(probe.cores, recipe)
    input_looks = rough_looks(unrepaired, layout)
    if chosen is None:
        chosen = _automatic_filter(probe, recipe, input_looks)
        progress(Step("sample", note=f"About {input_looks:.1f} looks; filter: {chosen}."))
    chosen = replace(chosen, looks=input_looks)
    recipe = replace(recipe, filter=chosen, similarity_radius=similarity_radius)
    looks = input_looks if chosen.kind == "none" else _looks_after(probe, recipe)
    weighted, plain = tile_features(clean.planes, clean.halo, recipe)
    return Prepared(
        pixels,
        sample,
        replace(recipe, screen=screen),
        scale,
        weighted,
        plain,
        input_looks,
        looks,
        seed,
        scene.attrs.get("source", "an array"),
        channels_of(scene),
        claims.multilook,
        _looks_range(unrepaired, layout, input_looks),
    )


def screened(
    tiles: np.ndarray, screen: Screen | None, layout: Layout
) -> tuple[np.ndarray, Findings]:
    """Tiles (tile, plane, row, col), smaller by the screen's reach even if there is none."""
    if screen is None:
        return tiles[..., *core_of(REACH)], Findings()
    return screen.apply_to_tiles(tiles, layout)


def unrepaired_features(tiles: np.ndarray, recipe: Recipe) -> np.ndarray:
    """Features for measuring looks. Repair would falsify those of singular matrices."""
    planes = tiles.swapaxes(0, 1)
    valid = valid_pixels(planes, recipe.source_layout)
    features = np.zeros((recipe.layout.n_planes + 2, *valid.shape), np.float32)
    features[:VALID, valid], features[VALID] = recipe.change @ planes[:, valid], valid
    return features.swapaxes(0, 1)


def _sample_and_screen(
    pixels: Pixels, first: Sample, n_pixels: int, seed: int, claims: checks.Claims
) -> tuple[Sample, Screen | None]:
    """Where undeclared fill takes up much of the sample, draw again as if it were declared."""
    layout, sample = pixels.layout, first
    fills: tuple[Powers, ...] = ()
    n_tiles = np.prod(-(-np.array(pixels.shape) // first.cores.shape[-1]))
    for _ in range(_MOST_DRAWS * (len(first.corners) < n_tiles)):
        if not (found := commonest_fills(sample.thinned(_SCREENED_TILES).cores, layout)):
            break
        fills += found
        rest = pixels.matrices.map_blocks(_without, fills, meta=pixels.matrices._meta)
        sample = draw_sample(Pixels.of(rest, layout), n_pixels, first.halo, seed)
        if not len(sample.corners):
            return first, None
    if fills:
        sample = replace(
            sample, planes=pixels.squares(sample.corners - first.halo, first.planes.shape[-1])
        )
    planes = sample.thinned(_SCREENED_TILES).planes[..., *core_of(first.halo - REACH)]
    if screen := choose_screen(planes, layout):
        checks.check_empty_channels(planes.swapaxes(0, 1), screen, claims)
        return sample, screen
    return first, None


def _without(matrices: np.ndarray, fills: tuple[Powers, ...]) -> np.ndarray:
    powers = np.moveaxis(np.diagonal(matrices.real, 0, 2, 3), 2, 0)
    return np.where(holding(powers, fills)[..., None, None], np.float32(np.nan), matrices)


def _without_masked_tiles(
    sample: Sample, screen: Screen | None, claims: checks.Claims
) -> tuple[Sample, Sample]:
    """The tiles that keep a valid pixel: as they were read, and screened."""
    planes, findings = screened(sample.planes, screen, claims.layout)
    clean = Sample(planes, sample.corners, sample.halo - REACH)
    if screen is None:
        return sample, clean
    checks.report(findings, screen, claims.name)
    used = np.array([(tile[claims.layout.diagonal] > ABOVE_FILL).any() for tile in clean.cores])
    if used.all():
        return sample, clean
    sample, clean = (Sample(s.planes[used], s.corners[used], s.halo) for s in (sample, clean))
    return sample, clean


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
