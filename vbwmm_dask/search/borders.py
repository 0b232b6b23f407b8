"""Recognise classes that only hold the mixed pixels between covers."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from vbwmm_dask.core.layout import Layout

# A border class has less than this share of its pixels in its own interior.
_THIN = 0.15
# Its mean lies within this divergence of some blend of the others, in nats per look.
_BLEND = 0.05
_SUM_TO_ONE = 30.0


def is_blend(layout: Layout, mean: np.ndarray, others: np.ndarray, within: float = _BLEND) -> bool:
    """Whether a mean matrix is nearly a weighted average of others. All are planes."""
    whiten = np.linalg.inv(np.linalg.cholesky(layout.to_matrices(mean)))
    whitened = (whiten @ layout.to_matrices(others.T) @ whiten.conj().T).reshape(len(others), -1)
    columns = np.column_stack([whitened.real, whitened.imag, np.full(len(others), _SUM_TO_ONE)])
    wanted = np.concatenate([np.eye(layout.dim).ravel(), np.zeros(layout.dim**2), [_SUM_TO_ONE]])
    return bool(nnls(columns.T, wanted, maxiter=100 * len(others))[1] ** 2 / 2 < within)


def border_classes(layout: Layout, means: np.ndarray, labels: np.ndarray, reach: int) -> np.ndarray:
    """Which classes are thin blends, in labels (tile, row, col) blurred over `reach` pixels."""
    centre = labels[:, reach:-reach, reach:-reach]
    is_inside = np.ones(centre.shape, bool)
    for rows, cols in ((0, reach), (2 * reach, reach), (reach, 0), (reach, 2 * reach)):
        neighbour = labels[:, rows : rows + centre.shape[1], cols : cols + centre.shape[2]]
        is_inside &= (neighbour == centre) | (neighbour == 0)
    inside, total = (
        np.bincount(own.ravel(), minlength=len(means) + 1)[1:]
        for own in (centre[is_inside], centre)
    )
    is_thin = inside < _THIN * total
    if is_thin.all():
        return ~is_thin
    return np.array(
        [
            thin and is_blend(layout, mean, means[~is_thin])
            for thin, mean in zip(is_thin, means, strict=True)
        ]
    )
