"""How closely a scene's fields keep to their class's mean."""

from __future__ import annotations

import numpy as np

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.model.wishart import divergence_weights, log_det, unit_size
from vbwmm_dask.search.grouping import kmeans_labels
from vbwmm_dask.search.kmeans import group_sums
from vbwmm_dask.search.segments import Segments

_CENTRES = 32
# With fewer planes, the centres lie near any point.
_LEAST_PLANES = 4
# Simulated fields give about 1, and real ones 4 or more.
_UNIFORM_EXCESS = 2.5


def unevenness(layout: Layout, sums: np.ndarray, means: np.ndarray, any_power: bool) -> float:
    """The divergence of the median pixel's segment from its nearest class.

    It is near 0 where classes are as uniform as the model takes them to be.
    """
    own = sums[:, :-2] / sums[:, -2:-1]
    if any_power:
        own, means = unit_size(layout, own), unit_size(layout, means)
    return _median(_divergences(layout, own, means), sums[:, -2])


def is_uniform(layout: Layout, segments: Segments, random: np.random.Generator) -> bool:
    """Whether one half of the tiles foretells the other's segments, all but for speckle."""
    is_known = segments.tiles % 2 == 0
    known, others = segments.sums[is_known], segments.sums[~is_known]
    if not (len(known) and len(others)) or layout.n_planes < _LEAST_PLANES:
        return False
    groups = group_sums(kmeans_labels(layout, known, _CENTRES, random), known)
    found = _divergences(
        layout, others[:, :-2] / others[:, -2:-1], groups[:, :-2] / groups[:, -2:-1]
    )
    return _median(found * others[:, -2], others[:, -2]) < _UNIFORM_EXCESS * segments.noise


def _divergences(layout: Layout, planes: np.ndarray, means: np.ndarray) -> np.ndarray:
    features = np.column_stack([planes, np.ones(len(planes)), log_det(layout, planes)])
    return (features @ divergence_weights(layout, means).T).min(axis=1)


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]])
