"""VE passes over one block. Each is a pure function of the block's features and the rule."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from vbwmm_dask.kernels.features import Features
from vbwmm_dask.kernels.image import Image, Window, aligned_zeros, core_of, tiles
from vbwmm_dask.kernels.mixture import RUN, VALID
from vbwmm_dask.kernels.smoothing import POOL_RADIUS
from vbwmm_dask.kernels.tile import (
    Coefficients,
    Neighbourhood,
    Sums,
    Workspace,
    best_class,
    window_norm,
)

# Sweeps take rows of at most 1024 pixels, and a tile needs room for a core beside its halos.
MAX_RADIUS = 7
MAX_SWEEPS = 16


@dataclass(frozen=True)
class Rule:
    """How a pass finds responsibilities.

    Without `prior` they follow from each pixel's scores. With it they start from the scores of
    a wide neighbourhood, and take `sweeps` sweeps. `owners` gives each of the coefficients' rows
    the class that it counts for in a map; by default each is a class.
    """

    coefficients: Coefficients
    prior: Neighbourhood | None = None
    sweeps: int = 0
    owners: tuple[int, ...] | None = None

    @property
    def halo(self) -> int:
        return halo_of(self.prior, self.sweeps)


def halo_of(prior: Neighbourhood | None, sweeps: int) -> int:
    """A sweep reaches two radii beyond the start, and the bound one more."""
    return POOL_RADIUS + prior.radius * (2 * sweeps + 1) if prior else 0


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


def _solve_tiles(block: Features, rule: Rule) -> Iterator[_Solved]:
    image, halo, prior = block.weighted, block.halo, rule.prior
    if halo < rule.halo:
        raise ValueError(f"the rule needs a halo of {rule.halo}, and the block has {halo}")
    windows = list(tiles(image.rows, image.cols, halo, min(max(140, 17 * halo), 1000 - 2 * halo)))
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
        if prior is None:
            norm, entropy = counted, space.normalise(space.scores, counted, responsibilities)
        else:
            norm, entropy = window_norm(tile, prior.radius), space.start(counted, responsibilities)
            for sweep in range(rule.sweeps):
                margin = POOL_RADIUS + 2 * prior.radius * sweep
                entropy = space.sweep(prior, norm, counted, responsibilities, margin)
        yield _Solved(space, tile, padded, core, norm, counted, responsibilities, entropy)


def block_sums(block: Features, rule: Rule) -> Sums:
    """The statistics of a block's core, and its parts of the bound."""
    if block.halo == rule.halo == 0:
        return _counted(Workspace(rule.coefficients, RUN).independent_sums(block.weighted), block)
    parts = [Sums(np.zeros(rule.coefficients.sums_shape))]
    for done in _solve_tiles(block, rule):
        state = done.counted, done.responsibilities, block.halo
        dirichlet = done.space.dirichlet(rule.prior, done.norm, *state) if rule.prior else 0.0
        parts.append(Sums(done.space.class_sums(*state), done.entropy, dirichlet))
    return _counted(reduce(add, parts), block)


def _counted(sums: Sums, block: Features) -> Sums:
    """Undo float32's rounding of the total, so that a billion valid pixels are counted exactly."""
    correction = block.n_valid / sums.by_class[:, -2].sum() if block.n_valid else 1
    return replace(sums, by_class=sums.by_class * correction, n_repaired=block.n_repaired)


def block_plain_sums(block: Features, rule: Rule, plain: Coefficients) -> Sums:
    """The statistics of the unweighted pixels, under the responsibilities that `rule` gives.

    Only a texture's statistics depend on `plain`, the classes as unweighted pixels see them.
    """
    parts = [Sums(np.zeros(plain.sums_shape))]
    for done in _solve_tiles(block, rule):
        done.space.use(plain)
        done.space.score(done.tile.refill(block.plain.pixels[:, *done.padded]))
        parts.append(Sums(done.space.class_sums(done.counted, done.responsibilities, block.halo)))
        done.space.use(rule.coefficients)
    return reduce(add, parts)


def block_sums_unweighted(block: Features, rule: Rule) -> Sums:
    """A pass as if there were no covariance similarity."""
    return block_sums(replace(block, weighted=block.plain), rule)


def block_labels(block: Features, rule: Rule) -> np.ndarray:
    """Each pixel's most probable class from 1, or 0 where it is invalid."""
    return block_outputs(block, rule, with_confidence=False, with_probability=False)["labels"]


def block_outputs(
    block: Features, rule: Rule, with_confidence: bool, with_probability: bool
) -> dict[str, np.ndarray]:
    """`labels`; and as asked `confidence` and `probability` (class, y, x), NaN where invalid."""
    shape, inside = block.core_shape, core_of(block.halo)
    owners = rule.owners or range(rule.coefficients.n_classes)
    n_classes = max(owners) + 1
    labels = np.zeros(shape, np.uint8)
    confidence = np.empty(shape if with_confidence else (0, 0), np.float32)
    probability = np.empty((n_classes * with_probability, *shape), np.float32)
    for done in _solve_tiles(block, rule):
        shares = aligned_zeros(n_classes, done.responsibilities.shape[1])
        for component, owner in enumerate(owners):
            shares[owner] += done.responsibilities[component]
        found, peaks = best_class(done.tile, shares)
        labels[done.core] = done.tile.grid(found)[inside]
        if with_confidence:
            confidence[done.core] = done.tile.grid(peaks)[inside]
        if with_probability:
            probability[:, *done.core] = done.tile.grid(shares)[:, *inside]
    outputs: dict[str, np.ndarray] = {"labels": labels}
    for name, values in (("confidence", confidence), ("probability", probability)):
        if values.size:
            np.copyto(values, np.nan, where=labels == 0)
            outputs[name] = values
    return outputs
