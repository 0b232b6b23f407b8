"""Score a map against reference points, and estimate its accuracy and areas from them."""

from collections import Counter
from collections.abc import Container
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from vbwmm_dask.core.dates import matching, read_dates
from vbwmm_dask.core.errors import InputError, listed, warn
from vbwmm_dask.io.tables.examples import Example, in_pixels, read_points
from vbwmm_dask.io.tables.label_map import LabelMap
from vbwmm_dask.io.writers.maps import map_stack
from vbwmm_dask.io.writers.stack import Block, ClassAreas
from vbwmm_dask.io.writers.streaming import write_on_driver
from vbwmm_dask.maps.estimates import Estimates
from vbwmm_dask.maps.scores import Names, Scores, kappa, score
from vbwmm_dask.maps.votes import dates_of_examples


def score_against_points(map_: LabelMap, source: Any, name_field: str | None) -> Scores:
    """`evaluate` for a truth that is points. Each date is a stratified sample of its own."""
    points = _named_points(map_, read_points(source, name_field))
    sample, sizes = _read_map(map_, points)
    dates = np.unique(sample.date)
    present = np.flatnonzero(sizes.pixels[dates].any(axis=0))
    names = {label: map_.flags.name(label) for label in map_.flags.labels_with(present)}
    sample = sample.assign(true=_labels_of(points, names, map_.flags.names))[sample.mapped > 0]
    by_date = (_estimate(map_, date, sample[sample.date == date], sizes, names) for date in dates)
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


def _read_map(map_: LabelMap, points: list[Example]) -> tuple[pd.DataFrame, ClassAreas]:
    """Each point's `date`, `mapped` label and pixel `area`, and the classes' sizes, in one pass."""

    def look_up(block: Block) -> None:
        labels, inside = block.layers["labels"], pixels - (block.rows.start, block.cols.start)
        is_inside = ((inside >= 0) & (inside < labels.shape)).all(axis=1)
        for n in np.flatnonzero(is_inside & (np.ravel(dates) == (block.date or 0))):
            mapped[n], (row, col) = labels[*inside[n]], pixels[n]
            if sizes.pixel_areas:
                areas[n] = sizes.pixel_areas.sums(np.zeros((1, 1), int), row, col, np.ones(1))[0]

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
    mapped, areas = np.zeros(len(points), int), np.ones(len(points))
    sizes = ClassAreas.empty(stack := map_stack(map_))
    write_on_driver(replace(stack, areas=sizes), look_up)
    if not mapped.any():
        raise InputError("No point lies on a classified pixel. Check that they are of this map.")
    if lost := [points[n].where for n in np.flatnonzero(mapped == 0)]:
        warn(f"{len(lost)} points lie off the map or on no data, and are left out: {listed(lost)}.")
    return pd.DataFrame({"date": np.ravel(dates), "mapped": mapped, "area": areas}), sizes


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
    map_: LabelMap, date: int, sample: pd.DataFrame, sizes: ClassAreas, names: Names
) -> tuple[Estimates, pd.DataFrame]:
    """One date's estimates and their table, with the classes in the order of `names`."""
    labels = np.array(list(names))
    own = np.pad([sizes.pixels[date], sizes.hectares[date]], ((0, 0), (0, len(names))))
    pixels, hectares = own[:, labels]
    areas = hectares if sizes.pixel_areas else pixels
    mapped, true = np.searchsorted(labels, sample[["mapped", "true"]].T)
    estimates = Estimates.of(mapped, true, sample.area.to_numpy(), areas, pixels)
    table = pd.DataFrame({"label": labels, "name": list(names.values())})
    table["points"] = np.bincount(mapped, minlength=len(labels))
    if scarce := list(table.name[table.points < np.minimum(pixels, 2)]):
        when = f" on {map_.dates[date]}" if map_.dates else ""
        warn(
            f"Under two points lie in what is mapped as {listed(scarce)}{when}. "
            "Estimates need one in every class, and their intervals two, so some are unknown."
        )
    table["users_accuracy"], table["users_margin"] = estimates.users_accuracy()
    table["producers_accuracy"], table["producers_margin"] = estimates.producers_accuracy()
    with np.errstate(invalid="ignore"):
        table["share"], table["share_margin"] = np.divide(estimates.true_areas(), areas.sum())
    table[["hectares", "hectares_margin"]] = table[["share", "share_margin"]] * hectares.sum()
    table["mapped_hectares"] = hectares
    if map_.is_dated:
        table.insert(0, "time", np.asarray(map_.times)[date])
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
