"""Dates of intensities that lack a channel, which are left out by name."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.metadata import Metadata
from vbwmm_dask.engine.boxes import Box
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.io.readers.mosaic import Mosaic, Tile
from vbwmm_dask.validation.scale_hints import varies

# Noise removal clips about half of a calm sea's pixels to zero, but never so many without one.
_ENOUGH_PIXELS = 1000


def empty_channels(planes: np.ndarray, layout: Layout) -> list[int]:
    """The channels of tiles (tile, plane, row, col) that hold only NaN or one fill value.

    They are judged where another channel has speckle.
    """
    if layout.has_phase or layout.dim == 1:
        return []
    # The edge of a border varies too, but its fill is the same in every channel.
    is_lit = (varies(planes) & (planes > 0)).any(axis=1) & (planes != planes[:, :1]).any(axis=1)
    if is_lit.sum() < _ENOUGH_PIXELS:
        return []
    values = (planes[:, channel][is_lit] for channel in range(layout.dim))
    return [n for n, own in enumerate(values) if not np.fmin.reduce(own) < np.fmax.reduce(own)]


def lack_of(planes: np.ndarray, scene: Metadata) -> str:
    """The end of a message about the `empty_channels` of a date's tiles, if it has any."""
    if not (empty := empty_channels(planes, scene.layout)):
        return ""
    names = scene.channels or [f"C{n}{n}" for n in range(1, scene.layout.dim + 1)]
    lacking = " or ".join(names[number] for number in empty)
    others = ",".join(name for number, name in enumerate(names) if number not in empty)
    return f"it has no {lacking}, only a fill value. Take what it has, with --bands {others}."


def without_dates(scene: Scene, numbers: Collection[int]) -> Scene:
    """The scene with no data on these dates, which become mosaics that nothing covers."""
    if not numbers:
        return scene
    if scene.sources:
        blank = Mosaic(((Tile(0, Box(0, 0, 0, 0)), scene.sources[0]),), scene.shape)
        sources = [blank if n in numbers else own for n, own in enumerate(scene.sources)]
        return replace(scene, array=Scene.from_sources(sources, scene.grid).array)
    factors = np.array([np.nan if n in numbers else 1 for n in range(scene.n_dates)], np.float32)
    return replace(scene, array=scene.array * factors.reshape(-1, *(1,) * (scene.array.ndim - 1)))
