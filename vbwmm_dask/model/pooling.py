"""Classes as groups of components: pool their parameters, or cut one into bands of power."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import repeat

import numpy as np
from scipy.special import digamma, ndtri, zeta

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.kernels.ve_step.interface import Coefficients
from vbwmm_dask.model.classes import Classes, Signatures
from vbwmm_dask.model.texture import TEXTURE_RANGE
from vbwmm_dask.model.wishart import Normaliser, log_det, unit_size

_TEXTURES = np.geomspace(*TEXTURE_RANGE[::-1], 400)


def pooled(components: Classes, assignments: np.ndarray) -> Classes:
    """The classes that `assignments` (component,) groups the components into, numbered from 0.

    A class's looks are those that its components would share, each with its own mean, so that
    differences between them do not pass for speckle. See docs/model.md, "Finding the classes".
    """
    members = np.eye(assignments.max() + 1)[assignments].T
    dated = components.by_date._replace(means=components.filled_means)
    intervals = repeat(components.looks_interval)
    by_date = [_pooled_date(own, members) for own in each_date(components.layout, dated, intervals)]
    return from_dates(by_date, members @ components.counts, components.dates)


def each_date(layout: Layout, dated: Signatures, intervals: Iterable) -> list[Classes]:
    """The classes on each date, with that date's interval of the looks."""
    textures = repeat(None) if dated.texture is None else dated.texture
    columns = dated.counts, dated.means, dated.looks, intervals, textures
    return [Classes(layout, *own) for own in zip(*columns, strict=False)]


def _pooled_date(components: Classes, members: np.ndarray) -> Classes:
    """`members` (class, component) is 1 where the component belongs to the class."""
    layout, g = components.layout, Normaliser(components.layout)
    weights = members * np.maximum(components.counts, 1e-9)
    weights /= weights.sum(axis=1, keepdims=True)
    own, texture, size = components.means, components.texture, np.ones(len(members))
    if texture is not None:
        # Texture takes up the components' differences in power: match the moments of its log.
        centres = log_det(layout, own) / layout.dim + np.log(texture) - digamma(texture)
        centre = weights @ centres
        variance = (weights * (zeta(2, texture) + (centres - centre[:, None]) ** 2)).sum(axis=1)
        texture = _texture_of(variance)
        own = unit_size(layout, own)
        size = np.exp(centre - np.log(texture) + digamma(texture))
        size /= np.exp(log_det(layout, weights @ own) / layout.dim)
    speckle = g.slope(np.maximum(components.looks, g.least_looks + 1e-3))
    looks = g.best_looks(weights @ speckle)
    counts, interval = members @ components.counts, None
    if components.looks_interval is not None:
        interval = _looks_interval(g, looks, counts)
    elif np.ptp(components.looks) == 0:
        looks = np.full(len(members), components.looks[0])
    result = Classes(layout, counts, weights @ own * size[:, None], looks, interval, texture)
    # A lone component is its class, to the last digit.
    lone = members.sum(axis=1) == 1
    for name in ("means", "looks", "looks_interval", "texture"):
        if (values := getattr(result, name)) is not None:
            values[lone] = getattr(components, name)[members.argmax(axis=1)[lone]]
    return result


def from_dates(
    by_date: list[Classes], counts: np.ndarray, dates: tuple[str, ...] | None
) -> Classes:
    """Classes of `counts` pixels, from what they are on each date.

    Their looks are those that all dates would share, each with its own mean.
    """
    first, g = by_date[0], Normaliser(by_date[0].layout)
    if len(by_date) == 1:
        return first

    def column(name: str) -> np.ndarray:
        return np.stack([getattr(own, name) for own in by_date], axis=1)

    dated_counts, dated_means, dated_looks = map(column, ("counts", "means", "looks"))
    weights = np.maximum(dated_counts, 1e-9)
    weights /= weights.sum(axis=1, keepdims=True)
    looks, interval, texture, dated_texture = first.looks, None, None, None
    if first.looks_interval is not None:
        speckle = g.slope(np.maximum(dated_looks, g.least_looks + 1e-3))
        looks = g.best_looks((weights * speckle).sum(axis=1))
        interval = _looks_interval(g, looks, dated_counts.sum(axis=1))
    elif np.ptp(dated_looks):
        looks = (weights * dated_looks).sum(axis=1)
    if first.texture is not None:
        dated_texture = column("texture").T
        variance = (weights * zeta(2, dated_texture.T)).sum(axis=1)
        texture = _texture_of(variance)
    means = (weights[..., None] * dated_means).sum(axis=1)
    known = np.where(dated_counts[..., None] < 0.5, np.nan, dated_means).swapaxes(0, 1)
    dated = Signatures(dated_counts.T, known, dated_looks.T, dated_texture)
    overall = Classes(first.layout, counts, means, looks, interval, texture)
    return replace(overall, dates=dates, signatures=dated)


def _texture_of(variance: np.ndarray) -> np.ndarray:
    """The λ at which the log of the texture has this variance."""
    return np.interp(variance, zeta(2, _TEXTURES), _TEXTURES)


def _looks_interval(g: Normaliser, looks: np.ndarray, counts: np.ndarray) -> np.ndarray:
    error = 1 / np.sqrt(-np.maximum(counts, 1) * g.curvature(looks)) / looks
    return looks[:, None] * np.exp(error[:, None] * ndtri([0.025, 0.975]))


def bands(
    components: Classes,
    used: Coefficients,
    n_bands: int,
    is_spatial: bool,
    is_weighted: bool = False,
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
    used.linear[..., -2] -= dim * looks[:, parents] * shift
    if not is_spatial:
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
