"""Compare a map with reference points: find their pixels and classes, and estimate from them."""

from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
import shapely

from vbwmm_dask.core.dates import matching, read_dates
from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.options import MAX_CLASSES
from vbwmm_dask.engine.reduction import reduce_chunks
from vbwmm_dask.geo.ground import SQUARE_METRES_PER_HECTARE, PixelAreas
from vbwmm_dask.io.tables.examples import Example, in_pixels, read_points
from vbwmm_dask.io.tables.label_map import LabelMap, date_texts
from vbwmm_dask.maps.estimates import Estimates
from vbwmm_dask.maps.votes import dates_of_examples, listed

_N_LABELS = MAX_CLASSES + 1


@dataclass(frozen=True, eq=False)
class Assessment:
    """`pairs` counts the points by (true, mapped) label. `whole` is of all dates together.

    Its classes are in the order of `names`. Names that the map lacks follow its own labels.
    """

    pairs: Counter[tuple[int, int]]
    names: dict[int, str]
    whole: Estimates
    table: pd.DataFrame


def assess(map_: LabelMap, source: Any, name_field: str | None = None) -> Assessment:
    points = _named_points(map_, read_points(source, name_field))
    dates = np.array([*map(_date_of, points, dates_of_examples(points, map_))])
    placed = [point.geometry for point in in_pixels(points, map_.georef, map_.shape)]
    spots = np.array([(-1, -1) if p.is_empty else (p.y, p.x) for p in placed])
    spots = np.floor(spots.clip(-1, map_.shape)).astype(int)
    pixel_areas, images = PixelAreas.of(map_.georef, map_.shape), map_.data
    mapped, weights, sizes = np.zeros(len(points), int), np.ones(len(points)), {}
    for date in np.unique(dates).tolist():
        measure = partial(_measure, pixel_areas, spots[own := dates == date])
        found = reduce_chunks(measure, [images[date] if map_.is_dated else images])
        sizes[date], (mapped[own], weights[own]) = found[:, :_N_LABELS], found[:, _N_LABELS:]
    if not mapped.any():
        raise InputError("No point lies on a classified pixel. Check that they are of this map.")
    if lost := [point.where for point, label in zip(points, mapped, strict=True) if not label]:
        warn(f"{len(lost)} points lie off the map or on no data, and are left out: {listed(lost)}.")

    present = np.flatnonzero(sum(pixels for pixels, _ in sizes.values())).tolist()
    names = {
        label: map_.flags.name(label) for label in sorted({*map_.flags.labels, *present} - {0})
    }
    true = _labels_of(points, names, map_.flags.names)
    labels, by_date, tables = np.array(list(names)), [], []
    for date, own_sizes in sizes.items():
        pixels, areas = np.pad(own_sizes, ((0, 0), (0, len(names))))[:, labels]
        own = (dates == date) & (mapped > 0)
        indexes = np.searchsorted(labels, mapped[own]), np.searchsorted(labels, true[own])
        by_date.append(Estimates.of(*indexes, weights[own], areas, pixels))
        table = pd.DataFrame({"label": labels, "name": list(names.values())})
        table["points"] = np.bincount(indexes[0], minlength=len(labels))
        _check_strata(table[table["points"] < np.minimum(pixels, 2)], map_, date)
        tables.append(table.assign(**_columns(by_date[-1], areas, pixel_areas is not None)))
        if map_.is_dated and map_.times is not None:
            tables[-1].insert(0, "time", map_.times[date])
    pairs = Counter(zip(true[mapped > 0].tolist(), mapped[mapped > 0].tolist(), strict=True))
    return Assessment(pairs, names, reduce(add, by_date), pd.concat(tables, ignore_index=True))


def _named_points(map_: LabelMap, given: list[Example]) -> list[Example]:
    if not (points := [point for point in given if point.name]):
        raise InputError("No point has a name. Fill in the true cover of each.")
    if n_blank := len(given) - len(points):
        warn(
            f"{n_blank} of {len(given)} points have no name, and are left out. If they were the "
            "hard ones, the map's accuracy is overstated."
        )
    for point in points:
        if not isinstance(point.geometry, shapely.Point):
            raise InputError(
                f"{point.where} is a {point.geometry.geom_type}, and only a random sample of "
                "points gives estimates. Draw one with `vbwmm sample`, or give a raster."
            )
    if (times := map_.times) is not None and times.size == 1 and times.dtype.kind == "M":
        # A series' sample has points for every date, and only its own are a sample of this map.
        dates = read_dates([point.time or "" for point in points])
        is_own = [date is not None and len(matching(date, times.ravel())) > 0 for date in dates]
        if any(is_own) and (n_others := sum(d is not None for d in dates) - sum(is_own)):
            warn(f"{n_others} points are of other dates than the map's, and are left out.")
            return [p for p, own in zip(points, is_own, strict=True) if own or not p.time]
    return points


def _date_of(point: Example, matches: Sequence[int]) -> int:
    if len(matches) > 1:
        raise InputError(
            f"{point.where} fits {len(matches)} dates of the map. Give it a date that tells them "
            "apart, or validate each date's map by itself."
        )
    return matches[0]


def _measure(
    areas: PixelAreas | None, spots: np.ndarray, window: tuple[slice, slice], block: np.ndarray
) -> np.ndarray:
    """Two rows to add up: each label's pixels and area, and then each point's label and area."""
    found, corner = np.zeros((2, _N_LABELS + len(spots))), (window[0].start, window[1].start)
    areas = areas or PixelAreas(block.shape, np.ones((1, 1)))
    pixels = np.bincount(block.ravel(), minlength=_N_LABELS)
    found[:, :_N_LABELS] = pixels, areas.sums(block, *corner, pixels)
    inside = spots - corner
    for n in np.flatnonzero(((inside >= 0) & (inside < block.shape)).all(axis=1)):
        area = areas.sums(np.zeros((1, 1), int), spots[n, 0], spots[n, 1], np.ones(1))[0]
        found[:, _N_LABELS + n] = block[*inside[n]], area
    return found


def _labels_of(points: list[Example], names: dict[int, str], named: Container[int]) -> np.ndarray:
    """Each point's true label. A cover that the map lacks is added to `names`."""
    known = {f"{k}{end}": k for k in names if k not in named for end in ("", ".0")}
    known |= {name.casefold(): label for label, name in names.items()}
    known |= {name: label for label, name in names.items()}
    own, added, true = listed(list(names.values())), [], []
    for point in points:
        if not (label := known.get(point.name) or known.get(point.name.casefold())):
            label = known[point.name.casefold()] = max(names) + 1
            names[label] = point.name
            added.append(point.name)
        true.append(label)
    if len(added) == len(set(true)):
        raise InputError(
            f"The points are named {listed(added)}, but the map's classes are {own}. "
            "Name the map first, or give the points its labels."
        )
    if added:
        warn(f"The map has no class {listed(added)}, so those points count as its errors.")
    return np.array(true)


def _check_strata(thin: pd.DataFrame, map_: LabelMap, date: int) -> None:
    if len(thin):
        when = f" on {date_texts(map_.times)[date]}" if map_.times is not None else ""
        warn(
            f"Under two points lie in what is mapped as {listed(list(thin['name']))}{when}. "
            "Estimates need one in every class, and their intervals two, so some are unknown."
        )


def _columns(estimates: Estimates, areas: np.ndarray, in_metres: bool) -> dict[str, np.ndarray]:
    hectare, true = SQUARE_METRES_PER_HECTARE if in_metres else np.nan, estimates.true_areas()
    with np.errstate(invalid="ignore"):
        pairs = {
            ("users_accuracy", "users_margin"): estimates.users_accuracy(),
            ("producers_accuracy", "producers_margin"): estimates.producers_accuracy(),
            ("share", "share_margin"): np.divide(true, areas.sum()),
            ("hectares", "hectares_margin"): np.divide(true, hectare),
        }
    columns = {key: pair[n] for keys, pair in pairs.items() for n, key in enumerate(keys)}
    return columns | {"mapped_hectares": areas / hectare}
