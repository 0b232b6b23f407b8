"""Score a map against a true map of the same place, pixel by pixel."""

from collections import Counter
from contextlib import suppress
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from vbwmm_dask.core.dates import MOST_DAYS_APART
from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.engine.reduction import reduce_chunks
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.geo.ground import is_placed, to_lon_lat
from vbwmm_dask.geo.subset import Subset, resolve_subset
from vbwmm_dask.io.tables.label_map import LabelMap
from vbwmm_dask.maps.scores import Names, Pairs, Scores, score

# More distinct values than this are measurements, not classes.
MAX_LABELS = 4096


def score_against_map(map_: LabelMap, truth: LabelMap, subset: Subset | None) -> Scores:
    """`evaluate` for a truth that is an image."""
    found, true, corner = _by_date(map_), _by_date(truth), (0, 0)
    if subset is not None:
        window = resolve_subset(subset, truth.shape)
        true = true[:, *window]
        if map_.shape == truth.shape:
            found = found[:, *window]
        else:
            corner = window[0].start, window[1].start
    if len(found) > 1 and len(true) > 1:
        true = true[_date_order(map_, truth)]
    if found.shape[1:] != true.shape[1:]:
        raise InputError(
            f"{map_.name} is {found.shape[1]}×{found.shape[2]} pixels, but "
            f"{'the subset of ' * (subset is not None)}{truth.name} is "
            f"{true.shape[1]}×{true.shape[2]}. For a map of a crop, give that crop as the subset."
        )
    if not _lie_together(map_, truth, corner):
        raise InputError(
            f"{map_.name} and {truth.name} do not lie in one place. Put the truth on the map's "
            "grid, with gdalwarp or rioxarray's reproject_match."
        )
    images = (image.rechunk((1, *found.chunks[1:])) for image in (true, found))
    count = partial(_count_pairs, names := (truth.name, map_.name))
    dates = zip(*da.broadcast_arrays(*images), strict=True)
    pairs: Pairs = sum((reduce_chunks(count, date) for date in dates), Counter())
    for name, labels in zip(names, zip(*pairs, strict=True), strict=True):
        _check_label_count(set(labels), name)
    if not any(true_class for true_class, _ in pairs):
        raise InputError(f"{truth.name} has no labelled pixel here. Number its classes from 1.")
    return score(pairs, _names(truth), _names(map_))


def _by_date(labels: LabelMap) -> da.Array:
    """Class numbers (date, y, x), in the narrowest type that holds the stored one."""
    types = (t for t in (np.uint8, np.int32) if np.can_cast(labels.array.dtype, t))
    numbers = labels.class_numbers(next(types, np.int64))
    return numbers if labels.is_dated else numbers[None]


def _names(labels: LabelMap) -> Names:
    with suppress(InputError):  # Flags that make no legend do not stop the scoring.
        return dict(labels.flags.names)
    return {}


def _date_order(map_: LabelMap, truth: LabelMap) -> Any:
    """The index that puts a truth's dates in the map's order, if both state theirs."""
    own, other = np.asarray(map_.times), np.asarray(truth.times)
    if len(own) != len(other):
        raise InputError(
            f"{map_.name} has {len(own)} dates, and {truth.name} {len(other)}. "
            "Give one truth for all dates, or one for each."
        )
    if own.dtype.kind != "M" or other.dtype.kind != "M":
        return ...
    if (np.abs(np.sort(own) - np.sort(other)) > MOST_DAYS_APART).any():
        warn(f"{map_.name} and {truth.name} state different dates, and are paired in their order.")
    return np.argsort(other, kind="stable")[np.argsort(np.argsort(own, kind="stable"))]


def _lie_together(map_: LabelMap, truth: LabelMap, corner: tuple[int, int]) -> bool:
    """False if the map lies over a pixel off the truth, in which it should start at `corner`."""
    try:
        own, other = Georef.of(map_.array), Georef.of(truth.array)
    except InputError:  # Coordinates that make no grid tell no place.
        return True
    if not (is_placed(own) and is_placed(other)):
        return True
    height, width = map_.shape
    # Three corners, and the far end of the first pixel's diagonal.
    cols, rows = np.array([[0, width, 0, 1], [0, 0, height, 1]], float)
    here, there = (
        np.exp(1j * np.radians(to_lon_lat(georef, cols + left, rows + top)))
        for georef, (top, left) in ((own, (0, 0)), (other, corner))
    )
    return not np.linalg.norm(here - there, axis=0).max() > np.linalg.norm(here[:, 3] - here[:, 0])


def _count_pairs(names: tuple[str, str], _: object, true: np.ndarray, found: np.ndarray) -> Pairs:
    """One block's pixels. `names` are those of the two images, for messages."""
    (classes, rows), (clusters, cols) = _encode(true, names[0]), _encode(found, names[1])
    counts = np.bincount(rows.astype(np.intp) * len(clusters) + cols)
    rows, cols = np.divmod(np.flatnonzero(counts), len(clusters))
    keys = zip(classes[rows].tolist(), clusters[cols].tolist(), strict=True)
    return Counter(dict(zip(keys, counts[counts > 0].tolist(), strict=True)))


def _encode(block: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The class numbers that a block may hold, and each pixel's index into them."""
    if block.dtype == np.uint8:
        return np.arange(256), block.ravel()
    _check_label_count(numbers := np.unique(block), name)
    return numbers, np.searchsorted(numbers, block.ravel())


def _check_label_count(labels: Any, name: str) -> None:
    if len(labels) > MAX_LABELS:
        raise InputError(f"{name} holds over {MAX_LABELS} different values. Give class numbers.")
