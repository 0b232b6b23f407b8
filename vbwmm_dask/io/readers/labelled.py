"""What xarray objects hold: which dimensions are which, their bands, and their map position.

Nothing here touches pixels, so it serves arrays in memory and Zarr or netCDF stores alike.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import BASES, MAX_DIM, Basis, Layout
from vbwmm_dask.io.georef import Georef
from vbwmm_dask.io.readers.band import Coding, declared_fills
from vbwmm_dask.io.readers.crs import java_georef
from vbwmm_dask.io.readers.naming import is_known_name
from vbwmm_dask.io.readers.product import Options
from vbwmm_dask.io.readers.recipe import PlaneRecipe

_ROW_DIMS = ("y", "lat", "latitude", "northing", "ycoordinates", "azimuth", "line", "lines", "row")
_COL_DIMS = (
    "x",
    "lon",
    "longitude",
    "easting",
    "xcoordinates",
    "range",
    "sample",
    "samples",
    "col",
)
_BAND_DIMS = ("band", "bands", "variable", "polarization", "polarisation", "pol", "channel")
FILL_KEYS = ("_FillValue", "missing_value", "nodata")
MAP_KEYS = ("crs", "transform", "spec")
_BASIS_LETTERS: dict[str, Basis] = {"C": "covariance", "T": "coherency", "I": "intensity"}


@dataclass(frozen=True)
class LabelledImage:
    """One band: a variable, at fixed positions along whatever is not its rows and columns."""

    variable: Hashable
    dims: tuple[Hashable, Hashable]
    positions: Mapping[Hashable, int] = field(default_factory=dict)

    def select(self, dataset: xr.Dataset, origin: object) -> xr.DataArray:
        array = dataset[self.variable].isel(self.positions, drop=True)
        return array.isel(single_positions(array, self.dims, origin)).transpose(*self.dims)


def _named(dims: list[Hashable], names: tuple[str, ...]) -> Hashable | None:
    return next((dim for name in names for dim in dims if str(dim).lower() == name), None)


def image_dims(array: xr.DataArray, besides: tuple = ()) -> tuple[Hashable, Hashable]:
    """The dimensions of rows and columns: by their names, else the two longest that are left."""
    dims = [dim for dim in array.dims if dim not in besides]
    rows, cols = _named(dims, _ROW_DIMS), _named(dims, _COL_DIMS)
    if rows is not None and cols is not None:
        return rows, cols
    if len(dims) > 2 and (band := _named(dims, _BAND_DIMS)):
        dims.remove(band)
    longest = sorted(dims, key=array.sizes.__getitem__)[-2:]
    rows, cols = (dim for dim in dims if dim in longest)
    return rows, cols


def matrix_dims(array: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """The two dimensions that index a matrix, if the array has them."""
    sizes, dims = array.sizes, list(array.dims)
    if array.ndim < 3:
        return None
    if "i" in dims and "j" in dims and sizes["i"] == sizes["j"] <= MAX_DIM:
        return "i", "j"
    if array.ndim < 5 and (_named(dims, _BAND_DIMS) or "time" in dims):
        return None
    image = (_named(dims, _ROW_DIMS), _named(dims, _COL_DIMS))
    others = dims if None in image else [dim for dim in dims if dim not in image]
    for pair in (others[-2:], others[:2] if array.ndim == 4 else []):
        if len(pair) == 2 and sizes[pair[0]] == sizes[pair[1]] <= MAX_DIM:
            return pair[0], pair[1]
    return None


def matrix_variable(
    dataset: xr.Dataset, bands: tuple[str, ...] | None, origin: object
) -> Hashable | None:
    """The variable that holds whole matrices, unless the dataset is made of bands."""
    keys = [
        key for key, array in dataset.data_vars.items() if array.ndim > 3 and matrix_dims(array)
    ]
    if bands and bands[0] in dataset.data_vars:
        keys = [key for key in keys if key == bands[0]]
    if len(keys) > 1:
        raise InputError(
            f"{origin} holds several scenes ({', '.join(map(str, keys))}). "
            "Name one in the bands option."
        )
    return keys[0] if keys else None


def single_positions(array: xr.DataArray, keep: tuple, origin: object) -> dict[Hashable, int]:
    """Position 0 along every other dimension, each of which must have only that one."""
    extra = [dim for dim in array.dims if dim not in keep]
    for dim in extra:
        if array.sizes[dim] != 1:
            raise InputError(
                f"{origin} has {array.sizes[dim]} entries along '{dim}', and a scene is one image "
                f"of at most {MAX_DIM}x{MAX_DIM} matrices. Select one with xarray, as in "
                f".isel({dim}=0), or average them."
            )
    return dict.fromkeys(extra, 0)


def find_layers(dataset: xr.Dataset) -> dict[str, LabelledImage]:
    """Every band of a dataset, under the name that says most about it."""
    letter = str(dataset.attrs.get("poltype", ""))[:1].upper()
    layers = {}
    for key, array in dataset.data_vars.items():
        if array.ndim < 2 or array.dtype.kind not in "iufc":
            continue
        name, dims = str(key), image_dims(array)
        # Python PolSARpro calls its elements m11, m12, ..., and keeps the basis in an attribute.
        if re.fullmatch(r"m[1-4]{2}", name):
            name = (letter if letter in ("C", "T") else "C") + name[1:]
        others = [dim for dim in array.dims if dim not in dims]
        band_dim = _named(others, _BAND_DIMS)
        if band_dim is None and len(others) == 1 and others != ["time"]:
            band_dim = others[0]
        if band_dim is None or (array.sizes[band_dim] == 1 and is_known_name(name)):
            layers[name] = LabelledImage(key, dims)
            continue
        prefix = f"{name}_" if len(dataset.data_vars) > 1 else ""
        for position, label in enumerate(_band_labels(array, band_dim)):
            unique = label if is_known_name(label) and label not in layers else prefix + label
            layers[unique] = LabelledImage(key, dims, {band_dim: position})
    return layers


def _band_labels(array: xr.DataArray, dim: Hashable) -> list[str]:
    count = array.sizes[dim]
    described = array.attrs.get("long_name", ())
    choices = [[described] if isinstance(described, str) else list(described)]
    if dim in array.coords and array[dim].dtype.kind in "OSUT":
        choices.insert(0, array[dim].values.tolist())
    for labels in choices:
        if len(set(labels)) == len(labels) == count:
            return [text.decode() if isinstance(text, bytes) else str(text) for text in labels]
    return [str(number) for number in range(1, count + 1)]


def coding_of(array: xr.DataArray) -> Coding:
    """The fills and scaling that xarray has not applied already, and so has left in `attrs`."""
    fills = [value for key in FILL_KEYS for value in np.ravel(array.attrs.get(key, ()))]
    return Coding(
        declared_fills(*(np.real(fill) for fill in fills if isinstance(fill, np.number))),
        float(np.ravel(array.attrs.get("scale_factor", 1))[0]),
        float(np.ravel(array.attrs.get("add_offset", 0))[0]),
    )


def matrix_basis(
    array: xr.DataArray, pair: tuple[Hashable, Hashable], options: Options, origin: object
) -> Basis | None:
    """The basis of whole matrices, from their attributes or the user's `basis` or `bands`."""
    basis = options.basis_given(_stated_basis(array.attrs, origin), origin)
    if not options.bands or options.bands == (array.name,):
        return basis
    choice = ",".join(options.bands)
    for kind in [basis] if basis else BASES:
        if choice.upper() == Layout(kind, array.sizes[pair[0]]).name:
            return kind
    raise InputError(
        f"{origin} holds whole matrices, which the bands '{choice}' do not describe. "
        "Leave out the bands option."
    )


def _stated_basis(attrs: Mapping[str, Any], origin: object) -> Basis | None:
    stated = str(attrs.get("basis", "")).lower()
    if stated in BASES:
        return stated
    if kind := re.fullmatch("([CTI])[1-4]?", (stated or str(attrs.get("poltype", ""))).upper()):
        return _BASIS_LETTERS[kind[1]]
    if stated:
        raise InputError(f"{origin} has the basis {stated!r}. Use one of {', '.join(BASES)}.")
    return None


def bands_basis(dataset: xr.Dataset, recipe: PlaneRecipe) -> Basis | None:
    """The basis that the band names give. Those of m11, m12, ... need the attribute `poltype`."""
    is_unstated = "m11" in dataset.data_vars and "poltype" not in dataset.attrs
    return None if is_unstated and recipe.layout.has_phase else recipe.layout.basis


def stated_channels(attrs: Mapping[str, Any]) -> tuple[str, ...]:
    """From text or a list."""
    return tuple(re.findall(r"\w+", " ".join(map(str, np.ravel(attrs.get("channels", ()))))))


def with_stated_channels(recipe: PlaneRecipe, attrs: Mapping[str, Any]) -> PlaneRecipe:
    """Element names do not say which two channels a C2 holds, but an attribute may."""
    stated = stated_channels(attrs)
    is_news = not recipe.channels and len(stated) == recipe.layout.dim
    return replace(recipe, channels=stated) if is_news else recipe


def stated_looks(attrs: Mapping[str, Any]) -> float | None:
    looks = attrs.get("nominal_looks")
    return float(looks) if isinstance(looks, int | float | np.number) else None


def _with_yx(array: xr.DataArray, dims: tuple[Hashable, Hashable]) -> xr.DataArray:
    """Rename rows and columns to y and x, giving up other coordinates of those names."""
    renames = {old: new for old, new in zip(dims, "yx", strict=True) if old != new}
    clashes = [name for name in renames.values() if name in array.coords and name not in dims]
    return array.drop_vars(clashes).rename(renames) if renames else array


def axes_of(array: xr.DataArray, dims: tuple[Hashable, Hashable]) -> dict[str, np.ndarray]:
    """The array's own row and column coordinates, under the names y and x."""
    pairs = zip(dims, "yx", strict=True)
    return {new: array[old].values for old, new in pairs if old in array.coords}


def with_dataset_metadata(array: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """A variable with its dataset's attributes and grid mapping, which selection drops."""
    scalars = {key: value for key, value in dataset.variables.items() if value.ndim == 0}
    return array.assign_coords(scalars).assign_attrs(dataset.attrs | array.attrs)


def georef_of(array: xr.DataArray, dims: tuple[Hashable, Hashable]) -> Georef:
    """The map position as CF, SNAP or stackstac state it, or from latitude and longitude."""
    image = _with_yx(array, dims)
    if (georef := Georef.of(image)).crs:
        return georef
    snap = array.coords["crs"].attrs if "crs" in array.coords else {}
    has_axes = "x" in image.coords and "y" in image.coords
    if "wkt" in snap and "i2m" in snap:
        stored = java_georef(snap["wkt"], snap["i2m"], "The variable 'crs'")
        if not has_axes:
            return stored
        return Georef.of(image.assign_attrs(crs=stored.crs, transform=stored.transform))
    if has_axes and [str(dim).lower()[:3] for dim in dims] == ["lat", "lon"]:
        return Georef.of(image.assign_attrs(crs="EPSG:4326"))
    return georef
