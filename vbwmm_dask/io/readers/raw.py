"""Uncompressed row-major planes, copied straight from the file into the caller's array."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.engine.boxes import Box
from vbwmm_dask.io.readers.bands.product import Band, BandStore
from vbwmm_dask.io.storage.files import File

# Mapped pages count as resident memory, so a window is mapped this much at a time.
STRIPE_BYTES = 16 * 2**20


@dataclass(frozen=True)
class RawPlanes(BandStore):
    """Bands in a raw binary file. A band's index is the offset of its first byte."""

    dtype: str
    steps: tuple[int, int] | None = None
    """Bytes from one row to the next and one pixel to the next, where bands are interleaved."""

    def read(self, bands: Sequence[Band], outs: Sequence[np.ndarray], box: Box) -> None:
        dtype, (height, width) = np.dtype(self.dtype), box.shape
        steps = self.steps or (self.shape[1] * dtype.itemsize, dtype.itemsize)
        offsets = [band.index + box.top * steps[0] + box.left * steps[1] for band in bands]
        if max(offsets) - min(offsets) >= steps[0]:
            for band, out in zip(bands, outs, strict=True):
                self.read([band], [out], box)
            return
        stripe_height = max(1, STRIPE_BYTES // steps[0])
        for row in range(0, height if width else 0, stripe_height):
            stripes = [out[row : row + stripe_height] for out in outs]
            start = min(offsets) + row * steps[0]
            last = max(offsets) + (row + len(stripes[0]) - 1) * steps[0]
            stop = last + (width - 1) * steps[1] + dtype.itemsize
            # Touching a mapped page beyond the end of the file would kill the process.
            if self.file.is_on_disk and stop > self.file.size():
                raise InputError(f"{self.file} was cut short after opening. Restore it.")
            content = _bytes_of(self.file, start, stop)
            for stripe, offset in zip(stripes, offsets, strict=True):
                first = offset - min(offsets)
                stripe[...] = np.ndarray(stripe.shape, dtype, content, first, steps)


def _bytes_of(file: File, start: int, stop: int) -> np.memmap | bytes:
    """These bytes of the file. A local file's are mapped, for as long as the result is used."""
    if file.is_on_disk:
        return np.memmap(file.location, mode="r", offset=start, shape=stop - start)
    return file.read(start, stop)


def raw_band(
    file: File, shape: tuple[int, int], dtype: str, stated_by: str, count: int = 1, offset: int = 0
) -> Band:
    """The first of the `count` bands in a raw file, after checking the file's size.

    `stated_by` names the header that gave the shape and type, for the message.
    """
    stored = np.dtype(dtype)
    expected, actual = offset + count * shape[0] * shape[1] * stored.itemsize, file.size()
    if actual != expected:
        planes = f"{count} bands of " if count > 1 else ""
        cause = "is truncated" if actual < expected else "is too long"
        raise InputError(
            f"{file} has {actual:,} bytes, but {stated_by} says {planes}{shape[0]} rows by "
            f"{shape[1]} columns of {stored.name} ({expected:,} bytes). Either the file {cause} "
            f"or the size is wrong: copy it again, or correct {stated_by}."
        )
    chunks = None if file.is_on_disk else (1, shape[1])
    return Band(RawPlanes(file.stamped(), shape, chunks, dtype), offset, stored.kind == "c")
