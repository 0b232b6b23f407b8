"""VE steps on a bounded sample, whose responsibilities carry over from step to step."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from functools import reduce
from operator import add
from typing import TypeVar

import numpy as np

from vbwmm_dask.kernels.image import Image, aligned_zeros, round_up
from vbwmm_dask.kernels.mixture import CLASS_GROUP, VALID
from vbwmm_dask.kernels.tile import Coefficients, Neighbourhood, Sums, Workspace, best_class, window_norm

T = TypeVar("T")
_STRIP_PIXELS = 8192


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
        self.responsibilities = aligned_zeros(0, self.image.data.shape[1])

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
        self.tiles, self.prior = tiles, prior
        self._pool, self._n_threads = pool, n_threads
        gutter = prior.radius if prior else 0
        step = max(1, _STRIP_PIXELS // tiles.shape[-1] ** 2)
        self._strips = [
            _Strip(tiles[first : first + step], gutter, prior) for first in range(0, len(tiles), step)
        ]
        self._workspaces: list[Workspace] = []
        self.n_classes = 0

    def assign(self, labels: np.ndarray, n_classes: int) -> None:
        """Set responsibilities from labels (tile, row, col), numbered from 1."""
        self.n_classes, first = n_classes, 0
        for strip in self._strips:
            strip.responsibilities = self._zeros(n_classes)
            own = labels[first : first + strip.n_tiles]
            classes = np.arange(1, n_classes + 1)[:, None, None, None]
            strip.as_tiles(strip.responsibilities)[:n_classes] = own == classes
            first += strip.n_tiles

    def regroup(self, groups: Sequence[Sequence[int]]) -> None:
        """Make each group of present classes one class. Classes left out lose their pixels."""
        self.n_classes = len(groups)
        padded = round_up(self.n_classes, CLASS_GROUP)
        for strip in self._strips:
            old = strip.responsibilities
            moved = {k: old[list(g)].sum(axis=0) for k, g in enumerate(groups) if list(g) != [k]}
            if padded > len(old):
                strip.responsibilities = self._zeros(padded)
                strip.responsibilities[: len(old)] = old
            strip.responsibilities = strip.responsibilities[:padded]
            for k, values in moved.items():
                strip.responsibilities[k] = values
            strip.responsibilities[self.n_classes :] = 0

    def step(self, coefficients: Coefficients, *, restart: bool = False, bound: bool = True) -> Sums:
        """One VE step: a sweep, or with `restart` the responsibilities of independent pixels."""
        if restart:
            self.regroup([[k] if k < self.n_classes else [] for k in range(coefficients.n_classes)])

        def run(space: Workspace, strip: _Strip) -> Sums:
            r, dirichlet = strip.responsibilities, 0.0
            if self.prior is None or restart:
                entropy = space.normalise(space.scores, strip.valid, r)
            else:
                entropy = space.sweep(self.prior, strip.norm, strip.valid, r)
            if self.prior and bound:
                dirichlet = space.dirichlet(self.prior, strip.norm, strip.valid, r, self.prior.radius)
            return Sums(space.class_sums(strip.valid, r), entropy, dirichlet)

        return reduce(add, self._map(coefficients, run))

    def sums(self, coefficients: Coefficients) -> Sums:
        """The sums under the present responsibilities, which stay as they are."""

        def run(space: Workspace, strip: _Strip) -> Sums:
            return Sums(space.class_sums(strip.valid, strip.responsibilities))

        return reduce(add, self._map(coefficients, run))

    def labels(self) -> np.ndarray:
        """The most responsible class of every pixel, from 1, as (tile, row, col)."""
        found = []
        for strip in self._strips:
            found.append(strip.as_tiles(best_class(strip.image, strip.responsibilities[: self.n_classes])[0]))
        return np.concatenate(found)

    def _zeros(self, n_classes: int) -> np.ndarray:
        return aligned_zeros(round_up(n_classes, CLASS_GROUP), self._strips[0].image.data.shape[1])

    def _map(self, coefficients: Coefficients, run: Callable[[Workspace, _Strip], T]) -> Iterator[T]:
        n_threads = min(self._n_threads, len(self._strips))
        if not self._workspaces:
            capacity = self._strips[0].image.size
            self._workspaces = [Workspace(coefficients, capacity) for _ in range(n_threads)]
        results: dict[int, T] = {}
        waiting = iter(range(len(self._strips)))

        def work(space: Workspace) -> None:
            space.use(coefficients)
            for number in waiting:
                space.score(self._strips[number].image)
                results[number] = run(space, self._strips[number])

        list(self._pool.map(work, self._workspaces))
        return (results[number] for number in sorted(results))
