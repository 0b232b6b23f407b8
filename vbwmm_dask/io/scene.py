"""`open_scene`: one lazy array from any supported file or object."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import dask.array as da
import xarray as xr

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import BASES, Basis, Layout
from vbwmm_dask.core.source import DEFAULT_CHUNK, Chunks, lazy_dates, sources_behind
from vbwmm_dask.io import cubes
from vbwmm_dask.io.aoi import Area, OutsideAreaError
from vbwmm_dask.io.axes import INPUT_FILES
from vbwmm_dask.io.files import File
from vbwmm_dask.io.georef import Georef
from vbwmm_dask.io.readers import dates, formats, memory, store
from vbwmm_dask.io.readers.choice import Choice, choose
from vbwmm_dask.io.readers.naming import some
from vbwmm_dask.io.readers.product import Options, Product, warn
from vbwmm_dask.io.readers.recipe import SCALES, Scale
from vbwmm_dask.io.subset import Subset, resolve_subset

# Each block costs milliseconds whatever its size, so a date may have few that are tiny.
MAX_BLOCKS, MAX_TINY_BLOCKS, TINY_SIDE = 1_000_000, 2_500, 32


class _Unstated(str):
    """A default that can be told from the same word typed by the user."""


_POWER: Any = _Unstated("power")


def open_scene(
    source: Any,
    *,
    chunks: Chunks | None = None,
    subset: Subset | None = None,
    bbox: Sequence[float] | str | None = None,
    aoi: Any = None,
    time: Any = None,
    bands: str | Sequence[str] | None = None,
    scale: Scale | None = _POWER,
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
    request = _request(
        subset, bbox, aoi, time, bands, scale, nodata, basis, frequency, reciprocal, storage_options
    )
    return _chunked(_joined(request.parts(source), source), chunks)


def open_scenes(
    sources: Any, *, chunks: Chunks | None = None, **options: Any
) -> list[xr.DataArray]:
    """One scene or cube if the sources form one, and else a scene for each of their products.

    It takes what `open_scene` takes. Products that an area of interest misses are left out.
    """
    parts = _request(**options).parts(sources, may_miss=True)
    try:
        scenes = [_joined(parts, sources)]
    except cubes.NotOneSceneError:
        scenes = [cubes.join(product) for location in parts for product in location]
    return [_chunked(scene, chunks) for scene in scenes]


def layout_of(scene: xr.DataArray) -> Layout:
    """The basis and size of an opened scene's matrices. An unknown basis counts as covariance."""
    return Layout(scene.attrs.get("basis", "covariance"), scene.sizes["i"])


def channels_of(scene: xr.DataArray) -> tuple[str, ...]:
    """The polarisations that a scene names, if any."""
    channels = scene.attrs.get("channels", ())
    return tuple(channels.replace(",", " ").split() if isinstance(channels, str) else channels)


@dataclass(frozen=True)
class _Request:
    options: Options
    subset: Subset | None
    area: Area | None

    def parts(self, source: Any, may_miss: bool = False) -> list[list[list[xr.DataArray]]]:
        """For each location and each product in it, the scenes or cubes that the options leave."""
        chosen = [[choose(p, self.options) for p in found] for found in self._products(source)]
        every = [choice for found in chosen for choices in found for choice in choices]
        steps = {
            id(c): dates.steps_within(self.options.period, c.product.times, c.product.origin)
            for c in every
        }
        origin = _shown(source) or every[0].product.origin
        dates.check_count(max(map(len, steps.values())), origin)
        if not any(steps.values()):
            times = sorted(time for choice in every for time in choice.product.times)
            raise InputError(
                f"{origin} has no date in {self.options.period}. Give the time option a date that "
                f"it has, such as {dates.shown(times[0])[:10]}."
            )
        missed: list[OutsideAreaError] = []

        def scenes_of(choices: Sequence[Choice]) -> list[xr.DataArray]:
            try:
                return [self._scene(c, steps[id(c)]) for c in choices if steps[id(c)]]
            except OutsideAreaError as error:
                missed.append(error)
                return []

        parts = [kept for found in chosen if (kept := list(filter(None, map(scenes_of, found))))]
        if missed and not (may_miss and parts):
            raise missed[0]
        if missed:
            warn(f"{len(missed)} scene(s) were left out. {missed[0]}".rpartition(" Give")[0])
        return parts

    def _products(self, source: Any) -> list[list[Product]]:
        if isinstance(source, dict) and source and all(map(_is_location, source.values())):
            return formats.open_named(source, self.options)
        members = source if isinstance(source, list | tuple) and source else [source]
        members = list(map(store.located, members))
        if all(map(_is_location, members)):
            return formats.open_locations(members, self.options)
        if isinstance(source, list | tuple) and source:
            return [found for member in members for found in self._products(member)]
        return [[memory.open_object(source, self.options)]]

    def _scene(self, choice: Choice, steps: Sequence[int]) -> xr.DataArray:
        scene, product = cubes.scene_of(choice, steps), choice.product
        if product.files:
            scene.attrs["source"] = str(product.origin)
        if self.subset is None and self.area is None:
            return scene
        rows, cols = resolve_subset(self.subset or ":,:", scene.data.shape[-4:-2])
        outline = None
        if self.area:
            rows, cols, outline = self.area.within(Georef.of(scene), rows, cols, product.origin)
            scene.encoding[INPUT_FILES] += self.area.files
        return cubes.cut(scene, rows, cols, outline, keep_coords=product.frame is not None)


def _request(
    subset: Subset | None = None,
    bbox: Any = None,
    aoi: Any = None,
    time: Any = None,
    bands: str | Sequence[str] | None = None,
    scale: Scale | None = None,
    nodata: float | None = None,
    basis: Basis | None = None,
    frequency: str | None = None,
    reciprocal: bool = True,
    storage_options: Mapping[str, Any] | None = None,
) -> _Request:
    if bbox is not None and aoi is not None:
        raise InputError("The bbox option and the aoi option both give an area. Leave one out.")
    options = Options(
        bands=_band_names(bands),
        scale=None if scale is None or scale is _POWER else _choice("scale", scale, SCALES),
        basis=basis and _choice("basis", basis, BASES),
        nodata=_fill_value(nodata),
        frequency=frequency and _choice("frequency", frequency, ("A", "B")),
        reciprocal=reciprocal,
        period=None if time is None else dates.Period.parse(time),
        storage_options=dict(storage_options or {}),
    )
    area = None if bbox is None else Area.of_bbox(bbox)
    return _Request(options, subset, area if aoi is None else Area.of_aoi(aoi))


def _is_location(source: object) -> bool:
    return isinstance(source, str | os.PathLike | File)


def _shown(source: Any) -> str:
    """The paths as they were given, or nothing for objects."""
    members = list(source.values()) if isinstance(source, dict) else source
    members = members if isinstance(members, list | tuple) else [members]
    paths = [member for member in members if isinstance(member, str | os.PathLike)]
    return some(str(File(os.fspath(path))) for path in paths)


def _joined(parts: list[list[list[xr.DataArray]]], source: Any) -> xr.DataArray:
    for products in parts:
        # Only their dates make the products of one folder a series.
        if len(products) > 1 and cubes.dates_of([s for p in products for s in p]) is None:
            names = [scenes[0].attrs["source"] for scenes in products]
            start = sum(
                1
                for _ in takewhile(
                    lambda words: len({*words}) == 1,
                    zip(*(n.split("/") for n in names), strict=False),
                )
            )
            raise cubes.NotOneSceneError(
                f"{'/'.join(names[0].split('/')[:start])} holds several scenes "
                f"({some(name.split('/', start)[-1] for name in names)}). "
                "Give the path of one, or list those that are dates of one scene."
            )
    scene = cubes.join([scene for products in parts for product in products for scene in product])
    dates.check_count(scene.sizes.get("time", 1), _shown(source) or "The list")
    return scene.assign_attrs(source=_shown(source)) if _shown(source) else scene


def _chunked(scene: xr.DataArray, chunks: Chunks | None) -> xr.DataArray:
    if chunks is None:
        return scene
    grid, is_cube = _chunk_grid(chunks, scene.data.shape[-4:-2]), "time" in scene.dims
    if sources := sources_behind(scene.data):
        return scene.copy(deep=False, data=lazy_dates(sources, grid, is_cube))
    return scene.copy(deep=False, data=scene.data.rechunk((1, *grid, -1, -1)[not is_cube :]))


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


def _band_names(bands: str | Sequence[str] | None) -> tuple[str, ...] | None:
    if isinstance(bands, str):
        bands = bands.split("," if "," in bands else None)
    return None if bands is None else tuple(filter(None, (str(b).strip() for b in bands))) or None


def _fill_value(nodata: object) -> float | None:
    if nodata is not None and not isinstance(nodata, numbers.Real):
        raise InputError(f"The nodata value {nodata!r} is not a number. Give one, such as -9999.")
    return None if nodata is None else float(nodata)


def _choice(option: str, value: object, choices: Sequence[Any]) -> Any:
    for choice in choices:
        if str(value).lower() == choice.lower():
            return choice
    raise InputError(f"The {option} {value!r} is unknown. Use one of {', '.join(choices)}.")
