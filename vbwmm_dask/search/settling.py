"""Settle the classes on the sample: iterate, and merge while that costs little."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from vbwmm_dask.core.progress import Progress, Step, silent
from vbwmm_dask.kernels.carried import CarriedSample
from vbwmm_dask.kernels.tile import Neighbourhood, Sums
from vbwmm_dask.model import texture
from vbwmm_dask.model.posterior import Posterior
from vbwmm_dask.search.borders import border_classes
from vbwmm_dask.search.merging import (
    MERGE_LIMIT,
    cheap_pair,
    cheapest_pair,
    is_distinct,
    merge_costs,
    merged,
    split_up_to,
)
from vbwmm_dask.search.start import UNEVEN, Start

# Where classes are uniform, the merge limit falls to this multiple of their unevenness.
_LIMIT_PER_UNEVENNESS = 6.0
# Two classes can share one cover by patches of its speckle, and gain up to this many nats a pixel.
_PATCH_NOISE = 0.1
# Mixed or mislabelled pixels draw class means together, and merging then needs a lower limit.
_CAUTION = 0.7
# Below this cost two classes are twins.
_TWINS = 0.002
_TINY_SHARE = 2e-3

_FIRST_ITERATIONS = 3
_ITERATIONS_PER_MERGE = 2
# Classes cut from single pixels start far from any optimum, and take this many times as long.
_UNSEGMENTED_PATIENCE = 5
_MOST_CARRIED_ITERATIONS = 200
# Carried responsibilities creep, so a small change does not yet mean the end.
_CARRIED_TOL_SHARE = 0.01
_MOST_TEXTURE_STEPS = 8
_SETTLED_TEXTURE = 0.003
_FILLING_ROUNDS = 3
_MAX_THREADS = 8


def without_empty(
    posterior: Posterior, sums: Sums, fewest: int
) -> tuple[Posterior, Sums, np.ndarray]:
    """Drop classes that a pass left less than a pixel, down to `fewest`. Return who stays too."""
    count = posterior.statistics_of(sums).count
    kept = np.sort(np.argsort(-count, kind="stable")[: max(np.sum(count > 0.5), fewest)])
    if len(kept) == posterior.n_classes:
        return posterior, sums, kept
    return posterior.select(kept), replace(sums, by_class=sums.by_class[kept]), kept


@contextmanager
def searching(
    tiles: np.ndarray, prior: Neighbourhood | None, n_threads: int, progress: Progress = silent
) -> Iterator[Search]:
    """A search on features (tile, feature, row, col), with its threads."""
    n_threads = min(n_threads, _MAX_THREADS)
    with ThreadPoolExecutor(n_threads, "vbwmm-search") as pool:
        yield Search(CarriedSample(tiles, prior, pool, n_threads), progress)


@dataclass
class Search:
    """Iterations on the sample. `bounds` has those before the first merge, per pixel."""

    sample: CarriedSample
    progress: Progress
    bounds: list[float] = field(default_factory=list)
    _steps: int = 0

    def prune(self, posterior: Posterior, fewest: int, tol: float) -> Posterior:
        """The paper's way: carry the responsibilities, and let β0 empty the needless classes."""
        posterior = split_up_to(posterior, fewest)
        for iteration in range(_MOST_CARRIED_ITERATIONS):
            posterior, bound = self._step(posterior, fewest, restart=iteration == 0)
            self.bounds.append(bound)
            if iteration and abs(bound - self.bounds[-2]) < _CARRIED_TOL_SHARE * tol:
                break
        return self._settle_texture(posterior)

    def merge(
        self, posterior: Posterior, start: Start, n_classes: int | None, detail: float, blur: int
    ) -> Posterior:
        """Merge the cheapest pair until the next would cost too much, or `n_classes` are left.

        `blur` is how many pixels our own averaging has smeared the borders by.
        """
        patience = 1 if start.segments is not None else _UNSEGMENTED_PATIENCE
        for _ in range(_FIRST_ITERATIONS * patience):
            posterior, bound = self._step(posterior)
            self.bounds.append(bound)
        if start.segments is not None:
            posterior = self._without_leftovers(posterior, start, blur)
        # Without patches to hold them, classes can share a cover's speckle. Only the bound tells.
        may_share = start.segments is None or not posterior.prior.spatial
        ceiling = MERGE_LIMIT * (_CAUTION if blur or may_share else 1)
        while posterior.n_classes > (n_classes or 1):
            pair = _cheap_pair(posterior, start, ceiling, detail)
            is_cheap = bool(pair or n_classes)
            if not (is_cheap or may_share):
                break
            trial = merged(posterior, *(pair or cheapest_pair(posterior)))
            for _ in range(
                _ITERATIONS_PER_MERGE * (patience if is_cheap else _UNSEGMENTED_PATIENCE)
            ):
                trial, trial_bound = self._step(trial)
            if not is_cheap and bound - trial_bound > _chance_gain(posterior) / detail:
                break
            posterior, bound = trial, trial_bound
        if blur and start.segments is not None and not n_classes:
            # Another class may have taken over the borders meanwhile.
            posterior = self._without_leftovers(posterior, start, blur)
        if n_classes and posterior.n_classes < n_classes:
            posterior = split_up_to(posterior, n_classes)
            for _ in range(_FIRST_ITERATIONS):
                posterior, _ = self._step(posterior, n_classes)
        return self._settle_texture(posterior)

    def fill(self, posterior: Posterior) -> Posterior:
        """Replace classes that win no pixel: iterating turns needless classes into twins."""
        n_classes = posterior.n_classes
        for _ in range(_FILLING_ROUNDS):
            self.sample.step(posterior.coefficients(), restart=True)
            wins = np.bincount(self.sample.labels().ravel(), minlength=n_classes + 1)[1:]
            # A rare cover may be absent from the sample.
            idle = np.flatnonzero((wins == 0) & ~is_distinct(posterior))
            if not len(idle):
                break
            for loser in idle[::-1]:
                posterior = merged(posterior, int(merge_costs(posterior)[loser].argmin()), loser)
            while pair := cheap_pair(posterior, _TWINS, _PATCH_NOISE):
                posterior = merged(posterior, *pair)
            posterior = split_up_to(posterior, n_classes)
        return posterior

    def _without_leftovers(self, posterior: Posterior, start: Start, blur: int) -> Posterior:
        """Drop border classes and tiny ones. The survey brings back those that are true covers."""
        is_tiny = posterior.statistics.count < _TINY_SHARE * posterior.n_pixels
        # A corner reflector's few pixels would drag the mean of a Wishart class that took them.
        harm = merge_costs(posterior)[:, ~is_tiny].min(axis=1) / posterior.n_pixels
        is_leftover = is_tiny & (
            posterior.prior.textured | (harm * posterior.n_classes < MERGE_LIMIT)
        )
        # Between even fields, pooled scores alone can keep a band of a few pixels alive.
        is_even = (
            posterior.prior.spatial and start.unevenness(posterior.prior, posterior.means) < UNEVEN
        )
        if blur or is_even:
            layout, labels = posterior.prior.layout, self.sample.labels()
            is_leftover |= border_classes(layout, posterior.means, labels, blur + 1 + 2 * is_even)
        if is_leftover.any():
            posterior, _ = self._step(posterior.select(np.flatnonzero(~is_leftover)))
        return posterior

    def _settle_texture(self, posterior: Posterior) -> Posterior:
        """The bound is so flat in λ that plain iterations would stop far from its optimum."""
        for _ in range(_MOST_TEXTURE_STEPS):
            if (old := posterior.texture) is None:
                return posterior
            shape = posterior.prior.layout.dim * posterior.looks.mean
            plain, _ = self._step(posterior, posterior.n_classes)
            assert plain.texture is not None
            new = texture.extrapolated(old, plain.texture, shape)
            # The variance of a pixel's log power is about 1/λ + 1/dL.
            moved = np.abs(1 / new - 1 / old) / (1 / old + 1 / shape)
            if np.average(moved, weights=plain.statistics.count) < _SETTLED_TEXTURE:
                return plain
            posterior = replace(plain, texture=new)
        return plain

    def _step(
        self, posterior: Posterior, fewest: int = 1, restart: bool = True
    ) -> tuple[Posterior, float]:
        sums = self.sample.step(posterior.coefficients(), restart=restart)
        posterior, sums, kept = without_empty(posterior, sums, fewest)
        self.sample.keep(kept)
        posterior = posterior.updated(sums)
        self._steps += 1
        self.progress(Step("search", self._steps, n_classes=posterior.n_classes))
        return posterior, posterior.bound(sums) / posterior.n_pixels


def _cheap_pair(
    posterior: Posterior, start: Start, ceiling: float, detail: float
) -> tuple[int, int] | None:
    unevenness = start.unevenness(posterior.prior, posterior.means)
    limit = min(_LIMIT_PER_UNEVENNESS * unevenness, ceiling)
    noise = max(_PATCH_NOISE, _chance_gain(posterior) * posterior.n_classes)
    return cheap_pair(posterior, limit / detail, noise / detail)


def _chance_gain(posterior: Posterior) -> float:
    """The nats per pixel that a needless class can gain: twice the Bayesian criterion's price."""
    n_pixels, n_parameters = posterior.n_pixels, posterior.prior.layout.n_planes + 2
    return max(n_parameters * np.log(n_pixels + 1) / n_pixels, 1e-3)
