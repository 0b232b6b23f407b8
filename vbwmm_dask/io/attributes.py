"""From the DataArray that users hold to the `Scene` that the engine takes."""

from typing import NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from vbwmm_dask.core.dates import in_utc
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.metadata import Metadata
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.io.readers.bands.orbits import Orbit, stated_orbits
from vbwmm_dask.io.readers.cropped import Cropped
from vbwmm_dask.io.tables.label_map import date_texts

# In a scene's encoding: its dask array's name, and its `Crop`. This outlives `persist`.
CROP = "crop"
# The attribute of a scene that was opened with mosaic=False, so that a fit does not join it either.
KEEPS_SLICES = "keeps_slices"


class Crop(NamedTuple):
    """A window of a product of `whole_shape`, and the share of it inside the area of interest."""

    whole_shape: tuple[int, int]
    rows: slice
    cols: slice
    aoi_share: float


def as_scene(array: xr.DataArray) -> Scene:
    """The result of `open_scene`, for the engine."""
    return Scene.of(array.data, metadata_of(array))


def unpacked(array: xr.DataArray) -> Scene:
    """The pixels alone, in their present chunks, to cut or join them."""
    return Scene(array.data, Metadata(layout_of(array)))


def metadata_of(array: xr.DataArray) -> Metadata:
    attrs, cell = array.attrs, np.ravel(array.attrs.get("multilook", ()))
    is_cell = cell.size == 2 and cell.dtype.kind in "iu" and cell.min() > 0
    return Metadata(
        layout_of(array),
        attrs.get("source"),
        channels_of(array),
        dates_in(array),
        scale_stated=bool(attrs.get("scale_stated")),
        basis_guessed=bool(attrs.get("basis_guessed")) or "basis" not in attrs,
        multilook=(int(cell[0]), int(cell[1])) if is_cell else (1, 1),
        aoi_share=crop.aoi_share if (crop := crop_of(array)) else 1.0,
        keeps_slices=bool(attrs.get(KEEPS_SLICES)),
        directions=tuple(orbit.direction for orbit in orbits_of(array)),
    )


def layout_of(array: xr.DataArray) -> Layout:
    """The basis and size of an opened scene's matrices. An unknown basis counts as covariance."""
    return Layout(array.attrs.get("basis", "covariance"), array.sizes["i"])


def channels_of(array: xr.DataArray) -> tuple[str, ...]:
    """The polarisations that a scene names, if any."""
    channels = array.attrs.get("channels", ())
    return tuple(channels.replace(",", " ").split() if isinstance(channels, str) else channels)


def times_of(array: xr.DataArray) -> np.ndarray | None:
    """The time of each date, if the scene states them all."""
    times = np.ravel(in_utc(array["time"]) if "time" in array.coords else [])
    if times.dtype.kind in "OU":
        # Texts, which may have a time zone.
        found = pd.to_datetime(times.astype(str), format="ISO8601", errors="coerce", utc=True)
        times = found.tz_localize(None).to_numpy()
    return times.astype("M8[ns]") if times.dtype.kind == "M" and not np.isnat(times).any() else None


def dates_in(array: xr.DataArray) -> tuple[str, ...]:
    """ISO dates if the scene states them, and else the numbers of its dates from 0."""
    if (times := times_of(array)) is not None:
        return tuple(date_texts(times.astype("M8[s]")))
    return tuple(map(str, range(array.sizes.get("time", 1))))


def orbits_of(array: xr.DataArray) -> list[Orbit]:
    """The orbit of each date, as far as the scene states it."""
    return stated_orbits(array.coords.variables, "time", array.sizes.get("time", 1))


def crop_of(array: xr.DataArray) -> Crop | None:
    """How a scene was cut from its files, if it was, and has at most been multilooked since."""
    if not isinstance(array.data, da.Array):
        return None
    name, known = array.encoding.get(CROP, (None, None))
    if name == array.data.name:
        return known
    source, *_ = unpacked(array).sources or [None]
    while source is not None and not isinstance(source, Cropped):
        source = getattr(source, "inner", None)
    if source is None:
        return None
    share = source.outline.share_of(source.rows, source.cols) if source.outline else 1.0
    return Crop(source.inner.shape, source.rows, source.cols, share)


def keeping_crop(array: xr.DataArray) -> xr.DataArray:
    """The scene with its crop noted in its encoding."""
    if crop := crop_of(array):
        array.encoding = array.encoding | {CROP: (array.data.name, crop)}
    return array
