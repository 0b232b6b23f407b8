"""`open_scene`: one lazy array from any supported file or object."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import xarray as xr

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import Basis
from vbwmm_dask.core.source import DEFAULT_CHUNK, Chunks
from vbwmm_dask.engine.scene import check_dask
from vbwmm_dask.geo.subset import Subset
from vbwmm_dask.io import cubes
from vbwmm_dask.io.attributes import CROP, keeping_crop, unpacked
from vbwmm_dask.io.readers.bands.band_sets import some
from vbwmm_dask.io.readers.bands.dates import check_count
from vbwmm_dask.io.readers.bands.recipe import Scale
from vbwmm_dask.io.request import DEFAULT_SCALE, Parts, request_for, shown

# Each block costs milliseconds whatever its size, so a date may have few that are tiny.
MAX_BLOCKS, MAX_TINY_BLOCKS, TINY_SIDE = 1_000_000, 2_500, 32


def open_scene(
    source: Any,
    *,
    chunks: Chunks | None = None,
    subset: Subset | None = None,
    bbox: Sequence[float] | str | None = None,
    aoi: Any = None,
    time: Any = None,
    bands: str | Sequence[str] | None = None,
    scale: Scale | None = DEFAULT_SCALE,
    nodata: float | None = None,
    basis: Basis | None = None,
    frequency: str | None = None,
    reciprocal: bool = True,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Open a polarimetric scene, or several dates of one, without reading its pixels.

    Parameters
    ----------
    source : path, URL, array, xarray object, list or dict
        A product's folder, its parent folder, its header, one of its files or a zip of it; a
        Zarr store; an array (y, x, d, d); a Dataset or stack of named bands; a list of
        single-band rasters; or a dict from band names to such rasters or to arrays. For several
        dates: a cube, a list of scenes or a folder of dated ones. The format is detected.
    chunks : int or (int, int), optional
        Rows and columns per block. The default is 1024, or a dask array's own chunks.
    subset : str or (slice, slice), optional
        Rows and columns to keep, as in ``"240:623,175:456"``.
    bbox : (west, south, east, north), optional
        In degrees. The scene is cut to the rows and columns that the box touches.
    aoi : path, geometry or GeoDataFrame, optional
        Polygons in any CRS. The scene is cut to them, and has no data outside them.
    time : str, optional
        The dates to keep: one, or ``"2020-05-01/2020-08-31"`` with both ends included.
    bands : str or sequence of str, optional
        Stored bands to use (``"VV,VH"``); a name for each unnamed band in order, with ``-``
        to skip one; or the matrix type of unnamed bands in PolSARpro's order (``"T3"``).
    scale : {"power", "db", "amplitude"}
        How intensities are stored. They are returned as power. If this is left out, the scale
        that the product states applies, and else power.
    nodata : float, optional
        A fill value that the scene does not declare.
    basis : {"covariance", "coherency", "intensity"}, optional
        The basis of an array that does not state its own. Nothing is converted.
    frequency : {"A", "B"}, optional
        The sub-band of a NISAR product. The default is the first that it has.
    reciprocal : bool
        Whether single-look quad-pol data averages HV and VH into a 3×3 matrix, or keeps 4×4.
    storage_options : dict, optional
        Passed to fsspec for a URL, such as ``{"anon": True}``.

    Returns
    -------
    xarray.DataArray
        Lazy complex64 matrices (y, x, i, j), or (time, y, x, i, j) for several dates. They are
        NaN where the scene declares no data, and georeferenced for rioxarray. The attributes
        are `format` and, where known, `source`, `basis`, `channels` and `nominal_looks`.

    Raises
    ------
    InputError
        If the scene is missing, damaged or ambiguous, or an option does not suit it.

    Examples
    --------
    >>> import numpy as np
    >>> scene = open_scene({"VV": np.ones((4, 6)), "VH": np.ones((4, 6))}, subset="1:3,0:5")
    >>> scene.shape, scene.attrs["basis"]
    ((2, 5, 2, 2), 'intensity')
    """
    check_dask()
    request = request_for(
        subset, bbox, aoi, time, bands, scale, nodata, basis, frequency, reciprocal, storage_options
    )
    return _chunked(_joined(request.parts(source), source), chunks)


def open_scenes(
    sources: Any, *, chunks: Chunks | None = None, **options: Any
) -> list[xr.DataArray]:
    """One scene or cube if the sources form one, and else a scene for each of their products.

    It takes what `open_scene` takes. Products that an area of interest misses are left out.
    """
    check_dask()
    parts = request_for(**options).parts(sources, may_miss=True)
    try:
        scenes = [_joined(parts, sources)]
    except cubes.NotOneSceneError:
        scenes = [cubes.join(product) for location in parts for product in location]
    return [_chunked(scene, chunks) for scene in scenes]


def _joined(parts: Parts, source: Any) -> xr.DataArray:
    for products in parts:
        # Only their dates make the products of one folder a series.
        if len(products) > 1 and cubes.dates_of([s for p in products for s in p]) is None:
            names = [scenes[0].attrs["source"] for scenes in products]
            folder = names[0]
            while not all(name.startswith(f"{folder}/") for name in names) and folder:
                folder = folder.rpartition("/")[0]
            raise cubes.NotOneSceneError(
                f"{folder} holds several scenes ({some(n[len(folder) + 1 :] for n in names)}). "
                "Give the path of one, or list those that are dates of one scene."
            )
    scene = cubes.join([scene for products in parts for product in products for scene in product])
    check_count(scene.sizes.get("time", 1), shown(source) or "The list")
    if isinstance(source, xr.DataArray) and CROP in source.encoding:
        scene.encoding[CROP] = source.encoding[CROP]
    return scene.assign_attrs(source=shown(source)) if shown(source) else scene


def _chunked(scene: xr.DataArray, chunks: Chunks | None) -> xr.DataArray:
    if chunks is not None:
        grid = _chunk_grid(chunks, scene.data.shape[-4:-2])
        scene = scene.copy(deep=False, data=unpacked(scene).rechunk(grid).array)
    return keeping_crop(scene)


def _chunk_grid(chunks: Any, shape: tuple[int, int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    sizes = DEFAULT_CHUNK if chunks is None or chunks is True or chunks == "auto" else chunks
    if isinstance(sizes, Mapping):
        sizes = tuple(sizes.get(dim, DEFAULT_CHUNK) for dim in "yx")
    elif isinstance(sizes, tuple | list) and len(sizes) >= 4:
        sizes = sizes[-4:-2]
    try:
        rows, cols = da.core.normalize_chunks(sizes, shape)
    except (ArithmeticError, TypeError, ValueError):
        rows = cols = (0,)
    if min(*rows, *cols) < 1:
        raise InputError(
            f"The chunks {chunks!r} do not fit a scene of {shape[0]} by {shape[1]}. "
            "Give a positive number of pixels, such as 1024, or one for rows and one for columns."
        )
    count = len(rows) * len(cols)
    limit = MAX_TINY_BLOCKS if math.prod(shape) < count * TINY_SIDE**2 / 2 else MAX_BLOCKS
    if count > limit:
        raise InputError(
            f"The chunks option cuts the scene into {count:,} blocks, and the limit for blocks of "
            f"that size is {limit:,}. Give larger chunks, such as 1024."
        )
    return rows, cols
