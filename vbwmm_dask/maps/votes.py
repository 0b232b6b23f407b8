"""Count the mixture components under each named example, as votes for naming them.

Only the blocks that examples touch are computed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import dask
import numpy as np
import pandas as pd
import shapely

from vbwmm_dask.core.dates import MOST_DAYS_APART, matching, read_dates
from vbwmm_dask.core.errors import InputError, listed, warn
from vbwmm_dask.engine.grid import Window, windows
from vbwmm_dask.engine.resources import scheduler
from vbwmm_dask.geo.georef import Georef
from vbwmm_dask.io.tables.examples import Example, in_pixels
from vbwmm_dask.io.tables.label_map import LabelMap

# A point also votes for the pixels around it, with Gaussian weights of this σ in pixels.
_SIGMA = 4.0
_RADIUS = math.ceil(2.5 * _SIGMA)


@dataclass(frozen=True)
class Votes:
    """The fraction of each example's pixels that is in each component, as (examples, components).

    `under` is for the pixels that the example covers. `around` is for a Gaussian window around a
    point, and equals `under` for a polygon. `weights` (examples,) is how many points each is worth.
    """

    examples: list[Example]
    under: np.ndarray
    around: np.ndarray
    weights: np.ndarray


def collect_votes(
    components: LabelMap, n_components: int, examples: list[Example], cell: tuple[int, int] = (1, 1)
) -> Votes:
    """The votes of those examples that cover valid pixels. The others are reported.

    `cell` is how many of the examples' rows and columns make one of the components'.
    """
    geometries = in_pixels(examples, components.georef, components.shape, cell)
    count = dask.delayed(_count)
    dates, data = dates_of_examples(examples, components), components.by_date
    tree, blocks, wanted, tasks = shapely.STRtree(geometries), data.to_delayed(), [], []
    for at, window in zip(np.ndindex(data.numblocks[1:]), windows(data.chunks[1:]), strict=True):
        (top, bottom), (left, right) = ((s.start - _RADIUS, s.stop + _RADIUS) for s in window)
        near = tree.query(shapely.box(left, top, right, bottom), "intersects")
        for date in sorted({date for n in near for date in dates[n]}):
            wanted.append(numbers := [n for n in near if date in dates[n]])
            tasks.append(count(blocks[date, *at], window, geometries[numbers], n_components))
    counts = np.zeros((len(examples), 2, n_components))
    found = dask.compute(*tasks, scheduler=scheduler())
    for numbers, part in zip(wanted, found, strict=True):
        counts[numbers] += part
    is_used = counts[:, 0].sum(axis=1) > 0
    if unused := _check_usable(examples, is_used, components.shape):
        warn(unused)
    shares = counts[is_used] / counts[is_used].sum(axis=2, keepdims=True)
    # A polygon's pixels are far from independent: weigh it by its width in Gaussian windows.
    weights = np.sqrt(counts[is_used, 0].sum(axis=1) / (2 * np.pi * _SIGMA**2)).clip(1)
    return Votes(list(compress(examples, is_used)), shares[:, 0], shares[:, 1], weights)


def check_inside(examples: list[Example], georef: Georef, shape: tuple[int, int]) -> None:
    """Refuse examples that miss the scene. It reads no pixel, so it can come before a fit."""
    scene = shapely.box(0, 0, shape[1], shape[0])
    is_inside = shapely.intersects(scene, in_pixels(examples, georef, shape))
    _check_usable(examples, is_inside, shape)


def dates_of_examples(examples: list[Example], components: LabelMap) -> list[Sequence[int]]:
    """The dates of the map on which each example holds: its own, or all if it states none."""
    times = components.times
    if times is None or not (components.is_dated or times.dtype.kind == "M"):
        return [[0]] * len(examples)
    times, texts = np.atleast_1d(times), [example.time or "" for example in examples]
    found, moved = [], []
    for example, text, date in zip(examples, texts, read_dates(texts), strict=True):
        own: Any = range(len(times))
        if text and times.dtype.kind != "M":
            own = np.flatnonzero(times == pd.to_numeric(text, errors="coerce"))
        elif text and date is None and components.is_dated:
            own = []
        elif date is not None and not len(own := matching(date, times)):
            gaps = np.abs(times.astype("M8[D]") - date.astype("M8[D]"))
            if gaps.min() <= MOST_DAYS_APART or not components.is_dated:
                own = np.flatnonzero(gaps == gaps.min())
                moved.append(f"{example.where} ({text}) on {components.dates[own[0]]}")
        if not len(own):
            problem = "far from every image" if date is not None else "unclear"
            raise InputError(
                f"{example.where}: the time is {text!r}, which is {problem}. Give one of "
                f"{listed(components.dates)}, or none if it holds on all dates."
            )
        found.append(own)
    if moved:
        warn(f"Some examples' days have no image, and the nearest is read: {listed(moved)}.")
    return found


def _count(block: np.ndarray, window: Window, geometries: np.ndarray, n_labels: int) -> np.ndarray:
    """One block's weighted pixel counts, as (examples, 2, labels): under, then around."""
    counts = np.zeros((len(geometries), 2, n_labels + 1))
    rows, cols = (np.arange(span.start, span.stop) for span in window)
    for own, geometry in zip(counts, geometries, strict=True):
        for total, weights in zip(own, _weights(geometry, cols, rows), strict=True):
            is_counted = weights > 0
            total += np.bincount(block[0][is_counted], weights[is_counted], len(total))
    return counts[..., 1:]


def _weights(geometry: Any, cols: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights (y, x) of a block's pixels under and around one geometry."""
    from affine import Affine
    from rasterio.features import rasterize

    if geometry.geom_type == "Point":
        down, across = rows - np.floor(geometry.y), cols - np.floor(geometry.x)
        gaussians = (np.exp(-0.5 * (d / _SIGMA) ** 2) * (abs(d) <= _RADIUS) for d in (down, across))
        return np.outer(down == 0, across == 0), np.outer(*gaussians)
    corner = Affine.translation(cols[0], rows[0])
    # A thin polygon may hold no pixel's centre.
    is_thin = geometry.area < geometry.length / 2
    inside = rasterize([geometry], (len(rows), len(cols)), transform=corner, all_touched=is_thin)
    return inside, inside


def _check_usable(examples: list[Example], is_used: np.ndarray, shape: tuple[int, int]) -> str:
    """Raise if fewer than two names are left. Return the warning about unused examples, or ""."""
    unused = [f"{example.where} ({example.name})" for example in compress(examples, ~is_used)]
    names = {example.name for example in compress(examples, is_used)}
    problem = f"{len(unused)} of {len(examples)} examples lie outside the scene or on no data"
    if len(names) < 2:
        raise InputError(
            f"{problem}, which leaves fewer than two names: {listed(unused)}. Check their CRS, and "
            f"the order of their coordinates. The map has {shape[0]} rows and {shape[1]} columns."
        )
    lost = sorted({example.name for example in examples} - names)
    loss = f" No example is left of {', '.join(lost)}." if lost else ""
    return f"{problem}, and were left out: {listed(unused)}.{loss}" if unused else ""
