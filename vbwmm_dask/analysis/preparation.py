"""From a scene to what a fit starts with: its pixels, a sample, and the recipe for features."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vbwmm_dask.analysis import samples
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.filters import Filter
from vbwmm_dask.core.layout import LOG_DET, VALID, Layout
from vbwmm_dask.core.progress import Progress, Step, silent
from vbwmm_dask.engine.sampling import Sample, draw_samples
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.engine.workers import check_workers, start_on_workers
from vbwmm_dask.kernels.features.pipeline import (
    Recipe,
    compute_features,
    tile_features,
    valid_pixels,
)
from vbwmm_dask.kernels.features.quality_mask import REACH
from vbwmm_dask.kernels.simd.image import core_of
from vbwmm_dask.model.conversion import plane_change, working_layout
from vbwmm_dask.model.enl.rough import rough_looks
from vbwmm_dask.model.wishart import Normaliser
from vbwmm_dask.validation.scenes import (
    check_alike,
    check_like_looks,
    checked_samples,
    unrepaired_features,
)

DEFAULT_SAMPLE_SIZE = 1_000_000
# The layout, scale, looks and filter follow from this many of the sample's tiles.
_PROBED_TILES = 48
# Float32 rounding leaves about this share of the power in a channel that should be empty.
_EMPTY_CHANNEL = 1e-5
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

    scenes: tuple[Scene, ...]
    samples: tuple[Sample, ...]
    recipe: Recipe
    scale: float
    weighted: np.ndarray
    plain: np.ndarray
    corners: np.ndarray
    input_looks: float
    looks: float
    seed: int
    channels: tuple[str, ...]
    multilook: tuple[int, int]
    looks_range: tuple[float, float]
    n_pixels: int

    @property
    def scene(self) -> Scene:
        """The first, to which `sample` and `recipe` belong."""
        return self.scenes[0]

    @property
    def sample(self) -> Sample:
        return self.samples[0]

    @property
    def dates(self) -> tuple[str, ...] | None:
        """Those of a series, or None for single dates."""
        return self.scene.metadata.dates if self.scene.n_dates > 1 else None

    @property
    def is_sampled(self) -> bool:
        """Whether most of the pixels lie outside the sample."""
        return 2 * self.plain[:, 0, VALID].size < self.n_pixels

    @property
    def recipes(self) -> list[Recipe]:
        return [in_basis(self.recipe, scene.layout, self.scale) for scene in self.scenes]

    def in_own_units(self, objectives: tuple[float, ...]) -> tuple[float, ...]:
        """Dividing the pixels by the scale multiplied their density."""
        shift = self.recipe.layout.n_planes * np.log(self.scale)
        return tuple(float(value - shift) for value in objectives)


def prepare(
    scenes: Sequence[Scene],
    filter: str = "auto",
    similarity_radius: int = 0,
    sample_size: int = DEFAULT_SAMPLE_SIZE,
    seed: int = 0,
    progress: Progress = silent,
    with_mask: bool = True,
    in_pairs: bool = True,
    warm_up: Callable[[], object] | None = None,
) -> Prepared:
    """Sample scenes of the same dates, check them, and choose one basis, scale and filter.

    A cluster's workers call `warm_up` meanwhile. A resumed fit must draw the sample that it began
    with. Checkpoints of format 1 need `with_mask` off for that, and formats 1 to 3 `in_pairs`.
    """
    chosen = None if filter == "auto" else Filter.parse(filter)
    check_alike([scene.metadata for scene in scenes])
    progress(Step("sample"))
    halo = (chosen or _AUTOMATIC_FILTERS[-1]).radius + similarity_radius + 1 + REACH
    check_workers(scenes)
    if warm_up:
        start_on_workers(warm_up)
    found = checked_samples(scenes, draw_samples(scenes, sample_size, halo, seed, in_pairs))
    mask = None
    if with_mask:
        found, mask = samples.with_quality_mask(found, sample_size, seed)
    used, halo = tuple(scene for scene, _ in found), halo - REACH
    source_layout = used[0].layout
    pairs = (samples.without_masked_tiles(*pair, mask, source_layout) for pair in found)
    raw, masked = zip(*pairs, strict=True)

    probe = samples.pooled_tiles(masked, source_layout, _PROBED_TILES)
    cores = probe[..., *core_of(halo)]
    planes = cores.swapaxes(0, 1)[:, valid_pixels(cores.swapaxes(0, 1), source_layout)]
    layout, reason = _effective_layout(planes, source_layout)
    if reason:
        progress(Step("sample", note=reason))
    scale = _typical_power(planes, source_layout) * source_layout.dim / layout.dim
    recipe = Recipe(source_layout, layout, plane_change(source_layout, layout) / scale)
    if len(used) > 1:
        few = (samples.pooled_tiles([own], source_layout, _PROBED_TILES // 4) for own in masked)
        names = (scene.metadata.name for scene in used)
        check_like_looks(zip(names, (t[..., *core_of(halo)] for t in few), strict=True), recipe)

    unrepaired = unrepaired_features(cores, recipe)
    input_looks = rough_looks(unrepaired, layout)
    if chosen is None:
        chosen = _automatic_filter(probe, halo, recipe, input_looks)
        progress(Step("sample", note=f"About {input_looks:.1f} looks; filter: {chosen}."))
    chosen = replace(chosen, looks=input_looks)
    recipe = replace(recipe, filter=chosen, similarity_radius=similarity_radius)
    looks = input_looks if chosen.kind == "none" else _looks_after(probe, halo, recipe)
    joined = samples.joined(masked)
    cells = {scene.metadata.multilook for scene in used}
    return Prepared(
        used,
        raw,
        replace(recipe, quality_mask=mask),
        scale,
        *tile_features(joined.planes, halo, recipe),
        joined.corners,
        input_looks,
        looks,
        seed,
        max((scene.metadata.channels for scene in scenes), key=len),
        cells.pop() if len(cells) == 1 else (1, 1),
        _looks_range(unrepaired, layout, input_looks),
        sum(scene.n_pixels for scene in scenes),
    )


def in_basis(recipe: Recipe, layout: Layout, scale: float) -> Recipe:
    """The recipe for a scene that comes in another layout."""
    return replace(recipe, source_layout=layout, change=plane_change(layout, recipe.layout) / scale)


def _typical_power(planes: np.ndarray, layout: Layout) -> float:
    """The median power of a channel. Near float32's limits, pixels would be lost as no data."""
    power = float(np.median(planes[layout.diagonal].sum(axis=0, dtype=float))) / layout.dim
    if not 1e-25 < power < 1e36:
        raise InputError(
            f"Powers near {power:.0e} are beyond single precision. Rescale the scene to lie "
            "between 1e-25 and 1e36."
        )
    return power


def _effective_layout(planes: np.ndarray, layout: Layout) -> tuple[Layout, str | None]:
    """The layout that holds what the pixels really measure, and why if it is smaller."""
    off_diagonal = np.delete(planes, layout.diagonal, axis=0)
    if layout.basis == "covariance" and layout.dim > 1 and not off_diagonal.any():
        return Layout("intensity", layout.dim), "All off-diagonals are zero: using intensities."
    working = working_layout(layout)
    if working == Layout("coherency", 4):
        powers = plane_change(layout, working)[working.diagonal] @ planes
        if np.quantile(np.abs(powers[-1]) / powers.sum(axis=0), 0.99) < _EMPTY_CHANNEL:
            return Layout("coherency", 3), "HV equals VH: using 3×3 matrices."
    return working, None


def _looks_range(features: np.ndarray, layout: Layout, overall: float) -> tuple[float, float]:
    filled = features[features[:, VALID].mean(axis=(1, 2)) > 0.25]
    looks = [rough_looks(tile[None], layout) for tile in filled]
    low, high = np.quantile([overall, *looks], [0.1, 0.9])
    return min(float(low), overall), max(float(high), overall)


def _looks_after(probe: np.ndarray, halo: int, recipe: Recipe) -> float:
    return rough_looks(tile_features(probe[:, None], halo, recipe)[1][:, 0], recipe.layout)


def _automatic_filter(probe: np.ndarray, halo: int, recipe: Recipe, looks: float) -> Filter:
    """None if the matrices have full rank; else the smallest that leaves a look to spare."""
    rank = Normaliser(recipe.layout).block_size
    if rank > 1:
        cores = probe[..., *core_of(halo)].swapaxes(0, 1)
        found = compute_features(cores.reshape(1, len(cores), -1, cores.shape[-1]), recipe)
        features = found.plain.pixels[0][:, found.valid_core]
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
        if _looks_after(probe, halo, replace(recipe, filter=candidate)) >= needed:
            break
    return candidate
