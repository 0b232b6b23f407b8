"""VE steps on a bounded sample, whose responsibilities carry over from step to step."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import reduce
from operator import add
from typing import TypeVar

import numpy as np

from vbwmm_dask.kernels.image import Image, planes_of, round_up
from vbwmm_dask.kernels.mixture import CLASS_GROUP, VALID
from vbwmm_dask.kernels.smoothing import POOL_RADIUS
from vbwmm_dask.kernels.tile import (
    Coefficients,
    Neighbourhood,
    Sums,
    Workspace,
    best_class,
    window_norm,
)

T = TypeVar("T")
_STRIP_PIXELS = 16384


class _Strip:
    """Tiles stacked in one image, with gutters of invalid pixels that keep them independent."""

    def __init__(self, tiles: np.ndarray, gutter: int, prior: Neighbourhood | None) -> None:
        self.n_tiles, n_features, self.side, _ = tiles.shape
        self._gutter = gutter
        self.image = Image.zeros(
            n_features, self.n_tiles * (self.side + gutter) + gutter, self.side + gutter
        )
        self.as_tiles(self.image.data)[...] = tiles.swapaxes(0, 1)
        self.valid = self.image.data[VALID]
        self.norm = window_norm(self.image, prior.radius) if prior else self.valid
        self.responsibilities = planes_of(0, 0)

    def as_tiles(self, flat: np.ndarray) -> np.ndarray:
        """View (..., pixels) as (..., tile, row, col)."""
        rows = self.image.grid(flat)[..., self._gutter :, : self.side]
        return rows.reshape(*flat.shape[:-1], self.n_tiles, -1, self.side)[..., : self.side, :]


class CarriedSample:
    """Square tiles of features, (tile, feature, row, col), and their responsibilities.

    Strips are fixed by the tiles and summed in order, so the thread count changes nothing.
    """

    def __init__(
        self, tiles: np.ndarray, prior: Neighbourhood | None, pool: Executor, n_threads: int
    ) -> None:
        self.prior = prior
        self._pool, self._n_threads = pool, n_threads
        gutter = max(prior.radius, POOL_RADIUS) if prior else 0
        step = max(1, _STRIP_PIXELS // tiles.shape[-1] ** 2)
        self._strips = [
            _Strip(tiles[first : first + step], gutter, prior)
            for first in range(0, len(tiles), step)
        ]
        # The kernels index responsibilities and scores alike, so both have the largest's size.
        self._capacity = self._strips[0].image.size
        self._workspaces: list[Workspace] = []
        self.n_classes = 0

    def keep(self, classes: np.ndarray) -> None:
        """Drop the responsibilities of all other classes."""
        if len(classes) < self.n_classes:
            for strip in self._strips:
                kept = strip.responsibilities[classes]
                strip.responsibilities = strip.responsibilities[
                    : round_up(len(classes), CLASS_GROUP)
                ]
                strip.responsibilities[: len(classes)] = kept
                strip.responsibilities[len(classes) :] = 0
            self.n_classes = len(classes)

    def step(self, coefficients: Coefficients, *, restart: bool) -> Sums:
        """One VE step: a sweep from the last responsibilities, or with `restart` from scores."""
        if coefficients.n_classes != self.n_classes:
            self.n_classes, restart = coefficients.n_classes, True
            padded = round_up(self.n_classes, CLASS_GROUP)
            for strip in self._strips:
                if padded > len(strip.responsibilities):
                    strip.responsibilities = planes_of(padded, self._capacity)
                strip.responsibilities = strip.responsibilities[:padded]

        def run(space: Workspace, strip: _Strip) -> Sums:
            r, dirichlet = strip.responsibilities, 0.0
            if self.prior is None:
                entropy = space.normalise(space.scores, strip.valid, r)
            else:
                if restart:
                    space.start(strip.valid, r)
                entropy = space.sweep(self.prior, strip.norm, strip.valid, r)
                dirichlet = space.dirichlet(
                    self.prior, strip.norm, strip.valid, r, self.prior.radius
                )
            return Sums(space.class_sums(strip.valid, r), entropy, dirichlet)

        return reduce(add, self._map(coefficients, run))

    def labels(self) -> np.ndarray:
        """The most responsible class of every pixel, from 1, as (tile, row, col)."""
        return np.concatenate(
            [
                strip.as_tiles(best_class(strip.image, strip.responsibilities[: self.n_classes])[0])
                for strip in self._strips
            ]
        )

    def _map(
        self, coefficients: Coefficients, run: Callable[[Workspace, _Strip], T]
    ) -> Iterator[T]:
        n_threads = min(self._n_threads, len(self._strips))
        if not self._workspaces:
            self._workspaces = [Workspace(coefficients, self._capacity) for _ in range(n_threads)]
        results: dict[int, T] = {}
        waiting = iter(range(len(self._strips)))

        def work(space: Workspace) -> None:
            space.use(coefficients)
            for number in waiting:
                space.score(self._strips[number].image)
                results[number] = run(space, self._strips[number])

        list(self._pool.map(work, self._workspaces))
        return (results[number] for number in sorted(results))
