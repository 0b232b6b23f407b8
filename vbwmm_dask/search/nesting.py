"""Fill in the levels that no search gave: join the pair of classes that loses least."""

from collections.abc import Mapping

import numpy as np

from vbwmm_dask.model.classes import Classes
from vbwmm_dask.model.wishart import log_det
from vbwmm_dask.search.kmeans import group_sums


def nested_levels(components: Classes, known: Mapping[int, np.ndarray] | None = None) -> np.ndarray:
    """Row n − 1 gives each component its group, of n: `known[n]`, or else from the row after."""
    weights = np.maximum(components.counts, 1e-9)
    sums_of_components = components.filled_means.swapaxes(0, 1) * weights[:, None, None]

    def loss(counts: np.ndarray, sums: np.ndarray) -> np.ndarray:
        return counts * log_det(components.layout, sums / counts[:, None, None]).sum(axis=1)

    levels = [np.arange(len(components))]
    for n in reversed(range(1, len(components))):
        if known and n in known:
            levels.append(known[n])
            continue
        finer, (a, b) = levels[-1], np.triu_indices(n + 1, 1)
        counts, sums = np.bincount(finer, weights), group_sums(finer, sums_of_components)
        own = loss(counts, sums)
        pair = (loss(counts[a] + counts[b], sums[a] + sums[b]) - own[a] - own[b]).argmin()
        levels.append(np.where(finer == b[pair], a[pair], finer - (finer > b[pair])))
    return np.array(levels[::-1])
