"""Find covers that are too rare for the sample or the search, yet unlike every class."""

from __future__ import annotations

import numpy as np

from vbwmm_dask.analysis.preparation import Prepared
from vbwmm_dask.engine.blocks import Blocks
from vbwmm_dask.kernels.features import tile_features
from vbwmm_dask.kernels.places import misfits
from vbwmm_dask.kernels.tile import Coefficients
from vbwmm_dask.model.posterior import Posterior
from vbwmm_dask.model.wishart import divergence_weights
from vbwmm_dask.search.borders import is_blend
from vbwmm_dask.search.grouping import kmeans_labels
from vbwmm_dask.search.kmeans import group_sums
from vbwmm_dask.search.merging import merge_costs, with_new_classes
from vbwmm_dask.search.segments import spread_of

_INSPECTED_PIXELS = 192
_MOST_COVERS = 4
_LEAST_PIXELS = 12
# The share of the scene that must misfit for one cover. Small objects lose most to their rims.
_LEAST_SHARE = 1e-4
# A misfit lies this many standard deviations beyond a class's typical pixel: alone, or with
# most of its neighbours.
_ALONE, _TOGETHER = 8.0, 2.0
# A new class lies this far from every other, in nats per look, and is no looser than this
# multiple of the typical class. A bag of unrelated outliers is far looser.
_DISTINCT = 1.0
_LOOSEST = 2.0
# Misfits on a border are the oddest of its pixels, so they lie only this near a blend.
_BLEND = 0.4


def rare_covers(posterior: Posterior, prepared: Prepared, blocks: Blocks, halo: int) -> np.ndarray:
    """Summed features of new classes, with counts in proportion to the posterior's."""
    layout, statistics = posterior.prior.layout, posterior.statistics
    typical = _typical_divergence(posterior)
    threshold = 1 + (_TOGETHER if halo else _ALONE) * np.sqrt(2 / layout.n_planes)
    distances = Coefficients(-divergence_weights(layout, posterior.means) / typical[:, None])
    found = blocks.reduce(misfits, distances, threshold, _INSPECTED_PIXELS, prepared.seed)
    share = found.count / found.n_valid
    covers = np.zeros((0, layout.n_planes + 2))
    if found.count < _LEAST_PIXELS or share < _LEAST_SHARE:
        return covers

    reach = prepared.recipe.halo
    raw = prepared.pixels.squares(found.positions - reach, 2 * reach + 1)
    pixels = tile_features(raw, reach, prepared.recipe)[1][..., 0, 0].astype(float)
    labels = kmeans_labels(layout, pixels, _MOST_COVERS, np.random.default_rng(prepared.seed))
    usual = np.average(typical, weights=statistics.count)
    for group in _pool_alike(posterior, group_sums(labels, pixels)):
        count = group[-2]
        if count < _LEAST_PIXELS or share * count / len(pixels) < _LEAST_SHARE:
            continue
        cover = group * max(share * posterior.n_pixels / len(pixels), 1)
        widened = with_new_classes(posterior, np.vstack([covers, cover]))
        is_distinct = merge_costs(widened)[-1].min() > _DISTINCT * cover[-2]
        is_tight = spread_of(layout, group) / count < _LOOSEST * usual
        is_border = prepared.recipe.blur and is_blend(
            layout, widened.means[-1], posterior.means, _BLEND
        )
        if is_distinct and is_tight and not is_border:
            covers = np.vstack([covers, cover])
    return covers


def _typical_divergence(posterior: Posterior) -> np.ndarray:
    """The mean divergence of each class's pixels from its mean."""
    layout, statistics = posterior.prior.layout, posterior.statistics
    speckle = posterior.prior.g.slope(posterior.looks.mean)
    if posterior.texture is None:
        return speckle
    return (
        speckle
        + layout.dim
        * (statistics.texture - statistics.log_texture - statistics.count)
        / statistics.count
    )


def _pool_alike(posterior: Posterior, groups: np.ndarray) -> np.ndarray:
    """Undo the cuts that k-means made within one cover. The largest group comes first."""
    layout = posterior.prior.layout
    speckle = posterior.prior.g.slope(np.array(posterior.mean_looks))
    while len(groups) > 1:
        own, both = spread_of(layout, groups), groups[:, None] + groups
        added = (spread_of(layout, both) - own[:, None] - own) / both[..., -2]
        np.fill_diagonal(added, np.inf)
        if added.min() > speckle / 2:
            break
        kept, gone = np.unravel_index(added.argmin(), added.shape)
        groups[kept] += groups[gone]
        groups = np.delete(groups, gone, axis=0)
    return groups[np.argsort(-groups[:, -2], kind="stable")]
