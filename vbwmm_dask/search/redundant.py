"""Tell redundant components from rare covers.

A component is redundant if it is a *duplicate*, which differs from another by speckle alone; a
*border*, which holds the mixed pixels between two covers; or of *low weight*. A rare cover is small
too, but it is *distinct*: tight, and far from all others.
"""

from dataclasses import replace

import numpy as np

from vbwmm_dask.model.posterior import Posterior
from vbwmm_dask.model.wishart import log_coordinates
from vbwmm_dask.search import constants
from vbwmm_dask.search.kmeans import chains_of
from vbwmm_dask.search.sample import SampleIterations

# The spatial prior lets a blend take a band up to this wide along a border.
_WIDEST_BORDER = 6
_TIDYING_ROUNDS = 3


def without_idle(posterior: Posterior, sample: SampleIterations) -> Posterior:
    """Merge the components that label no pixel into their nearest neighbour, and duplicates too.

    Then split the largest by power, to keep the count.
    """
    sample.step(posterior, posterior.n_classes)
    is_idle = np.bincount(sample.ve_step.labels().ravel(), None, posterior.n_classes + 1)[1:] == 0
    # A rare cover may be absent from the sample.
    is_idle[distinct(posterior)] = False
    if not is_idle.any():
        return posterior
    posterior = posterior.pooled(nearest_retained(posterior, is_idle))
    merged = posterior.pooled(duplicate_groups(posterior, constants.SUPERPIXEL_SIZE))
    return merged.banded(len(is_idle))


def without_redundant(posterior: Posterior, sample: SampleIterations, area: float) -> Posterior:
    """Merge duplicate components, and drop those of low weight or of mixed border pixels.

    `area` is the mean number of pixels in a superpixel.
    """
    # Duplicates start as far apart as superpixels are, and a pass's wider window draws them closer.
    blur = sample.tiles.blur
    n_samples = np.sqrt(constants.SUPERPIXEL_SIZE * area) / (1 + blur) ** 2
    for _ in range(_TIDYING_ROUNDS):
        free = posterior.unanchored()
        is_redundant = are_borders(free, sample.ve_step.labels(), n_samples)
        is_redundant |= have_low_weight(free)
        kept = free if is_redundant.all() else free.select(np.flatnonzero(~is_redundant))
        assignments = duplicate_groups(kept, n_samples)
        if assignments.max() + 1 == posterior.n_classes:
            break
        posterior = sample.step(kept.pooled(assignments).anchored(constants.ANCHOR))
    return posterior


def duplicate_groups(posterior: Posterior, n_samples: float) -> np.ndarray:
    """A group number (component,) that duplicates share.

    A superpixel had `n_samples` independent pixels. The shades of a real cover form a long chain of
    near duplicates, and such a chain is left as it is.
    """
    limit = _duplicate_limit(posterior, n_samples)
    apart = posterior.divergences(posterior.known_means) / limit
    chains = chains_of(apart < 1)
    from_chain = posterior.pooled(chains).divergences(posterior.known_means) / limit[:, None]
    scatter = np.bincount(chains, from_chain[np.arange(len(chains)), chains] * posterior.counts)
    is_uniform = scatter < np.bincount(chains, posterior.counts) / 2
    assignments = np.where(is_uniform[chains], chains, len(chains) + np.arange(len(chains)))
    return np.unique(assignments, return_inverse=True)[1]


def are_borders(posterior: Posterior, labels: np.ndarray, n_samples: float) -> np.ndarray:
    """Which components mostly lie between two others, in `labels` (tile, row, col) and in value.

    A pixel's component c is between those on either side of it, a and b, if (c − a) · (b − c) is
    clearly positive in log coordinates.
    """
    means, reach = posterior.known_means.swapaxes(0, 1), _WIDEST_BORDER
    # A date that some component lacks cannot place it among the others.
    if not (means := means[:, ~np.isnan(means).any(axis=(0, 2))]).size:
        return np.zeros(len(means), bool)
    points = log_coordinates(posterior.prior.layout, means.reshape(-1, means.shape[-1]))
    points = np.pad(points.reshape(len(means), -1), [(1, 0), (0, 0)], constant_values=np.nan)
    products = points @ points.T / means.shape[1]
    limit = np.append(0, _duplicate_limit(posterior, n_samples))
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


def have_low_weight(posterior: Posterior) -> np.ndarray:
    """Which components are too small to matter, and no rare cover."""
    is_small = posterior.counts < constants.LOW_WEIGHT * posterior.n_pixels
    is_small[distinct(posterior)] = False
    return is_small


def distinct(posterior: Posterior) -> np.ndarray:
    """The tight components that are unlike all others, the largest first."""
    # The prior's pull toward I would set a few pixels of a polarised cover apart from the rest.
    own = replace(posterior, means=posterior.statistics.means)
    apart = own.divergences(own.known_means)
    np.fill_diagonal(apart, np.inf)
    is_tight = posterior.scatter < constants.LOOSEST * posterior.usual_scatter
    least = max(constants.RAREST_PIXELS, constants.RAREST_SHARE * posterior.n_pixels)
    found = np.flatnonzero(
        is_tight & (posterior.counts > least - 1) & (apart.min(axis=1) > constants.DISTINCT)
    )
    return found[np.argsort(-posterior.counts[found], kind="stable")]


def nearest_retained(posterior: Posterior, is_left_out: np.ndarray) -> np.ndarray:
    """Each component's number among those that stay: its own, or else that of the nearest."""
    kept = np.flatnonzero(~is_left_out)
    nearest = posterior.divergences(posterior.known_means)[:, kept].argmin(axis=1)
    nearest[kept] = np.arange(len(kept))
    return nearest


def _duplicate_limit(posterior: Posterior, n_samples: float) -> np.ndarray:
    """The distance (component,) up to which another component is a duplicate."""
    return constants.DUPLICATE * posterior.scatter / (posterior.means[:, 0].size * n_samples)
