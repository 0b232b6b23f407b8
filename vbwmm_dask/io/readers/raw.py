"""Uncompressed row-major planes, copied straight from the file into the caller's array."""

from __future__ import annotations

import mmap
import os
from dataclasses import dataclass
from io import FileIO
from pathlib import Path

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.readers.band import Band, Coding
from vbwmm_dask.io.readers.files import File

# Mapped pages count as resident memory, so a window is mapped this much at a time.
STRIPE_BYTES = 16 * 2**20


@dataclass(frozen=True, kw_only=True)
class RawBand(Band):
    file: File
    dtype: str
    offset: int = 0

    def read_into(self, out: np.ndarray, rows: slice, cols: slice) -> None:
        dtype = np.dtype(self.dtype)
        row_bytes = self.shape[1] * dtype.itemsize
        start = self.offset + rows.start * row_bytes
        with self.file.reading(), FileIO(self.file.location) as stream:
            # Touching a mapped page beyond the end of the file would kill the process.
            if os.fstat(stream.fileno()).st_size < self.offset + self.shape[0] * row_bytes:
                raise InputError(f"{self.file} has been cut short since it was opened. Restore it.")
            step = max(1, STRIPE_BYTES // row_bytes)
            for row in range(0, len(out), step):
                stripe, position = out[row : row + step], start + row * row_bytes
                if stripe.dtype == dtype and stripe.shape[1] == self.shape[1]:
                    stream.seek(position)
                    if stream.readinto(stripe.data) == stripe.nbytes:
                        continue
                self._copy_mapped(stream, position, stripe, cols)

    def _copy_mapped(self, stream: FileIO, position: int, out: np.ndarray, cols: slice) -> None:
        skip = position % mmap.ALLOCATIONGRANULARITY
        shape = (len(out), self.shape[1])
        length = skip + shape[0] * shape[1] * np.dtype(self.dtype).itemsize
        with mmap.mmap(
            stream.fileno(), length, access=mmap.ACCESS_READ, offset=position - skip
        ) as mapped:
            out[...] = np.ndarray(shape, self.dtype, mapped, skip)[:, cols]


def raw_band(
    path: Path,
    shape: tuple[int, int],
    dtype: str,
    *,
    stated_by: str,
    offset: int = 0,
    coding: Coding | None = None,
) -> RawBand:
    """A file that holds one plane, refused unless it has the size that `stated_by` implies."""
    stored = np.dtype(dtype)
    expected, actual = offset + shape[0] * shape[1] * stored.itemsize, path.stat().st_size
    if actual != expected:
        cause = "is truncated" if actual < expected else "is too long"
        raise InputError(
            f"{path} has {actual:,} bytes, but {stated_by} says {shape[0]} rows by {shape[1]} "
            f"columns of {stored.name} ({expected:,} bytes). Either the file {cause} or the "
            f"size is wrong: copy it again, or correct {stated_by}."
        )
    return RawBand(
        file=File.local(path),
        shape=shape,
        dtype=dtype,
        offset=offset,
        is_complex=stored.kind == "c",
        coding=coding or Coding(),
    )
