"""Which scenes and dates belong together, in a fit and in a prediction."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from operator import getitem

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.optimization import cull
from dask.task_spec import Task, TaskRef

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.source import sources_behind
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.cubes import dates_of, each_date, join
from vbwmm_dask.io.readers.bands.naming import some
from vbwmm_dask.io.scene import channels_of, layout_of
from vbwmm_dask.io.tables.label_map import date_texts

Dates = tuple[str, ...]
# Neighbouring frames of one pass are taken minutes apart, and a date may lack its time of day.
_SAME_DATE = np.timedelta64(1, "D")


def is_cube(scene: xr.DataArray) -> bool:
    return "time" in scene.dims


def dates_in(scene: xr.DataArray) -> Dates:
    """ISO dates if the scene states them, and else the numbers of its dates from 0."""
    times = np.ravel(scene["time"].values if "time" in scene.coords else [])
    if times.dtype.kind in "OU":
        # Texts, and dates with a time zone.
        found = pd.to_datetime(times.astype(str), format="ISO8601", errors="coerce", utc=True)
        times = found.tz_localize(None).to_numpy()
    if times.dtype.kind == "M" and not np.isnat(times).any():
        return tuple(date_texts(times.astype("M8[s]")))
    return tuple(map(str, range(scene.sizes.get("time", 1))))


def span_of(dates: Dates) -> str:
    """Such as "3 dates, 2020-05-01 to 2020-07-01"."""
    count = f"{len(dates)} date{'s' * (len(dates) > 1)}"
    if not _are_stated(dates):
        return count
    return f"{count}, {' to '.join(dict.fromkeys([min(dates), max(dates)]))}"


def require_one_date(scene: xr.DataArray, user: str) -> None:
    if is_cube(scene):
        dates = dates_in(scene)
        remedy = f"the time option, such as {dates[0]}" if _are_stated(dates) else "its own path"
        raise InputError(
            f"{user} takes one date, and {_name(scene)} has {len(dates)}. Choose one with {remedy}."
        )


def apart(scenes: Sequence[xr.DataArray]) -> list[xr.DataArray]:
    """Every date as a scene of its own."""
    dates = []
    for scene in scenes:
        own = each_date(scene)
        if is_cube(scene) and not sources_behind(scene.data):
            arrays = zip(own, _with_own_graphs(scene.data), strict=True)
            own = [date.copy(deep=False, data=data) for date, data in arrays]
        dates += own
    return dates


def _with_own_graphs(cube: da.Array) -> Iterator[da.Array]:
    """A slice would carry the graph of all dates, at a cost that grows with their square."""
    (whole,) = dask.optimize(cube.rechunk({0: 1}))
    graph = dict(whole.__dask_graph__())
    for date in range(len(whole)):
        name = f"date-{date}-{cube.name}"
        places = {(whole.name, date, *at): (name, *at) for at in np.ndindex(whole.numblocks[1:])}
        own = {key: Task(key, getitem, TaskRef(block), 0) for block, key in places.items()}
        yield da.Array(cull(graph, list(places))[0] | own, name, whole.chunks[1:], cube.dtype)


def together(scenes: Sequence[xr.DataArray]) -> list[xr.DataArray]:
    """A cube for each place if all places have the same dates, and else the scenes as they are."""
    if len(scenes) == 1:
        return list(scenes)
    if any(map(is_cube, scenes)):
        if odd := [scene for scene in scenes if not _has_dates_of(scenes[0], scene)]:
            raise InputError(
                f"The scenes do not share their dates: one has {span_of(dates_in(scenes[0]))}, and "
                f"another {span_of(dates_in(odd[0]))}. Keep the shared ones with the time option, "
                "or fit with --dates apart (dates='apart')."
            )
        return list(scenes)
    places = defaultdict(list)
    for scene in scenes:
        georef = Georef.of(scene)
        places[scene.shape, layout_of(scene), georef.transform, str(georef.crs)].append(scene)
    if any(len(own) < 2 or dates_of(own) is None for own in places.values()):
        return list(scenes)
    try:
        return together([join(own) for own in places.values()])
    except InputError:
        return list(scenes)


def check_alike(scenes: Sequence[xr.DataArray]) -> None:
    """Refuse scenes that do not measure the same. Matrices may differ in their basis."""
    first, named = scenes[0], next(filter(channels_of, scenes), scenes[0])
    for number, scene in enumerate(scenes[1:], 2):
        layout, known = layout_of(scene), layout_of(first)
        is_other = (layout.dim, layout.has_phase) != (known.dim, known.has_phase)
        # Quad-pol matrices have one order, whatever their channels are called.
        is_quad = layout.has_phase and layout.dim > 2
        if is_other or not (is_quad or channels_of(scene) in ((), channels_of(named))):
            other = first if is_other else named
            raise InputError(
                f"{_name(scene, f'Scene {number}')} holds {_kind(scene)}, but "
                f"{_name(other, 'an earlier one')} holds {_kind(other)}. Pick what all scenes have "
                "with the bands option, or fit a model to each kind."
            )


def positions_among(known: Dates, scene: xr.DataArray) -> list[int]:
    """Which of a model's dates each of the scene's is. Dates that are not stated go by order."""
    given = dates_in(scene)
    start = f"The model's classes are histories over {span_of(known)}, but {_name(scene)} has"
    remedy = "For a model that maps any date, fit with --dates apart (dates='apart')."
    if not (_are_stated(known) and _are_stated(given)):
        if len(given) != len(known):
            raise InputError(
                f"{start} {len(given)}, which cannot be matched to them without stated dates. Give "
                f"all {len(known)} in order. {remedy}"
            )
        return list(range(len(known)))
    if given == known:
        return list(range(len(known)))
    gaps = np.abs(np.array(given, "M8[s]")[:, None] - np.array(known, "M8[s]"))
    nearest = gaps.argmin(axis=1)
    is_own = (gaps.min(axis=1) < _SAME_DATE) & (gaps.argmin(axis=0)[nearest] == range(len(given)))
    if not is_own.all():
        raise InputError(
            f"{start} others: {some(np.array(given)[~is_own].tolist())}. Keep the model's dates "
            f"with the time option. {remedy}"
        )
    return nearest.tolist()


def _has_dates_of(first: xr.DataArray, scene: xr.DataArray) -> bool:
    known = dates_in(first)
    try:
        return positions_among(known, scene) == list(range(len(known)))
    except InputError:
        return False


def _are_stated(dates: Dates) -> bool:
    return not dates[0].isdecimal()


def _name(scene: xr.DataArray, otherwise: str = "the scene") -> str:
    return scene.attrs.get("source", otherwise)


def _kind(scene: xr.DataArray) -> str:
    channels = channels_of(scene)
    return layout_of(scene).name + f" of {', '.join(channels)}" * bool(channels)
