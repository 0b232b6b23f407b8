"""The same pixels as an array in memory or behind a Source, and a scheduler that keeps count."""

from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

from vbwmm_dask.core.layout import BASES, Layout
from vbwmm_dask.core.source import Source
from vbwmm_dask.engine.scene import Scene

both_paths = pytest.mark.parametrize("path", ["memory", "source"])


class ArraySource(Source):
    def __init__(self, matrices, layout):
        self.layout, self.shape = layout, matrices.shape[:2]
        self._planes = layout.to_planes(matrices)
        self.reads = []

    def read(self, rows, cols):
        for span, size in zip((rows, cols), self.shape, strict=True):
            assert 0 <= span.start < span.stop <= size
        self.reads.append((rows, cols))
        return self._planes[:, rows, cols].copy()

    def __dask_tokenize__(self):
        return dask.base.tokenize(self._planes, self.layout, self.stored_chunks, self.stored_origin)


def chunked(matrices, chunks, path="memory", basis="covariance"):
    grid = da.core.normalize_chunks(chunks, matrices.shape[:2])
    if path == "source":
        data = Scene.from_sources(
            [ArraySource(matrices, Layout(basis, matrices.shape[-1]))], grid
        ).array
    else:
        data = da.from_array(matrices.astype(np.complex64), (*grid, -1, -1))
    return xr.DataArray(data, dims=("y", "x", "i", "j"), attrs={"basis": basis})


@contextmanager
def counted_computes():
    """Yield a list that gets the task count of every graph that is computed."""
    sizes = []

    def get(graph, keys, **options):
        sizes.append(len(graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph))
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=get):
        yield sizes


def source_of(data):
    """The source that the engine would read a dask array's first date from, or None."""
    if not isinstance(data, da.Array):
        return None
    layouts = [Layout(basis, data.shape[-1]) for basis in BASES]
    return next((source for layout in layouts for source in Scene.of(data, layout).sources), None)
