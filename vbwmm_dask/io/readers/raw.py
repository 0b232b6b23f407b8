"""Uncompressed row-major planes, copied straight from the file into the caller's array."""

from __future__ import annotations

import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import FileIO
from pathlib import Path

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.files import File
from vbwmm_dask.io.readers.band import Band, Coding

# Mapped pages count as resident memory, so a window is mapped this much at a time.
STRIPE_BYTES = 16 * 2**20


@dataclass(frozen=True, kw_only=True)
class RawBand(Band):
    file: File
    dtype: str
    offset: int = 0
    steps: tuple[int, int] | None = None
    """Bytes from one row to the next and one pixel to the next, where bands are interleaved."""

    def read_into(self, out: np.ndarray, rows: slice, cols: slice) -> None:
        dtype, width = np.dtype(self.dtype), self.shape[1]
        row_step, pixel_step = self.steps or (width * dtype.itemsize, dtype.itemsize)
        first = self.offset + rows.start * row_step + cols.start * pixel_step
        is_verbatim = out.dtype == dtype and out.shape[1] * dtype.itemsize == row_step
        height = max(1, STRIPE_BYTES // row_step)
        with self.file.reading(), FileIO(self.file.location) as stream:
            size = os.fstat(stream.fileno()).st_size
            for row in range(0, len(out) if out.size else 0, height):
                stripe, start = out[row : row + height], first + row * row_step
                last = start + (len(stripe) - 1) * row_step + (out.shape[1] - 1) * pixel_step
                # Touching a mapped page beyond the end of the file would kill the process.
                if last + dtype.itemsize > size:
                    raise InputError(f"{self.file} was cut short after opening. Restore it.")
                if is_verbatim:
                    stream.seek(start)
                    if stream.readinto(stripe.data) == stripe.nbytes:
                        continue
                with _mapped(stream, start, last + dtype.itemsize) as (pages, skip):
                    steps = (row_step, pixel_step)
                    stripe[...] = np.ndarray(stripe.shape, dtype, pages, skip, steps)


@contextmanager
def _mapped(stream: FileIO, start: int, stop: int) -> Iterator[tuple[mmap.mmap, int]]:
    """The pages that hold these bytes, and where the first of them lies."""
    skip = start % mmap.ALLOCATIONGRANULARITY
    length, offset = stop - start + skip, start - skip
    with mmap.mmap(stream.fileno(), length, access=mmap.ACCESS_READ, offset=offset) as pages:
        yield pages, skip


def raw_band(
    path: Path,
    shape: tuple[int, int],
    dtype: str,
    *,
    stated_by: str,
    count: int = 1,
    offset: int = 0,
    coding: Coding | None = None,
) -> RawBand:
    """The first of a file's `count` planes, if it has the size that `stated_by` implies."""
    stored = np.dtype(dtype)
    expected, actual = offset + count * shape[0] * shape[1] * stored.itemsize, path.stat().st_size
    if actual != expected:
        planes = f"{count} bands of " if count > 1 else ""
        cause = "is truncated" if actual < expected else "is too long"
        raise InputError(
            f"{path} has {actual:,} bytes, but {stated_by} says {planes}{shape[0]} rows by "
            f"{shape[1]} columns of {stored.name} ({expected:,} bytes). Either the file {cause} "
            f"or the size is wrong: copy it again, or correct {stated_by}."
        )
    return RawBand(
        file=File.local(path),
        shape=shape,
        dtype=dtype,
        offset=offset,
        is_complex=stored.kind == "c",
        coding=coding or Coding(),
    )
