"""Bands of many-dimensional arrays: in HDF5, classic netCDF, Zarr or .npy, or in memory."""

import struct
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from operator import mul
from pathlib import Path
from typing import Any, Literal

import numpy as np
from dask.array.core import normalize_chunks

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.engine.boxes import Box, ChunkIndex
from vbwmm_dask.io.readers.bands.product import Band, BandStore
from vbwmm_dask.io.storage.files import BLOCK_BYTES, File, Stream
from vbwmm_dask.io.storage.handles import borrowed

Kind = Literal["hdf5", "netcdf3", "zarr", "npy"]
Axis = Literal["y", "x", "band", "i", "j", "time", "single"]
# The storage option that carries a Zarr store which has no address.
STORE_OBJECT = "zarr_store"
_ASYMMETRY = 1e-3
_HEAP_HEADER = struct.Struct("<H6xQ")
_KEPT: tuple[Axis, ...] = ("y", "x", "band", "i", "j")


def container_kind(file: File) -> Kind | None:
    """Whether the file is HDF5 or classic netCDF, by its first bytes."""
    is_file = not file.is_dir()
    start = file.read(0, 8) if is_file and (file.suffix or file.exists()) else b""
    if start.startswith(b"\x89HDF"):
        return "hdf5"
    return "netcdf3" if start[:4] in (b"CDF\x01", b"CDF\x02") else None


class CheckedHDF5(Stream):
    """An HDF5 file's bytes. The library would loop for ever over a damaged heap of attributes."""

    def __init__(self, file: File) -> None:
        super().__init__(file, 0 if file.is_on_disk else BLOCK_BYTES)

    def readinto(self, buffer: Any) -> int:
        start, count = self.position, super().readinto(buffer)
        if bytes(buffer[:8]) == b"GCOL\1\0\0\0":
            size, at = int.from_bytes(buffer[8:16], "little"), _HEAP_HEADER.size
            heap = buffer if size <= count else self.file.read(start, start + size)
            while at + _HEAP_HEADER.size <= size:
                index, length = _HEAP_HEADER.unpack_from(heap, at)
                # Object 0 is the free space, whose length includes its header.
                step = _HEAP_HEADER.size + length + -length % 8 if index else length
                if not 0 < step <= size:
                    raise ValueError("its attributes are damaged")
                at += step
        return count


def open_hdf5(file: File) -> Any:
    import h5py

    root = h5py.File(stream := CheckedHDF5(file), "r")
    root.stream = stream
    return root


def open_zarr(file: File) -> Any:
    import zarr

    from vbwmm_dask.io.storage.zarr_store import RemoteStore

    store = file.storage_options.get(
        STORE_OBJECT, RemoteStore(file) if file.is_remote else file.location
    )
    if file.member is not None:
        if file.is_remote:
            raise InputError(f"{file} is a zipped Zarr store. Download it, or unpack it there.")
        store = zarr.storage.ZipStore(file.location, mode="r")
    try:
        root = zarr.open(store, mode="r", path=file.member or None)
    except FileNotFoundError as error:
        raise getattr(store, "refusal", None) or error from None
    refuse_pickles(root, file)
    return root


def refuse_pickles(node: Any, file: File) -> None:
    """Refuse Zarr arrays with a pickle codec, which could run code when decoded."""
    for array in node.array_values() if hasattr(node, "array_values") else [node]:
        metadata = array.metadata.to_dict()
        if "pickle" in str([metadata.get(key) for key in ("filters", "compressor", "codecs")]):
            raise InputError(
                f"{file} holds pickled data ({array.name}), which could run code if it were read. "
                "Write the store again without it."
            )


def _open_for_pixels(file: File, kind: Kind) -> Any:
    if kind == "netcdf3":
        from scipy.io import netcdf_file

        return netcdf_file(file.location if file.is_on_disk else file.open())
    if kind == "hdf5" and file.is_on_disk:
        import h5py

        return h5py.File(file.location, "r")
    return open_zarr(file) if kind == "zarr" else open_hdf5(file)


def _chunks_under(array: Any, key: tuple) -> Iterator[tuple[int, ...]]:
    """The index of each chunk of an HDF5 or Zarr array that `key` selects from."""
    spans = zip(key, array.shape, array.chunks, strict=True)
    return product(*(np.unique(np.arange(n)[span] // side).tolist() for span, n, side in spans))


@dataclass(frozen=True)
class ArrayBands(BandStore):
    """Bands that are slices of one n-dimensional array.

    `axes` says what each dimension is: rows (y), columns (x), bands, matrix indexes (i, j), time,
    or "single" for one of which only the first entry is used. A band's index is (band,), (i, j) or
    ().
    """

    axes: tuple[Axis, ...]

    @abstractmethod
    def take(self, key: tuple) -> np.ndarray:
        """Index the array."""

    def key(self, bands: Sequence[Band], box: Box) -> tuple:
        """The index that selects these bands' window from the array. It drops no dimension."""
        step, (rows, cols) = bands[0].step, box.window
        spans: dict = {"y": rows, "x": cols, "time": slice(step, step + 1), "single": slice(0, 1)}
        if "band" in self.axes:
            places = sorted({band.index[0] for band in bands})
            is_run = places[-1] - places[0] < len(places)
            spans["band"] = slice(places[0], places[-1] + 1) if is_run else places
        return tuple(spans.get(axis, slice(None)) for axis in self.axes)

    def read(self, bands: Sequence[Band], outs: Sequence[np.ndarray], box: Box) -> None:
        kept = [axis for axis in self.axes if axis in _KEPT]
        values = self.take(self.key(bands, box))
        values = values[tuple(slice(None) if axis in _KEPT else 0 for axis in self.axes)]
        values = values.transpose([kept.index(axis) for axis in _KEPT if axis in kept])
        if names := values.dtype.names:
            values = values[names[0]] + np.complex64(1j) * values[names[1]]
        if "i" in self.axes and any(band.is_complex for band in bands):
            # Only the upper triangle is kept after this, so no later check could notice.
            check_hermitian(values[::8, ::8], self.file or "The array")
        indexes = sorted({band.index for band in bands})
        for band, out in zip(bands, outs, strict=True):
            index = (indexes.index(band.index),) if "band" in self.axes else band.index
            out[...] = values[:, :, *index] if band.is_complex else values[:, :, *index].real


@np.errstate(over="ignore", invalid="ignore")
def check_hermitian(matrices: np.ndarray, name: object) -> None:
    """Refuse matrices (..., d, d) that are mostly not Hermitian."""
    matrices = matrices.reshape(-1, *matrices.shape[-2:])
    asymmetry = np.abs(matrices - matrices.conj().swapaxes(1, 2)).max(axis=(1, 2))
    if np.sum(asymmetry > _ASYMMETRY * np.abs(matrices).max(axis=(1, 2))) > len(matrices) / 2:
        raise InputError(
            f"{name}: the matrices are not Hermitian. Element (j, i) must be the conjugate of "
            "element (i, j), and the diagonal real. Give covariance or coherency matrices with "
            "both triangles, or scattering amplitudes as named bands."
        )


@dataclass(frozen=True)
class StoredArray(ArrayBands):
    """The array at `path` inside an HDF5, netCDF, Zarr or .npy file."""

    kind: Kind
    path: str

    def take(self, key: tuple) -> np.ndarray:
        if self.kind == "npy":
            return np.array(np.load(self.file.location, "r", allow_pickle=False)[key])
        if not self.file.is_remote:
            # Zarr would take the chunks of a store that has vanished for empty ones.
            Path(self.file.location).stat()
        # An open local file would stay locked against its owner, and is quick to open again.
        is_kept, which = not self.file.is_on_disk or self.kind == "zarr", (self.file, self.kind)
        with borrowed(_open_for_pixels, *which) if is_kept else _open_for_pixels(*which) as root:
            if self.kind == "netcdf3":
                return np.array(root.variables[self.path].data[key])
            array = root[self.path] if self.path else root
            if self.kind == "hdf5" and self.file.is_remote and self.file.member is None:
                root.stream.fetched = self._fetch_chunks(array, key)
                values, root.stream.fetched = array[key], {}
                return values
            values = array[key]
            if self.kind == "zarr" and self._has_every_chunk(root, array) and not values.all():
                for place in _chunks_under(array, key):
                    name = f"{self.path}/{array.metadata.encode_chunk_key(place)}"
                    if not (self.file / name).exists():
                        raise ValueError(f"its file {name} is missing")
            return values

    def _has_every_chunk(self, root: Any, array: Any) -> bool:
        """Whether it is a plane of `write_scene`, so that the zeros of an absent chunk are a loss.

        Other writers omit chunks that hold only the fill value. A copy by xarray gains one.
        """
        is_ours = str(root.attrs.get("history")).startswith("vbwmm-dask")
        has_path = STORE_OBJECT not in self.file.storage_options
        return is_ours and has_path and array.fill_value is None and array.dtype.kind == "f"

    def _fetch_chunks(self, dataset: Any, key: tuple) -> dict[int, bytes]:
        """Download the HDF5 chunks under `key` concurrently, and return them by byte offset.

        HDF5 would request them one by one, while holding a lock that blocks every other thread.
        """
        if not dataset.chunks:
            return {}
        corners = (tuple(map(mul, place, dataset.chunks)) for place in _chunks_under(dataset, key))
        infos = map(dataset.id.get_chunk_info_by_coord, corners)
        return self.file.fetch({i.byte_offset: i.byte_offset + i.size for i in infos if i.size})

    def damaged_part(self, bands: Sequence[Band], box: Box) -> str:
        """Name the variable, and the first chunk of the window that cannot be read."""
        name = f"the variable {self.path} of " if self.path else ""
        grid = normalize_chunks(self.chunks, self.shape) if self.chunks else ((), ())
        for chunk in ChunkIndex(grid).overlapping(box):
            try:
                self.take(self.key(bands, chunk))
            except Exception:  # Every codec and storage library has its own exceptions.
                return f"the chunk {chunk.top}:{chunk.bottom},{chunk.left}:{chunk.right} of {name}"
        return name
