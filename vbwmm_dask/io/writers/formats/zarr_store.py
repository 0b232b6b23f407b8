"""Zarr: the driver lays out a store, the workers fill it, and the driver moves it into place.

Stores are in format 2 with consolidated metadata, which every release of xarray and zarr opens.
"""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from numcodecs import Blosc

from vbwmm_dask.core.threads import thread_map
from vbwmm_dask.io.storage.atomic import remote_errors
from vbwmm_dask.io.writers.formats import staging
from vbwmm_dask.io.writers.formats.staging import ScratchStore
from vbwmm_dask.io.writers.output import Output
from vbwmm_dask.io.writers.stack import Block, Stack
from vbwmm_dask.io.writers.streaming import write_on_workers

_CODEC = Blosc("zstd", clevel=1, shuffle=Blosc.SHUFFLE)


def write(stack: Stack, output: Output) -> None:
    # Zarr's chunks are all alike, and two tasks must never share one.
    stack = stack.rechunk((max(stack.grid[0]), max(stack.grid[1])))
    with staging.staged_store(output) as scratch:
        objects = [*_metadata_and_coordinates(stack).items()]
        with remote_errors(output):
            thread_map(lambda pair: scratch.put(*pair), objects, staging.REQUESTS_AT_ONCE)
        write_on_workers(stack, partial(_write_block, scratch, tuple(map(max, stack.grid))))


def _metadata_and_coordinates(stack: Stack) -> dict[str, bytes]:
    """The objects of a store whose layers have no chunks yet, by key."""
    import zarr  # Not at the top, as workers import this module and do without it.

    dataset, objects = stack.skeleton(), dict[str, Any]()
    for name, layer in stack.layers.items():
        attrs = stack.cf_attrs(name)
        encoding = {"chunks": layer.tile(*map(max, stack.grid)), "compressors": [_CODEC]}
        encoding["_FillValue"] = attrs.pop("_FillValue", None)
        dataset[name] = layer.dims, da.empty_like(layer.data, chunks=-1), attrs, encoding
    dataset.to_zarr(zarr.storage.MemoryStore(objects), zarr_format=2, compute=False)
    return {key: buffer.to_bytes() for key, buffer in objects.items()}


def _write_block(scratch: ScratchStore, chunk: tuple[int, ...], block: Block) -> None:
    """A block is one chunk of each date and class. Writing it directly takes one request."""
    place = block.rows.start // chunk[0], block.cols.start // chunk[1]
    with scratch.writing():
        for name, values in block.layers.items():
            for leading in np.ndindex(values.shape[:-2]):
                # A chunk at the edge is stored at full size.
                whole = np.zeros(chunk, values.dtype)
                whole[: values.shape[-2], : values.shape[-1]] = values[leading]
                index = (*(() if block.date is None else (block.date,)), *leading, *place)
                scratch.put(f"{name}/{'.'.join(map(str, index))}", _CODEC.encode(whole))
