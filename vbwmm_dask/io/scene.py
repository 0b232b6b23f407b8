"""`open_scene`: one lazy array from any supported file or object."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from os.path import commonprefix
from typing import Any

import dask.array as da
import xarray as xr

from vbwmm_dask.core.errors import InputError, OutsideAreaError, warn
from vbwmm_dask.core.layout import Basis
from vbwmm_dask.core.source import DEFAULT_CHUNK, Chunks
from vbwmm_dask.engine.scene import check_dask
from vbwmm_dask.geo.subset import Subset
from vbwmm_dask.io import cubes
from vbwmm_dask.io.attributes import CROP, KEEPS_SLICES, keeping_crop, times_of, unpacked
from vbwmm_dask.io.mosaics import mosaicked
from vbwmm_dask.io.readers.bands.band_names import Scale
from vbwmm_dask.io.readers.bands.band_sets import some
from vbwmm_dask.io.readers.bands.dates import check_passes
from vbwmm_dask.io.request import DEFAULT_SCALE, Parts, Request, request_for, shown
from vbwmm_dask.io.storage.clashes import with_input_files

# Each block costs milliseconds whatever its size, so a date may have few that are tiny.
MAX_BLOCKS, MAX_TINY_BLOCKS, TINY_SIDE = 1_000_000, 2_500, 32
# In a mosaic's encoding: its `_Opening`, for a model that was fitted to its images as given.
_OPENING = "opening"


def open_scene(
    source: Any,
    *,
    chunks: Chunks | None = None,
    subset: Subset | None = None,
    bbox: Sequence[float] | str | None = None,
    aoi: Any = None,
    time: Any = None,
    orbit: str | int | None = None,
    mosaic: bool = True,
    bands: str | Sequence[str] | None = None,
    scale: Scale | None = DEFAULT_SCALE,
    scale_factor: float | None = None,
    add_offset: float | None = None,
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
    orbit : {"ascending", "descending"} or int, optional
        The direction, or the relative orbit, of the passes to keep.
    mosaic : bool
        Whether the slices of a pass, and undated tiles, are joined into one date, and dates whose
        extents differ on one pixel grid are padded. Nothing is resampled.
    bands : str or sequence of str, optional
        Stored bands to use (``"VV,VH"``); a name for each unnamed band in order, with ``-``
        to skip one; or the matrix type of unnamed bands in PolSARpro's order (``"T3"``).
    scale : {"power", "db", "amplitude"}
        How intensities are stored. They are returned as power. If this is left out, the scale
        that the product states applies, and else power.
    scale_factor, add_offset : float, optional
        Stored numbers are multiplied by the one, and the other is added, before `scale` applies.
        Decibels times 100 need ``scale="db", scale_factor=0.01``.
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
        are `format` and, where known, `source`, `basis`, `channels`, `nominal_looks`, and
        `mosaic`, which says what was joined.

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
    options = {name: value for name, value in locals().items() if name not in ("source", "chunks")}
    check_dask()
    return _opened(source, request_for(**options), chunks)


def open_scenes(
    sources: Any, *, chunks: Chunks | None = None, **options: Any
) -> list[xr.DataArray]:
    """One scene or cube if the sources form one, and else a scene for each of their products.

    It takes what `open_scene` takes. Dates come sorted, and products that an area of interest
    misses are left out.
    """
    check_dask()
    request = _for_source(request_for(**options), sources)
    parts = request.parts(sources)
    try:
        scenes = [_joined(parts, sources, request, one_place=True)]
    except (cubes.NotOneSceneError, OutsideAreaError):
        scenes, missed = [], []
        for product in chain(*parts):
            try:
                scenes.append(_joined([[product]], None, request))
            except OutsideAreaError as error:
                missed.append(error)
        if not scenes:
            raise missed[0] from None
        if missed:
            warn(f"{len(missed)} scene(s) were left out. {missed[0]}".rpartition(" Give")[0])
    return [_chunked(cubes.in_order(scene), chunks) for scene in scenes]


def as_slices(scene: Any) -> Any:
    """A mosaic opened again from its source, with mosaic=False. Anything else as it is."""
    opening = scene.encoding.get(_OPENING) if isinstance(scene, xr.DataArray) else None
    if not opening or opening.name != getattr(scene.data, "name", None):
        return scene
    return _opened(as_slices(opening.source), _unjoined(opening.request), opening.chunks)


def _unjoined(request: Request) -> Request:
    return replace(request, options=replace(request.options, mosaic=False))


@dataclass(frozen=True)
class _Opening:
    """How the dask array of this `name` was opened. xarray's deep copies share it."""

    name: str
    source: Any
    request: Request
    chunks: Chunks | None

    def __deepcopy__(self, memo: object) -> "_Opening":
        return self


def _opened(source: Any, request: Request, chunks: Chunks | None) -> xr.DataArray:
    request = _for_source(request, source)
    scene = _chunked(_joined(request.parts(source), source, request), chunks)
    times = times_of(scene)
    if "mosaic" in scene.attrs or (times is not None and len({*times}) < len(times)):
        scene.encoding[_OPENING] = _Opening(scene.data.name, source, request, chunks)
    return scene


def _for_source(request: Request, source: Any) -> Request:
    """Scenes that were opened with mosaic=False stay so."""
    members = source if isinstance(source, list | tuple) else [source]
    keeps = any(isinstance(own, xr.DataArray) and own.attrs.get(KEEPS_SLICES) for own in members)
    return _unjoined(request) if keeps else request


def _joined(parts: Parts, source: Any, request: Request, one_place: bool = False) -> xr.DataArray:
    name, products = shown(source), list(chain(*parts))
    scene = mosaicked(products, one_place) if request.options.mosaic else None
    if scene is None:
        _check_dated(parts)
        scene = cubes.join([request.cropped(own) for own in chain(*products)])
    else:
        scene = request.cropped(scene.assign_attrs(source=name) if name else scene)
    check_passes(range(scene.sizes.get("time", 1)), name or "The list")
    if isinstance(source, xr.DataArray) and CROP in source.encoding:
        scene.encoding[CROP] = source.encoding[CROP]
    attrs = {"source": name, KEEPS_SLICES: int(not request.options.mosaic)}
    return scene.assign_attrs({key: value for key, value in attrs.items() if value})


def _check_dated(parts: Parts) -> None:
    """Only their dates make the products of one folder a series."""
    for products in parts:
        if len(products) > 1 and cubes.dates_of([s for p in products for s in p]) is None:
            names = [scenes[0].attrs["source"] for scenes in products]
            folder = commonprefix(names).rpartition("/")[0]  # noqa: RUF071 (they may be URLs)
            raise cubes.NotOneSceneError(
                f"{folder} holds several scenes ({some(n[len(folder) + 1 :] for n in names)}). "
                "Give the path of one, or list those that are dates of one scene. Tiles are "
                "joined if they share a CRS and a pixel grid, as after gdalwarp -t_srs -tr -tap."
            )


def _chunked(scene: xr.DataArray, chunks: Chunks | None) -> xr.DataArray:
    if chunks is not None:
        grid = _chunk_grid(chunks, scene.data.shape[-4:-2])
        scene = scene.copy(deep=False, data=unpacked(scene).rechunk(grid).array)
    return keeping_crop(with_input_files(scene))


def _chunk_grid(chunks: Any, shape: tuple[int, int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    sizes = DEFAULT_CHUNK if chunks is True or chunks == "auto" else chunks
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
