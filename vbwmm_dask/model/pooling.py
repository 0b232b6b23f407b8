"""Classes as groups of components: pool their parameters, or cut one into bands of power."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import digamma, ndtri, zeta

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.kernels.ve_step.interface import Coefficients
from vbwmm_dask.model.classes import Classes, Signatures
from vbwmm_dask.model.texture import TEXTURE_RANGE
from vbwmm_dask.model.wishart import Normaliser, log_det

_TEXTURES = np.geomspace(*TEXTURE_RANGE[::-1], 400)


def pooled(components: Classes, assignments: np.ndarray) -> Classes:
    """The classes that `assignments` (component,) groups the components into, numbered from 0.

    A class's looks are those that its components would share, each with its own mean, so that
    differences between them do not pass for speckle. See docs/model.md, "Finding the classes".
    """
    members = np.eye(assignments.max() + 1)[assignments].T
    layout, own = components.layout, components.by_date._replace(means=components.filled_means)
    weights = members * np.maximum(own.counts, 1e-9)[:, None]
    weights /= weights.sum(axis=2, keepdims=True)
    mean_of = partial(np.einsum, "dkc,dc...->dk...", weights)
    means, texture = mean_of(own.means), None
    if own.texture is not None:
        # Texture takes up the components' differences in power: match the moments of its log.
        sizes = log_det(layout, own.means) / layout.dim
        centres = sizes + np.log(own.texture) - digamma(own.texture)
        texture = _texture_of(mean_of(zeta(2, own.texture) + centres**2) - mean_of(centres) ** 2)
        means = mean_of(own.means / np.exp(sizes)[..., None])
        size = mean_of(centres) - np.log(texture) + digamma(texture)
        means *= np.exp(size - log_det(layout, means) / layout.dim)[..., None]
    looks = _shared_looks(layout, own.looks, mean_of)
    dated = Signatures(own.counts @ members.T, means, looks, texture)
    # A lone component is its class, to the last digit.
    is_lone, first = members.sum(axis=1) == 1, members.argmax(axis=1)
    for new, old in zip(dated, own, strict=True):
        if new is not None and old is not None:
            new[:, is_lone] = old[:, first[is_lone]]
    if (interval := components.looks_interval) is not None:
        shared = _looks_interval(layout, looks[0], dated.counts[0])
        interval = np.where(is_lone[:, None], interval[first], shared)
    return from_dates(layout, dated, members @ components.counts, interval, components.dates)


def from_dates(
    layout: Layout,
    dated: Signatures,
    counts: np.ndarray,
    interval: np.ndarray | None,
    dates: tuple[str, ...] | None,
) -> Classes:
    """Classes of `counts` pixels, from what they are on each date.

    Their looks are those that all dates would share, each with its own mean. `interval` is that of
    the first date's looks, or None if looks have none.
    """
    if len(dated.counts) == 1:
        texture = None if dated.texture is None else dated.texture[0]
        return Classes(layout, dated.counts[0], dated.means[0], dated.looks[0], interval, texture)
    weights = np.maximum(dated.counts, 1e-9)
    mean_of = partial(np.einsum, "dk,dk...->k...", weights / weights.sum(axis=0))
    looks = _shared_looks(layout, dated.looks, mean_of)
    interval = None if interval is None else _looks_interval(layout, looks, dated.counts.sum(0))
    texture = None if dated.texture is None else _texture_of(mean_of(zeta(2, dated.texture)))
    known = dated._replace(means=np.where(dated.counts[..., None] < 0.5, np.nan, dated.means))
    overall = Classes(layout, counts, mean_of(dated.means), looks, interval, texture)
    return replace(overall, dates=dates, signatures=known)


def _shared_looks(layout: Layout, looks: np.ndarray, mean_of: partial[np.ndarray]) -> np.ndarray:
    """The looks whose speckle is the mean of theirs. Equal looks stay exactly as they are."""
    g = Normaliser(layout)
    speckle = mean_of(g.slope(np.maximum(looks, g.least_looks + 1e-3)))
    return g.best_looks(speckle) if np.ptp(looks) else np.full_like(speckle, looks.max())


def _texture_of(variance: np.ndarray) -> np.ndarray:
    """The λ at which the log of the texture has this variance."""
    return np.interp(variance, zeta(2, _TEXTURES), _TEXTURES)


def _looks_interval(layout: Layout, looks: np.ndarray, counts: np.ndarray) -> np.ndarray:
    error = 1 / np.sqrt(-np.maximum(counts, 1) * Normaliser(layout).curvature(looks)) / looks
    return looks[:, None] * np.exp(error[:, None] * ndtri([0.025, 0.975]))


def bands(
    components: Classes,
    used: Coefficients,
    n_bands: int,
    is_spatial: bool,
    is_weighted: bool,
    is_kmeans: bool,
) -> tuple[Classes, Coefficients, np.ndarray]:
    """Split the largest components by power, to make `n_bands` in all, without another pass.

    Return the bands, the coefficients that score them, and the component that each came from.
    """
    # After the covariance similarity, the pixels that `used` scores have more looks.
    looks = used.linear[..., -1] if is_weighted else components.by_date.looks
    dim = components.layout.dim
    parents, shift = power_bands(components.counts, dim * looks.sum(axis=0), n_bands, is_spatial)
    parts, gain = np.bincount(parents)[parents], np.exp(shift)[:, None]
    cut, used = components[parents], used[parents]
    used.linear[..., :-2] /= gain
    # K-means scores all classes with one number of looks, not with their own, and has no weights.
    rank = Normaliser(components.layout).block_size
    scored_looks = used.linear[..., -1] + rank if is_kmeans else looks[:, parents]
    used.linear[..., -2] -= dim * scored_looks * shift
    if not (is_spatial or is_kmeans):
        weights = used.linear[..., -2] if used.offset is None else used.offset
        weights -= np.log(parts)
    if dated := cut.signatures:
        dated = dated._replace(counts=dated.counts / parts, means=dated.means * gain)
    cut = replace(cut, counts=cut.counts / parts, means=cut.means * gain, signatures=dated)
    return cut, used, parents


def power_bands(
    counts: np.ndarray, shape: np.ndarray, n_bands: int, is_spatial: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The parent of each of `n_bands` equal bands, and its shift in log power. `shape` is d·L."""
    parts = np.ones(len(counts), int)
    for _ in range(n_bands - len(counts)):
        parts[(counts / parts).argmax()] += 1
    parents = np.repeat(np.arange(len(counts)), parts)
    # The neighbourhood that decides a label keeps about a quarter of one pixel's noise.
    deviation = (0.25 if is_spatial else 1) / np.sqrt(shape[parents])
    return parents, np.concatenate([ndtri((np.arange(n) + 0.5) / n) for n in parts]) * deviation
