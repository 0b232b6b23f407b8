"""What a map and a true map tell of each other: which classes are namesakes, and their place."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.geo.ground import is_placed, to_lon_lat
from vbwmm_dask.io.tables.flags import Flags
from vbwmm_dask.io.tables.label_map import LabelMap, label_array
from vbwmm_dask.maps.votes import listed

Names = dict[int, str]
# Pixels by (true class, cluster).
Pairs = Counter[tuple[int, int]]


def names_in(image: Any) -> Names:
    """The names of an opened map's labels. Flags that make no legend do not stop its scoring."""
    with suppress(InputError):
        if isinstance(image, xr.DataArray | xr.Dataset):
            return dict(LabelMap.of(image).flags.names)
    return {}


def by_name(
    pairs: Pairs, true: Names, found: Names
) -> tuple[Pairs, set[tuple[int, int]], Callable[[int, int], bool]]:
    """The pairs with one label for each name, the namesakes, and which others may be matched."""
    # Case does not count, unless it tells two classes of one map apart.
    has_cases = any(
        len({*n.values()}) > len({*map(str.casefold, n.values())}) for n in (true, found)
    )
    keys = [
        {k: (name if has_cases else name.casefold()).replace("_", " ") for k, name in n.items()}
        for n in (true, found)
    ]
    first = [{key: label for label, key in sorted(own.items(), reverse=True)} for own in keys]
    if not (shared := first[0].keys() & first[1].keys()):
        if true and found:
            warn("The map and the truth share no name, so classes are matched by their overlap.")
        return pairs, set(), lambda *_: True
    joined: Pairs = Counter()
    for (c, k), count in pairs.items():
        joined[first[0].get(keys[0].get(c, ""), c), first[1].get(keys[1].get(k, ""), k)] += count
    if lone := sorted(first[0].keys() ^ first[1].keys()):
        warn(f"Classes are matched by name, and only one of the two maps has {listed(lone)}.")

    def is_free(c: int, k: int) -> bool:
        return not ((c in true and k in found) or shared & {keys[0].get(c), keys[1].get(k)})

    return joined, {(first[0][key], first[1][key]) for key in shared}, is_free


def date_order(found: Any, true: Any, names: tuple[str, str]) -> Any:
    """The index that puts a truth's dates in the map's order, if both state theirs."""
    if not all(isinstance(image, xr.DataArray | xr.Dataset) for image in (found, true)):
        return ...
    own, other = (
        LabelMap(label_array(*pair), Flags()).times
        for pair in zip((found, true), names, strict=True)
    )
    if own is None or other is None or own.size < 2 or own.shape != other.shape:
        return ...
    if own.dtype.kind != "M" or other.dtype.kind != "M":
        return ...
    if (np.abs(np.sort(own) - np.sort(other)) > np.timedelta64(2, "D")).any():
        warn(f"{names[0]} and {names[1]} state different dates, which are paired in their order.")
    return np.argsort(other, kind="stable")[np.argsort(np.argsort(own, kind="stable"))]


def check_same_place(
    found: Any, true: Any, corner: tuple[int, int], names: tuple[str, str]
) -> None:
    """Refuse a map that lies over a pixel off its truth, in which it starts at `corner`."""
    if not all(isinstance(image, xr.DataArray | xr.Dataset) for image in (found, true)):
        return
    arrays = label_array(found, names[0]), label_array(true, names[1])
    try:
        own, other = (Georef.of(array) for array in arrays)
    except InputError:  # Coordinates that make no grid tell no place.
        return
    if not (is_placed(own) and is_placed(other)):
        return
    height, width = arrays[0].shape[-2:]
    # Three corners, and the far end of the first pixel's diagonal.
    cols, rows = np.array([[0, width, 0, 1], [0, 0, height, 1]], float)
    here, there = (
        np.exp(1j * np.radians(to_lon_lat(georef, cols + left, rows + top)))
        for georef, (top, left) in ((own, (0, 0)), (other, corner))
    )
    if np.linalg.norm(here - there, axis=0).max() > np.linalg.norm(here[:, 3] - here[:, 0]):
        raise InputError(
            f"{names[0]} and {names[1]} do not lie in one place. Put the truth on the map's grid, "
            "with gdalwarp or rioxarray's reproject_match."
        )
