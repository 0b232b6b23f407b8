"""Draw a stratified random sample from a map, for its validation."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.core.options import checked_whole
from vbwmm_dask.engine.reduction import reduce_chunks
from vbwmm_dask.io.tables.label_map import LabelMap, computing_labels
from vbwmm_dask.io.tables.points import point_table

# For each class: its pixels, and the random keys and flat positions of those with the least keys.
_Drawn = dict[int, tuple[int, np.ndarray, np.ndarray]]
# SplitMix64's step between the states that `hash_array` then scrambles.
_STEP = np.uint64(0x9E3779B97F4A7C15)


def sample_points(
    labels: Any, n_points: int = 300, *, min_per_class: int | None = None, random_state: int = 0
) -> pd.DataFrame:
    """Draw a stratified random sample of a map, with its classes as strata, in one pass.

    Name each point's true cover, and give them to `evaluate`. They are shuffled and carry no label,
    so that the map's answer cannot bias yours.

    Parameters
    ----------
    labels : DataArray, Dataset or path
        The map. If it has several dates, each gets its own sample.
    n_points : int
        The sample's size. Classes get points in proportion to their pixels, and `min_per_class`
        at least.
    min_per_class : int, optional
        By default `n_points` / (2 × classes).
    random_state : int
        The seed. The sample does not depend on the chunks.

    Returns
    -------
    pandas.DataFrame
        A blank `name`, `row` and `col`; `lon` and `lat` if they are known; and for several dates,
        `date`.

    Examples
    --------
    >>> sample_points([[1] * 90 + [2] * 10], 20).col.ge(90).sum().item()
    5
    """
    checked_whole("n_points", n_points, 2)
    if min_per_class is not None:
        checked_whole("min_per_class", min_per_class, 2)
    if random_state is not None:
        checked_whole("random_state", random_state, 0)
    map_, random, tables = LabelMap.of(labels), np.random.default_rng(random_state), []
    for date, image in enumerate(map_.by_date):
        draw = partial(_draw, n_points, map_.shape[1], random.integers(2**64, dtype=np.uint64))
        with computing_labels(labels):
            drawn = reduce_chunks(draw, [image], partial(_merge, n_points))
        if not drawn:
            continue
        sizes, _, candidates = zip(*(drawn[label] for label in sorted(drawn)), strict=True)
        counts = allocate(np.array(sizes), n_points, min_per_class)
        chosen = np.concatenate([own[:n] for own, n in zip(candidates, counts, strict=True)])
        rows, cols = np.divmod(random.permutation(chosen.astype(int)), map_.shape[1])
        table = point_table(rows, cols, map_.georef)
        if map_.is_dated:
            table["date"] = map_.dates[date]
        tables.append(table)
    if not tables:
        raise InputError(f"{map_.name} has no classified pixel, so there is nothing to sample.")
    return pd.concat(tables, ignore_index=True)


def allocate(sizes: np.ndarray, n_points: int, floor: int | None) -> np.ndarray:
    """Points for classes of these sizes: in proportion, above the floor, and at most all pixels."""
    floor = floor or max(n_points // (2 * len(sizes)), 2)
    counts = np.minimum(sizes, floor)
    if counts.sum() > n_points:
        raise InputError(
            f"{n_points} points are too few for {floor} in each of {len(sizes)} classes. "
            f"Ask for {counts.sum()} or more, or join classes first."
        )
    # Sainte-Laguë's method: each further point goes to the class that lacks it most.
    for _ in range(min(n_points, sizes.sum()) - counts.sum()):
        counts[np.argmax((counts < sizes) * sizes / (counts + 0.5))] += 1
    return counts


def _draw(
    most: int, width: int, seed: np.uint64, window: tuple[slice, slice], block: np.ndarray
) -> _Drawn:
    rows, cols = (np.arange(span.start, span.stop) for span in window)
    positions, drawn = (rows[:, None] * width + cols).ravel(), {}
    for label in np.flatnonzero(np.bincount(block.ravel())[1:]) + 1:
        own = positions[block.ravel() == label].astype(np.uint64)
        keys = pd.util.hash_array(own * _STEP + seed)
        drawn[int(label)] = _least(most, len(own), keys, own)
    return drawn


def _merge(most: int, one: _Drawn, other: _Drawn) -> _Drawn:
    merged = one | other
    for label in one.keys() & other.keys():
        keys, positions = np.hstack([one[label][1:], other[label][1:]])
        merged[label] = _least(most, one[label][0] + other[label][0], keys, positions)
    return merged


def _least(
    most: int, size: int, keys: np.ndarray, positions: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray]:
    kept = np.argpartition(keys, min(most, len(keys) - 1))[:most]
    kept = kept[np.argsort(keys[kept])]
    return size, keys[kept], positions[kept]
