"""`open_scene`: one lazy array from any supported file or object."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import xarray as xr

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.layout import BASES, Basis, Layout
from vbwmm_dask.core.source import DEFAULT_CHUNK, Chunks, lazy_matrices, source_of
from vbwmm_dask.io.files import File
from vbwmm_dask.io.georef import Georef
from vbwmm_dask.io.readers.adjust import AsPower, Cropped, check_scale
from vbwmm_dask.io.readers.memory import DIMS, open_in_memory
from vbwmm_dask.io.readers.product import Options, scene_attrs
from vbwmm_dask.io.readers.recipe import SCALES, Scale
from vbwmm_dask.io.subset import Subset, resolve_subset


def open_scene(
    source: Any,
    *,
    chunks: Chunks | None = None,
    subset: Subset | None = None,
    bands: str | Sequence[str] | None = None,
    scale: Scale = "power",
    nodata: float | None = None,
    basis: Basis | None = None,
    frequency: str | None = None,
    reciprocal: bool = True,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Open a polarimetric scene without reading its pixels.

    Parameters
    ----------
    source : path, URL, array, xarray object, list or dict
        A product's folder, its parent folder, its header or one of its files; an array
        (y, x, d, d); a Dataset or stack of named bands; a list of single-band rasters; or a
        dict from band names to such rasters or to arrays. The format is detected.
    chunks : int or (int, int), optional
        Rows and columns per block. The default is 1024, or a dask array's own chunks.
    subset : str or (slice, slice), optional
        Rows and columns to keep, as in ``"240:623,175:456"``.
    bands : str or sequence of str, optional
        Stored bands to use (``"VV,VH"``); a name for each unnamed band in order, with ``-``
        to skip one; or the matrix type of unnamed bands in PolSARpro's order (``"T3"``).
    scale : {"power", "db", "amplitude"}
        How intensities are stored. They are returned as power.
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
        Lazy complex64 matrices (y, x, i, j), NaN where the scene declares no data, with
        georeferencing for rioxarray. The attributes are `format`, `source` and, where known,
        `basis`, `channels` and `nominal_looks`.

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
    options = Options(
        bands=_band_names(bands),
        scale=_choice("scale", scale, SCALES),
        basis=basis and _choice("basis", basis, BASES),
        nodata=_fill_value(nodata),
        frequency=frequency and _choice("frequency", frequency, ("A", "B")),
        reciprocal=reciprocal,
        storage_options=dict(storage_options or {}),
    )
    if _names_files(source):
        return _open_files(source, options, chunks, subset)
    _refuse_frequency(options, "The array")
    return _crop_and_chunk(open_in_memory(source, options), chunks, subset)


def layout_of(scene: xr.DataArray) -> Layout:
    """The basis and size of an opened scene's matrices. An unknown basis counts as covariance."""
    return Layout(scene.attrs.get("basis", "covariance"), scene.sizes["i"])


def channels_of(scene: xr.DataArray) -> tuple[str, ...]:
    """The polarisations that a scene names, if any."""
    channels = scene.attrs.get("channels", ())
    return tuple(channels.replace(",", " ").split() if isinstance(channels, str) else channels)


def _names_files(source: object) -> bool:
    members = list(source.values()) if isinstance(source, dict) else source
    members = members if isinstance(members, list | tuple) else [source]
    return bool(members) and all(isinstance(member, str | os.PathLike) for member in members)


def _open_files(
    source: Any, options: Options, chunks: Chunks | None, subset: Subset | None
) -> xr.DataArray:
    # The file readers bring GDAL with them, which arrays in memory do not need.
    from vbwmm_dask.io.readers import detect

    if isinstance(source, dict | list | tuple):
        paths = [os.fspath(p) for p in (source.values() if isinstance(source, dict) else source)]
        named = (
            dict(zip(map(str, source), paths, strict=True)) if isinstance(source, dict) else None
        )
        product = detect.open_rasters(named or paths, options)
    else:
        paths = [os.fspath(source)]
        product = detect.open_location(paths[0], options)
    origin = ", ".join(str(File(path)) for path in paths)
    if not product.format.startswith("NISAR"):
        _refuse_frequency(options, origin)
    pixels, georef = product.source, product.georef
    basis = options.basis_given(pixels.layout.basis if product.basis_is_known else None, origin)
    if (scale := options.scale_given(product.scale)) != "power":
        check_scale(scale, pixels.layout, origin)
        pixels = AsPower(pixels, scale)
    if subset is not None:
        rows, cols = resolve_subset(subset, pixels.shape)
        pixels, georef = Cropped(pixels, rows, cols), georef.window(rows.start, cols.start)
    attrs = scene_attrs(basis, product.format, product.channels, product.nominal_looks)
    data = lazy_matrices(pixels, _chunk_grid(chunks, pixels.shape))
    scene = xr.DataArray(data, dims=DIMS, name="scene", attrs=attrs | {"source": origin})
    return georef.attach(scene)


def _refuse_frequency(options: Options, origin: str) -> None:
    if options.frequency:
        raise InputError(
            f"{origin} is not a NISAR product, and has no sub-bands. "
            "Leave out the frequency option."
        )


def _crop_and_chunk(
    scene: xr.DataArray, chunks: Chunks | None, subset: Subset | None
) -> xr.DataArray:
    """Cut an array, and keep it readable window by window if it was."""
    if chunks is None and subset is None:
        return scene
    pixels = source_of(scene.data)
    if subset is not None:
        rows, cols = resolve_subset(subset, scene.data.shape[:2])
        georef = Georef.of(scene).window(rows.start, cols.start)
        chunks = scene.data.chunksize[:2] if chunks is None and pixels else chunks
        scene = scene.isel(y=rows, x=cols)
        scene = georef.attach(scene) if georef else scene
        pixels = pixels and Cropped(pixels, rows, cols)
    if chunks is None:
        return scene
    grid = _chunk_grid(chunks, scene.data.shape[:2])
    data = lazy_matrices(pixels, grid) if pixels else scene.data.rechunk((*grid, -1, -1))
    return scene.copy(deep=False, data=data)


def _chunk_grid(chunks: Any, shape: tuple[int, int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    sizes = DEFAULT_CHUNK if chunks is None or chunks is True or chunks == "auto" else chunks
    if isinstance(sizes, Mapping):
        sizes = tuple(sizes.get(dim, DEFAULT_CHUNK) for dim in "yx")
    elif isinstance(sizes, tuple | list) and len(sizes) == len(DIMS):
        sizes = sizes[:2]
    try:
        rows, cols = da.core.normalize_chunks(sizes, shape)
        if min(*rows, *cols) >= 1:
            return rows, cols
    except (ArithmeticError, TypeError, ValueError):
        pass
    raise InputError(
        f"The chunks {chunks!r} do not fit a scene of {shape[0]} by {shape[1]}. "
        "Give a positive number of pixels, such as 1024, or one for rows and one for columns."
    )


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
