"""The mixture's own iterations, on the sample."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from vbwmm_dask.core.progress import Progress, Step, silent
from vbwmm_dask.kernels.ve_step.carried import CarriedSample
from vbwmm_dask.kernels.ve_step.tile import Neighbourhood
from vbwmm_dask.model.posterior import Posterior

_MOST_CARRIED_ITERATIONS = 200
# Carried responsibilities creep, so a small change does not yet mean the end.
_CARRIED_TOL_SHARE = 0.01
_MOST_TEXTURE_STEPS = 8
_SETTLED_TEXTURE = 0.003
_MAX_THREADS = 8


@contextmanager
def settling(
    tiles: np.ndarray,
    prior: Neighbourhood | None,
    n_threads: int,
    progress: Progress = silent,
    *,
    dense: bool = False,
) -> Iterator[Settling]:
    """Iterations on features (tile, ..., row, col), with their threads."""
    n_threads = min(n_threads, _MAX_THREADS)
    with ThreadPoolExecutor(n_threads, "vbwmm-search") as pool:
        yield Settling(CarriedSample(tiles, prior, pool, n_threads, dense=dense), progress)


@dataclass
class Settling:
    """`bounds` has the bound per pixel after each iteration."""

    sample: CarriedSample
    progress: Progress
    bounds: list[float] = field(default_factory=list)

    def step(self, posterior: Posterior, fewest: int = 1, restart: bool = True) -> Posterior:
        sums = self.sample.step(posterior.coefficients(), restart=restart)
        posterior, sums, kept = posterior.without_empty(sums, fewest)
        self.sample.keep(kept)
        posterior = posterior.updated(sums)
        self.bounds.append(posterior.bound(sums) / posterior.n_pixels)
        self.progress(Step("search", len(self.bounds), n_classes=posterior.n_classes))
        return posterior

    def prune(self, posterior: Posterior, fewest: int, tol: float) -> Posterior:
        """The paper's way: carry the responsibilities, and let β0 empty the needless classes."""
        for iteration in range(_MOST_CARRIED_ITERATIONS):
            posterior = self.step(posterior, fewest, restart=iteration == 0)
            if iteration and abs(self.bounds[-1] - self.bounds[-2]) < _CARRIED_TOL_SHARE * tol:
                break
        return posterior

    def texture(self, posterior: Posterior) -> Posterior:
        """The bound is so flat in λ that plain iterations would stop far from its optimum."""
        aside = replace(self, progress=silent, bounds=[])
        for _ in range(_MOST_TEXTURE_STEPS * posterior.prior.textured):
            plain = aside.step(posterior, posterior.n_classes)
            posterior, moved = plain.ahead_of(posterior)
            if moved < _SETTLED_TEXTURE:
                return plain
        return posterior
