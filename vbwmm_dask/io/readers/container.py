"""Windows of the arrays inside HDF5, classic netCDF and Zarr containers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.files import File
from vbwmm_dask.io.readers.band import Band
from vbwmm_dask.io.readers.handles import borrowed

Kind = Literal["hdf5", "netcdf3", "zarr"]
Axis = int | Literal["y", "x", "i", "j"]
"""What a stored dimension is to the scene, or the one position to take along it."""


def open_hdf5(file: File) -> Any:
    import h5py

    return h5py.File(file.open() if file.is_remote else file.location, "r")


def open_zarr(file: File) -> Any:
    import zarr

    storage = dict(file.storage_options) if file.is_remote else None
    root = zarr.open(file.location, mode="r", storage_options=storage or None)
    for array in [root] if isinstance(root, zarr.Array) else root.array_values():
        metadata = array.metadata.to_dict()
        if "pickle" in str([metadata.get(key) for key in ("filters", "compressor", "codecs")]):
            raise InputError(
                f"{file} holds pickled data ({array.name}), which could run code if it were read. "
                "Write the store again without it."
            )
    return root


def _open_netcdf3(file: File) -> Any:
    from scipy.io import netcdf_file

    return netcdf_file(file.open() if file.is_remote else file.location)


_OPENERS = {"hdf5": open_hdf5, "netcdf3": _open_netcdf3, "zarr": open_zarr}


@dataclass(frozen=True)
class StoredArray:
    file: File
    kind: Kind
    path: str
    axes: tuple[Axis, ...] = ("y", "x")

    def window(self, rows: slice, cols: slice) -> np.ndarray:
        """The values as (y, x), or as (y, x, i, j) if the array holds matrices."""
        spans: dict[Axis, slice] = {"y": rows, "x": cols, "i": slice(None), "j": slice(None)}
        key = tuple(spans.get(axis, axis) for axis in self.axes)
        with self.file.reading(), self._container() as root:
            if self.kind == "netcdf3":
                values = np.array(root.variables[self.path].data[key])
            else:
                values = (root[self.path] if self.path else root)[key]
        kept = [axis for axis in self.axes if axis in spans]
        return values.transpose([kept.index(axis) for axis in spans if axis in kept])

    @contextmanager
    def _container(self) -> Iterator[Any]:
        opener = _OPENERS[self.kind]
        if not self.file.is_remote:
            # Zarr would take the chunks of a store that has vanished for empty ones.
            Path(self.file.location).stat()
        # An open local file would stay locked against its owner, and is quick to open again.
        is_kept = self.file.is_remote or self.kind == "zarr"
        with borrowed(self.file, opener) if is_kept else opener(self.file) as root:
            yield root


@dataclass(frozen=True, kw_only=True)
class StoredBand(Band):
    array: StoredArray

    def read_into(self, out: np.ndarray, rows: slice, cols: slice) -> None:
        values = self.array.window(rows, cols)
        if values.dtype.names:
            out.real, out.imag = (values[name] for name in values.dtype.names)
        else:
            out[...] = values
