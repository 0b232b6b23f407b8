"""From a block of raw planes to its features, a cache-sized tile at a time.

The steps are the quality mask, the change of basis and scale, the speckle filter, the repair of
matrices that are not positive definite, and the covariance similarity. See docs/model.md, "Real
pixels".
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from vbwmm_dask.core.filters import Filter
from vbwmm_dask.core.layout import LOG_DET, VALID, Layout
from vbwmm_dask.kernels.features import averaging, matrices
from vbwmm_dask.kernels.features.quality_mask import REACH, Findings, QualityMask
from vbwmm_dask.kernels.features.repair import floor_eigenvalues
from vbwmm_dask.kernels.simd import smoothing
from vbwmm_dask.kernels.simd.image import Image, Strided, core_of, planes_of, tiles

# Flat tiles: long rows stream from memory, and a tile's planes still fit the cache.
_TILE_PIXELS, _TILE_WIDTH, _LEAST_TILE_ROWS = 2**15, 512, 16
_UNFILTERED_TILE_VALUES = 2**18
_SAMPLE_TILES_AT_ONCE = 8


@dataclass(frozen=True)
class Recipe:
    """The settings that turn a scene's planes into features. A saved model keeps them.

    `change` (plane of `layout`, plane of `source_layout`) takes the scene's planes to the working
    basis and scale. A `similarity_radius` of 0 turns the covariance similarity off. Without a
    `quality_mask`, only pixels that are plainly empty are masked.
    """

    source_layout: Layout
    layout: Layout
    change: np.ndarray
    filter: Filter = field(default_factory=Filter)
    similarity_radius: int = 0
    quality_mask: QualityMask | None = None

    @property
    def blur(self) -> int:
        """How many pixels the filter and the covariance similarity together smear a border by."""
        return self.filter.radius + self.similarity_radius

    @property
    def averaging_halo(self) -> int:
        """One more than `blur`: the averaging kernels read a little beyond their windows."""
        return self.blur and self.blur + 1

    @property
    def halo(self) -> int:
        return self.averaging_halo + (REACH if self.quality_mask else 0)


@dataclass(frozen=True)
class Features:
    """A block's features. Both images are (date, feature, pixel), and 0 where a date has no data.

    `weighted` is what the model sees. `plain` comes before the covariance similarity, and is the
    same object without it. Both reach `halo` pixels beyond the block's core, which starts at
    `origin` in the scene. `scene` numbers that scene among those of one fit. A pixel is valid if
    any date is, and `n_repaired` is the most that one date needed.
    """

    weighted: Image
    plain: Image
    n_repaired: int
    halo: int
    origin: tuple[int, int]
    findings: Findings
    scene: int

    @property
    def core_shape(self) -> tuple[int, int]:
        return self.plain.rows - 2 * self.halo, self.plain.cols - 2 * self.halo

    @property
    def valid_core(self) -> np.ndarray:
        return (self.plain.pixels[:, VALID, *core_of(self.halo)] > 0).max(axis=0)

    @cached_property
    def n_valid(self) -> int:
        return int(np.count_nonzero(self.valid_core))

    def __sizeof__(self) -> int:
        # Dask's workers account for memory through this.
        return sum({id(i): i.data.nbytes for i in (self.weighted, self.plain)}.values())


def compute_features(
    raw: np.ndarray, recipe: Recipe, halo: int = 0, origin: tuple[int, int] = (0, 0), scene: int = 0
) -> Features:
    """The features of raw planes (date, plane, row, col). Each date is treated on its own.

    `raw` reaches `recipe.halo + halo` pixels beyond the block's core, and the result `halo`.
    """
    planes = len(raw), recipe.layout.n_planes + 2
    rows, cols = (size - 2 * recipe.halo for size in raw.shape[2:])
    plain = Image.zeros(planes, rows, cols)
    weighted = Image.zeros(planes, rows, cols) if recipe.similarity_radius else plain
    repaired = np.zeros((len(raw), rows, cols), bool)
    worker, findings, inner = None, Findings(), core_of(recipe.averaging_halo)
    # Without averaging, whole rows go straight into the block's image.
    width = _TILE_WIDTH if recipe.blur else cols
    n_pixels = _TILE_PIXELS if recipe.blur else _UNFILTERED_TILE_VALUES // raw.shape[1]
    height = max(n_pixels // width, _LEAST_TILE_ROWS)
    windows = tiles(raw.shape[2], raw.shape[3], recipe.halo, width, height)
    for date, (padded, core) in product(range(len(raw)), windows):
        window = raw[date, :, *padded]
        if recipe.quality_mask:
            masked = recipe.quality_mask.apply(window, recipe.source_layout)
            window, findings = masked.planes, findings + masked.findings
            repaired[date, *core] = masked.changed[inner]
        worker = worker or _TileFeatures(recipe, *window.shape[1:])
        if not recipe.blur:
            repaired[date, *core] |= worker.write_rows(window, plain, date, core[0])
            continue
        image, failed = worker.filtered(window)
        repaired[date, *core] |= failed[inner]
        plain.pixels[date, :, *core] = image.pixels[:, *inner]
        if recipe.similarity_radius:
            weighted.pixels[date, :, *core] = worker.weighted(image).pixels[:, *inner]
    n_repaired = max(np.count_nonzero(own[core_of(halo)]) for own in repaired)
    return Features(weighted, plain, int(n_repaired), halo, origin, findings, scene)


def _box_taps(radius: int) -> smoothing.Taps:
    return ((np.float32(1),) * (radius + 1),) * (radius + 1)


class _TileFeatures:
    """The steps on one date of one tile, and the scratch memory that a block's tiles share."""

    def __init__(self, recipe: Recipe, rows: int, cols: int) -> None:
        self._recipe = recipe
        self._block_diagonal = tuple(recipe.layout.diagonal) if recipe.layout.has_phase else (0,)
        scratch = Image.zeros((4, recipe.layout.n_planes + 2), rows * bool(recipe.blur), cols)
        self._masked, self._averaged, self._inverses, self._weighted = scratch.data
        self._conversion = np.array(recipe.source_layout.diagonal), recipe.change.astype(np.float32)
        self._elements = np.array(recipe.layout.elements, np.intp)

    def write_rows(self, window: np.ndarray, image: Image, date: int, rows: slice) -> np.ndarray:
        """Write the features of unfiltered pixels. Return which were repaired."""
        data, start, stop = image.data[date], rows.start * image.pitch, rows.stop * image.pitch
        matrices.mask_and_convert(Strided.of(window), *self._conversion, data, start)
        return self._repair(data, start, stop).reshape(-1, image.pitch)[:, : image.cols]

    def filtered(self, window: np.ndarray) -> tuple[Image, np.ndarray]:
        """The features after any filter, and which were repaired."""
        choice, image = self._recipe.filter, Image(self._masked, *window.shape[1:])
        matrices.mask_and_convert(Strided.of(window), *self._conversion, image.data, 0)
        if choice.kind != "none":
            if choice.kind == "boxcar":
                self._box_means(image, image.data[:LOG_DET], choice.radius, self._averaged)
            else:
                self._refined_lee(image)
            image = Image(self._averaged, image.rows, image.cols)
        start, stop = image.inner(choice.radius and choice.radius + 1)
        image.data[LOG_DET, :start] = image.data[LOG_DET, stop:] = 0
        failed = np.zeros(image.size, bool)
        failed[start:stop] = self._repair(image.data, start, stop)
        return image, image.grid(failed)

    def _repair(self, data: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Write ln|C|, flooring the eigenvalues of matrices that have none. Return where."""
        matrices.log_determinants(data, start, stop, self._block_diagonal)
        failed = np.isnan(data[LOG_DET, start:stop])
        if failed.any():
            floor_eigenvalues(data, start + np.flatnonzero(failed), self._elements)
        return failed

    def weighted(self, image: Image) -> Image:
        """The features after the covariance similarity, Eq. (47)."""
        radius = self._recipe.similarity_radius
        start, stop = image.inner(self._recipe.averaging_halo)
        self._box_means(image, image.data[:LOG_DET], radius, self._inverses)
        matrices.invert(self._inverses[:VALID], start, stop, self._block_diagonal)
        shifts = averaging.window_offsets(radius) @ [image.pitch, 1]
        averaging.similarity_means(image.data, self._inverses, start, stop, shifts, self._weighted)
        return Image(self._weighted, image.rows, image.cols)

    @staticmethod
    def _box_means(image: Image, planes: np.ndarray, radius: int, out: np.ndarray) -> None:
        """Average over valid pixels only. The last of `planes` is validity, and is kept."""
        taps, (start, stop), last = _box_taps(radius), image.inner(radius), len(planes) - 1
        smoothing.window_sums(planes, image.size, image.pitch, taps, out)
        valid = planes[last, start:stop]
        out[:last, start:stop] *= valid / np.maximum(out[last, start:stop], 1)
        out[last, start:stop] = valid

    def _refined_lee(self, image: Image) -> None:
        choice = self._recipe.filter
        # Three overlapping sub-windows span the window: 3 pixels wide and 2 apart in a 7×7 one.
        sub_radius = max((choice.radius - 1) // 2, 1)
        span = np.stack([image.data[self._recipe.layout.diagonal].sum(axis=0), image.data[VALID]])
        local, taps = np.zeros_like(span), _box_taps(sub_radius)
        smoothing.window_sums(span, image.size, image.pitch, taps, local)
        averaging.refined_lee(
            image.data,
            span[0],
            local[0] / np.maximum(local[1], 1),
            *image.inner(choice.radius + 1),
            image.pitch,
            averaging.window_offsets(choice.radius),
            choice.radius - sub_radius,
            np.float32(1 / choice.looks),
            self._averaged,
        )


def valid_pixels(raw: np.ndarray, layout: Layout) -> np.ndarray:
    """Which pixels of raw planes (plane, ...) hold data."""
    count = raw[0].size
    out, nothing = planes_of(1, count), np.zeros((0, len(raw)), np.float32)
    flat = Strided.of(raw.reshape(len(raw), 1, count))
    matrices.mask_and_convert(flat, np.array(layout.diagonal), nothing, out, 0)
    return out[0, :count].reshape(raw.shape[1:]) > 0


def tile_features(raw: np.ndarray, halo: int, recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
    """Weighted and plain features (tile, date, feature, row, col) of the sample's square tiles.

    `raw` is (tile, date, plane, row, col), and has a `halo` that the results lack.
    """
    n_tiles, n_dates, _, _, padded = raw.shape
    side, width = padded - 2 * halo, padded - 2 * (halo - recipe.halo)
    plain = np.empty((n_tiles, n_dates, recipe.layout.n_planes + 2, side, side), np.float32)
    weighted = np.empty_like(plain) if recipe.similarity_radius else plain
    for first in range(0, n_tiles, _SAMPLE_TILES_AT_ONCE):
        needed = raw[first : first + _SAMPLE_TILES_AT_ONCE, ..., *core_of(halo - recipe.halo)]
        found = compute_features(np.concatenate(list(needed), axis=-1), recipe)
        for number in range(len(needed)):
            columns = slice(number * width, number * width + side)
            plain[first + number] = found.plain.pixels[..., columns]
            if recipe.similarity_radius:
                weighted[first + number] = found.weighted.pixels[..., columns]
    return weighted, plain
