"""Tell needless components (twins, borders and traces) from rare covers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vbwmm_dask.model.posterior import Posterior
from vbwmm_dask.model.wishart import log_coordinates
from vbwmm_dask.search import constants
from vbwmm_dask.search.kmeans import chains_of

# The spatial prior lets a blend take a band up to this wide along a border.
_WIDEST_BORDER = 6


def twin_groups(posterior: Posterior, n_samples: float) -> np.ndarray:
    """A number for each component, which those share that differ by speckle alone.

    A segment had `n_samples` independent pixels. The shades of a real cover form a long chain of
    twins, and such a chain is left as it is.
    """
    limit = _twin_limit(posterior, n_samples)
    apart = posterior.divergences(posterior.dated_means) / limit
    chains = chains_of(apart < 1)
    spread = posterior.pooled(chains).divergences(posterior.dated_means) / limit[:, None]
    spread = np.bincount(chains, spread[np.arange(len(chains)), chains] * posterior.counts)
    is_uniform = spread < np.bincount(chains, posterior.counts) / 2
    owners = np.where(is_uniform[chains], chains, len(chains) + np.arange(len(chains)))
    return np.unique(owners, return_inverse=True)[1]


def are_borders(posterior: Posterior, labels: np.ndarray, n_samples: float) -> np.ndarray:
    """Which mostly lie between two others, in `labels` (tile, row, col) and in value."""
    means, reach = posterior.dated_means, _WIDEST_BORDER
    # A date that some component lacks cannot place it among the others.
    if not (means := means[:, ~np.isnan(means).any(axis=(0, 2))]).size:
        return np.zeros(len(means), bool)
    points = log_coordinates(posterior.prior.layout, means.reshape(-1, means.shape[-1]))
    points = np.pad(points.reshape(len(means), -1), [(1, 0), (0, 0)], constant_values=np.nan)
    products = points @ points.T / means.shape[1]
    limit = np.append(0, _twin_limit(posterior, n_samples))
    centre = labels[:, reach:-reach:2, reach:-reach:2]
    is_between = np.zeros(centre.shape, bool)
    for before, after in (
        (labels[:, : -2 * reach : 2, reach:-reach:2], labels[:, 2 * reach :: 2, reach:-reach:2]),
        (labels[:, reach:-reach:2, : -2 * reach : 2], labels[:, reach:-reach:2, 2 * reach :: 2]),
    ):
        agreement = products[centre, after] + products[centre, before]
        is_between |= agreement - products[centre, centre] - products[before, after] > limit[centre]
    between, total = (
        np.bincount(own, None, len(points)) for own in (centre[is_between], centre.ravel())
    )
    return (between > constants.BETWEEN * total)[1:]


def are_traces(posterior: Posterior) -> np.ndarray:
    """Which components are too small to matter, and no rare cover."""
    is_small = posterior.counts < constants.TRACE * posterior.n_pixels
    is_small[distinct(posterior)] = False
    return is_small


def distinct(posterior: Posterior) -> np.ndarray:
    """The tight components that are unlike all others, the largest first."""
    # The prior's pull toward I would set a few pixels of a polarised cover apart from the rest.
    own = replace(posterior, means=posterior.statistics.means)
    apart = own.divergences(own.dated_means)
    np.fill_diagonal(apart, np.inf)
    is_tight = posterior.scatter < constants.LOOSEST * posterior.usual_scatter
    least = max(constants.RAREST_PIXELS, constants.RAREST_SHARE * posterior.n_pixels)
    found = np.flatnonzero(
        is_tight & (posterior.counts > least - 1) & (apart.min(axis=1) > constants.DISTINCT)
    )
    return found[np.argsort(-posterior.counts[found], kind="stable")]


def stand_ins(posterior: Posterior, is_left_out: np.ndarray) -> np.ndarray:
    """Each component's number among those that stay: its own, or else that of the nearest."""
    kept = np.flatnonzero(~is_left_out)
    nearest = posterior.divergences(posterior.dated_means)[:, kept].argmin(axis=1)
    nearest[kept] = np.arange(len(kept))
    return nearest


def _twin_limit(posterior: Posterior, n_samples: float) -> np.ndarray:
    return constants.TWINS * posterior.scatter / (posterior.dated_means[0].size * n_samples)
