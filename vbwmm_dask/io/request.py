"""The options of `open_scene`, checked, and applied to each product of a source."""

import math
import numbers
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import chain, compress, groupby, starmap
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
import xarray as xr

from vbwmm_dask.core.axes import INPUT_FILES
from vbwmm_dask.core.context import setting
from vbwmm_dask.core.dates import pass_starts
from vbwmm_dask.core.errors import InputError, warn
from vbwmm_dask.core.layout import BASES
from vbwmm_dask.engine.boxes import Box
from vbwmm_dask.engine.sampling import TILE_SIDE, spread_corners
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.geo.subset import Subset, resolve_subset
from vbwmm_dask.io import cubes
from vbwmm_dask.io.attributes import unpacked
from vbwmm_dask.io.readers import locations, memory
from vbwmm_dask.io.readers.bands import dates
from vbwmm_dask.io.readers.bands.band_names import SCALES
from vbwmm_dask.io.readers.bands.band_sets import some
from vbwmm_dask.io.readers.bands.channels import channels_of, only, paired, with_shared_channels
from vbwmm_dask.io.readers.bands.orbits import Orbit
from vbwmm_dask.io.readers.bands.product import Options, Product
from vbwmm_dask.io.readers.bands.stacks import split
from vbwmm_dask.io.readers.formats import store
from vbwmm_dask.io.storage.files import File, remembered

if TYPE_CHECKING:
    from vbwmm_dask.geo.aoi import Area

Parts = list[list[list[xr.DataArray]]]
"""For each location and each product in it, its scene or cube, or else its dates' scenes."""
Products = dict[tuple[int, int, int], Product]
"""By their location in the source, their number there, and their place in a stack of dates."""


class _Unstated(str):
    """A default value that `is` can tell from the same word given by the user."""


_PROBED_TILES = 12
DEFAULT_SCALE: Any = _Unstated("power")


@dataclass(frozen=True)
class Request:
    """The checked options of `open_scene`: what to read, and where to crop it."""

    options: Options
    subset: Subset | None
    area: "Area | None"

    def parts(self, source: Any) -> Parts:
        """Open the source, keep the wanted dates, and choose each product's bands."""
        with setting(remembered, {}):
            found = self._products(source)
        products = paired(
            {
                (location, number, place): part
                for location, own in enumerate(found)
                for number, product in enumerate(own)
                for place, part in enumerate(split(product, self.options))
            }
        )
        steps = self._steps(products, shown(source))
        wanted = with_shared_channels({key: products[key] for key in steps}, self.options)
        # Products that were left out count as inputs too, which no output may replace.
        files = {path for product in chain(*found) for path in product.paths}
        paths = sorted(files.union(self.area.files if self.area else ()))
        parts: dict[int, dict[int, list]] = defaultdict(lambda: defaultdict(list))
        for key, product in wanted.items():
            dates.check_passes([product.times[n] for n in steps[key]], product.origin)
            with product.files[0].reading() if product.files else nullcontext():
                product, own = _in_one_mode(product, steps[key], self.options)
                scene = cubes.scene_of(product, own, self.options)
            scene.encoding[INPUT_FILES] = paths
            parts[key[0]][key[1]].append(scene)
        return [list(location.values()) for location in parts.values()]

    def cropped(self, scene: xr.DataArray) -> xr.DataArray:
        """The scene within the subset and the area of interest."""
        if self.subset is None and self.area is None:
            return scene
        subset = ":,:" if self.subset is None else self.subset
        shape = scene.data.shape[-4:-2]
        (rows, cols), outline = resolve_subset(subset, shape), None
        if self.area:
            name = scene.attrs.get("source", "The scene")
            rows, cols, outline = self.area.within(Georef.of(scene), shape, rows, cols, name)
        return cubes.cut(scene, rows, cols, outline)

    def _steps(self, products: Products, name: str) -> dict[tuple[int, int, int], list[int]]:
        """For the products that have any, the steps that the time and orbit options keep."""
        period, orbit = self.options.time, self.options.orbit
        name = name or str(next(iter(products.values())).origin)
        steps = [(key, step) for key, own in products.items() for step in range(len(own.times))]
        if orbit:
            orbits = [(products[key].orbits[step], products[key].origin) for key, step in steps]
            if not (steps := list(compress(steps, starmap(orbit.holds, orbits)))):
                raise InputError(
                    f"{name} has no pass of the orbit {orbit}. Give the orbit option one that it "
                    f"has: {some(map(str, sorted({own for own, _ in orbits})))}."
                )
        if period:
            for product in products.values():
                if not all(isinstance(time, np.datetime64) for time in product.times):
                    raise InputError(
                        f"{product.origin} does not state its dates. Leave out the time option."
                    )
            times = np.array([products[key].times[step] for key, step in steps], "M8[ns]")
            is_kept = period.keeps(pass_starts(times) if self.options.mosaic else times)
            if not (steps := list(compress(steps, is_kept))):
                raise InputError(
                    f"{name} has no date in {period}. Give the time option a date "
                    f"that it has, such as {dates.shown(times[0])[:10]}."
                )
        return {key: [step for _, step in own] for key, own in groupby(steps, itemgetter(0))}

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


def _in_one_mode(product: Product, steps: list[int], options: Options) -> tuple[Product, list[int]]:
    """A cube with bands for both VV and HH, reduced to the commoner if no date has both.

    A few windows tell. Someone else's dask graph is not computed for that.
    """
    held = channels_of(product)
    if options.bands or len(steps) < 2 or not {"HH", "VV"} <= held:
        return product, steps
    if any(getattr(getattr(b.store, "values", 0), "chunks", 0) for b in product.bands.values()):
        return product, steps
    has_data = {}
    for pol in ("VV", "HH"):
        scene = unpacked(cubes.scene_of(only(product, {pol}), steps, options))
        whole, corners = Box(0, 0, *scene.shape), spread_corners(scene.shape, _PROBED_TILES, 0)
        boxes = [Box(*corner, *corner + TILE_SIDE) & whole for corner in corners]
        found = scene.read_matrices([box.window for box in boxes], dask.get)
        has_data[pol] = np.array([any(map(_varies, tiles)) for tiles in found])
    kept, other = sorted(has_data, key=lambda pol: -has_data[pol].sum())
    if (has_data[kept] & has_data[other]).any() or not has_data[kept].any():
        return product, steps
    if lost := [dates.shown(product.times[n]) for n in compress(steps, has_data[other])]:
        warn(
            f"Left out {some(lost)} ({other}), for want of {kept}. "
            "To use those, give the bands option."
        )
    channels = {pol for pol in held if pol[0] == kept[0]}
    return only(product, channels), list(compress(steps, ~has_data[other]))


def _varies(tile: np.ndarray) -> bool:
    return np.fmin.reduce(tile.real, None) < np.fmax.reduce(tile.real, None)


def request_for(
    subset: Subset | None = None, bbox: Any = None, aoi: Any = None, **given: Any
) -> Request:
    """Check and parse the options of `open_scene`, which describes them."""
    if bbox is not None and aoi is not None:
        raise InputError("The bbox option and the aoi option both give an area. Leave one out.")
    parsers: dict[str, Any] = {
        "bands": _band_names,
        "scale": partial(_choice, "scale", SCALES),
        "basis": partial(_choice, "basis", BASES),
        "frequency": partial(_choice, "frequency", ("A", "B")),
        "time": dates.Period.parse,
        "orbit": Orbit.parse,
        "storage_options": dict,
    } | {name: partial(_number, name) for name in ("nodata", "scale_factor", "add_offset")}
    stated = {key: v for key, v in given.items() if v is not None and v is not DEFAULT_SCALE}
    options = Options(**{key: parsers.get(key, bool)(value) for key, value in stated.items()})
    if bbox is None and aoi is None:
        return Request(options, subset, None)
    # These load shapely and pyproj, which other scenes do not need.
    from vbwmm_dask.geo.aoi import Area
    from vbwmm_dask.io.tables.aoi_file import read_area

    area = Area.of_bbox(bbox) if aoi is None else read_area(aoi, options.storage_options)
    return Request(options, subset, area)


def _is_location(source: object) -> bool:
    return isinstance(source, str | os.PathLike | File)


def shown(source: Any) -> str:
    """The paths as they were given, or nothing for objects."""
    members = list(source.values()) if isinstance(source, dict) else source
    members = members if isinstance(members, list | tuple) else [members]
    paths = [member for member in members if isinstance(member, str | os.PathLike)]
    return some(str(File(os.fspath(path))) for path in paths)


def _band_names(bands: str | Sequence[str]) -> tuple[str, ...] | None:
    if isinstance(bands, str):
        bands = bands.split("," if "," in bands else None)
    return tuple(filter(None, (str(b).strip() for b in bands))) or None


def _number(option: str, value: Any) -> float:
    is_fill, is_real = option == "nodata", isinstance(value, numbers.Real)
    if not (is_real and (is_fill or (math.isfinite(value) and (value or option == "add_offset")))):
        example = -9999 if is_fill else 0.01
        raise InputError(f"The {option} option is {value!r}. Give a number, such as {example}.")
    return float(value)


def _choice(option: str, choices: Sequence[str], value: object) -> Any:
    for choice in choices:
        if str(value).lower() == choice.lower():
            return choice
    raise InputError(f"The {option} {value!r} is unknown. Use one of {', '.join(choices)}.")
