"""The Python side of the passes in `stream`: their constants, their memory and their outputs."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from vbwmm_dask.core.layout import VALID
from vbwmm_dask.kernels.simd.image import Image, Window, aligned_zeros, core_of, round_up
from vbwmm_dask.kernels.simd.vector import FLAGS, LANES, polynomial_fit
from vbwmm_dask.kernels.ve_step import stream
from vbwmm_dask.kernels.ve_step.interface import BITS_PER_NAT, Coefficients, Neighbourhood, Sums
from vbwmm_dask.kernels.ve_step.mixture import CLASS_GROUP, Accumulator
from vbwmm_dask.kernels.ve_step.sparse_rows import Ring, n_words, new_ring
from vbwmm_dask.kernels.ve_step.stream import Memory, Outputs
from vbwmm_dask.kernels.ve_step.sweeps import (
    COUNTED,
    INSIDE,
    POOL_RADIUS,
    SCORED_AT_ONCE,
    Masks,
    Scored,
    Scratch,
    SpatialPrior,
)

# The spatial pass starts from a softmax of the scores' mean over a wide window, times the gain.
# In that mean, a score counts as at most the limit, in nats, below its pixel's best.
START_GAIN = 8.0
START_SCORE_RANGE = 4.0
# A class loses that start as its mean score over 3×3 pixels sinks from the first to the second of
# these, in nats below the pixels' best. Speckle alone seldom takes it so far.
START_MISFIT = 2.5, 3.5
# An even degree: the nodes then include the middle of the range. Errors stay below 3e-6.
_POLYNOMIAL_DEGREE = 6


@dataclass(frozen=True)
class Pruning:
    """What a pixel rounds to zero, so that later steps can skip it.

    Between sweeps, that is a message of less than `message` nats, and the responsibilities too
    small to cause a larger one. At the end it is a responsibility below `resp` times the pixel's
    largest.
    """

    message: float
    resp: float


# No more than float32 loses anyway.
EXACT = Pruning(1e-6, 1e-12)
PRUNED = Pruning(0.07, 1e-3)


@cache
def _spatial_prior(prior: Neighbourhood, pruning: Pruning) -> SpatialPrior:
    """The spatial prior as the kernels take it. The taps are the σ of Eq. (41)."""
    steps, base = range(prior.radius + 1), prior.alpha0 + 1
    taps = tuple(tuple(np.float32(1 / (1 + dy**2 + dx**2)) for dx in steps) for dy in steps)
    psi = polynomial_fit(lambda s: digamma(base + s) - digamma(base), 0, 1, _POLYNOMIAL_DEGREE)
    slope = polynomial_fit(
        lambda s: (gammaln(base + s) - gammaln(base)) / s, 0, 1, _POLYNOMIAL_DEGREE
    )
    # A small window mean s sends a message of s · ψ′(α0). Under a weak prior, keep s small too.
    least_mean = pruning.message / max(polygamma(1, prior.alpha0), 100)
    # A pixel has about this part in its own window.
    own_part = 1 / (2 * prior.radius + 1)
    low, high = START_MISFIT
    trust = np.array([1 / (9 * BITS_PER_NAT), high - START_SCORE_RANGE]) / (high - low)
    return SpatialPrior(
        taps,
        np.float32(prior.alpha0),
        tuple(psi.astype(np.float32)),
        (np.float32(0), *slope.astype(np.float32)),
        np.float32(START_SCORE_RANGE * BITS_PER_NAT),
        np.float32(START_GAIN),
        tuple(np.array(trust if prior.keeps_lines else (0, 1), np.float32)),
        np.float32(least_mean),
        np.float32(np.log2(least_mean / own_part)),
    )


def halo_of(prior: Neighbourhood | None, sweeps: int) -> int:
    """A sweep reaches two radii beyond the start, and the bound one more."""
    return POOL_RADIUS + prior.radius * (2 * sweeps + 1) if prior else 0


class Tile:
    """A window of an image. All but its `halo` is counted; with `counts_all`, every column is."""

    def __init__(
        self, image: Image, window: Window, halo: int, *, counts_all: bool = False
    ) -> None:
        self.image, self.halo = image, halo
        self.corner = window[0].start * image.pitch + window[1].start
        self._valid = image.pixels[:, VALID, *window]
        self.rows, self.cols = self._valid.shape[-2:]
        self.pitch = round_up(self.cols, LANES)
        self.counted = slice(0, self.cols) if counts_all else slice(halo, self.cols - halo)

    @property
    def is_empty(self) -> bool:
        core = self._valid[..., self.halo : self.rows - self.halo, self.counted]
        # A sparse look settles most tiles.
        return not (core[..., ::16, ::16].any() or core.any())


class Solver:
    """Runs passes over one tile at a time. It holds scratch memory, so each thread needs its own.

    A sweep moves a border by a pixel at most, so from single pixels' scores it would take dozens to
    clear the patches that speckle leaves in a field. Sweeps therefore start from the scores of a
    wide window, which has no such patches, and bring back the true detail.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        prior: Neighbourhood | None,
        n_sweeps: int,
        pruning: Pruning,
    ) -> None:
        self._coefficients, self._packed = coefficients, coefficients.packed()
        self._prior = _spatial_prior(prior, pruning) if prior else None
        self._radius, self._n_sweeps = prior.radius if prior else 0, n_sweeps
        self._last_gap = np.float32(np.log2(pruning.resp))
        self._memory: dict[int, Memory] = {}

    def sums(
        self,
        tile: Tile,
        *,
        of: tuple[Image, Coefficients] | None = None,
        carried: Ring | None = None,
        restart: bool = True,
        labels: np.ndarray | None = None,
    ) -> Sums:
        """The sums of the tile's own image, or `of` another that is laid out like it.

        `carried` keeps every row's responsibilities. Sweeps go on from them unless `restart`.
        `labels` (row, pitch) receives the most responsible classes, from 1.
        """
        image, used = of or (tile.image, self._coefficients)
        assignments = np.arange(0 if labels is None else used.n_classes)
        summed = self._scored(tile, image, used)
        outputs = _outputs(tile, summed, used.new_accumulator(), assignments, 1)
        sums = Sums.of(outputs.accumulator, used, *self._run(tile, outputs, carried, restart))
        if labels is not None:
            inner = core_of(tile.halo)[0]
            labels[inner] = outputs.labels[inner]
        return sums

    def classify(self, tile: Tile, assignments: np.ndarray, names: tuple) -> dict[str, np.ndarray]:
        """The core's images, named as in `block_outputs`. Those not named may be empty."""
        scored = self._scored(tile, tile.image, self._coefficients)
        no_sums = Accumulator(np.zeros((0, 0, 0)), aligned_zeros(0, 0, 0, 0))
        n_rows = tile.rows if "probability" in names else 1
        outputs = _outputs(tile, scored, no_sums, assignments, n_rows)
        if "components" in names:
            outputs = outputs._replace(components=np.zeros_like(outputs.labels))
        self._run(tile, outputs)
        images = {"labels": outputs.labels, "confidence": outputs.peaks}
        images |= {"probability": outputs.resp.swapaxes(0, 1), "components": outputs.components}
        return {name: i[..., core_of(tile.halo)[0], tile.counted] for name, i in images.items()}

    def _scored(self, tile: Tile, image: Image, used: Coefficients) -> Scored:
        used.check_fits(image)
        packed = self._packed if used is self._coefficients else used.packed()
        return Scored(image.planes, tile.corner, image.pitch, packed)

    def _run(
        self, tile: Tile, outputs: Outputs, carried: Ring | None = None, restart: bool = True
    ) -> tuple[float, float]:
        if tile.pitch not in self._memory:
            self._memory[tile.pitch] = self._allocate(tile.pitch)
        memory = self._memory[tile.pitch]
        columns = memory.masks.columns
        columns[:], columns[INSIDE, : tile.cols], columns[COUNTED, tile.counted] = 0, 1, 1
        memory = memory._replace(resp=carried or memory.resp)
        scored = self._scored(tile, tile.image, self._coefficients)
        common = scored, tile.rows, self._last_gap, outputs, memory
        if self._prior is None:
            return stream.independent_pass(*common)
        return stream.spatial_pass(*common, self._prior, self._n_sweeps, restart)

    def _allocate(self, pitch: int) -> Memory:
        n_classes, swept = self._coefficients.n_classes, 2 * self._radius * self._n_sweeps
        depth = POOL_RADIUS + max(swept, POOL_RADIUS) + 1 if self._prior else 1
        columns = np.tile(np.arange(0, pitch, LANES, dtype=np.int32), n_classes)
        words = n_words(len(columns))
        valid, norm = aligned_zeros(2, depth + self._radius, pitch + LANES)
        return Memory(
            relative=new_ring(depth, n_classes, pitch),
            messages=new_ring(swept + 1, n_classes, pitch),
            resp=new_ring(swept + 2 * self._radius + 1, n_classes, pitch),
            masks=Masks(aligned_zeros(2, pitch), valid, norm),
            scratch=Scratch(
                logits=aligned_zeros(n_classes, pitch),
                by_pixel=aligned_zeros(4, pitch),
                columns=columns,
                listed=np.zeros(len(columns) + 9, np.int32),
                reached=np.zeros(words, np.int64),
                lanes=np.zeros(words * FLAGS + 2, np.uint16),
                values=aligned_zeros(n_classes * pitch),
            ),
            scores=aligned_zeros(round_up(n_classes, CLASS_GROUP), SCORED_AT_ONCE),
            zeros=aligned_zeros(n_classes * pitch),
        )


def _outputs(
    tile: Tile, summed: Scored, accumulator: Accumulator, assignments: np.ndarray, n_rows: int
) -> Outputs:
    """Room for a tile's results, with the classes' probabilities in its last `n_rows` rows."""
    pitch, n_classes = tile.pitch, assignments.max(initial=-1) + 1
    places = np.add.outer(assignments * pitch, np.arange(0, pitch, LANES)).astype(np.int32)
    labels, peaks = np.empty((2, tile.rows * bool(n_classes), pitch), np.float32)
    resp = aligned_zeros(n_rows, n_classes, pitch)
    return Outputs(tile.halo, summed, accumulator, places.ravel(), resp, labels, peaks, labels[:0])
