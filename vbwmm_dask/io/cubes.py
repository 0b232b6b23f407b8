"""Lazy scenes and cubes: make one from a product, cut it, and join dates."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, groupby, pairwise
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr

from vbwmm_dask.core.axes import INPUT_COORDS, ORBIT_COORDS
from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.metadata import Metadata
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.attributes import orbits_of, times_of, unpacked
from vbwmm_dask.io.readers import memory
from vbwmm_dask.io.readers.bands.assembly import BandSource
from vbwmm_dask.io.readers.bands.choice import choose
from vbwmm_dask.io.readers.bands.dates import shown
from vbwmm_dask.io.readers.bands.orbits import Orbit
from vbwmm_dask.io.readers.bands.product import Options, Product
from vbwmm_dask.io.readers.cropped import Cropped

if TYPE_CHECKING:
    from vbwmm_dask.geo.aoi import Outline

DIMS = ("time", "y", "x", "i", "j")
# In a scene's encoding: whether its coordinates are those of the user's data.
_OWN_COORDS = "own_coords"


class NotOneSceneError(InputError):
    """Scenes that are sound, but are not the dates of one cube."""


def scene_of(product: Product, steps: Sequence[int], options: Options) -> xr.DataArray:
    """These of the product's dates. One date has no time dimension."""
    (source, attrs), is_cube = choose(product, options), len(steps) > 1
    coords: Any = {}
    if (frame := product.frame) is not None:
        kept = list(steps) if is_cube else steps[0]
        coords, attrs = frame.isel(time=kept, missing_dims="ignore").coords, attrs | frame.attrs
    if product.files:
        attrs["source"] = str(product.origin)
    data = _matrices(source, steps, bool(product.selection))
    scene = xr.DataArray(data, coords, DIMS[not is_cube :], "scene", attrs)
    times = [product.times[step] for step in steps]
    if "time" not in scene.coords and times[0] is not None:
        scene = scene.assign_coords(time=times if is_cube else times[0])
    scene = _with_orbits(scene, [product.orbits[step] for step in steps])
    scene = _placed(scene, product.georef)
    scene.encoding[_OWN_COORDS] = frame is not None
    return scene


def _with_orbits(scene: xr.DataArray, orbits: Sequence[Orbit]) -> xr.DataArray:
    coords = {
        name: ("time", list(values)) if "time" in scene.dims else values[0]
        for name, values in zip(ORBIT_COORDS, zip(*orbits, strict=True), strict=True)
        if any(values)
    }
    return scene.assign_coords(coords) if coords else scene


def _matrices(first: BandSource, steps: Sequence[int], is_diagonal: bool) -> da.Array:
    sources = [replace(first, bands=tuple(replace(b, step=n) for b in first.bands)) for n in steps]
    if first.bands[0].store.file:
        return Scene.from_sources(sources).array
    data = memory.untouched_matrices(first) if first.layout.has_phase or is_diagonal else None
    if data is None:
        dates = list(map(memory.assembled, sources))
        return da.stack(dates) if len(dates) > 1 else dates[0]
    return Scene(data, Metadata(first.layout)).select_dates(steps).array


def _placed(scene: xr.DataArray, georef: Georef) -> xr.DataArray:
    """The scene keeps the coordinates that it came with, if they are the pixels' centres."""
    if not {"y", "x"} <= {*scene.coords}:
        return georef.attach(scene) if georef else scene
    if (t := georef.transform) is not None and georef.is_upright:
        centres = georef.attach(scene)
        if abs(float(centres.x[0] - scene.x[0])) > abs(t.a) / 4:
            own = {name: (d, scene[d].values, scene[d].attrs) for d, name in INPUT_COORDS.items()}
            scene = scene.assign_coords(own).assign_coords(x=centres.x.values, y=centres.y.values)
    return georef.declare(scene)


def cut(scene: xr.DataArray, rows: slice, cols: slice, outline: "Outline | None") -> xr.DataArray:
    """A window of the scene, still readable window by window if it was."""
    georef = Georef.of(scene).window(rows.start, cols.start)
    part = scene.isel(y=rows, x=cols)
    if sources := unpacked(scene).sources:
        cropped = [Cropped(source, rows, cols, outline) for source in sources]
        data = Scene.from_sources(cropped, scene.data.chunksize[-4:-2]).array
    else:
        data = part.data if outline is None else _blanked(part.data, rows, cols, outline)
    part = part.copy(deep=False, data=data)
    if not georef:
        return part
    keeps_coords = scene.encoding.get(_OWN_COORDS) and georef.is_upright
    return georef.declare(part) if keeps_coords else georef.attach(part)


def _blanked(data: da.Array, rows: slice, cols: slice, outline: "Outline") -> da.Array:
    """No data outside the outline. The blocks that it misses are not computed."""
    data = da.map_blocks(_blank_block, data, rows.start, cols.start, outline, meta=data._meta)
    down, across = (
        [slice(*span) for span in pairwise(accumulate(sizes, initial=window.start))]
        for sizes, window in zip(data.chunks[-4:-2], (rows, cols), strict=True)
    )
    strips = []
    for number, strip in enumerate(down):
        pieces, touched = [], [outline.touches(strip, span) for span in across]
        for is_touched, run in groupby(range(len(across)), touched.__getitem__):
            piece = data.blocks[(slice(None),) * (data.ndim - 4) + (number, list(run))]
            pieces.append(piece if is_touched else da.full_like(piece, np.nan))
        strips.append(da.concatenate(pieces, axis=-3))
    return da.concatenate(strips, axis=-4)


def _blank_block(
    block: np.ndarray, top: int, left: int, outline: "Outline", block_info: Any = None
) -> np.ndarray:
    (row0, row1), (col0, col1) = block_info[0]["array-location"][-4:-2]
    is_outside = outline.excludes(slice(top + row0, top + row1), slice(left + col0, left + col1))
    return np.where(is_outside[..., None, None], np.complex64(np.nan), block)


def dates_of(scenes: Sequence[xr.DataArray]) -> np.ndarray | None:
    """The dates of all the scenes, if each states its own and none occurs twice."""
    if not all("time" in scene.coords and scene["time"].dtype.kind == "M" for scene in scenes):
        return None
    dates = np.concatenate([np.ravel(scene["time"].values) for scene in scenes])
    return dates if len(np.unique(dates)) == len(dates) else None


def in_order(scene: xr.DataArray) -> xr.DataArray:
    """The scene with its dates sorted, if it states them."""
    if (times := times_of(scene)) is None or (times[1:] >= times[:-1]).all():
        return scene
    order = np.argsort(times, kind="stable").tolist()
    return scene.isel(time=order).copy(deep=False, data=unpacked(scene).select_dates(order).array)


def join(scenes: Sequence[xr.DataArray]) -> xr.DataArray:
    """One cube, in the order of the dates if all are known, and else in the order given."""
    first = scenes[0]
    if len(scenes) == 1:
        return first
    _check_same_grid(scenes)
    check_same_kind(scenes)
    images = [date for scene in scenes for date in unpacked(scene).each_date()]
    dates, orbits = dates_of(scenes), [orbit for scene in scenes for orbit in orbits_of(scene)]
    order = np.arange(len(images)) if dates is None else np.argsort(dates)
    data = Scene.stack([images[n] for n in order])
    times = order if dates is None else dates[order]
    return cube_of(scenes, data, times, [orbits[n] for n in order])


def cube_of(
    scenes: Sequence[xr.DataArray],
    data: Scene,
    times: np.ndarray,
    orbits: Sequence[Orbit],
    georef: Georef | None = None,
) -> xr.DataArray:
    """Pixels with the coordinates and attributes that the scenes they came from share.

    They lie on the scenes' own grid, unless `georef` gives another.
    """
    first, is_cube = scenes[0], len(times) > 1
    changed = {"time", *ORBIT_COORDS, *("yx" if georef else ())}
    coords = {
        name: coord.variable
        for name, coord in first.coords.items()
        if not changed & {name, *coord.dims}
        if coord.dims
        or all(name in s.coords and s[name].variable.equals(coord.variable) for s in scenes)
    }
    if is_cube or times.dtype.kind == "M":
        coords["time"] = xr.Variable("time", times) if is_cube else xr.Variable((), times[0])
    attrs = {
        k: v
        for k, v in first.attrs.items()
        if all(np.array_equal(s.attrs.get(k, ()), v) for s in scenes) or k in ("basis", "format")
    }
    if any("basis_guessed" in scene.attrs for scene in scenes):
        attrs["basis_guessed"] = 1
    array = data.array if is_cube or data.array.ndim == 4 else data.array[0]
    cube = _with_orbits(xr.DataArray(array, coords, DIMS[not is_cube :], "scene", attrs), orbits)
    cube.encoding = dict(first.encoding)
    if georef:
        return georef.attach(cube)
    return own.declare(cube) if (own := Georef.of(first)) else cube


def _name(scene: xr.DataArray, number: int, starts_sentence: bool = True) -> str:
    date = dates_of([scene])
    name = f"Scene {number + 1}" if date is None else f"The date {shown(date[0])}"
    name = name if starts_sentence else name[0].lower() + name[1:]
    return f"{name} ({scene.attrs['source']})" if "source" in scene.attrs else name


def _check_same_grid(scenes: Sequence[xr.DataArray]) -> None:
    first, georef = scenes[0], Georef.of(scenes[0])
    # Another extent is no fault in a mosaic, so a scene with other pixels is named first.
    is_aligned = [georef.corner_of(Georef.of(scene)) is not None for scene in scenes]
    for number, other in sorted(enumerate(scenes), key=lambda pair: is_aligned[pair[0]]):
        shapes = ["{} by {} pixels".format(*scene.shape[-4:-2]) for scene in (first, other)]
        if shapes[0] != shapes[1] or not georef.is_same_grid(Georef.of(other)):
            sizes = f": it has {shapes[1]}, not {shapes[0]}" if shapes[0] != shapes[1] else ""
            raise NotOneSceneError(
                f"{_name(other, number)} is not on the grid of {_name(first, 0, False)}{sizes}. "
                "Nothing is resampled. Align the dates or tiles first, to one CRS and pixel size: "
                "with gdalwarp -t_srs -tr -tap, rioxarray's reproject_match or SNAP's terrain "
                "correction. Extents may then differ, in a mosaic of dated or of distinct tiles; "
                "otherwise cut them to a shared area with the bbox option."
            )


def check_same_kind(scenes: Sequence[xr.DataArray]) -> None:
    first = scenes[0]
    for number, other in enumerate(scenes[1:], 1):
        are_named = all("channels" in scene.attrs for scene in (first, other))
        kinds = [
            f"{scene.sizes['i']}x{scene.sizes['i']} {scene.attrs.get('basis', 'covariance')}"
            + (f" of {scene.attrs['channels']}" if are_named else "")
            for scene in (first, other)
        ]
        if kinds[0] != kinds[1]:
            raise NotOneSceneError(
                f"{_name(other, number)} holds {kinds[1]}, but {_name(first, 0, False)} holds "
                f"{kinds[0]}. Pick what all dates have with the bands option, or open them as "
                "several scenes."
            )
