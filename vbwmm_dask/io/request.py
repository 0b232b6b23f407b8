"""The options of `open_scene`, checked, and applied to each product of a source."""

import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import xarray as xr

from vbwmm_dask.core.axes import INPUT_FILES
from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.layout import BASES, Basis
from vbwmm_dask.geo.aoi import Area, OutsideAreaError
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.geo.subset import Subset, resolve_subset
from vbwmm_dask.io import cubes
from vbwmm_dask.io.readers import locations, memory
from vbwmm_dask.io.readers.bands import dates
from vbwmm_dask.io.readers.bands.band_sets import some
from vbwmm_dask.io.readers.bands.choice import Choice, choose
from vbwmm_dask.io.readers.bands.product import Options, Product
from vbwmm_dask.io.readers.bands.recipe import SCALES, Scale
from vbwmm_dask.io.readers.formats import store
from vbwmm_dask.io.storage.files import File, asking_once
from vbwmm_dask.io.tables.aoi_file import read_area

Parts = list[list[list[xr.DataArray]]]
"""For each location and each product in it, its scene or cube, or else its dates' scenes."""


class _Unstated(str):
    """A default value that `is` can tell from the same word given by the user."""


DEFAULT_SCALE: Any = _Unstated("power")


@dataclass(frozen=True)
class Request:
    """The checked options of `open_scene`: what to read, and where to crop it."""

    options: Options
    subset: Subset | None
    area: Area | None

    def parts(self, source: Any, may_miss: bool = False) -> Parts:
        """Open the source, choose each product's bands, and crop it in space and time.

        With `may_miss`, products outside the area of interest are left out with a warning, as long
        as one remains.
        """
        with asking_once():
            products = self._products(source)
        chosen = [[choose(product, self.options) for product in found] for found in products]
        missed: list[OutsideAreaError] = []

        def scenes_of(choices: Sequence[Choice]) -> list[xr.DataArray]:
            try:
                return [scene for choice in choices for scene in self._scenes(choice)]
            except OutsideAreaError as error:
                missed.append(error)
                return []

        parts = [kept for found in chosen if (kept := list(filter(None, map(scenes_of, found))))]
        if missed and not (may_miss and parts):
            raise missed[0]
        if missed:
            warn(f"{len(missed)} scene(s) were left out. {missed[0]}".rpartition(" Give")[0])
        if not parts:
            product = chosen[0][0][0].product
            raise InputError(
                f"{shown(source) or product.origin} has no date in {self.options.period}. Give the "
                f"time option a date that it has, such as {dates.shown(product.times[0])[:10]}."
            )
        # Products that were left out count as inputs too, which no output may replace.
        files = {path for product in chain(*products) for path in product.paths}
        paths = sorted(files.union(self.area.files if self.area else ()))
        for scene in chain(*chain(*parts)):
            scene.encoding[INPUT_FILES] = paths
        return parts

    def _products(self, source: Any) -> list[list[Product]]:
        """The products at each location or in each object of the source."""
        if isinstance(source, dict) and source and all(map(_is_location, source.values())):
            return locations.open_named(source, self.options)
        if isinstance(source, list | tuple) and source:
            if all(map(_is_location, source)):
                return locations.open_listed(source, self.options)
            if channels := memory.as_channels(source):
                return self._products(channels)
            return [found for member in source for found in self._products(member)]
        if _is_location(location := store.located(source)):
            return [locations.open_location(location, self.options)]
        return [[memory.open_object(source, self.options)]]

    def _scenes(self, choice: Choice) -> list[xr.DataArray]:
        """The chosen scene or cube, unless none of its dates is wanted."""
        product = choice.product
        steps = dates.steps_within(self.options.period, product.times, product.origin)
        dates.check_count(len(steps), product.origin)
        if not steps:
            return []
        scene = cubes.scene_of(choice, steps)
        if self.subset is None and self.area is None:
            return [scene]
        subset = ":,:" if self.subset is None else self.subset
        shape = scene.data.shape[-4:-2]
        (rows, cols), outline = resolve_subset(subset, shape), None
        if self.area:
            georef = Georef.of(scene)
            rows, cols, outline = self.area.within(georef, shape, rows, cols, product.origin)
        return [cubes.cut(scene, rows, cols, outline, keep_coords=product.frame is not None)]


def request_for(
    subset: Subset | None = None,
    bbox: Any = None,
    aoi: Any = None,
    time: Any = None,
    bands: str | Sequence[str] | None = None,
    scale: Scale | None = None,
    nodata: float | None = None,
    basis: Basis | None = None,
    frequency: str | None = None,
    reciprocal: bool = True,
    storage_options: Mapping[str, Any] | None = None,
) -> Request:
    """Check and parse the options of `open_scene`, which describes them."""
    if bbox is not None and aoi is not None:
        raise InputError("The bbox option and the aoi option both give an area. Leave one out.")
    options = Options(
        bands=_band_names(bands),
        scale=None if scale is None or scale is DEFAULT_SCALE else _choice("scale", scale, SCALES),
        basis=basis and _choice("basis", basis, BASES),
        nodata=_fill_value(nodata),
        frequency=frequency and _choice("frequency", frequency, ("A", "B")),
        reciprocal=reciprocal,
        period=None if time is None else dates.Period.parse(time),
        storage_options=dict(storage_options or {}),
    )
    area = None if bbox is None else Area.of_bbox(bbox)
    return Request(options, subset, area if aoi is None else read_area(aoi))


def _is_location(source: object) -> bool:
    return isinstance(source, str | os.PathLike | File)


def shown(source: Any) -> str:
    """The paths as they were given, or nothing for objects."""
    members = list(source.values()) if isinstance(source, dict) else source
    members = members if isinstance(members, list | tuple) else [members]
    paths = [member for member in members if isinstance(member, str | os.PathLike)]
    return some(str(File(os.fspath(path))) for path in paths)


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
