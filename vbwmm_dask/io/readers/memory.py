"""Scenes that are already arrays: NumPy, dask and xarray."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import MAX_DIM, Layout
from vbwmm_dask.core.source import DEFAULT_CHUNK
from vbwmm_dask.io.readers import labelled
from vbwmm_dask.io.readers.adjust import check_scale, to_power
from vbwmm_dask.io.readers.assembly import assemble
from vbwmm_dask.io.readers.band import Band, Coding
from vbwmm_dask.io.readers.product import Options, check_same_shape, scene_attrs
from vbwmm_dask.io.readers.recipe import PlaneRecipe, Scale

DIMS = ("y", "x", "i", "j")
ORIGIN = "The array"
_META = np.empty((0, 0, 0, 0), np.complex64)


def open_in_memory(source: Any, options: Options) -> xr.DataArray:
    """Any supported object as a lazy complex64 DataArray (y, x, i, j)."""
    if isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
        source = _as_dataset(source)
    if isinstance(source, xr.Dataset):
        key = labelled.matrix_variable(source, options.bands, "The dataset")
        if key is None:
            return _from_bands(source, options, "The dataset")
        source = labelled.with_dataset_metadata(source[key], source)
    array = _as_dataarray(source)
    if pair := labelled.matrix_dims(array):
        return _from_matrices(array, pair, options)
    if array.ndim > 3 and array.shape[-1] <= 2 * MAX_DIM < min(array.shape[-4:-2]):
        raise InputError(
            f"{ORIGIN} has the shape {array.shape}, which does not end in square matrices of at "
            f"most {MAX_DIM}x{MAX_DIM}. Give an array (y, x, d, d)."
        )
    stack = array.to_dataset(name="bands" if array.name is None else array.name)
    return _from_bands(stack.assign_attrs(array.attrs), options, ORIGIN)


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
    return source if isinstance(source, xr.DataArray) else xr.DataArray(source)


def _lazy(array: xr.DataArray, dims: tuple[Hashable, Hashable]) -> xr.DataArray:
    if array.chunks is not None:
        return array
    return array.copy(data=array.variable.chunk(dict.fromkeys(dims, DEFAULT_CHUNK)).data)


def _from_matrices(
    array: xr.DataArray, pair: tuple[Hashable, Hashable], options: Options
) -> xr.DataArray:
    if array.ndim == 3:
        array = array.expand_dims("_column", axis=1)
    dims = labelled.image_dims(array, besides=pair)
    array = array.isel(labelled.single_positions(array, dims + pair, ORIGIN))
    basis = labelled.matrix_basis(array, pair, options, ORIGIN)
    layout = Layout(basis or "covariance", array.sizes[pair[0]])
    check_scale(options.scale, layout, ORIGIN)
    if array.dims != DIMS or pair != DIMS[2:]:
        georef = labelled.georef_of(array, dims)
        renamed = _lazy(array, dims).transpose(*dims, *pair)
        coords = labelled.axes_of(array, dims)
        attrs = {key: value for key, value in array.attrs.items() if key not in labelled.MAP_KEYS}
        array = xr.DataArray(renamed.data, coords, DIMS, array.name, attrs)
        array = georef.attach(array) if georef else array
    data = _lazy(array, ("y", "x")).data.rechunk({2: -1, 3: -1}).astype(np.complex64)
    coding = options.with_nodata(labelled.coding_of(array))
    if coding.fills or options.scale != "power":
        data = da.map_blocks(_convert_block, data, layout, coding, options.scale, meta=_META)
    scene = array.copy(deep=False, data=data)
    # Slicing the matrices leaves the attribute that names their channels out of date.
    channels = labelled.stated_channels(array.attrs)
    channels = channels if len(channels) == layout.dim else ()
    stale = ("basis", "channels", *labelled.FILL_KEYS)
    kept = {key: value for key, value in array.attrs.items() if key not in stale}
    scene.attrs = scene_attrs(basis, "array in memory", channels, None) | kept
    return scene


def _convert_block(block: np.ndarray, layout: Layout, coding: Coding, scale: Scale) -> np.ndarray:
    diagonal = np.moveaxis(np.diagonal(block.real, axis1=2, axis2=3), 2, 0)
    is_gap = coding.gaps_in(diagonal)
    block = (
        block.copy() if scale == "power" else layout.to_matrices(to_power(diagonal.copy(), scale))
    )
    block[is_gap] = np.nan
    return block


@dataclass(frozen=True, kw_only=True)
class _BlockBand(Band):
    values: np.ndarray

    def read_into(self, out: np.ndarray, rows: slice, cols: slice) -> None:
        out[...] = self.values[rows, cols]


def _assemble_block(
    *blocks: np.ndarray, recipe: PlaneRecipe, codings: tuple[Coding, ...], scale: Scale
) -> np.ndarray:
    height, width = blocks[0].shape
    bands = {
        name: _BlockBand(
            values=block, shape=(height, width), is_complex=np.iscomplexobj(block), coding=coding
        )
        for name, block, coding in zip(recipe.bands, blocks, codings, strict=True)
    }
    planes = assemble(recipe, bands).read(slice(0, height), slice(0, width))
    return recipe.layout.to_matrices(to_power(planes, scale))


def _from_bands(dataset: xr.Dataset, options: Options, origin: str) -> xr.DataArray:
    layers = labelled.find_layers(dataset)
    names = {name: dataset[layer.variable].dtype.kind == "c" for name, layer in layers.items()}
    recipe = labelled.with_stated_channels(options.recipe(names, origin), dataset.attrs)
    arrays = {name: layers[name].select(dataset, origin) for name in recipe.bands}
    check_same_shape({name: array.shape for name, array in arrays.items()}, origin.lower())
    scale = options.scale_given(recipe.scale)
    check_scale(scale, recipe.layout, origin)

    inputs: list[Any] = []
    for term, array in zip(recipe.terms, arrays.values(), strict=True):
        band = _lazy(array, layers[term.band].dims)
        if array.encoding.get("_FillValue") == 0 and (recipe.single_look or term.row != term.col):
            # xarray has turned this band's zeros into NaN, but only the diagonal's mean no data.
            band = band.fillna(0)
        inputs += [band.data, "yx"]
    data = da.blockwise(
        _assemble_block,
        "yxij",
        *inputs,
        new_axes=dict.fromkeys("ij", recipe.layout.dim),
        meta=_META,
        recipe=recipe,
        codings=tuple(options.with_nodata(labelled.coding_of(a)) for a in arrays.values()),
        scale=scale,
    )
    first, dims = arrays[recipe.bands[0]], layers[recipe.bands[0]].dims
    attrs = scene_attrs(
        options.basis_given(labelled.bands_basis(dataset, recipe), origin),
        "bands in memory",
        recipe.channels,
        1 if recipe.single_look else labelled.stated_looks(dataset.attrs),
    )
    coords = labelled.axes_of(first, dims)
    scene = xr.DataArray(data, coords, DIMS, "scene", attrs)
    georef = labelled.georef_of(labelled.with_dataset_metadata(first, dataset), dims)
    return georef.attach(scene) if georef else scene
