"""Score a map against ground truth."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from vbwmm_dask.core.errors import InputError
from vbwmm_dask.geo.subset import Subset, resolve_subset
from vbwmm_dask.io.tables.examples import is_points
from vbwmm_dask.io.tables.label_map import LabelMap, date_texts
from vbwmm_dask.io.tables.labels import computing_labels, name_of, opened_labels, read_labels
from vbwmm_dask.maps.reference_map import Pairs, by_name, check_same_place, date_order, names_in
from vbwmm_dask.maps.reference_points import assess

# More distinct values than this are measurements, not classes.
MAX_LABELS = 4096


@dataclass(frozen=True, eq=False)
class Scores:
    """How well a map agrees with the truth over the labelled pixels. Scores are fractions.

    Attributes
    ----------
    accuracy : float
        The share that is right under the best one-to-one matching of clusters to classes. Pixels
        of unmatched clusters, and labelled pixels left unclassified, are errors. Classes with names
        are matched by name. From points, it is the estimated share of the map's area.
    kappa : float
        Cohen's κ under that matching.
    purity : float
        The share that is right when each cluster takes its majority class. It rewards extra
        clusters, so read it with `n_clusters`.
    ari : float
        The adjusted Rand index. Unclassified pixels count as one more cluster.
    n_clusters : int
        The clusters in the map, also those that meet no labelled pixel.
    n_pixels, n_unclassified : int
        The labelled pixels, and those of them that the map leaves at 0.
    class_accuracy : dict
        For each true class, the share of its pixels that are right.
    matching : dict
        The true class of each matched cluster.
    classes, clusters : tuple of int
        The labels of the rows and columns of `confusion`.
    confusion : ndarray of shape (classes, clusters)
        Pixel counts, without the unclassified. From points, it counts those, as `n_pixels`,
        `purity` and `ari` do.
    class_names, cluster_names : dict
        The names that the truth and the map give their labels.
    accuracy_margin : float or None
        From points: half the width of the accuracy's 95% interval.
    area_shares : ndarray or None
        From points: `confusion` as estimated shares of the map's area.
    estimates : pandas.DataFrame or None
        From points: for each class (and `time`), its `label`, `name`, `points` and
        `mapped_hectares`, and its estimated `users_accuracy`, `producers_accuracy`, `share` and
        `hectares`. Their margins are `users_margin`, `producers_margin`, `share_margin` and
        `hectares_margin`.
    """

    accuracy: float
    kappa: float
    purity: float
    ari: float
    n_clusters: int
    n_pixels: int
    n_unclassified: int
    class_accuracy: dict[int, float]
    matching: dict[int, int]
    classes: tuple[int, ...]
    clusters: tuple[int, ...]
    confusion: np.ndarray
    class_names: dict[int, str] = field(default_factory=dict)
    cluster_names: dict[int, str] = field(default_factory=dict)
    accuracy_margin: float | None = None
    area_shares: np.ndarray | None = None
    estimates: pd.DataFrame | None = None

    def to_dict(self) -> dict[str, Any]:
        """The scores as plain values, ready for JSON."""
        plain = {key: value for key, value in vars(self).items() if value is not None}
        for key in plain.keys() & {"classes", "clusters", "confusion", "area_shares"}:
            plain[key] = np.asarray(plain[key]).tolist()
        if (table := self.estimates) is not None:
            dates = {"time": date_texts(table["time"].to_numpy())} if "time" in table else {}
            plain["estimates"] = table.assign(**dates).to_dict("records")
        return plain

    def __repr__(self) -> str:
        return (
            f"Scores(accuracy={self.accuracy:.4f}, kappa={self.kappa:.4f}, "
            f"purity={self.purity:.4f}, ari={self.ari:.4f}, n_clusters={self.n_clusters})"
        )


def evaluate(
    labels: Any, truth: Any, *, subset: Subset | None = None, name_field: str | None = None
) -> Scores:
    """Score a map against ground truth, block by block.

    Parameters
    ----------
    labels, truth : array or path
        Class numbers as (y, x), compared by position. 0, negative values, NaN and declared no-data
        mean no class. A path may be a raster, a PNG or BMP, or a .npy, .npz, .mat, .zarr or .nc
        file; `FILE:NAME` picks a variable. A map of several dates, (time, y, x), is scored over
        all of them together, against one truth or one for each date.

        The truth may also be named points, in any form that `name_from` takes. If they are a random
        sample within each class of this map, as from `sample_points`, the result has `estimates`
        of accuracy and area after Olofsson and others (2014).
    subset : str or (slice, slice), optional
        The part of the truth to score against, as "R0:R1,C0:C1". The map may cover that part or
        the whole truth.
    name_field : str, optional
        The points' column of names, as in `name_from`.

    Returns
    -------
    Scores

    Examples
    --------
    >>> evaluate([[1, 1, 2, 2]], [[7, 7, 7, 3]]).accuracy
    0.75
    """
    found_name, true_name = name_of(labels, "labels"), name_of(truth, "truth")
    if is_points(truth):
        if subset is not None:
            raise InputError("The subset option is for a truth that is an image. Points need none.")
        with computing_labels(labels):
            return _score_points(LabelMap.of(opened_labels(labels), found_name), truth, name_field)
    if name_field is not None:
        raise InputError("The name_field option is for a truth of points. An image has no fields.")
    images, corner = (opened_labels(labels), opened_labels(truth)), (0, 0)
    found = read_labels(images[0], found_name, dated=True)
    true = read_labels(images[1], true_name, dated=True)
    if subset is not None:
        window = resolve_subset(subset, (true.shape[-2], true.shape[-1]))
        if found.shape[-2:] == true.shape[-2:]:
            found = found[..., *window]
        else:
            corner = window[0].start, window[1].start
        true = true[..., *window]
    if found.ndim == true.ndim == 3 and len(found) != len(true):
        raise InputError(
            f"{found_name} has {len(found)} dates, and {true_name} {len(true)}. "
            "Give one truth for all dates, or one for each."
        )
    if found.shape[-2:] != true.shape[-2:]:
        raise InputError(
            f"{found_name} is {found.shape[-2]}×{found.shape[-1]} pixels, but "
            f"{'the subset of ' * (subset is not None)}{true_name} is "
            f"{true.shape[-2]}×{true.shape[-1]}. For a map of a crop, give that crop as the subset."
        )
    check_same_place(*images, corner, (found_name, true_name))
    true = true[date_order(*images, (found_name, true_name))]
    with computing_labels(labels, truth):
        pairs = _count(true, found, (true_name, found_name)).compute().item()
    if not any(true_class for true_class, _ in pairs):
        raise InputError(f"{true_name} has no labelled pixel here. Number its classes from 1.")
    return _score(pairs, names_in(images[1]), names_in(images[0]))


def _score_points(map_: LabelMap, points: Any, name_field: str | None) -> Scores:
    found = assess(map_, points, name_field)
    scores, labels = _score(found.pairs, found.names, found.names), list(found.names)
    accuracy, margin = found.whole.overall_accuracy()
    shares = found.whole.areas.T / found.whole.areas.sum()
    chance = float(shares.sum(axis=0) @ shares.sum(axis=1))
    rows, cols = (np.searchsorted(labels, own) for own in (scores.classes, scores.clusters))
    right = found.whole.producers_accuracy()[0][rows]
    return replace(
        scores,
        accuracy=accuracy,
        kappa=1.0 if chance == 1 else (accuracy - chance) / (1 - chance),
        class_accuracy=dict(zip(scores.classes, right.tolist(), strict=True)),
        accuracy_margin=margin,
        area_shares=shares[np.ix_(rows, cols)],
        estimates=found.table,
    )


def _count(true: da.Array, found: da.Array, names: tuple[str, str]) -> da.Array:
    """A lazy array whose one element is the `Pairs` of all blocks. `names` are for messages."""
    true, found = (a.rechunk((1, *found.chunks[-2:])[-a.ndim :]) for a in (true, found))
    meta = np.empty((0,) * max(true.ndim, found.ndim), object)
    blocks = da.map_blocks(_count_block, true, found, names, chunks=(1,) * meta.ndim, meta=meta)
    add = partial(_add, names)
    return da.reduction(blocks, add, add, keepdims=True, dtype=object, meta=meta)


def _count_block(true: np.ndarray, found: np.ndarray, names: tuple[str, str]) -> np.ndarray:
    (classes, rows), (clusters, cols) = _encode(true, names[0]), _encode(found, names[1])
    counts = np.bincount(rows.astype(np.intp) * len(clusters) + cols)
    rows, cols = np.divmod(np.flatnonzero(counts), len(clusters))
    keys = zip(classes[rows].tolist(), clusters[cols].tolist(), strict=True)
    pairs = Counter(dict(zip(keys, counts[counts > 0].tolist(), strict=True)))
    return np.full((1,) * max(true.ndim, found.ndim), pairs)


def _encode(block: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The class numbers that a block may hold, and each pixel's index into them."""
    if block.dtype == np.uint8:
        return np.arange(256), block.ravel()
    numbers = np.unique(block)
    _check_label_count(len(numbers), name)
    return numbers, np.searchsorted(numbers, block.ravel())


def _add(names: tuple[str, str], parts: np.ndarray, axis: Any, keepdims: bool) -> np.ndarray:
    """One step of the tree reduction: the sum of an array of `Pairs`."""
    total: Pairs = sum(parts.flat, Counter())
    for side, name in enumerate(names):
        _check_label_count(len({pair[side] for pair in total}), name)
    return np.full((1,) * parts.ndim, total)


def _check_label_count(count: int, name: str) -> None:
    if count > MAX_LABELS:
        raise InputError(f"{name} holds over {MAX_LABELS} different values. Give class numbers.")


def _score(pairs: Pairs, class_names: dict[int, str], cluster_names: dict[int, str]) -> Scores:
    from scipy.optimize import linear_sum_assignment

    pairs, same_name, is_free = by_name(pairs, class_names, cluster_names)
    classes, clusters = (sorted({pair[side] for pair in pairs} - {0}) for side in (0, 1))
    table = np.array([[pairs[c, k] for k in (0, *clusters)] for c in classes], np.int64)
    confusion, class_sizes, total = table[:, 1:], table.sum(axis=1), int(table.sum())

    # Namesakes are matched even where they never meet.
    gains = np.array([[(c, k) in same_name for k in clusters] for c in classes], np.int64)
    gains += confusion * np.array([[is_free(c, k) for k in clusters] for c in classes], bool)
    rows, cols = linear_sum_assignment(gains, maximize=True)
    rows, cols = rows[is_matched := gains[rows, cols] > 0], cols[is_matched]
    right = np.zeros(len(classes))
    right[rows] = confusion[rows, cols]
    accuracy = float(right.sum() / total)
    chance = float((class_sizes[rows] / total) @ (confusion.sum(axis=0)[cols] / total))
    return Scores(
        accuracy=accuracy,
        kappa=(accuracy - chance) / (1 - chance) if chance < 1 else 1.0,
        purity=float(confusion.max(axis=0).sum() / total),
        ari=_adjusted_rand_index(table),
        n_clusters=len(clusters),
        n_pixels=total,
        n_unclassified=int(table[:, 0].sum()),
        class_accuracy=dict(zip(classes, (right / class_sizes).tolist(), strict=True)),
        matching={clusters[col]: classes[row] for col, row in sorted(zip(cols, rows, strict=True))},
        classes=tuple(classes),
        clusters=tuple(clusters),
        confusion=confusion,
        class_names=class_names,
        cluster_names=cluster_names,
    )


def _adjusted_rand_index(table: np.ndarray) -> float:
    # Python integers, because products of pair counts overflow int64 beyond 80,000 pixels.
    both, rows, cols, total = (
        sum(n * (n - 1) // 2 for n in np.ravel(counts).tolist())
        for counts in (table, table.sum(axis=1), table.sum(axis=0), table.sum())
    )
    spread = (rows + cols) * total - 2 * rows * cols
    return 2 * (both * total - rows * cols) / spread if spread else 1.0
