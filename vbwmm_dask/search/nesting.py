"""Levels for classes that were found without any: join the pair that loses least, and repeat."""

from __future__ import annotations

import numpy as np

from vbwmm_dask.model.classes import Classes
from vbwmm_dask.model.wishart import log_det


def nested_levels(classes: Classes) -> np.ndarray:
    """Row n − 1 gives each class its group, of n."""
    counts = np.maximum(classes.counts, 1e-9)
    sums = np.column_stack([classes.means * counts[:, None], counts])

    def loss(rows: np.ndarray) -> np.ndarray:
        return rows[..., -1] * log_det(classes.layout, rows[..., :-1] / rows[..., -1:])

    levels = [np.arange(len(sums))]
    while len(sums) > 1:
        costs = loss(sums[:, None] + sums) - loss(sums)[:, None] - loss(sums)
        costs[np.tril_indices(len(sums))] = np.inf
        kept, gone = np.unravel_index(costs.argmin(), costs.shape)
        sums[kept] += sums[gone]
        sums = np.delete(sums, gone, axis=0)
        levels.append(np.where(levels[-1] == gone, kept, levels[-1] - (levels[-1] > gone)))
    return np.array(levels[::-1])
