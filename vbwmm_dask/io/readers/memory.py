"""Scenes that are already arrays: NumPy, dask and xarray."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from vbwmm_dask.core.axes import BAND_DIMS, COL_DIMS, ROW_DIMS, TIME_DIMS, dim_named
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import MAX_DIM
from vbwmm_dask.core.source import DEFAULT_CHUNK
from vbwmm_dask.io.readers import xarray_bands
from vbwmm_dask.io.readers.bands.assembly import BandSource
from vbwmm_dask.io.readers.bands.band_names import is_known_name, role_of
from vbwmm_dask.io.readers.bands.product import Band, Coding, Options, Product
from vbwmm_dask.io.readers.nd_arrays import ArrayBands, Axis, check_hermitian

ORIGIN = "The array"
_CHUNKS = {"time": 1, "y": DEFAULT_CHUNK, "x": DEFAULT_CHUNK}


def open_object(source: Any, options: Options) -> Product:
    if isinstance(source, Mapping):
        dataset = source if isinstance(source, xr.Dataset) else _as_dataset(source)
        return xarray_bands.list_dataset(dataset, held, options, "The dataset", "bands in memory")
    array = _as_dataarray(source)
    is_bare = xarray_bands.UNNAMED in array.encoding
    is_image = dim_named(array.dims, ROW_DIMS) and dim_named(array.dims, COL_DIMS)
    is_named = is_image or dim_named(array.dims, (*BAND_DIMS, *TIME_DIMS))
    if array.ndim == 3 and array.shape[1] == array.shape[2] <= MAX_DIM and not is_named:
        # A list of matrices is one column of pixels.
        array = array.expand_dims("column", axis=1)
        array.encoding[xarray_bands.UNNAMED] = True
    is_whole = xarray_bands.matrix_dims(array)
    if is_bare and array.ndim > 3 and not is_whole and min(array.shape[:-3]) > 1:
        raise InputError(
            f"{ORIGIN} has the shape {array.shape}, which does not end in square matrices of at "
            f"most {MAX_DIM}x{MAX_DIM}. Give an array (y, x, d, d)."
        )
    taken = (None, *array.coords, *array.dims)
    name = next(name for name in (array.name, "bands", "stack") if name not in taken)
    # Selecting one band of a stack leaves its name in a coordinate.
    label = dim_named([key for key, coord in array.coords.items() if not coord.ndim], BAND_DIMS)
    if label and not is_known_name(str(name)) and is_known_name(str(array[label].item())):
        name = str(array[label].item())
    dataset = array.to_dataset(name=name).assign_attrs(array.attrs)
    format = "array in memory" if is_whole else "bands in memory"
    return xarray_bands.list_dataset(dataset, held, options, ORIGIN, format)


def as_channels(sources: Sequence) -> dict | None:
    """Listed arrays by their names, if those are different channels and so not dates."""
    names = [str(source.name) for source in sources if isinstance(source, xr.DataArray)]
    channels = {role_of(name).key for name in names if is_known_name(name)}
    return dict(zip(names, sources, strict=True)) if len(channels) == len(sources) else None


def _as_dataset(bands: Mapping) -> xr.Dataset:
    arrays = {name: _as_dataarray(band) for name, band in bands.items()}
    try:
        return xr.Dataset(dict(zip(arrays, xr.align(*arrays.values(), join="exact"), strict=True)))
    except ValueError as error:
        raise InputError("The bands are not on one grid. Resample them to one.") from error


def _as_dataarray(source: Any) -> xr.DataArray:
    if not isinstance(source, xr.DataArray | np.ndarray | da.Array):
        raise InputError(
            f"A {type(source).__name__} is not a scene. Give a path, an array (y, x, d, d), "
            "or an xarray object of named bands."
        )
    if np.isnan(source.shape).any():
        raise InputError(f"{ORIGIN} has chunks of unknown size. Call compute_chunk_sizes() first.")
    if source.dtype.kind not in "iufc" or source.ndim < 2 or 0 in source.shape:
        raise InputError(
            f"{ORIGIN} has the shape {source.shape} and type {source.dtype}, so it is not an "
            "image of numbers. Give an array (y, x, d, d) with at least one pixel."
        )
    if isinstance(source, xr.DataArray):
        return source
    array = xr.DataArray(source)
    array.encoding[xarray_bands.UNNAMED] = True
    return array


def held(array: xr.DataArray, axes: tuple[Axis, ...], shape: tuple[int, int]) -> ArrayBands:
    """The band store of a variable in memory, as `list_dataset` asks for it."""
    return HeldArray(None, shape, None, axes, array.variable)


@dataclass(frozen=True, eq=False)
class HeldArray(ArrayBands):
    """An xarray variable, or one block of it."""

    values: Any

    def take(self, key: tuple) -> np.ndarray:
        return np.asarray(self.values[key])

    @cached_property
    def lazy(self) -> xr.Variable:
        """Backed by dask, with those of the dimensions (time, band, y, x, i, j) that it has."""
        variable, axes = self.values, dict(zip(self.values.dims, self.axes, strict=True))
        if variable.chunks is None:
            variable = variable.chunk({dim: _CHUNKS.get(axis, -1) for dim, axis in axes.items()})
        data = variable.isel({dim: 0 for dim in axes if axes[dim] == "single"}).data
        variable = xr.Variable([axis for axis in self.axes if axis != "single"], data)
        variable = variable.transpose("time", "band", "y", "x", "i", "j", missing_dims="ignore")
        return variable.chunk({"i": -1, "j": -1}) if "i" in self.axes else variable


def untouched_matrices(source: BandSource) -> da.Array | None:
    """The user's own array as (y, x, i, j) or (time, y, x, i, j), if it needs no conversion.

    It then keeps its dask graph, and its lower triangle, which a fit checks against the upper.
    """
    store: Any = source.bands[0].store
    is_plain = all(band.store is store and band.coding == Coding() for band in source.bands)
    is_power = all(term.scale in (None, "power") for term in source.recipe.terms)
    is_whole = store.lazy.sizes.get("i") == source.layout.dim
    return store.lazy.data.astype(np.complex64) if is_plain and is_power and is_whole else None


def assembled(source: BandSource) -> da.Array:
    """Lazy matrices (y, x, i, j) of one date, assembled block by block from bands in memory."""
    return da.blockwise(
        # Without its arrays, which must not travel with every task.
        partial(_assemble_block, _holding(source, [None] * len(source.bands))),
        "yxij",
        *chain(*((_lazy_image(band), "yx") for band in source.bands)),
        new_axes=dict.fromkeys("ij", source.layout.dim),
        token="assemble-scene",
        meta=np.empty((0, 0, 0, 0), np.complex64),
    )


def _lazy_image(band: Band) -> da.Array:
    store: Any = band.store
    data = store.lazy.isel(time=band.step, missing_dims="ignore").data
    if "i" not in store.axes:
        return data[band.index]
    return (data.map_blocks(_hermitian, meta=data) if band.is_complex else data)[..., *band.index]


def _hermitian(block: np.ndarray) -> np.ndarray:
    check_hermitian(block[::8, ::8], ORIGIN)
    return block


def _holding(source: BandSource, blocks: Sequence[np.ndarray | None]) -> BandSource:
    """The source with each band replaced by one block (y, x) of it."""
    stores = (HeldArray(None, source.shape, None, ("y", "x"), block) for block in blocks)
    bands = (replace(band, store=next(stores), index=()) for band in source.bands)
    return BandSource(source.recipe, tuple(bands))


def _assemble_block(source: BandSource, *blocks: np.ndarray) -> np.ndarray:
    planes = _holding(source, blocks).read(*(slice(0, size) for size in blocks[0].shape))
    return source.layout.to_matrices(planes, by_element=True)
