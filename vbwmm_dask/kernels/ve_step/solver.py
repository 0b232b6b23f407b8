"""Passes over one tile at a time, and the memory that they work in."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from vbwmm_dask.core.layout import VALID
from vbwmm_dask.kernels.simd.image import Image, Window, aligned_zeros, core_of, round_up
from vbwmm_dask.kernels.simd.vector import FLAGS, LANES, polynomial_fit
from vbwmm_dask.kernels.ve_step import stream
from vbwmm_dask.kernels.ve_step.entries import Ring, n_words, new_ring
from vbwmm_dask.kernels.ve_step.mixture import CLASS_GROUP, Tally
from vbwmm_dask.kernels.ve_step.stream import Memory, Wanted
from vbwmm_dask.kernels.ve_step.sweeps import (
    COUNTED,
    INSIDE,
    POOL_RADIUS,
    SCORED_AT_ONCE,
    Masks,
    Scored,
    Scratch,
    Smoothing,
)
from vbwmm_dask.kernels.ve_step.tile import (
    BITS_PER_NAT,
    START_GAIN,
    START_LAG_LIMIT,
    Coefficients,
    Neighbourhood,
    Sums,
    new_tally,
)

# An even degree: the nodes then include the middle of the range. Errors stay below 3e-6.
_POLYNOMIAL_DEGREE = 6


@dataclass(frozen=True)
class Pruning:
    """What a pixel rounds to zero.

    Between sweeps, that is a vote of less than `vote` nats and the responsibilities that cannot
    add up to much more. At the end it is a responsibility below `share` of the pixel's largest.
    """

    vote: float
    share: float


# No more than float32 loses anyway.
EXACT = Pruning(1e-6, 1e-12)
PRUNED = Pruning(0.07, 1e-3)


@cache
def _smoothing(prior: Neighbourhood, pruning: Pruning) -> Smoothing:
    steps, base = range(prior.radius + 1), prior.alpha0 + 1
    taps = tuple(tuple(np.float32(1 / (1 + dy**2 + dx**2)) for dx in steps) for dy in steps)
    psi = polynomial_fit(lambda s: digamma(base + s) - digamma(base), 0, 1, _POLYNOMIAL_DEGREE)
    slope = polynomial_fit(
        lambda s: (gammaln(base + s) - gammaln(base)) / s, 0, 1, _POLYNOMIAL_DEGREE
    )
    # A small share s casts a vote of s · ψ′(α0). Under a weak prior, stay with small shares.
    least_share = pruning.vote / max(polygamma(1, prior.alpha0), 100)
    # A pixel has about this part in its own window.
    own_part = 1 / (2 * prior.radius + 1)
    return Smoothing(
        taps,
        np.float32(prior.alpha0),
        tuple(psi.astype(np.float32)),
        (np.float32(0), *slope.astype(np.float32)),
        np.float32(START_LAG_LIMIT * BITS_PER_NAT),
        np.float32(START_GAIN),
        np.float32(least_share),
        np.float32(np.log2(least_share / own_part)),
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
        self._valid = image.pixels[..., VALID, window[0], window[1]]
        self.rows, self.cols = self._valid.shape[-2:]
        self.pitch = round_up(self.cols, LANES)
        self.counted = slice(0, self.cols) if counts_all else slice(halo, self.cols - halo)

    @property
    def is_empty(self) -> bool:
        core = self._valid[..., self.halo : self.rows - self.halo, self.counted]
        # A sparse look settles most tiles.
        return not (core[..., ::16, ::16].any() or core.any())


class Solver:
    """A pass over a tile, with the scratch of one thread.

    Sweeps start from the responsibilities of a wide neighbourhood. A sweep moves a border by a
    pixel at most, so it takes dozens to clear the patches that noise leaves in a field. That start
    has none, and sweeps bring back true detail.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        prior: Neighbourhood | None,
        n_sweeps: int,
        pruning: Pruning,
    ) -> None:
        self._coefficients, self._packed = coefficients, coefficients.packed()
        self._prior = _smoothing(prior, pruning) if prior else None
        self._radius, self._n_sweeps = prior.radius if prior else 0, n_sweeps
        self._last_gap = np.float32(np.log2(pruning.share))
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
        owners = np.arange(0 if labels is None else used.n_classes)
        wanted = self._wanted(tile, self._scored(tile, image, used), new_tally(used), owners, 1)
        sums = Sums.of(wanted.tally, used, *self._run(tile, wanted, carried, restart))
        if labels is not None:
            inner = core_of(tile.halo)[0]
            labels[inner] = wanted.labels[inner]
        return sums

    def classify(
        self, tile: Tile, owners: np.ndarray, with_shares: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The core's labels from 1, their shares, and if asked the share of every owner."""
        scored = self._scored(tile, tile.image, self._coefficients)
        no_tally = Tally(np.zeros((0, 0, 0)), aligned_zeros(0, 0, 0, 0))
        wanted = self._wanted(tile, scored, no_tally, owners, tile.rows if with_shares else 1)
        self._run(tile, wanted)
        core = core_of(tile.halo)[0], tile.counted
        return wanted.labels[core], wanted.peaks[core], wanted.shares.swapaxes(0, 1)[:, *core]

    @staticmethod
    def _wanted(
        tile: Tile, summed: Scored, tally: Tally, owners: np.ndarray, n_kept_rows: int
    ) -> Wanted:
        pitch, n_owners = tile.pitch, owners.max(initial=-1) + 1
        places = np.add.outer(owners * pitch, np.arange(0, pitch, LANES)).astype(np.int32).ravel()
        labels, peaks = np.empty((2, tile.rows * bool(n_owners), pitch), np.float32)
        shares = aligned_zeros(n_kept_rows, n_owners, pitch)
        return Wanted(tile.halo, summed, tally, places, shares, labels, peaks)

    def _scored(self, tile: Tile, image: Image, used: Coefficients) -> Scored:
        used.check_fits(image)
        packed = self._packed if used is self._coefficients else used.packed()
        return Scored(image.planes, tile.corner, image.pitch, packed)

    def _run(
        self, tile: Tile, wanted: Wanted, carried: Ring | None = None, restart: bool = True
    ) -> tuple[float, float]:
        if tile.pitch not in self._memory:
            self._memory[tile.pitch] = self._allocate(tile.pitch)
        memory = self._memory[tile.pitch]
        columns = memory.masks.columns
        columns[:], columns[INSIDE, : tile.cols], columns[COUNTED, tile.counted] = 0, 1, 1
        memory = memory._replace(shares=carried or memory.shares)
        scored = self._scored(tile, tile.image, self._coefficients)
        common = scored, tile.rows, self._last_gap, wanted, memory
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
            leads=new_ring(depth, n_classes, pitch),
            votes=new_ring(swept + 1, n_classes, pitch),
            shares=new_ring(swept + 2 * self._radius + 1, n_classes, pitch),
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
            nothing=aligned_zeros(0, 0, 0, 0),
        )
