"""Sources that show a part of another source."""

from dataclasses import dataclass

import numpy as np

from vbwmm_dask.core.source import Source
from vbwmm_dask.geo.aoi import Outline


@dataclass
class Cropped(Source):
    """A window, with no data outside the outline if there is one."""

    inner: Source
    rows: slice
    cols: slice
    outline: Outline | None = None

    def __post_init__(self) -> None:
        self.layout = self.inner.layout
        self.shape = (self.rows.stop - self.rows.start, self.cols.stop - self.cols.start)
        if chunks := self.inner.stored_chunks:
            top, left = self.inner.stored_origin
            self.stored_chunks = chunks
            self.stored_origin = (
                (top - self.rows.start) % chunks[0],
                (left - self.cols.start) % chunks[1],
            )

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        top, left = self.rows.start, self.cols.start
        rows = slice(top + rows.start, top + rows.stop)
        cols = slice(left + cols.start, left + cols.stop)
        if self.outline is None:
            return self.inner.read(rows, cols)
        is_outside = self.outline.excludes(rows, cols)
        if is_outside.all():
            return np.full((self.layout.n_planes, *is_outside.shape), np.nan, np.float32)
        planes = self.inner.read(rows, cols)
        planes[:, is_outside] = np.nan
        return planes

    def __dask_tokenize__(self) -> object:
        window = repr((self.rows, self.cols))
        return "cropped", self.inner.__dask_tokenize__(), window, self.outline and self.outline.wkb
