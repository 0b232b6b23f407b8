"""VE passes over one padded block. Each is a pure function of the features and the rule."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from vbwmm_dask.kernels.image import Image, Window, aligned_zeros, core_of, tiles
from vbwmm_dask.kernels.mixture import RUN, VALID
from vbwmm_dask.kernels.tile import (
    Coefficients,
    Neighbourhood,
    Sums,
    Workspace,
    best_class,
    window_norm,
)


@dataclass(frozen=True)
class Rule:
    """How a pass finds responsibilities: from the scores, then `sweeps` times with `prior`."""

    coefficients: Coefficients
    prior: Neighbourhood | None = None
    sweeps: int = 0

    @property
    def halo(self) -> int:
        """A sweep reaches two radii, and the bound one more."""
        return self.prior.radius * (2 * self.sweeps + 1) if self.prior else 0


@dataclass(frozen=True)
class _Solved:
    space: Workspace
    tile: Image
    padded: Window
    core: Window
    norm: np.ndarray
    counted: np.ndarray
    responsibilities: np.ndarray
    entropy: float


def _solve_tiles(image: Image, rule: Rule) -> Iterator[_Solved]:
    halo, prior = rule.halo, rule.prior
    windows = list(tiles(image.rows, image.cols, halo, max(140, 8 * halo)))
    tile = Image.zeros(len(image.data), *image.pixels[0][windows[0][0]].shape)
    space = Workspace(rule.coefficients, tile.size)
    responsibilities, counted = space.new_responsibilities(), aligned_zeros(tile.data.shape[1])
    for padded, core in windows:
        tile = tile.refill(image.pixels[:, *padded])
        counted[:] = 0
        tile.grid(counted)[core_of(halo)] = tile.pixels[VALID][core_of(halo)]
        if not counted.any():
            continue
        space.score(tile)
        entropy = space.normalise(space.scores, counted, responsibilities)
        norm = window_norm(tile, prior.radius) if prior else counted
        for sweep in range(rule.sweeps if prior else 0):
            assert prior
            entropy = space.sweep(prior, norm, counted, responsibilities, 2 * prior.radius * sweep)
        yield _Solved(space, tile, padded, core, norm, counted, responsibilities, entropy)


def block_sums(image: Image, rule: Rule) -> Sums:
    """The statistics of a block's core, and its parts of the bound."""
    if rule.prior is None:
        return Workspace(rule.coefficients, RUN).independent_sums(image)
    parts = [Sums(np.zeros(rule.coefficients.sums_shape))]
    for done in _solve_tiles(image, rule):
        state = done.counted, done.responsibilities, rule.halo
        dirichlet = done.space.dirichlet(rule.prior, done.norm, *state)
        parts.append(Sums(done.space.class_sums(*state), done.entropy, dirichlet))
    return reduce(add, parts)


def block_labels(image: Image, rule: Rule) -> np.ndarray:
    labels = np.zeros((image.rows - 2 * rule.halo, image.cols - 2 * rule.halo), np.uint8)
    for done in _solve_tiles(image, rule):
        found, _ = best_class(done.tile, done.responsibilities[: rule.coefficients.n_classes])
        labels[done.core] = done.tile.grid(found)[core_of(rule.halo)]
    return labels
