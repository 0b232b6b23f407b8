"""The interface between a reader and the engine: one date of a scene, read a window at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from vbwmm_dask.core.layout import Layout

DEFAULT_CHUNK = 1024
Chunks = int | tuple[int, int] | tuple[tuple[int, ...], tuple[int, ...]]


class Source(ABC):
    """Reads any window of one date, from one file or from many.

    It is pickled to the workers, so it holds paths and never open files.
    """

    layout: Layout
    shape: tuple[int, int]
    # The size of the chunks that are fetched and decoded whole, and the row and column of a
    # corner of one. None where any window costs only its own bytes.
    stored_chunks: tuple[int, int] | None = None
    stored_origin: tuple[int, int] = (0, 0)

    @abstractmethod
    def read(self, rows: slice, cols: slice) -> np.ndarray:
        """Return a new float32 array (planes, rows, cols), NaN where the file declares no data.

        The slices have explicit bounds inside the scene, and no step.
        """

    def is_empty(self, rows: slice, cols: slice) -> bool:
        """Whether a window is known, without reading, to hold no data."""
        return False

    def restricted(self, windows: Iterable[tuple[slice, slice]]) -> "Source":
        """A source that reads the same in these windows, and may be smaller to send to a task."""
        return self

    @abstractmethod
    def __dask_tokenize__(self) -> object:
        """What identifies the pixels, equal in every process: for a file, path, size and time."""
