"""What the report takes from each block of a map's pass: small copies, and areas."""

from __future__ import annotations

import base64
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from vbwmm_dask.core.layout import VALID, Layout
from vbwmm_dask.geo.ground import PixelAreas
from vbwmm_dask.io.attributes import as_scene
from vbwmm_dask.io.writers.stack import Block, ClassAreas, Layer, Stack, count_block
from vbwmm_dask.views.decimation import MAX_SIDE, chunk_sums, step_for, touched_cells
from vbwmm_dask.views.pictures import ScenePicture, picture_step, pictures_from, scene_pictures

# Over all dates, before and after compression.
_MOST_PIXELS, _MOST_BYTES = 16 * MAX_SIDE**2, 2 * MAX_SIDE**2


@dataclass(frozen=True)
class SmallMap:
    """Every `step`th pixel as (date, y, x), and the whole map's `sizes` as (date, label).

    Sizes are hectares, or pixels where there is no CRS.
    """

    pixels: np.ndarray
    sizes: np.ndarray
    step: int
    unit: str

    def packed(self) -> dict[str, Any]:
        data = base64.b64encode(zlib.compress(self.pixels.tobytes())).decode()
        last = np.flatnonzero(self.sizes.any(axis=0)).max(initial=0)
        return {"data": data, "sizes": self.sizes[:, : last + 1].tolist()}

    def halved(self) -> SmallMap:
        return replace(self, pixels=self.pixels[:, ::2, ::2], step=2 * self.step)


class Overview:
    """Small copies of the map in `stack`, and of the components and the scene behind it.

    Those two come from `predicted`, if that has the map's shape and all the scene's dates. A pass
    over the stack then computes `layers` too, and `shrink`s each block in its task.
    """

    def __init__(
        self, stack: Stack, scene: xr.DataArray, predicted: xr.Dataset | None, layout: Layout
    ) -> None:
        self._scene, self._layout, n_dates = scene, layout, as_scene(scene).n_dates
        self.layers = {}
        if predicted and predicted["components"].shape == stack.layers["labels"].data.shape:
            self.layers["components"] = Layer(predicted["components"].data, {}, stack.is_dated)
            if stack.n_dates * predicted.sizes["feature"] == n_dates * (layout.n_planes + 2):
                self.layers["features"] = Layer(predicted["features"].data, {}, stack.is_dated)
        crowding = math.sqrt(stack.n_dates * math.prod(stack.shape) / _MOST_PIXELS)
        self._step = max(step_for(stack.shape), math.ceil(crowding))
        self._picture_step = picture_step(stack.shape, n_dates)
        self._component_areas = ClassAreas.empty(stack)
        shape, cells = ([-(-n // s) for n in stack.shape] for s in (self._step, self._picture_step))
        self._maps = np.zeros((1 + bool(self.layers), stack.n_dates, *shape), np.uint8)
        self._sums = np.zeros((layout.dim + 1, n_dates, *cells), np.float32)
        steps = self._step, self._picture_step
        self.shrink: Callable[[Block], Block] = partial(
            _shrunk, self._component_areas.pixel_areas, layout, *steps
        )

    def add(self, block: Block) -> None:
        date, parts = block.date or 0, block.layers
        rows, cols = (slice(-(-s.start // self._step), -(-s.stop // self._step)) for s in block[:2])
        self._maps[:, date, rows, cols] = parts["picked"]
        if (counts := parts.get("counts")) is not None:
            self._component_areas.add((date, counts[0].astype(int), counts[1]))
        if (sums := parts.get("sums")) is not None:
            cells = touched_cells((block.rows, block.cols), self._picture_step)
            self._sums[:, date : date + sums.shape[1], *cells] += sums

    def maps(self, areas: ClassAreas) -> list[SmallMap]:
        """The map with its `areas`, and under its valid pixels the components if there are any."""
        unit = "Hectares" if areas.pixel_areas else "Pixels"
        maps = [
            SmallMap(small, own.hectares if own.pixel_areas else own.pixels, self._step, unit)
            for small, own in zip(self._maps, (areas, self._component_areas), strict=False)
        ]
        while sum(len(zlib.compress(small.pixels.tobytes(), 1)) for small in maps) > _MOST_BYTES:
            maps = [small.halved() for small in maps]
        return maps

    def pictures(self) -> list[ScenePicture]:
        if "features" not in self.layers:
            return scene_pictures(self._scene)
        return pictures_from(self._sums, self._picture_step, self._scene, self._layout)


def _shrunk(
    areas: PixelAreas | None, layout: Layout, step: int, picture_step: int, block: Block
) -> Block:
    """The block with what `Overview.add` takes, in place of the overview's own layers."""
    extra, block = block.split_layers(("components", "features"))
    maps, parts = [block.layers["labels"]], {}
    if "components" in extra.layers:
        maps.append(extra.layers["components"] * (maps[0] > 0))
        _, *counts = count_block(areas, block._replace(layers={"labels": maps[1]}))
        parts["counts"] = np.array(counts)
    if "features" in extra.layers:
        by_date = extra.layers["features"].reshape(-1, layout.n_planes + 2, *maps[0].shape)
        used = (by_date[:, plane] for plane in (*layout.diagonal, VALID))
        parts["sums"] = np.nan_to_num([chunk_sums(own, block[:2], picture_step) for own in used])
    top, left = -block.rows.start % step, -block.cols.start % step
    parts["picked"] = np.stack([own[top::step, left::step] for own in maps])
    return block._replace(layers=block.layers | parts)
