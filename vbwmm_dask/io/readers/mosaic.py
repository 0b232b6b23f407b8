"""One date from the slices or tiles of a pass, which lie on one pixel grid."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from vbwmm_dask.core.errors import warn
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.core.source import Source
from vbwmm_dask.engine.boxes import Box, ChunkIndex
from vbwmm_dask.engine.grid import Grid
from vbwmm_dask.engine.scene import Scene
from vbwmm_dask.io.readers.bands.dates import shown
from vbwmm_dask.io.readers.nd_arrays import check_hermitian
from vbwmm_dask.kernels.features.matrices import ABOVE_FILL

# Fill that is read as decibels, such as −99 or 327, lies beyond these powers.
_LIKELY = (1e-9, 1e20)
# Copies of one image agree within this share. Another image's speckle mostly does not.
_SAME_POWER = 0.05
_ENOUGH_PIXELS = 100
_LACKS_CHANNEL = (
    "A slice or tile{} is left out where one of its channels has only a fill value. To use it, "
    "take its other channels alone, with --bands."
)
_DIFFER = (
    "Images that were joined into one date differ where they overlap, and only one is used there. "
    "If they are different dates, put the dates in their names, or pass --no-mosaic (mosaic=False)."
)


class Tile(NamedTuple):
    """When an image was taken, in nanoseconds, and where it lies. The lesser tile lies on top."""

    time: int
    box: Box


def mosaic(images: Sequence[tuple[Tile, Scene]], grid: Grid) -> Scene:
    """Single dates as one lazy scene in these chunks, with no data where none of them lies."""
    images, shape = sorted(images, key=lambda pair: pair[0]), (sum(grid[0]), sum(grid[1]))
    first = images[0][1]
    if len(images) == 1 and first.shape == shape:
        return first.rechunk(grid)
    if all(image.sources for _, image in images):
        tiles = tuple((tile, image.sources[0]) for tile, image in images)
        return Scene.from_sources([Mosaic(tiles, shape)], grid)
    chunks, layout, dim = ChunkIndex(grid), first.layout, first.layout.dim
    windows = chunks.overlapping(Box(0, 0, *shape))
    parts: dict[Box, list] = {window: [] for window in windows}
    arrays = []
    for tile, image in images:
        under = chunks.overlapping(tile.box)
        heights, widths = (
            {at[n]: (w & tile.box).shape[n] for w, at in under.items()} for n in (0, 1)
        )
        arrays.append(image.array.rechunk(((*heights.values(),), (*widths.values(),), -1, -1)))
        for window, (i, j) in under.items():
            key = arrays[-1].name, i - min(heights), j - min(widths), 0, 0
            parts[window].append((tile, TaskRef(key)))
    name = f"mosaic-{tokenize([tile for tile, _ in images], [a.name for a in arrays], grid)}"
    layer: dict = {}
    warned: set[str] = set()
    for window, own in parts.items():
        key = name, *windows[window], 0, 0
        join = partial(_overlay_matrices, window, layout, [tile for tile, _ in own], warned)
        layer[key] = Task(key, join, *(block for _, block in own))
    graph = HighLevelGraph.from_collections(name, layer, arrays)
    meta = np.empty((0, 0, 0, 0), np.complex64)
    return Scene(da.Array(graph, name, (*grid, (dim,), (dim,)), meta=meta), first.metadata)


@dataclass
class Mosaic(Source):
    """Sources in the order of their tiles. A window opens only those that it touches."""

    tiles: tuple[tuple[Tile, Source], ...]
    shape: tuple[int, int]
    # Shared with its restricted copies, so that hundreds of seams give one warning.
    warned: set[str] = field(default_factory=set, compare=False)

    def __post_init__(self) -> None:
        tile, largest = max(self.tiles, key=lambda pair: pair[0].box.area)
        self.layout, self._boxes = largest.layout, np.array([own.box for own, _ in self.tiles])
        if chunks := largest.stored_chunks:
            top, left = np.add(tile.box[:2], largest.stored_origin) % chunks
            self.stored_chunks, self.stored_origin = chunks, (int(top), int(left))

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        window = Box(rows.start, cols.start, rows.stop, cols.stop)
        touched = (self.tiles[number] for number in self._under(rows, cols))
        parts = ((t, source.read(*(t.box & window).within(t.box))) for t, source in touched)
        return _overlay(window, self.layout, parts, self.warned)

    def is_empty(self, rows: slice, cols: slice) -> bool:
        return not self._under(rows, cols)

    def restricted(self, windows: Iterable[tuple[slice, slice]]) -> Mosaic:
        numbers = sorted({number for window in windows for number in self._under(*window)})
        return replace(self, tiles=tuple(self.tiles[number] for number in numbers or [0]))

    def _under(self, rows: slice, cols: slice) -> list[int]:
        starts_before = self._boxes[:, :2] < (rows.stop, cols.stop)
        ends_after = self._boxes[:, 2:] > (rows.start, cols.start)
        return np.flatnonzero((starts_before & ends_after).all(axis=1)).tolist()

    def __dask_tokenize__(self) -> object:
        tiles = [(tile, source.__dask_tokenize__()) for tile, source in self.tiles]
        return repr(("mosaic", self.shape, tiles))


def _overlay_matrices(
    window: Box, layout: Layout, tiles: list[Tile], warned: set[str], *blocks: np.ndarray
) -> np.ndarray:
    for block in blocks if layout.has_phase else ():
        check_hermitian(block[::8, ::8], "The array")
    parts = zip(tiles, map(layout.to_planes, blocks), strict=True)
    return layout.to_matrices(_overlay(window, layout, parts, warned), by_element=True)


def _overlay(
    window: Box, layout: Layout, parts: Iterable[tuple[Tile, np.ndarray]], warned: set[str]
) -> np.ndarray:
    """The window's planes, from the tiles' parts of it, which come in the tiles' order.

    The most complete pixel wins, then the first tile's. Between equal tiles, the brighter wins.
    """
    out, diagonal = np.full((layout.n_planes, *window.shape), np.nan, np.float32), layout.diagonal
    done: list[Tile] = []
    whole = (part for part in parts if layout.has_phase or not _lacks_channel(*part, warned))
    for tile, equals in groupby(whole, lambda pair: pair[0]):
        values, *others = (own for _, own in equals)
        for other in others:
            _compare(values, other, warned)
            ranks = ([_completeness(own, diagonal), *own[diagonal]] for own in (other, values))
            wins = np.zeros(values.shape[1:], bool)
            for new, old in reversed([*zip(*ranks, strict=True)]):
                wins = (new > old) | ((new == old) & wins)
            values = np.where(wins, other, values)
        place = tile.box & window
        below = [own for own in done if (own.box & place).area]
        held = out[:, *place.within(window)]
        if below and all(own.time == tile.time for own in below):
            _compare(held, values, warned)
        is_better = not below or _completeness(values, diagonal) > _completeness(held, diagonal)
        np.copyto(held, values, where=is_better)
        done.append(tile)
    return out


@np.errstate(invalid="ignore")
def _lacks_channel(tile: Tile, powers: np.ndarray, warned: set[str]) -> bool:
    """Whether a channel has no power, or only 0 dB, where another has speckle. If so, warn."""
    lit = [own for own in powers if _has_power(own[::16, ::16]) or _has_power(own)]
    if len(lit) in (0, len(powers)) or np.sum(np.abs(np.diff(lit[0])) > 0) < _ENOUGH_PIXELS:
        return False
    time = f" of {shown(np.datetime64(tile.time, 'ns'))}" * bool(tile.time)
    _warn_once(_LACKS_CHANNEL.format(time), warned)
    return True


def _has_power(image: np.ndarray) -> bool:
    return bool(((image > ABOVE_FILL) & (image != 1)).any())


def _warn_once(message: str, warned: set[str]) -> None:
    if message not in warned:
        warn(message)
        warned.add(message)


def _is_likely(powers: np.ndarray) -> np.ndarray:
    return (powers > _LIKELY[0]) & (powers < _LIKELY[1])


def _completeness(values: np.ndarray, diagonal: list[int]) -> np.ndarray:
    """NaN ranks lowest, then zeros and fill, then a pixel with power in some channels."""
    powers = values[diagonal]
    # One likely power outweighs any number of others, which may be of a scene in odd units.
    ranks = (powers > ABOVE_FILL) + np.int8(len(diagonal) + 1) * _is_likely(powers)
    n_lit = ranks.sum(axis=0, dtype=np.int8) * np.isfinite(values).all(axis=0)
    return np.isfinite(powers).sum(axis=0, dtype=np.int8) + n_lit


def _compare(one: np.ndarray, other: np.ndarray, warned: set[str]) -> None:
    """Images of one stated time, or of none, are only assumed to be of one pass."""
    is_shared = _is_likely(one[0]) & _is_likely(other[0])
    differs = np.abs(one[0, is_shared] / other[0, is_shared] - 1) > _SAME_POWER
    if len(differs) >= _ENOUGH_PIXELS and differs.mean() > 0.5:
        _warn_once(_DIFFER, warned)
