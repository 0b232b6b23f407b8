"""Which images are slices or tiles of one date, and where each lies on their shared grid."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import permutations

import dask.array as da
import numpy as np
import xarray as xr

from vbwmm_dask.core.dates import pass_starts
from vbwmm_dask.core.errors import warn
from vbwmm_dask.core.source import DEFAULT_CHUNK
from vbwmm_dask.engine.boxes import Box
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io import cubes
from vbwmm_dask.io.attributes import orbits_of, times_of, unpacked
from vbwmm_dask.io.readers.bands.product import MAX_PIXELS
from vbwmm_dask.io.readers.mosaic import Tile, mosaic
from vbwmm_dask.io.storage.text import MAX_SIDE

# A fit takes images that fill less of their bounds as separate places.
_LEAST_FILLED = 0.25


def mosaicked(
    products: Sequence[Sequence[xr.DataArray]], one_place: bool = False
) -> xr.DataArray | None:
    """The products' scenes as a cube with a date for each pass, padded to the bounds of all.

    None if there is nothing to join or pad, or no shared grid to do it on. With `one_place`,
    images that seem to be separate scenes raise `NotOneSceneError`.
    """
    scenes = [scene for product in products for scene in product]
    counts = [scene.sizes.get("time", 1) for scene in scenes]
    if sum(counts) == 1 or not (placed := _placed(scenes)):
        return None
    georef, boxes = placed
    frame, is_padded = Box.around(boxes), len({*boxes}) > 1
    steps = [(n, step) for n, count in enumerate(counts) for step in range(count)]
    orbits = [orbit for scene in scenes for orbit in orbits_of(scene)]
    lengths = [sum(scene.sizes.get("time", 1) for scene in own) for own in products]
    stated = [own for own in map(times_of, scenes) if own is not None]
    if len(stated) == len(scenes):
        times = np.concatenate(stated)
        starts = pass_starts(times)
    else:
        # Undated images with one extent are dates. Tiles have one each, and as many steps.
        if len({*boxes}) != len(products) or len({*lengths}) > 1 or not is_padded:
            return None
        starts = np.tile(np.arange(lengths[0]), len(products))
        times = np.zeros(len(steps), "M8[ns]")
    passes = _passes(starts, [orbit.direction for orbit in orbits])
    if not is_padded and len({*starts}) == len(steps):
        return None
    if _hide_each_other(passes, lengths, [boxes[n] for n, _ in steps], times):
        return None
    if not georef and not _are_of_one_product(passes, lengths):
        return None
    cubes.check_same_kind(scenes)
    tiles = [Tile(int(t), boxes[n]) for t, (n, _) in zip(times.astype(int), steps, strict=True)]
    if one_place:
        _check_one_place(frame, [[tiles[k] for k in own] for own in passes])
    if frame.area > MAX_PIXELS or max(frame.shape) > MAX_SIDE:
        raise cubes.NotOneSceneError(
            "The scenes lie too far apart to be joined, over {:,} by {:,} pixels. Open each on its "
            "own.".format(*frame.shape)
        )

    wholes = [unpacked(scene) for scene in scenes]
    grid = da.core.normalize_chunks(DEFAULT_CHUNK, frame.shape) if is_padded else wholes[0].grid
    images = [wholes[n].select_dates([step]) for n, step in steps]
    data = Scene.stack([mosaic([(tiles[k], images[k]) for k in own], grid) for own in passes])
    firsts = [min(own, key=tiles.__getitem__) for own in passes]
    known = [max(orbits[k] for k in own) for own in passes]
    dates = starts[firsts]
    cube = cubes.cube_of(scenes, data, dates, known, georef if is_padded else None)
    n_images, n_dates = len(steps), f"{len(passes)} date{'s' * (len(passes) > 1)}"
    done = f"Joined {n_images} slices or tiles into" if n_images > len(passes) else "Padded"
    if is_padded or n_images > len(passes):
        cube.attrs["mosaic"] = "{} {} of {:,} by {:,} pixels.".format(done, n_dates, *frame.shape)
    return cube


def _placed(scenes: Sequence[xr.DataArray]) -> tuple[Georef, list[Box]] | None:
    """The georeferencing of the scenes' bounds and each one's box in them, if they share a grid."""
    georefs, shapes = [*map(Georef.of, scenes)], [scene.shape[-4:-2] for scene in scenes]
    first = georefs[0]
    offsets = [first.corner_of(own) for own in georefs]
    if None in offsets or (len({*shapes}) > 1 and not (first.crs and first.transform)):
        return None
    corners = np.array(offsets) - np.array(offsets).min(axis=0)
    boxes = [Box(*own) for own in np.hstack([corners, corners + shapes]).tolist()]
    # Rounding must not depend on the order given.
    box, nearest = min(zip(boxes, georefs, strict=True), key=lambda pair: pair[0])
    return nearest.window(-box.top, -box.left), boxes


def _passes(starts: np.ndarray, directions: Sequence[str]) -> list[list[int]]:
    """The images of each pass, in order of time. A day without hours may have both directions."""
    stated: dict[object, set[str]] = defaultdict(set)
    for start, direction in zip(starts, directions, strict=True):
        stated[start] |= {direction} - {""}
    passes = defaultdict(list)
    for number, (start, direction) in enumerate(zip(starts, directions, strict=True)):
        passes[start, direction if len(stated[start]) > 1 else ""].append(number)
    return [passes[key] for key in sorted(passes)]


def _hide_each_other(
    passes: Sequence[Sequence[int]], lengths: Sequence[int], boxes: Sequence[Box], times: np.ndarray
) -> bool:
    """Single images of one extent that share only a day, which may be that of an event."""
    is_unsure = np.repeat(np.equal(lengths, 1), lengths) & (times == times.astype("M8[D]"))
    for own in passes:
        extents = [boxes[k] for k in own if is_unsure[k]]
        if len({*extents}) < len(extents):
            warn(
                f"Several images have one extent and the date {times[own[0]].astype('M8[D]')}, so "
                "they are read as separate dates, in the order given. If they are slices of one "
                "pass, put their times in their names, as in 20200513T054211."
            )
            return True
    return False


def _are_of_one_product(passes: Sequence[Sequence[int]], lengths: Sequence[int]) -> bool:
    """Without a position, only the steps of one product are known to show one place."""
    owners = np.repeat(np.arange(len(lengths)), lengths)
    if all(len({*owners[own]}) == 1 for own in map(list, passes)):
        return True
    problem = "Several scenes are of one pass, but have no map position to join them by"
    if max(lengths) > 1:
        raise cubes.NotOneSceneError(f"{problem}. Give them one, or open each on its own.")
    warn(f"{problem}, so they are read as dates of one place.")
    return False


def _check_one_place(frame: Box, dates: Sequence[Sequence[Tile]]) -> None:
    """Refuse tiles that lie far apart or hide each other, and dates that hardly overlap."""
    bounds = [Box.around(tile.box for tile in own) for own in dates]
    widest = max(bounds, key=lambda box: (box.area, box))
    filled = sum(box.area for box in {tile.box for own in dates for tile in own})
    pairs = (pair for own in dates for pair in permutations(own, 2))
    if (
        filled < _LEAST_FILLED * frame.area
        or any(2 * (box & widest).area < box.area for box in bounds)
        or any(a.time == b.time and a.box & b.box == a.box != b.box for a, b in pairs)
    ):
        raise cubes.NotOneSceneError("The scenes do not show one place.")
