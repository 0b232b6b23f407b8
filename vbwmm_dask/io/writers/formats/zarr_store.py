"""Zarr: the driver lays out a store, the workers fill it, and the driver moves it into place.

Stores are in format 2 with consolidated metadata, which every release of xarray and zarr opens.
"""

from __future__ import annotations

import socket
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from vbwmm_dask.core.errors import ResourceError
from vbwmm_dask.io.storage.atomic import check_free_space
from vbwmm_dask.io.writers.formats import staging
from vbwmm_dask.io.writers.formats.staging import ScratchStore
from vbwmm_dask.io.writers.output import Output, Sizes, compressed_size

if TYPE_CHECKING:
    from vbwmm_dask.io.writers.stack import Block, Stack

COMPRESSOR: dict[str, Any] = {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}


def check(output: Output, sizes: Sizes) -> None:
    staging.check_store(output)
    if not output.is_remote:
        check_free_space(output.path, compressed_size(sizes))


def write(stack: Stack, output: Output) -> None:
    from vbwmm_dask.io.writers.streaming import write_on_workers

    # Zarr's chunks are all alike, and two tasks must never share one.
    stack = stack.rechunk((max(stack.grid[0]), max(stack.grid[1])))
    with staging.staged_store(output) as scratch:
        with staging.storage_errors(output):
            _lay_out(stack, scratch)
        write_on_workers(stack, partial(_write_block, scratch, str(output)), output.progress)


def _lay_out(stack: Stack, scratch: ScratchStore) -> None:
    import zarr

    store = scratch.store()
    stack.skeleton().to_zarr(store, zarr_format=2, consolidated=False)
    for name, layer in stack.layers.items():
        attrs = stack.cf_attrs(name)
        fill_value = attrs.pop("_FillValue", None)
        zarr.create_array(
            store,
            name=name,
            shape=layer.data.shape,
            dtype=layer.data.dtype,
            chunks=layer.tile(*map(max, stack.grid)),
            compressors=COMPRESSOR,
            fill_value=fill_value,
            zarr_format=2,
            attributes={"_ARRAY_DIMENSIONS": list(layer.dims)}
            | {key: np.asarray(value).tolist() for key, value in attrs.items()},
        )
    zarr.consolidate_metadata(store, zarr_format=2)


def _write_block(scratch: ScratchStore, output: str, block: Block) -> None:
    """On a worker: write one block of every layer into the scratch store."""
    import zarr

    with staging.storage_errors(output):
        if not scratch.is_open():
            raise ResourceError(
                f"The worker on {socket.gethostname()} cannot see {output}. Write Zarr to "
                "storage that all workers share, or write .tif or .nc, which need none."
            )
        with scratch.writing():
            for name, values in block.layers.items():
                array: Any = zarr.open_array(scratch.store(), path=name, mode="r+", zarr_format=2)
                # Labels have no fill value, so a missing chunk would be undefined.
                array = array.with_config({"write_empty_chunks": True})
                array[block.position] = values
