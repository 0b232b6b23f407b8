"""Zarr, netCDF and other HDF5 files: named bands, a stack, or whole matrices."""

import gc
import hashlib
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.io.readers import nd_arrays, xarray_bands
from vbwmm_dask.io.readers.bands.band_names import is_known_name
from vbwmm_dask.io.readers.bands.product import Options, Product, check_size
from vbwmm_dask.io.readers.nd_arrays import Axis, Kind, StoredArray
from vbwmm_dask.io.storage.files import RASTER_SUFFIXES, ZARR_MARKERS, File
from vbwmm_dask.io.storage.retries import ForbiddenError
from vbwmm_dask.io.storage.text import MAX_SIDE

# The fills and scales are left to us: xarray would blank an off-diagonal equal to a fill of 0.
_UNDECODED: dict = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
_LONE_ARRAY = "/"
# In the encoding of a variable that is listed under another name than it is stored.
STORED_PATH = "stored_path"
_FILE_SUFFIXES = (".nc", ".nc4", ".h5", ".hdf5", ".dim", ".ann", ".mat", ".npy", ".npz")


def claims(file: File) -> bool:
    if file.suffix in RASTER_SUFFIXES:
        return False
    return _marker_of(file) is not None or nd_arrays.container_kind(file) is not None


def is_object(file: File) -> bool:
    """Whether the `File` only wraps a Zarr store object that has no path, as `located` makes."""
    return nd_arrays.STORE_OBJECT in file.storage_options


def _marker_of(file: File) -> File | None:
    if is_object(file):
        return file
    # A web server may not show that an address is a folder.
    is_folder = file.suffix not in _FILE_SUFFIXES if file.is_remote else file.is_dir()
    refusal = None
    for name in ZARR_MARKERS if is_folder else ():
        try:
            if (file / name).exists():
                return file / name
        except ForbiddenError as error:  # The answer for absent files too, on some servers.
            refusal = error
    if refusal and file.suffix == ".zarr":
        raise refusal
    return None


def located(source: Any) -> Any:
    """Turn a Zarr store, group or array, or an fsspec mapper, into a path or `File`.

    Anything else is returned as it is.
    """
    library = {cls.__module__.partition(".")[0] for cls in type(source).__mro__}
    if "fsspec" in library and isinstance(source, Mapping):
        filesystem, root = source.fs, source.root  # type: ignore[attr-defined]
        if "file" in np.ravel(filesystem.protocol):
            return root
        return File(filesystem.unstrip_protocol(root), storage_options=filesystem.storage_options)
    if "zarr" not in library:
        return source
    import zarr

    place = getattr(source, "store_path", source)
    store = getattr(place, "store", place)
    if isinstance(store, zarr.storage.LocalStore):
        return store.root / (place.path if place is not store else "")
    # Nothing tells whether such a store has changed, so it is new each time.
    return File(f"zarr://{type(store).__name__}", uuid.uuid4().hex, {nd_arrays.STORE_OBJECT: place})


def open_product(file: File, options: Options) -> Product:
    if marker := _marker_of(file):
        return _open_zarr(replace(file, stamp=_zarr_stamp(file, marker)), options)
    product = _open_netcdf(file.stamped(), options)
    if file.is_remote:
        # Were fsspec's thread to collect these h5py objects, it would wait for the lock that a
        # reader holds while waiting for that thread.
        gc.collect()
    return product


def _zarr_stamp(file: File, marker: File) -> str:
    if not file.is_on_disk:
        return marker.stamped().stamp
    # Rewriting a store touches its metadata and the folders of its chunks.
    root = Path(file.location)
    paths = {*root.iterdir(), *root.glob("*/**/")}
    times = sorted((str(path.relative_to(root)), path.stat().st_mtime_ns) for path in paths)
    return hashlib.sha256(repr(times).encode()).hexdigest()


def _open_netcdf(file: File, options: Options) -> Product:
    kind, group = nd_arrays.container_kind(file) or "hdf5", ""
    if kind == "hdf5":
        with nd_arrays.open_hdf5(file) as root:
            nodes: dict[str, Any] = {}
            root.visititems(nodes.__setitem__)
            group = _group_with_images(nodes, file)
        engine: dict = {"engine": "h5netcdf", "phony_dims": "sort", "group": group or None}
        target: Any = nd_arrays.CheckedHDF5(file)
    else:
        target, engine = file.location if file.is_on_disk else file.open(), {"engine": "scipy"}
    with xr.open_dataset(target, **engine, **_UNDECODED) as dataset:
        return list_stored(dataset, file, kind, group, options, "netCDF")


def _open_zarr(file: File, options: Options) -> Product:
    import zarr

    node, group = nd_arrays.open_zarr(file), ""
    arrays = {_LONE_ARRAY: node} if isinstance(node, zarr.Array) else dict(node.arrays())
    if not any(array.ndim > 1 for array in arrays.values()) and isinstance(node, zarr.Group):
        group = _group_with_images(dict(node.members(max_depth=None)), file)
        node = node[group] if group else node
        nd_arrays.refuse_pickles(node, file)
        arrays = dict(node.arrays())  # type: ignore[union-attr]
    if not arrays and file.is_on_web:
        raise InputError(
            f"{file} shows no arrays. A server that lists no folders needs consolidated metadata: "
            "add it with zarr.consolidate_metadata."
        )
    _group_with_images(arrays, file)
    if _LONE_ARRAY not in arrays and all(
        not array.ndim or _dimension_names(array) for array in arrays.values()
    ):
        is_consolidated = not node.path and node.metadata.consolidated_metadata is not None
        dataset = xr.open_zarr(
            node.store, node.path or None, chunks=None, consolidated=is_consolidated, **_UNDECODED
        )
    else:
        # xarray refuses arrays without dimension names.
        variables = {
            name: placeholder(
                array.shape, array.dtype, _dimension_names(array), array.chunks, array.attrs
            )
            for name, array in arrays.items()
            if array.ndim > 1
        }
        dataset = xr.Dataset(variables, attrs=dict(node.attrs))
    return list_stored(dataset, file, "zarr", group, options, "Zarr")


def placeholder(
    shape: Sequence[int], dtype: Any, dims: Any = None, chunks: Any = None, attrs: Any = ()
) -> xr.Variable:
    """A variable with no values of its own, for listing an array that xarray cannot open."""
    dims = dims or [f"axis{n}_{size}" for n, size in enumerate(shape)]
    encoding = {"dtype": dtype, "preferred_chunks": dict(zip(dims, chunks or (), strict=False))}
    return xr.Variable(dims, np.broadcast_to(np.zeros((), dtype), shape), dict(attrs), encoding)


def _dimension_names(array: Any) -> Sequence[str] | None:
    return getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")


def _group_with_images(nodes: Mapping[str, Any], file: File) -> str:
    """The root if it has images, else the only group with a scene. Sizes are checked first."""
    shapes = {path: getattr(node, "shape", None) or () for path, node in nodes.items()}
    for shape in shapes.values():
        if max(shape, default=0) > MAX_SIDE:
            check_size((*shape, 1)[: max(len(shape), 2)], file)
    images = [path.rpartition("/") for path, shape in shapes.items() if len(shape) > 1]
    groups = sorted({group for group, _, name in images if not group or is_known_name(name)})
    if len(groups) > 1 and groups[0]:
        raise InputError(
            f"{file} holds scenes in several groups ({', '.join(groups[:6])}). "
            "Open one with xarray's `group` argument, and give that dataset."
        )
    return groups[0] if groups else ""


def list_stored(
    dataset: xr.Dataset, file: File, kind: Kind, group: str, options: Options, format: str
) -> Product:
    """List the bands of a lazily opened dataset, to be read from `file` without xarray."""

    def stored(array: xr.DataArray, axes: tuple[Axis, ...], shape: tuple[int, int]) -> StoredArray:
        sizes = array.encoding.get("preferred_chunks") or dict(
            zip(array.dims, array.encoding.get("chunksizes") or (), strict=False)
        )
        rows, cols = (sizes.get(array.dims[axes.index(axis)]) for axis in ("y", "x"))
        path = f"{group}/{array.encoding.get(STORED_PATH, array.name)}".strip("/")
        # MATLAB stores the dimensions in the opposite order.
        axes = axes[::-1] if format == "MATLAB" else axes
        return StoredArray(file, shape, (rows, cols) if rows and cols else None, axes, kind, path)

    for name, coord in dataset.coords.items():
        if " since " in str(coord.attrs.get("units")):
            with suppress(ValueError, OverflowError):
                times = xr.coders.CFDatetimeCoder().decode(coord.variable.to_base_variable())
                dataset = dataset.assign_coords({name: times})
    product = xarray_bands.list_dataset(dataset, stored, options, file, format)
    # Results from a file keep a scene's dimension names, and none of the file's attributes.
    frame = None if product.frame is None else product.frame.load().drop_attrs(deep=False)
    return replace(product, files=[file], frame=frame)
