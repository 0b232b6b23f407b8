"""Whether dates match: those of the scenes of one fit, or of a model and a scene."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import xarray as xr

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.metadata import Metadata
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.attributes import dates_in, layout_of, metadata_of
from vbwmm_dask.io.cubes import dates_of, join
from vbwmm_dask.io.readers.bands.band_sets import some

Dates = tuple[str, ...]
# Neighbouring frames of one pass are taken minutes apart, and a date may lack its time of day.
_SAME_DATE = np.timedelta64(1, "D")


def span_of(dates: Dates) -> str:
    """Such as "3 dates, 2020-05-01 to 2020-07-01"."""
    count = f"{len(dates)} date{'s' * (len(dates) > 1)}"
    if not _are_stated(dates):
        return count
    return f"{count}, {' to '.join(dict.fromkeys([min(dates), max(dates)]))}"


def require_one_date(scene: Metadata, user: str) -> None:
    if len(dates := scene.dates) > 1:
        remedy = f"the time option, such as {dates[0]}" if _are_stated(dates) else "its own path"
        name = scene.source or "the scene"
        raise InputError(
            f"{user} takes one date, and {name} has {len(dates)}. Choose one with {remedy}."
        )


def together(scenes: Sequence[xr.DataArray]) -> list[xr.DataArray]:
    """A cube for each place if all places have the same dates, and else the scenes as they are."""
    if len(scenes) == 1:
        return list(scenes)
    if any("time" in scene.dims for scene in scenes):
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


def positions_among(known: Dates, scene: Metadata) -> list[int]:
    """Which of a model's dates each of the scene's is. Dates that are not stated go by order."""
    given, name = scene.dates, scene.source or "the scene"
    start = f"The model's classes are signatures over {span_of(known)}, but {name} has"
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
        return positions_among(known, metadata_of(scene)) == list(range(len(known)))
    except InputError:
        return False


def _are_stated(dates: Dates) -> bool:
    return not dates[0].isdecimal()
