"""Find covers that are too rare for the sample, among the pixels that no component explains."""

from __future__ import annotations

import numpy as np

from vbwmm_dask.core.layout import VALID, Layout
from vbwmm_dask.kernels.ve_step.tile import Coefficients
from vbwmm_dask.model.posterior import Posterior
from vbwmm_dask.model.wishart import divergence_weights
from vbwmm_dask.search import constants
from vbwmm_dask.search.coordinates import coordinates

INSPECTED_PIXELS = 192
# A misfit lies this many standard deviations beyond a component's typical pixel: alone, or with
# most of its neighbours.
_ALONE, _TOGETHER = 8.0, 2.0
_SUM_TO_ONE = 30.0


def misfit_rule(posterior: Posterior) -> tuple[Coefficients, float]:
    """Scores that are minus a pixel's distance from each component, and where misfits begin."""
    prior = posterior.prior
    weights = divergence_weights(prior.layout, posterior.means)
    linear = -posterior.by_date(weights) / posterior.scatter[:, None]
    return Coefficients(linear), _limit(posterior, _TOGETHER if prior.spatial else _ALONE)


def rare_covers(posterior: Posterior, misfits: np.ndarray, share: float, blur: int) -> Posterior:
    """With a component for each tight, distinct group of `misfits` (pixel, ..., feature).

    They stand for this `share` of the scene.
    """
    layout, usual = posterior.prior.layout, posterior.usual_scatter
    each = share * posterior.n_pixels / max(len(misfits), 1)
    while len(misfits) >= constants.RAREST_PIXELS:
        dated = misfits.reshape(len(misfits), -1, misfits.shape[-1])
        points = coordinates(layout, dated)
        distances = ((points[:, None] - points) ** 2).sum(axis=2)
        densest = np.sort(distances)[:, constants.RAREST_PIXELS - 1].argmin()
        seeds = members = np.argsort(distances[densest], kind="stable")[: constants.RAREST_PIXELS]
        for _ in range(3):
            cover = Posterior.from_groups(posterior.prior, 1e3 * misfits[members].sum(0)[None])
            weights = divergence_weights(layout, cover.means)
            apart = np.einsum("ndf,df->n", dated, weights) / dated[..., VALID].sum(axis=1)
            members = np.union1d(seeds, np.flatnonzero(apart < usual * _limit(posterior, _ALONE)))
        if (
            len(members) * each >= constants.RAREST_SHARE * posterior.n_pixels
            and apart[members].mean() < constants.LOOSEST * usual
            and posterior.divergences(cover.dated_means).min() > constants.DISTINCT
            and not (blur and _is_blend(layout, cover.dated_means[0], posterior.dated_means))
        ):
            sums = max(each, 1) * misfits[members].sum(axis=0)[None]
            posterior = posterior.followed_by(Posterior.from_groups(posterior.prior, sums))
        misfits = np.delete(misfits, members, axis=0)
    return posterior


def _is_blend(layout: Layout, mean: np.ndarray, others: np.ndarray) -> bool:
    """Whether planes (date, plane) are no distinct cover beside some weighted average of others."""
    # Slow to import, and seldom needed.
    from scipy.optimize import nnls

    is_known = ~np.isnan(mean[:, 0])
    mean, others = mean[is_known], np.where(np.isnan(others), mean, others)[:, is_known]
    whiten = np.linalg.inv(np.linalg.cholesky(layout.to_matrices(mean.T)))
    whitened = whiten @ layout.to_matrices(np.moveaxis(others, -1, 0)) @ whiten.conj().mT
    gaps = (whitened - np.eye(layout.dim)).reshape(len(others), -1) / np.sqrt(2 * len(mean))
    columns = np.column_stack([gaps.real, gaps.imag, np.full(len(others), _SUM_TO_ONE)])
    wanted = np.append(np.zeros(2 * gaps.shape[1]), _SUM_TO_ONE)
    return bool(nnls(columns.T, wanted, maxiter=100 * len(others))[1] ** 2 < constants.DISTINCT / 3)


def _limit(posterior: Posterior, deviations: float) -> float:
    return 1 + deviations * np.sqrt(2 / posterior.dated_means[0].size)
