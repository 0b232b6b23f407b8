"""Zarr and netCDF, on disk or on object storage: named bands, a stack, or whole matrices."""

from __future__ import annotations

import gc
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.source import Source
from vbwmm_dask.io.files import File
from vbwmm_dask.io.readers import labelled
from vbwmm_dask.io.readers.band import Coding
from vbwmm_dask.io.readers.container import Axis, Kind, StoredArray, StoredBand, open_zarr
from vbwmm_dask.io.readers.product import Options, Product, check_size, product_from_bands

# The fills and scales are left to us: xarray would blank an off-diagonal equal to a fill of 0.
_UNDECODED: dict = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
_LONE_ARRAY = "/"


@dataclass
class MatrixSource(Source):
    """A variable of whole matrices."""

    array: StoredArray
    layout: Layout
    shape: tuple[int, int]
    coding: Coding

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        matrices = self.array.window(rows, cols)
        planes = self.layout.to_planes(matrices)
        is_gap = self.coding.gaps_in(planes[self.layout.diagonal])
        if self.layout.has_phase:
            self._check_hermitian(matrices[::8, ::8][~is_gap[::8, ::8]])
        self.coding.decode(planes)
        planes[:, is_gap] = np.nan
        return planes

    @np.errstate(over="ignore", invalid="ignore")
    def _check_hermitian(self, sample: np.ndarray) -> None:
        """Planes hold only the upper triangle, so nothing after this point could tell."""
        asymmetry = np.abs(sample - sample.conj().swapaxes(1, 2)).sum(axis=(1, 2))
        if np.count_nonzero(asymmetry > 1e-3 * np.abs(sample).sum(axis=(1, 2))) > len(sample) / 2:
            raise InputError(
                f"{self.array.file} holds matrices that are not Hermitian. Store covariance or "
                "coherency matrices with both triangles, or scattering amplitudes as named bands."
            )

    def __dask_tokenize__(self) -> object:
        return repr(self)


def open_store(file: File, kind: Kind, options: Options) -> Product:
    if kind == "zarr":
        return _interpret(_zarr_dataset(file), file, kind, options)
    engine: dict = {"engine": "scipy"}
    if kind == "hdf5":
        engine = {"engine": "h5netcdf", "phony_dims": "sort"}
    target = file.open() if file.is_remote else file.location
    with xr.open_dataset(target, **engine, **_UNDECODED) as dataset:
        product = _interpret(dataset, file, kind, options)
    if file.is_remote:
        # Were fsspec's thread to collect these h5py objects, it would wait for the lock that a
        # reader holds while waiting for that thread.
        del dataset
        gc.collect()
    return product


def _zarr_dataset(file: File) -> xr.Dataset:
    import zarr

    root = open_zarr(file)
    arrays = {_LONE_ARRAY: root} if isinstance(root, zarr.Array) else dict(root.arrays())
    if _LONE_ARRAY not in arrays and all(
        not array.ndim or _dimension_names(array) for array in arrays.values()
    ):
        consolidated = root.metadata.consolidated_metadata is not None
        return xr.open_zarr(root.store, chunks=None, consolidated=consolidated, **_UNDECODED)
    # xarray refuses arrays without dimension names. Only their shapes and types matter here.
    variables = {
        name: (
            _dimension_names(array) or [f"axis{n}_{size}" for n, size in enumerate(array.shape)],
            np.broadcast_to(np.zeros((), array.dtype), array.shape),
            dict(array.attrs),
        )
        for name, array in arrays.items()
        if array.ndim > 1
    }
    return xr.Dataset(variables, attrs=dict(root.attrs))


def _dimension_names(array: Any) -> Sequence[str] | None:
    return getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")


def _stored(
    file: File, kind: Kind, array: xr.DataArray, roles: Mapping[Hashable, Axis]
) -> StoredArray:
    axes = {**labelled.single_positions(array, tuple(roles), file), **roles}
    path = "" if array.name == _LONE_ARRAY else str(array.name)
    return StoredArray(file, kind, path, tuple(axes[dim] for dim in array.dims))


def _interpret(dataset: xr.Dataset, file: File, kind: Kind, options: Options) -> Product:
    format = "Zarr" if kind == "zarr" else "netCDF"
    if (key := labelled.matrix_variable(dataset, options.bands, file)) is not None:
        array = labelled.with_dataset_metadata(dataset[key], dataset)
        return _matrix_product(array, file, kind, format, options)
    layers = labelled.find_layers(dataset)
    names = {name: dataset[layer.variable].dtype.kind == "c" for name, layer in layers.items()}
    recipe = options.recipe(names, file)
    bands = {}
    for name in recipe.bands:
        layer = layers[name]
        array, (rows, cols) = dataset[layer.variable], layer.dims
        bands[name] = StoredBand(
            array=_stored(file, kind, array, {**layer.positions, rows: "y", cols: "x"}),
            shape=(array.sizes[rows], array.sizes[cols]),
            is_complex=names[name],
            coding=labelled.coding_of(array),
        )
    product = product_from_bands(
        bands,
        options,
        recipe=labelled.with_stated_channels(recipe, dataset.attrs),
        origin=file,
        format=format,
        georef=labelled.georef_of(labelled.with_dataset_metadata(array, dataset), layer.dims),
        nominal_looks=labelled.stated_looks(dataset.attrs),
    )
    return replace(product, basis_is_known=labelled.bands_basis(dataset, recipe) is not None)


def _matrix_product(
    array: xr.DataArray, file: File, kind: Kind, format: str, options: Options
) -> Product:
    pair = labelled.matrix_dims(array)
    assert pair
    rows, cols = labelled.image_dims(array, besides=pair)
    basis = labelled.matrix_basis(array, pair, options, file)
    source = MatrixSource(
        _stored(file, kind, array, {rows: "y", cols: "x", pair[0]: "i", pair[1]: "j"}),
        Layout(basis or "covariance", array.sizes[pair[0]]),
        (array.sizes[rows], array.sizes[cols]),
        options.with_nodata(labelled.coding_of(array)),
    )
    check_size(source.shape, file)
    return Product(
        source,
        format,
        labelled.georef_of(array, (rows, cols)),
        labelled.stated_channels(array.attrs),
        labelled.stated_looks(array.attrs),
        basis_is_known=basis is not None,
    )
