"""Open class maps and ground truth: rasters, pictures, NumPy, MATLAB, Zarr and netCDF."""

import re
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.urls import is_url
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.readers.nd_arrays import open_zarr
from vbwmm_dask.io.storage import matlab
from vbwmm_dask.io.storage.downloads import local_path
from vbwmm_dask.io.storage.files import File, explained
from vbwmm_dask.io.storage.rasters import open_quietly
from vbwmm_dask.io.tables.flags import FLAG_KEYS

BLOCK = 2048
# The GeoTIFF tag that gives each band's date.
DATES_TAG = "vbwmm_dates"
_WITH_VARIABLE = re.compile(r"(.+\.(?:mat|npz|nc|zarr)):(\w+)", re.IGNORECASE)
_LABEL_NAME = re.compile(r"label|truth|class|(^|_)gt($|_)", re.IGNORECASE)


def open_labels(path: str) -> Any:
    """A file's array as it is stored, with its legend, dates and georeferencing if any.

    Where a file holds several images, `FILE:NAME` picks one. In a colour picture, black and
    transparent pixels become 0, and the other colours are numbered from 1 by rising #rrggbb.
    """
    path, variable = match.groups() if (match := _WITH_VARIABLE.fullmatch(path)) else (path, None)
    remedy = "Give a whole raster, PNG, .npy, .mat, .zarr or .nc file of class numbers."
    with explained(InputError, f"Cannot read labels from {path}", remedy):
        if is_url(path) and (store := File(path.rstrip("/"))).suffix == ".zarr":
            return _read_dataset(store, variable)
        if not (file := local_path(path)).exists():
            raise InputError(f"{path} does not exist. Check the path.")
        match file.suffix.lower():
            case ".jpg" | ".jpeg":
                raise InputError(f"{path} is a JPEG, which alters pixel values. Give a PNG.")
            case ".png" | ".bmp" | ".gif":
                return _read_picture(file)
            case ".npy":
                return np.lib.format.open_memmap(file, mode="r")
            case ".npz":
                with file.open("rb") as stream:
                    return _choose(np.load(stream, allow_pickle=False), variable, file)
            case ".mat":
                return _read_matlab(file, variable)
            case ".zarr" | ".nc":
                return _read_dataset(File(str(file.absolute())), variable)
        return _read_raster(file)


def label_variable(shapes: Mapping[Any, tuple[int, ...]]) -> str | None:
    """Which of the variables with these shapes holds the labels, if only one can.

    That is `labels`, else the only image, else the only image with a name such as `truth`, else
    the only array of several dimensions.
    """
    arrays = [name for name, shape in shapes.items() if len(shape) > 1]
    images = [name for name in arrays if sum(n > 1 for n in shapes[name]) == 2]
    guesses = ([*{"labels"} & {*shapes}], images, [*filter(_LABEL_NAME.search, images)], arrays)
    return next((names[0] for names in guesses if len(names) == 1), None)


def with_scalars_of(dataset: xr.Dataset, array: xr.DataArray) -> xr.DataArray:
    """A variable with its dataset's date and georeferencing, which selection may drop."""
    scalars = {key: value for key, value in dataset.variables.items() if value.ndim == 0}
    placement = {key: dataset.attrs[key] for key in ("crs", "transform") if key in dataset.attrs}
    return array.assign_coords(scalars).assign_attrs(placement | array.attrs)


def _choose(variables: Mapping[Any, Any], name: str | None, file: object) -> Any:
    """The variable that was asked for, or else the only one that looks like labels."""
    shapes = {key: getattr(values, "shape", None) or () for key, values in variables.items()}
    if (chosen := name or label_variable(shapes)) in shapes:
        return variables[chosen]
    images = [key for key, shape in shapes.items() if sum(n > 1 for n in shape) == 2]
    if not images:
        raise InputError(f"{file} holds no two-dimensional array. Give a file of class numbers.")
    problem = f"has no variable {name}" if name else "holds several images"
    raise InputError(f"{file} {problem}. Name one of {', '.join(images)}, as {file}:{images[0]}.")


def _read_matlab(file: Path, variable: str | None) -> np.ndarray:
    import h5py
    import scipy.io

    if h5py.is_hdf5(file):
        with h5py.File(file) as root:
            # Version 7.3 stores columns first.
            return _choose(root, variable, file)[()].T
    # A damaged file of a version after 4 can crash SciPy, so our own parser goes through it first.
    if 0 not in (content := file.read_bytes())[:4]:
        list(matlab.variables(content, lambda size: None))
    values = _choose(scipy.io.loadmat(file), variable, file)
    return values.toarray() if hasattr(values, "toarray") else values


def _read_dataset(file: File, variable: str | None) -> Any:
    import h5py

    options: dict[str, Any]
    if file.is_remote or file.is_dir():
        source = (root := open_zarr(file)).store
        options = {"engine": "zarr", "consolidated": bool(root.metadata.consolidated_metadata)}
    else:
        options = {"engine": "h5netcdf" if h5py.is_hdf5(source := file.location) else "scipy"}
    # Blocks reopen the file when they are read.
    with xr.open_dataset(source, decode_times=False, **options) as dataset:
        array = with_scalars_of(dataset, _choose(dataset, variable, file))
        if "time" in array.coords:
            with suppress(ValueError, OverflowError):
                array["time"] = xr.decode_cf(dataset[["time"]])["time"].variable
    chunks = tuple(1 if dim == "time" else BLOCK for dim in array.dims)
    data = _blocks(file, array.variable.__getitem__, chunks, array.shape, array.dtype)
    return array.copy(data=data)


def _read_picture(file: Path) -> np.ndarray:
    from PIL import Image

    with Image.open(file) as picture:
        if picture.mode not in ("P", "PA", "LA", "RGB", "RGBA"):
            return np.asarray(picture)
        colours = _packed(np.moveaxis(np.asarray(picture.convert("RGBA")), -1, 0))
        if picture.mode == "P":
            indices = np.asarray(picture)
            # Optimisers reorder palettes. Index 0 then is a class, and black lies elsewhere.
            reordered = (colours == 0).any() and (colours[indices == 0] % 0xFFFFFF).any()
            if not reordered:
                return indices
    return _number_colours(colours, file)


def _packed(bands: Iterable[np.ndarray]) -> np.ndarray:
    """0xrrggbb for each pixel, or 0 where it is transparent."""
    red, green, blue, *alpha = bands
    colours = red.astype(np.uint32) << 16 | green.astype(np.uint32) << 8 | blue
    return colours * (alpha[0] > 0) if alpha else colours


def _number_colours(colours: np.ndarray, file: Path) -> np.ndarray:
    """Number the distinct packed colours in rising order, with black as 0."""
    used = np.union1d(colours, np.zeros(1, colours.dtype))
    if not (used % 0x010101).any():
        return (colours & 0xFF).astype(np.uint8)  # Greys are class numbers already.
    if len(used) > 256:
        raise InputError(
            f"{file} has {len(used) - 1:,} colours, too many for classes. "
            "Give a picture with one flat colour per class and no smoothing."
        )
    return np.searchsorted(used, colours).astype(np.uint8)


def _read_raster(file: Path) -> Any:
    with open_quietly(file) as raster:
        tags = raster.tags()
        if len(tags.get(DATES_TAG, "").split()) != raster.count:
            tags.pop(DATES_TAG, None)
            if raster.count in (3, 4) and raster.dtypes[0] == "uint8":
                return _number_colours(_packed(raster.read()), file)
        shape, dtype = (raster.count, *raster.shape), np.dtype(raster.dtypes[0])
        points, points_crs = raster.gcps
        georef = Georef(raster.crs or points_crs, raster.transform, points)
    stored = File(str(file.absolute()))
    bands = _blocks(stored, partial(_read_window, stored.location), (1, BLOCK, BLOCK), shape, dtype)
    attrs = {key: text for key, text in tags.items() if key in (*FLAG_KEYS, DATES_TAG)}
    coords = {"band": np.arange(1, len(bands) + 1)}
    return georef.attach(xr.DataArray(bands, coords, ("band", "y", "x"), attrs=attrs))


def _read_window(path: str, window: tuple[slice, ...]) -> np.ndarray:
    """A window (1, y, x) of a raster, with 0 where GDAL masks it."""
    with open_quietly(path) as raster:
        spans = tuple((span.start, span.stop) for span in window[1:])
        return raster.read([window[0].stop], window=spans, masked=True).filled(0)


def _blocks(file: File, read: Callable, chunks: tuple, shape: tuple, dtype: Any) -> da.Array:
    """A lazy array of what `read` gives for a tuple of slices. A failure names the file."""
    task, meta = partial(_read_block, file, read), np.empty((0,) * len(shape), dtype)
    name, chunks = f"read-labels-{uuid.uuid4().hex}", da.core.normalize_chunks(chunks, shape)
    return da.map_blocks(task, name=name, chunks=chunks, meta=meta)


def _read_block(file: File, read: Callable, block_info: dict) -> np.ndarray:
    with file.reading(lambda: "labels from "):
        return np.asarray(read(tuple(slice(*span) for span in block_info[None]["array-location"])))
