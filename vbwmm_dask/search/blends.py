"""Recognise components that only hold the mixed pixels between covers."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.model.posterior import Posterior
from vbwmm_dask.search import constants

_SUM_TO_ONE = 30.0


def is_blend(layout: Layout, mean: np.ndarray, others: np.ndarray) -> bool:
    """Whether planes (date, plane) are no distinct cover beside some weighted average of others."""
    whiten = np.linalg.inv(np.linalg.cholesky(layout.to_matrices(mean.T)))
    whitened = whiten @ layout.to_matrices(np.moveaxis(others, -1, 0)) @ whiten.conj().mT
    gaps = (whitened - np.eye(layout.dim)).reshape(len(others), -1) / np.sqrt(2 * len(mean))
    columns = np.column_stack([gaps.real, gaps.imag, np.full(len(others), _SUM_TO_ONE)])
    wanted = np.append(np.zeros(2 * gaps.shape[1]), _SUM_TO_ONE)
    return bool(nnls(columns.T, wanted, maxiter=100 * len(others))[1] ** 2 < constants.DISTINCT / 3)


def border_components(posterior: Posterior, labels: np.ndarray, blur: int) -> np.ndarray:
    """Which are thin traces, or thin blends where labels (tile, row, col) have a `blur`."""
    reach, layout, means = blur + 2, posterior.prior.layout, posterior.dated_means
    centre = labels[:, reach:-reach, reach:-reach]
    is_inside = np.ones(centre.shape, bool)
    for rows, cols in ((0, reach), (2 * reach, reach), (reach, 0), (reach, 2 * reach)):
        neighbour = labels[:, rows : rows + centre.shape[1], cols : cols + centre.shape[2]]
        is_inside &= (neighbour == centre) | (neighbour == 0)
    inside, total = (
        np.bincount(own.ravel(), minlength=len(means) + 1)[1:]
        for own in (centre[is_inside], centre)
    )
    is_thin = inside < constants.THIN * np.maximum(total, 1)
    if is_thin.all():
        return ~is_thin
    # The survey of the whole scene brings back the traces that are true covers.
    found = is_thin & (posterior.counts < constants.TRACE * posterior.n_pixels)
    for k in np.flatnonzero(is_thin & ~found) if blur else ():
        found[k] = is_blend(layout, means[k], means[~is_thin])
    return found


def twin_groups(posterior: Posterior, n_samples: float) -> np.ndarray:
    """A number for each component, which those share that differ by speckle alone.

    A segment had `n_samples` independent pixels. The shades of a real cover form a long chain of
    twins, and such a chain is left as it is.
    """
    limit = constants.TWINS * posterior.scatter / (posterior.dated_means[0].size * n_samples)
    apart = posterior.divergences(posterior.dated_means) / limit
    chains = connected_components(apart < 1, directed=False)[1]
    spread = posterior.pooled(chains).divergences(posterior.dated_means) / limit[:, None]
    spread = np.bincount(chains, spread[np.arange(len(chains)), chains] * posterior.counts)
    is_uniform = spread < np.bincount(chains, posterior.counts) / 2
    owners = np.where(is_uniform[chains], chains, len(chains) + np.arange(len(chains)))
    return np.unique(owners, return_inverse=True)[1]
