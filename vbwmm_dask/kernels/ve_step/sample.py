"""VE steps on the sample, which is small enough to keep its responsibilities between steps.

That makes them the paper's own iteration, whose bound never falls.
"""

from functools import reduce
from operator import add

import numpy as np

from vbwmm_dask.core.threads import thread_map
from vbwmm_dask.kernels.simd.image import Image
from vbwmm_dask.kernels.ve_step.interface import Coefficients, Neighbourhood, Sums
from vbwmm_dask.kernels.ve_step.solver import EXACT, PRUNED, Solver, Tile, halo_of
from vbwmm_dask.kernels.ve_step.sparse_rows import Ring, full_ring, new_ring
from vbwmm_dask.kernels.ve_step.sweeps import POOL_RADIUS

_STRIP_PIXELS = 16384
_MAX_THREADS = 8


class _Strip(Tile):
    """Tiles stacked in one image, with gutters of invalid pixels that keep them independent."""

    def __init__(self, tiles: np.ndarray, prior: Neighbourhood | None) -> None:
        self._n_tiles, *planes, self._side, _ = tiles.shape
        gutter = max(prior.radius, POOL_RADIUS) if prior else 0
        margin, self._step = halo_of(prior, 1), self._side + gutter
        rows = self._n_tiles * self._step - gutter + 2 * margin
        self._rows = slice(margin, margin + self._n_tiles * self._step)
        image = Image.zeros(tuple(planes), rows, self._step)
        self.as_tiles(image.pixels)[...] = np.moveaxis(tiles, 0, -3)
        whole = slice(0, rows), slice(0, self._step)
        super().__init__(image, whole, margin, counts_all=True)
        self.labels = np.zeros((rows, image.pitch), np.uint8)
        self.resp: Ring | None = None

    def keep(self, classes: np.ndarray, n_before: int) -> None:
        """Drop the labels and responsibilities of all but these `classes`, of `n_before`."""
        numbers = np.zeros(n_before + 1, np.uint8)
        numbers[classes + 1] = np.arange(1, len(classes) + 1)
        self.labels = numbers[self.labels]
        if self.resp:
            by_class = self.resp.values[:, : n_before * self.pitch]
            self.resp = full_ring(by_class.reshape(self.rows, n_before, -1)[:, classes])

    def as_tiles(self, pixels: np.ndarray) -> np.ndarray:
        """View (..., row, col) as (..., tile, row, col)."""
        rows = pixels[..., self._rows, : self._side]
        return rows.reshape(*pixels.shape[:-2], self._n_tiles, -1, self._side)[..., : self._side, :]


class CarriedSample:
    """Square tiles of features (tile, date, feature, row, col), and their responsibilities.

    Tiles are stacked into strips of a fixed size, whose sums are added in order, so the number of
    threads changes nothing. With `dense` off, only labels are kept: every step restarts, and skips
    what a pass over the scene skips.
    """

    def __init__(
        self, tiles: np.ndarray, prior: Neighbourhood | None, n_threads: int = 1, dense: bool = True
    ) -> None:
        self.prior, self._dense = prior, dense
        step = max(1, _STRIP_PIXELS // tiles.shape[-1] ** 2)
        self._strips = [_Strip(tiles[i : i + step], prior) for i in range(0, len(tiles), step)]
        self._n_threads = min(n_threads, _MAX_THREADS, len(self._strips))
        self.n_classes = 0

    def keep(self, classes: np.ndarray) -> None:
        """Drop the responsibilities of all other classes."""
        if len(classes) < self.n_classes:
            for strip in self._strips:
                strip.keep(classes, self.n_classes)
            self.n_classes = len(classes)

    def step(self, coefficients: Coefficients, *, restart: bool) -> Sums:
        """One VE step: a sweep from the last responsibilities, or with `restart` from scores."""
        if coefficients.n_classes != self.n_classes:
            self.n_classes, restart = coefficients.n_classes, True
            for strip in self._strips if self._dense else ():
                strip.resp = new_ring(strip.rows, self.n_classes, strip.pitch)
        restart |= not self._dense
        results: dict[int, Sums] = {}
        waiting = enumerate(self._strips)

        def work(_: int) -> None:
            solver = Solver(coefficients, self.prior, 1, EXACT if self._dense else PRUNED)
            for number, strip in waiting:
                results[number] = solver.sums(
                    strip, carried=strip.resp, restart=restart, labels=strip.labels
                )

        # A solver holds scratch memory, so each thread makes one and takes strips in turn.
        thread_map(work, range(self._n_threads), self._n_threads)
        return reduce(add, (results[number] for number in sorted(results)))

    def labels(self) -> np.ndarray:
        """The most responsible class of every pixel, from 1, as (tile, row, col)."""
        return np.concatenate([strip.as_tiles(strip.labels) for strip in self._strips])
