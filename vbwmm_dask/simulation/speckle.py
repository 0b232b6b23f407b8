"""The pixels of a simulated scene: Wishart or gamma speckle, with optional texture."""

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd

import numpy as np
from dask.array.core import normalize_chunks

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.source import Source
from vbwmm_dask.engine.boxes import Box, ChunkIndex
from vbwmm_dask.simulation.fields import Landscape
from vbwmm_dask.simulation.parameters import TrueParameters
from vbwmm_dask.simulation.seeding import Stream, generator

# Each square of this size has its own seed and is always drawn whole, so that no pixel depends on
# the window it was read in. Its temporaries fit the processor's cache.
CELL = 128


@dataclass(frozen=True, eq=False)
class SimulatedSource(Source):
    layout: Layout
    shape: tuple[int, int]
    landscape: Landscape
    parameters: TrueParameters
    seed: int

    def __dask_tokenize__(self) -> object:
        return (self.layout.name, repr(self.landscape), self.parameters.to_json(), self.seed)

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        box = Box(rows.start, cols.start, rows.stop, cols.stop)
        planes = np.empty((self.layout.n_planes, *box.shape), np.float32)
        if not planes.size:
            return planes
        cells = ChunkIndex(normalize_chunks(CELL, self.shape)).overlapping(box)
        around = Box.around(cells)
        labels = self.landscape.read(*around.window)
        for cell, place in cells.items():
            rng, part = generator(self.seed, Stream.SPECKLE, *place), cell & box
            drawn = self._draw(rng, labels[cell.within(around)].astype(np.intp) - 1)
            planes[:, *part.within(box)] = drawn[:, *part.within(cell)]
        return planes

    @cached_property
    def _factors(self) -> np.ndarray:
        """The Cholesky factors of Σ / L, as (d, d, classes)."""
        scaled = self.parameters.covariances / self.parameters.looks[:, None, None]
        return np.ascontiguousarray(np.linalg.cholesky(scaled).transpose(1, 2, 0), np.complex64)

    def _draw(self, rng: np.random.Generator, classes: np.ndarray) -> np.ndarray:
        looks, texture = self.parameters.looks, self.parameters.texture
        if self.layout.has_phase:
            planes = self._wishart(rng, classes)
        else:
            scales = np.einsum("iik->ik", self._factors).real ** 2
            planes = np.stack([scale[classes] * _gamma(rng, looks, classes) for scale in scales])
        textured = np.isfinite(texture)
        if textured.any():
            shape = np.where(textured, texture, 1)
            u = _gamma(rng, shape, classes) / shape.astype(np.float32)[classes]
            # The floor keeps the heaviest tails inside float32.
            planes /= np.where(textured[classes], np.maximum(u, 1e-20), 1)
        return planes

    def _wishart(self, rng: np.random.Generator, classes: np.ndarray) -> np.ndarray:
        """Bartlett's decomposition: C = (A·T)(A·T)ᴴ, with A·Aᴴ = Σ / L and T lower triangular."""
        dim, looks = self.layout.dim, self.parameters.looks
        factor = [[self._factors[i, k].take(classes) for k in range(i + 1)] for i in range(dim)]
        root = {}
        for j in range(dim):
            column = {j: np.sqrt(_gamma(rng, np.maximum(looks - j, 0), classes))}
            # With L whole looks, the columns from L on vanish and the matrix has rank L.
            spread = np.where(looks > j, 0.5**0.5, 0).astype(np.float32).take(classes)
            for i in range(j + 1, dim):
                pairs = rng.standard_normal((*classes.shape, 2), np.float32)
                column[i] = pairs.view(np.complex64)[..., 0] * spread
            for i in range(j, dim):
                root[i, j] = reduce(iadd, [factor[i][k] * column[k] for k in range(j, i + 1)])
        planes = np.empty((self.layout.n_planes, *classes.shape), np.float32)
        for plane, (row, col, imaginary) in zip(planes, self.layout.elements, strict=True):
            if not imaginary:
                element = reduce(iadd, [root[row, j] * root[col, j].conj() for j in range(row + 1)])
            plane[:] = element.imag if imaginary else element.real
        return planes


def _gamma(rng: np.random.Generator, shapes: np.ndarray, classes: np.ndarray) -> np.ndarray:
    shapes = shapes.astype(np.float32)
    shape = shapes[0] if (shapes == shapes[0]).all() else shapes.take(classes)
    return rng.standard_gamma(shape, classes.shape, np.float32)
