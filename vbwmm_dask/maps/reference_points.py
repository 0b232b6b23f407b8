"""Score a map against reference points, and estimate its accuracy and areas from them."""

from collections import Counter
from collections.abc import Container
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely

from vbwmm_dask.core.dates import matching, read_dates
from vbwmm_dask.core.errors import InputError, listed, warn
from vbwmm_dask.core.options import MAX_CLASSES
from vbwmm_dask.engine.reduction import reduce_chunks
from vbwmm_dask.geo.ground import SQUARE_METRES_PER_HECTARE, PixelAreas
from vbwmm_dask.io.tables.examples import Example, in_pixels, read_points
from vbwmm_dask.io.tables.label_map import LabelMap, date_texts
from vbwmm_dask.maps.estimates import Estimates
from vbwmm_dask.maps.scores import Names, Scores, kappa, score
from vbwmm_dask.maps.votes import dates_of_examples

_N_LABELS = MAX_CLASSES + 1


def score_against_points(map_: LabelMap, source: Any, name_field: str | None) -> Scores:
    """`evaluate` for a truth that is points. Each date is a stratified sample of its own."""
    points = _named_points(map_, read_points(source, name_field))
    pixel_areas = PixelAreas.of(map_.georef, map_.shape)
    sample, sizes = _read_map(map_, pixel_areas, points)
    present = np.flatnonzero(sum(pixels for pixels, _ in sizes.values()))
    names = {label: map_.flags.name(label) for label in map_.flags.labels_with(present)}
    sample = sample.assign(true=_labels_of(points, names, map_.flags.names))[sample.mapped > 0]
    hectare = SQUARE_METRES_PER_HECTARE if pixel_areas else np.nan
    by_date = (
        _estimate(map_, date, sample[sample.date == date], own, names, hectare)
        for date, own in sizes.items()
    )
    (first, *later), tables = zip(*by_date, strict=True)
    scores = score(Counter(zip(sample.true, sample.mapped, strict=True)), names, names)
    return _weighted_by_area(scores, sum(later, first), pd.concat(tables, ignore_index=True))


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


def _read_map(
    map_: LabelMap, areas: PixelAreas | None, points: list[Example]
) -> tuple[pd.DataFrame, dict[int, np.ndarray]]:
    """Read each date that has points, once.

    Returns each point's `date`, `mapped` label and pixel `area`; and by date, each label's pixels
    and area as (2, labels).
    """
    dates = dates_of_examples(points, map_)
    for point, matches in zip(points, dates, strict=True):
        if len(matches) > 1:
            raise InputError(
                f"{point.where} fits {len(matches)} dates of the map. Give it a date that tells "
                "them apart, or validate each date's map by itself."
            )
    placed = in_pixels(points, map_.georef, map_.shape)
    pixels = np.array([(-1, -1) if p.is_empty else (p.y, p.x) for p in placed])
    pixels = np.floor(pixels.clip(-1, map_.shape)).astype(int)
    sample, sizes = pd.DataFrame({"date": np.ravel(dates), "mapped": 0.0, "area": 1.0}), {}
    for date, own in sample.groupby("date").indices.items():
        found = reduce_chunks(partial(_measure, areas, pixels[own]), [map_.by_date[date]])
        sizes[date], sample.loc[own, ["mapped", "area"]] = found[:, :_N_LABELS], found.T[_N_LABELS:]
    if not sample.mapped.any():
        raise InputError("No point lies on a classified pixel. Check that they are of this map.")
    if lost := [points[n].where for n in sample.index[sample.mapped == 0]]:
        warn(f"{len(lost)} points lie off the map or on no data, and are left out: {listed(lost)}.")
    return sample.astype({"mapped": int}), sizes


def _measure(
    areas: PixelAreas | None, places: np.ndarray, window: tuple[slice, slice], block: np.ndarray
) -> np.ndarray:
    """Two rows to add up: each label's pixels and area, and then each point's label and area."""
    found, corner = np.zeros((2, _N_LABELS + len(places))), (window[0].start, window[1].start)
    areas = areas or PixelAreas(block.shape, np.ones((1, 1)))
    pixels = np.bincount(block.ravel(), minlength=_N_LABELS)
    found[:, :_N_LABELS] = pixels, areas.sums(block, *corner, pixels)
    inside = places - corner
    for n in np.flatnonzero(((inside >= 0) & (inside < block.shape)).all(axis=1)):
        area = areas.sums(np.zeros((1, 1), int), places[n, 0], places[n, 1], np.ones(1))[0]
        found[:, _N_LABELS + n] = block[*inside[n]], area
    return found


def _labels_of(points: list[Example], names: Names, named: Container[int]) -> np.ndarray:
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


def _estimate(
    map_: LabelMap, date: int, sample: pd.DataFrame, sizes: np.ndarray, names: Names, hectare: float
) -> tuple[Estimates, pd.DataFrame]:
    """One date's estimates and their table, with the classes in the order of `names`."""
    labels = np.array(list(names))
    pixels, areas = np.pad(sizes, ((0, 0), (0, len(names))))[:, labels]
    mapped, true = np.searchsorted(labels, sample[["mapped", "true"]].T)
    estimates = Estimates.of(mapped, true, sample.area.to_numpy(), areas, pixels)
    table = pd.DataFrame({"label": labels, "name": list(names.values())})
    table["points"] = np.bincount(mapped, minlength=len(labels))
    if scarce := list(table.name[table.points < np.minimum(pixels, 2)]):
        when = f" on {date_texts(map_.times)[date]}" if map_.times is not None else ""
        warn(
            f"Under two points lie in what is mapped as {listed(scarce)}{when}. "
            "Estimates need one in every class, and their intervals two, so some are unknown."
        )
    table["users_accuracy"], table["users_margin"] = estimates.users_accuracy()
    table["producers_accuracy"], table["producers_margin"] = estimates.producers_accuracy()
    with np.errstate(invalid="ignore"):
        table["share"], table["share_margin"] = np.divide(estimates.true_areas(), areas.sum())
    table["hectares"], table["hectares_margin"] = np.divide(estimates.true_areas(), hectare)
    table["mapped_hectares"] = areas / hectare
    if map_.is_dated and map_.times is not None:
        table.insert(0, "time", map_.times[date])
    return estimates, table


def _weighted_by_area(scores: Scores, all_dates: Estimates, table: pd.DataFrame) -> Scores:
    """The scores of the points, with estimates for the map's area in place of plain counts."""
    accuracy, margin = all_dates.overall_accuracy()
    shares, labels = all_dates.areas.T / all_dates.areas.sum(), list(scores.class_names)
    rows, cols = (np.searchsorted(labels, own) for own in (scores.classes, scores.clusters))
    producers = all_dates.producers_accuracy()[0][rows]
    return replace(
        scores,
        accuracy=accuracy,
        kappa=kappa(accuracy, float(shares.sum(axis=0) @ shares.sum(axis=1))),
        class_accuracy=dict(zip(scores.classes, producers.tolist(), strict=True)),
        accuracy_margin=margin,
        area_shares=shares[np.ix_(rows, cols)],
        estimates=table,
    )
