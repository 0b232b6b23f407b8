"""Tell redundant components from rare covers.

A component is redundant if it is a *duplicate*, which differs from another by speckle alone; a
*border*, which holds the mixed pixels between two covers; or of *low weight*. A rare cover is small
too, but it is *distinct*: tight, and far from all common ones.
"""

from dataclasses import replace

import numpy as np

from vbwmm_dask.model.posterior import Posterior
from vbwmm_dask.model.wishart import log_coordinates
from vbwmm_dask.search import constants
from vbwmm_dask.search.kmeans import chains_of
from vbwmm_dask.search.sample import SampleIterations

# The spatial prior lets a blend take a band up to this far to either side of a border.
_BORDER_REACH = 6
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
    # Where our own filter made blends, a majority is proof enough.
    share = 0.5 if blur else constants.BETWEEN
    for _ in range(_TIDYING_ROUNDS):
        free, labels = posterior.unanchored(), sample.ve_step.labels()
        is_redundant = are_borders(free, labels, n_samples, share)
        # On a small scene, one that is dying out still has weight, but labels hardly a pixel.
        labelled = np.bincount(labels.ravel(), None, free.n_classes + 1)[1:]
        is_redundant |= labelled < np.minimum(free.counts / 4, constants.RAREST_PIXELS)
        is_redundant |= have_low_weight(free)
        kept = np.flatnonzero(~is_redundant | is_redundant.all())
        assignments = duplicate_groups(free.select(kept), n_samples)
        if assignments.max() + 1 == posterior.n_classes:
            break
        # A loose component's geometric mean power is near that of the majority of its pixels.
        gain = np.exp((free.usual_scatter - free.scatter) / free.prior.layout.dim)
        means = anchors_of(posterior, gain[:, None])[:, kept]
        members = (
            np.eye(assignments.max() + 1)[:, assignments] * free.statistics.count[:, None, kept]
        )
        anchors = members @ means / members.sum(axis=2, keepdims=True)
        merged = free.select(kept).pooled(assignments)
        posterior = sample.step(merged.anchored(constants.ANCHOR, anchors))
    return posterior


def anchors_of(posterior: Posterior, gain: np.ndarray | float = 1) -> np.ndarray:
    """The means (date, component, plane) to anchor at. Those of their own pixels would drift.

    But a loose component may mix covers, such as a river and its banks. It takes `gain` times its
    pixels' mean, so that it can settle on one.
    """
    free = posterior.unanchored()
    return np.where(_are_tight(free)[:, None], posterior.means, gain * free.means)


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


def are_borders(
    posterior: Posterior, labels: np.ndarray, n_samples: float, share: float
) -> np.ndarray:
    """Which components have this `share` of their pixels between two others, in place and value.

    In `labels` (tile, row, col), a pixel's component c is between those on either side of it, a and
    b, if (c − a) · (b − c) is clearly positive in log coordinates. A mix of a and b scatters more
    widely than they do, by half that product. A component with half of that excess is no narrow
    field, so its sides may be twice as far away. Both may be a: a river mixed with its banks.
    """
    means, reach = posterior.known_means.swapaxes(0, 1), _BORDER_REACH
    # A date that some component lacks cannot place it among the others.
    if not (means := means[:, ~np.isnan(means).any(axis=(0, 2))]).size:
        return np.zeros(len(means), bool)
    points = log_coordinates(posterior.prior.layout, means.reshape(-1, means.shape[-1]))
    points = np.pad(points.reshape(len(means), -1), [(1, 0), (0, 0)], constant_values=np.nan)
    products, scatter = points @ points.T / means.shape[1], np.append(np.nan, posterior.scatter)
    # These are all (a, c, b).
    agreement = products[..., None] + products - products.diagonal()[:, None] - products[:, None]
    is_between = agreement > np.append(0, _duplicate_limit(posterior, n_samples))[:, None]
    excess_scatter = scatter[:, None] - (scatter[:, None, None] + scatter) / 2
    is_mix = is_between & (excess_scatter > agreement / 4)
    same = np.arange(len(points))
    is_mix[same, :, same] = is_mix.any(axis=2)
    padded = np.pad(labels, [(0, 0), (reach, reach), (reach, reach)], "edge")
    inside = np.s_[:, 2 * reach : -2 * reach : 2, 2 * reach : -2 * reach : 2]
    own, is_border = padded[inside], np.False_
    for axis in (1, 2):
        far_a, a, b, far_b = (np.roll(padded, n * reach, axis)[inside] for n in (2, 1, -1, -2))
        sides = np.where(a == own, far_a, a), own, np.where(b == own, far_b, b)
        is_border = is_border | is_between[a, own, b] | is_mix[sides]
    return np.bincount(own.ravel(), is_border.ravel() - share, len(points))[1:] > 0


def have_low_weight(posterior: Posterior, first_rules: bool = False) -> np.ndarray:
    """Which components are too small to matter, and no rare cover."""
    is_small = _are_small(posterior)
    is_small[distinct(posterior, first_rules)] = False
    return is_small


def _are_small(posterior: Posterior) -> np.ndarray:
    return posterior.counts < constants.LOW_WEIGHT * posterior.n_pixels


def _are_tight(posterior: Posterior) -> np.ndarray:
    return posterior.scatter < constants.LOOSEST * posterior.usual_scatter


def distinct(posterior: Posterior, first_rules: bool = False) -> np.ndarray:
    """The tight components that are unlike all common ones, the largest first.

    Small ones do not count, or a rare cover's shades would hide each other. The distance is the
    larger of both directions: in one, water is hardly further from bare soil than grass is. It is
    that of the furthest date, since a flood may last for one. `first_rules` does without all three,
    for a fit that began so.
    """
    # The prior's pull toward I would set a few pixels of a polarised cover apart from the rest.
    own = replace(posterior, means=posterior.statistics.means)
    apart = own.divergences(own.known_means, furthest=not first_rules)
    if not first_rules:
        apart = np.where(_are_small(posterior), np.inf, np.maximum(apart, apart.T))
    np.fill_diagonal(apart, np.inf)
    least = max(constants.RAREST_PIXELS, constants.RAREST_SHARE * posterior.n_pixels)
    is_far = apart.min(axis=1) > constants.DISTINCT
    found = np.flatnonzero(is_far & _are_tight(posterior) & (posterior.counts > least - 1))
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
