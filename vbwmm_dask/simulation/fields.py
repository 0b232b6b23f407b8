"""The true class of any window: Voronoi fields, and small objects scattered over them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from vbwmm_dask.simulation.seeding import Stream, generator

# Lattice cells are drawn in runs of this many, so no table grows with the scene.
RUN = 1024
# Within this share of a cell, the nearest site is always among the 3×3 cells around a pixel.
JITTER = 0.3

Shape = tuple[int, int]


@dataclass(frozen=True)
class Landscape:
    """Voronoi fields around one jittered site in each cell of a lattice over the scene.

    Any `objects` are one more class, on top of the fields.
    """

    shape: Shape
    lattice: Shape
    shares: tuple[float, ...]
    seed: int
    objects: "Objects | None"

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        """Labels from 1, as uint8."""
        (cell_y, y), (cell_x, x) = self._locate(rows, 0), self._locate(cols, 1)
        around_y, around_x = (
            np.arange(cell[0] - 1, cell[-1] + 2).clip(0, n - 1)
            for cell, n in zip((cell_y, cell_x), self.lattice, strict=True)
        )
        sites = _look_up(self._draw_run, around_y[:, None] * self.lattice[1] + around_x)
        labels = np.empty((len(y), len(x)), np.uint8)
        neighbours = cell_x - cell_x[0] + np.arange(3)[:, None]
        for row in range(cell_y[0], cell_y[-1] + 1):
            band = slice(*np.searchsorted(cell_y, [row, row + 1]))
            near = slice(row - cell_y[0], row - cell_y[0] + 3)
            site_y, site_x, label = sites[:, near][:, :, neighbours]
            site_y += (around_y[near] - row)[:, None, None]
            site_x += around_x[neighbours] - cell_x
            across = (x - site_x) ** 2
            site_y, across, label = (a.reshape(9, -1) for a in (site_y, across, label))
            _nearest(y[band], site_y, across, label, labels[band])
        if self.objects:
            self.objects.paint(labels, rows, cols, len(self.shares) + 1)
        return labels

    def __call__(self, block_info: dict) -> np.ndarray:
        return self.read(*(slice(*span) for span in block_info[None]["array-location"]))

    def _locate(self, span: slice, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's lattice cell, and its position inside it from 0 to 1."""
        position = (np.arange(span.start, span.stop) + 0.5) * self.lattice[axis] / self.shape[axis]
        return position.astype(np.int64), (position % 1).astype(np.float32)

    @lru_cache(maxsize=256)  # noqa: B019 (instances are small values)
    def _draw_run(self, run: int) -> np.ndarray:
        """Site row, site column and label for one run of cells."""
        rng = generator(self.seed, Stream.FIELDS, run)
        count = min(RUN, self.lattice[0] * self.lattice[1] - run * RUN)
        shares = np.array(self.shares)
        # Quotas, not independent draws, keep even a small scene close to its shares.
        labels = np.searchsorted(shares.cumsum()[:-1], (np.arange(count) + rng.random()) / count)
        if run == 0:
            for missing in np.setdiff1d(np.arange(len(shares)), labels):
                labels[np.argmax(labels == np.bincount(labels).argmax())] = missing
        # Jitter could leave a field of a few pixels with none.
        roomy = all(n >= 3 * cells for n, cells in zip(self.shape, self.lattice, strict=True))
        sites = 0.5 + roomy * rng.uniform(-JITTER, JITTER, (2, count))
        return np.vstack([sites, rng.permutation(labels) + 1]).astype(np.float32)


@dataclass(frozen=True)
class Objects:
    """Squares of `size` pixels, one at a random place in each cell of a lattice."""

    shape: Shape
    size: int
    share: float
    seed: int

    @property
    def lattice(self) -> Shape:
        height, width = self.shape
        count = self.share * height * width / self.size**2
        rows = max(1, round(min(math.sqrt(count * height / width), count)))
        return rows, max(1, round(count / rows))

    def paint(self, labels: np.ndarray, rows: slice, cols: slice, label: int) -> None:
        """Draw the objects onto the labels of a window."""
        cells, edges = [], []
        for span, n, count in zip((rows, cols), self.shape, self.lattice, strict=True):
            cell = np.arange(span.start * count // n, min(count, span.stop * count // n + 1))
            cells.append(cell)
            edges.append((cell * n // count - span.start, max(n // count - self.size + 1, 1)))
        places = _look_up(self._draw_run, cells[0][:, None] * self.lattice[1] + cells[1])
        tops = edges[0][0][:, None] + (places[0] * edges[0][1]).astype(int)
        lefts = edges[1][0] + (places[1] * edges[1][1]).astype(int)
        for top, left in zip(tops.flat, lefts.flat, strict=True):
            bottom, right = max(top + self.size, 0), max(left + self.size, 0)
            labels[max(top, 0) : bottom, max(left, 0) : right] = label

    @lru_cache(maxsize=256)  # noqa: B019
    def _draw_run(self, run: int) -> np.ndarray:
        return generator(self.seed, Stream.OBJECTS, run).random((2, RUN))


def _look_up(draw_run: Callable[[int], np.ndarray], cells: np.ndarray) -> np.ndarray:
    """The random values of these lattice cells, as (values, *cells.shape).

    `draw_run(n)` returns those of the n-th run of `RUN` cells.
    """
    runs, which = np.unique(cells // RUN, return_inverse=True)
    table = np.concatenate([draw_run(int(run)) for run in runs], axis=1)
    return table[:, which.reshape(cells.shape) * RUN + cells % RUN]


def _nearest(
    y: np.ndarray, site_y: np.ndarray, across: np.ndarray, site_label: np.ndarray, out: np.ndarray
) -> None:
    """Label a band of rows by the nearest of the candidate sites (9, cols) of each column."""
    best = np.full(out.shape, np.inf, np.float32)
    for row, offset, label in zip(site_y, across, site_label.astype(np.uint8), strict=True):
        distance = y[:, None] - row
        distance *= distance
        distance += offset
        np.copyto(out, label, where=distance < best)
        np.minimum(best, distance, out=best)
