"""List the bands of an xarray Dataset as a `Product`.

It looks at dimensions, coordinates and attributes, so it serves both objects in memory and netCDF
or Zarr files.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import xarray as xr

from vbwmm_dask.core import axes
from vbwmm_dask.core.dates import in_utc
from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.layout import BASES, MAX_DIM, Basis, Layout
from vbwmm_dask.geo.georef import Georef, grid_mapping_of
from vbwmm_dask.io.readers.bands.band_names import Part, is_known_name, role_of
from vbwmm_dask.io.readers.bands.band_sets import BASIS_LETTERS, layout_named
from vbwmm_dask.io.readers.bands.dates import date_in
from vbwmm_dask.io.readers.bands.orbits import Orbit, stated_orbits
from vbwmm_dask.io.readers.bands.product import MAX_BANDS, Band, BandStore, Coding, Options, Product
from vbwmm_dask.io.readers.crs import grid_control_points, java_georef, spread
from vbwmm_dask.io.readers.nd_arrays import Axis
from vbwmm_dask.io.storage.clashes import input_files

# In the encoding of a bare array, whose dimensions xarray has named.
UNNAMED = "unnamed"
_FILL_KEYS = ("_FillValue", "missing_value", "nodata")
# These describe the stored numbers and their position, and are untrue of a scene.
_STORAGE_KEYS = (*_FILL_KEYS, "scale_factor", "add_offset", "units", "crs", "transform", "spec")
_DEGREE_GRIDS = (("lon", "longitude"), ("lat", "latitude"))
_RESTATED_KEYS = ("basis", "basis_guessed", "channels", "grid_mapping", "poltype")

Dims = dict[Axis, Hashable]
"""A variable's dimensions, by what they are to the scene."""
MakeStore = Callable[[xr.DataArray, tuple[Axis, ...], tuple[int, int]], BandStore]


def list_dataset(
    dataset: xr.Dataset, make_store: MakeStore, options: Options, origin: object, format: str
) -> Product:
    """List the elements of a variable of matrices (y, x, i, j), or else every variable's bands.

    `make_store` returns the `BandStore` from which a variable's pixels will be read.
    """
    images = {
        key: array
        for key, array in dataset.data_vars.items()
        if array.ndim > 1 and array.dtype.kind in ("biufc" if _is_mask(key) else "iufc")
    }
    chosen = ",".join(options.bands or ())
    is_picked = chosen in images and not is_known_name(chosen) and _is_stack(images[chosen])
    if is_picked:
        images = {key: array for key, array in images.items() if key == chosen or _is_mask(key)}
    matrices = _matrix_variables(images, options, origin)
    attrs = dataset.attrs | (images[next(iter(matrices))].attrs if matrices else {})
    # Unlike T11 or C11, the elements of these do not name their basis.
    needs_basis = bool(matrices) or "m11" in images
    basis = _stated_basis(attrs, origin) if needs_basis else None
    if matrices and not basis and (named := layout_named(options.bands)):
        basis = named.basis
    letter = "T" if (basis or options.basis) == "coherency" else "C"

    bands, variable_of = {}, {}
    keys = [key for key in images if not matrices or key in matrices or _is_mask(key)]
    listed = {key: _names(images[key], letter, len(images) == 1) for key in keys}
    uses = Counter(name for names in listed.values() for name in names)
    for key, names in listed.items():
        band = _band_of(images[key], make_store, options, origin)
        for label, index in names.items():
            # Real matrices count as complex ones with no imaginary part.
            is_complex = index[0] != index[1] if [key] == [*matrices] else band.is_complex
            name = label if uses[label] == 1 else _qualified(label, matrices.get(key, key))
            bands[name], variable_of[name] = replace(band, index=index, is_complex=is_complex), key
    if not bands:
        return Product(origin, format, {})

    # The first band that will be read gives the dates and the position.
    wanted = [name for name in bands if name in (options.bands or ())]
    first = next(iter(wanted or filter(is_known_name, bands)), next(iter(bands)))
    array = _with_dataset_metadata(images[variable_of[first]], dataset)
    dates = _dims_of(array).get("time")
    for name, key in variable_of.items():
        if dates is None and "time" in bands[name].store.axes:  # type: ignore[attr-defined]
            fault = f"{origin} has dates of {key}, but not of {first}. Select one date."
            bands[name] = replace(bands[name], fault=fault)
    diagonal = tuple(n for n in bands if matrices and role_of(n).is_diagonal and "imag" not in n)
    # The name of the matrices' variable, or of their type, stands for all their bands.
    aliases = (*matrices, Layout(basis or "covariance", len(diagonal)).name) if matrices else ()
    is_all = is_picked or chosen.upper() in ("", *(str(alias).upper() for alias in aliases))
    everything = diagonal if (basis or options.basis) == "intensity" else ()
    looks = attrs.get("nominal_looks")
    frame = _frame_of(array, attrs if matrices else {}, dataset)
    orbits = stated_orbits(dataset.variables, dates, array.sizes.get(dates, 1))
    return Product(
        origin,
        format,
        bands,
        _georef_of(array, dataset, origin),
        times=_times_of(frame, len(orbits), attrs),
        channels=tuple(re.findall(r"\w+", " ".join(map(str, np.ravel(attrs.get("channels", ())))))),
        nominal_looks=float(looks) if isinstance(looks, int | float | np.number) else None,
        lacks_basis=needs_basis and not basis,
        selection=everything if is_all else None,
        frame=frame,
        orbits=[own if any(own) else Orbit.stated(array.attrs) for own in orbits],
    )


def _is_mask(name: Hashable) -> bool:
    return role_of(str(name)).kind == "mask"


def _is_stack(array: xr.DataArray) -> bool:
    return array.sizes.get(_dims_of(array).get("band"), 1) > 1


def _matrix_variables(
    images: Mapping[Hashable, xr.DataArray], options: Options, origin: object
) -> dict[Hashable, Part]:
    """The variable of whole matrices, or the two that hold their real and imaginary parts."""
    scenes: dict[str, dict[Hashable, Part]] = defaultdict(dict)
    for key in (key for key, array in images.items() if matrix_dims(array)):
        role = role_of(f"VV_{key}")
        is_part = role.part in ("real", "imag")
        scenes[role.family if is_part else str(key)][key] = role.part
    found = list(scenes.values())
    if options.bands and options.bands[0] in images:
        found = [scene for scene in found if options.bands[0] in scene]
    if len(found) > 1:
        names = [str(next(iter(scene))) for scene in found]
        raise InputError(
            f"{origin} holds several scenes ({', '.join(names)}). "
            f"Name one in the bands option, such as '{names[0]}'."
        )
    return found[0] if found else {}


def matrix_dims(array: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """The two dimensions that index a matrix, if the array has them."""
    sizes, dims = array.sizes, list(array.dims)
    if array.ndim > 3 and "i" in dims and "j" in dims and sizes["i"] == sizes["j"] <= MAX_DIM:
        return "i", "j"
    dates = axes.time_dim(array)
    if array.ndim < (5 if dates or axes.dim_named(dims, axes.BAND_DIMS) else 4):
        return None
    image = axes.dim_named(dims, axes.ROW_DIMS), axes.dim_named(dims, axes.COL_DIMS)
    others = dims if None in image else [dim for dim in dims if dim not in image]
    for first, second in (others[-2:], others[:2] if array.ndim == 4 else others[-2:]):
        if sizes[first] == sizes[second] <= MAX_DIM and dates not in (first, second):
            return first, second
    return None


def _dims_of(array: xr.DataArray) -> Dims:
    """Its rows and columns, and any matrix indexes, dates and bands."""
    pair = matrix_dims(array) or ()
    dims: Dims = dict(zip(("y", "x", "i", "j"), axes.image_dims(array, pair) + pair, strict=False))
    if (dates := axes.time_dim(array)) not in (None, *dims.values()):
        dims["time"] = dates
    if not pair and (others := [dim for dim in array.dims if dim not in dims.values()]):
        longest = max(others, key=array.sizes.__getitem__)
        dims["band"] = axes.dim_named(others, axes.BAND_DIMS) or longest
    return dims


def _band_of(array: xr.DataArray, make_store: MakeStore, options: Options, origin: object) -> Band:
    """What all the bands of a variable share."""
    dims, fault = _dims_of(array), ""
    known = {dim: axis for axis, dim in dims.items()}
    if extra := next((dim for dim in array.dims if dim not in known and array.sizes[dim] > 1), ""):
        fault = (
            f"{origin} has {array.sizes[extra]} entries along '{extra}', and a scene is one image "
            f"of at most {MAX_DIM}x{MAX_DIM} matrices. Select one with xarray, as in "
            f".isel({extra}=0), or, if they are dates, say so with .rename({extra}='time')."
        )
    shape = array.sizes[dims["y"]], array.sizes[dims["x"]]
    store = make_store(array, tuple(known.get(dim, "single") for dim in array.dims), shape)
    unit = _unit_of(array, options, origin)
    return Band(store, (), array.dtype.kind == "c", _coding_of(array), unit, fault=fault)


def _names(array: xr.DataArray, letter: str, is_alone: bool) -> dict[str, tuple]:
    """The names of a variable's bands, each with its index. `letter` is C or T, for matrices."""
    name, dims = str(array.name), _dims_of(array)
    if "i" in dims:
        pairs = combinations_with_replacement(range(array.sizes[dims["i"]]), 2)
        return {f"{letter}{row + 1}{col + 1}": (row, col) for row, col in pairs}
    # Python PolSARpro calls its elements m11, m12, ..., and keeps the basis in an attribute.
    name = letter + name[1:] if re.fullmatch(r"m[1-4]{2}", name) else name
    described = array.attrs.get("long_name", ())
    choices = [[described] if isinstance(described, str) else list(np.ravel(described))]
    if (dim := dims.get("band")) is None:
        is_described = not is_known_name(name) and is_alone and len(choices[0]) == 1
        return {str(choices[0][0]) if is_described and is_known_name(choices[0][0]) else name: ()}
    count = min(array.sizes[dim], MAX_BANDS)
    if count == 1 and is_known_name(name):
        return {name: (0,)}
    if dim in array.coords and array[dim].dtype.kind in "OSUT":
        choices.insert(0, array[dim].values.tolist())
    labels = next((c for c in choices if len({*c}) == len(c) == count), range(1, count + 1))
    texts = [label.decode() if isinstance(label, bytes) else str(label) for label in labels]
    return {
        text if is_alone or is_known_name(text) else f"{name}_{text}": (place,)
        for place, text in enumerate(texts)
    }


def _qualified(label: str, variable: object) -> str:
    """A distinct name for a band that several variables have, which `role_of` can still parse."""
    return f"{variable}_{label}" if len(label) == 2 else f"{label}_{variable}"


def _coding_of(array: xr.DataArray) -> Coding:
    """What xarray has left to do is in `attrs`, and what it has applied in `encoding`."""
    fills = [value for key in _FILL_KEYS for value in np.ravel(array.attrs.get(key, ()))]
    done = {} if array.attrs.keys() & {"scale_factor", "add_offset"} else array.encoding

    def scaling(stated: Mapping[Any, Any]) -> tuple[float, float]:
        gain, offset = stated.get("scale_factor", 1), stated.get("add_offset", 0)
        return float(np.ravel(gain)[0]), float(np.ravel(offset)[0])

    return Coding(
        tuple(np.real(fill) for fill in fills if isinstance(fill, np.number)),
        *scaling(array.attrs),
        applied=scaling(done),
        hides_zeros="_FillValue" not in array.attrs and array.encoding.get("_FillValue") == 0,
    )


def _unit_of(array: xr.DataArray, options: Options, origin: object) -> str:
    """A variable's unit, unless it seems to be out of date.

    xarray's arithmetic keeps attributes, so an array converted from dB may still be labelled dB.
    """
    units = {str(unit) for unit in np.ravel(array.attrs.get("units", array.attrs.get("unit", "")))}
    unit = units.pop() if len(units) == 1 else ""
    if array.encoding.keys() & {"dtype", "rasterio_dtype"}:
        return unit or role_of(str(array.name)).scale or ""
    if (scale := role_of("", unit=unit).scale) is None:
        return unit
    if options.scale or scale == "power":
        return ""
    if scale == "db" and array.chunks is None:
        sample = array[tuple(slice(None, None, size // 64 + 1) for size in array.shape)].values
        # Only decibels are mostly negative, and only power is never so and mostly small.
        if np.mean(sample.real < 0) > np.mean(sample.real > 0):
            return unit
        if not np.any(sample.real < 0) and np.mean(sample.real < 2) > np.mean(sample.real >= 2):
            return ""
    warn(
        f"{origin} is read as {scale}, as its units say. If it has been converted since, say so "
        "with the scale option, as in scale='power'."
    )
    return unit


def _stated_basis(attrs: Mapping[Any, Any], origin: object) -> Basis | None:
    stated = str(attrs.get("basis", "")).lower()
    if stated in BASES:
        return stated
    if kind := re.fullmatch("([CTI])[1-4]?", (stated or str(attrs.get("poltype", ""))).upper()):
        return BASIS_LETTERS[kind[1]]
    if stated:
        raise InputError(f"{origin} has the basis {stated!r}. Use one of {', '.join(BASES)}.")
    return None


def _with_dataset_metadata(array: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """A variable with its dataset's attributes and grid mapping, which selection drops."""
    names = (grid_mapping_of(dataset), "crs")
    mappings = {key: v for key, v in dataset.variables.items() if key in names and not v.ndim}
    return array.assign_coords(mappings).assign_attrs(dataset.attrs | array.attrs)


def _frame_of(array: xr.DataArray, attrs: Mapping[Any, Any], dataset: xr.Dataset) -> xr.Dataset:
    """An empty Dataset that holds the coordinates and attributes that the scene inherits."""
    names = {dim: axis for axis, dim in _dims_of(array).items() if axis in ("time", "y", "x")}
    coords = {
        names.get(name, name): xr.Variable([names[d] for d in c.dims], c.data, c.attrs, c.encoding)
        for name, c in array.coords.items()
        if {*c.dims} <= names.keys() and (name in names or name not in (*names.values(), "i", "j"))
        if c.ndim < 2 or c.chunks or "source" not in c.encoding
    }
    kept = {k: v for k, v in attrs.items() if k not in (*_STORAGE_KEYS, *_RESTATED_KEYS)}
    own = {axis: dim for dim, axis in names.items() if dim != axis}
    if own and UNNAMED not in array.encoding:
        kept[axes.INPUT_DIMS] = [own.get(axis, axis) for axis in ("time", "y", "x")]
    frame = xr.Dataset(coords=coords, attrs=kept)
    sources = (own.encoding.get("source") for own in (*dataset.data_vars.values(), dataset))
    paths = [source for source in sources if isinstance(source, str)]
    frame.encoding[axes.INPUT_FILES] = input_files(dataset) + paths
    return frame


def _times_of(frame: xr.Dataset, count: int, attrs: Mapping[Any, Any]) -> Any:
    if "time" not in frame.coords:
        return range(count) if count > 1 else [date_in(attrs.get("start_date"))]
    values = np.ravel(in_utc(frame["time"]))
    return [date_in(value) or value for value in values] if values.dtype.kind in "OSU" else values


def _georef_of(array: xr.DataArray, dataset: xr.Dataset, origin: object) -> Georef:
    """The map position as CF, SNAP or stackstac state it, or from latitude and longitude."""
    dims = _dims_of(array)["y"], _dims_of(array)["x"]
    # Without its pixels, which transposing might read.
    image = array.copy(deep=False, data=np.broadcast_to(0, array.shape))
    image = image.isel(dict.fromkeys({*array.dims} - {*dims}, 0), drop=True).transpose(*dims)
    snap = array.coords["crs"].attrs if "crs" in array.coords else {}
    has_axes = all(dim in array.coords for dim in dims)
    if "wkt" in snap and "i2m" in snap:
        stored = java_georef(snap["wkt"], snap["i2m"])
        if not has_axes:
            return stored
        image = image.assign_attrs(crs=stored.crs, transform=stored.transform)
    # A scene whose rows or columns were picked one by one can still be fitted.
    with suppress(*([InputError] if "i" in array.dims else [])):
        if georef := Georef.of(image):
            return georef
    found = [axes.dim_named(dataset.variables, names) for names in _DEGREE_GRIDS]
    grids = [dataset[name] for name in found if name and dataset[name].ndim == 2]
    if len(grids) < 2:
        return Georef()
    if not has_axes and all({*grid.dims} == {*dims} and not grid.chunks for grid in grids):
        rows, cols = (spread(array.sizes[dim]) for dim in dims)
        x, y = (grid.transpose(*dims)[rows, cols].values for grid in grids)
        return grid_control_points(rows + 0.5, cols + 0.5, x, y, "EPSG:4326")
    warn(
        f"{origin} has grids of latitude and longitude that cannot become control points, so "
        "written maps will have no position. Resample it to a map grid first."
    )
    return Georef()
