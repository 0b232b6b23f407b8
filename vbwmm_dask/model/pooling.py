"""Classes as groups of components: pool their parameters, or cut one into bands of power."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import digamma, ndtri, zeta

from vbwmm_dask.kernels.tile import Coefficients
from vbwmm_dask.model.classes import Classes
from vbwmm_dask.model.texture import TEXTURE_RANGE
from vbwmm_dask.model.wishart import Normaliser, log_det, unit_size

_TEXTURES = np.geomspace(*TEXTURE_RANGE[::-1], 400)


def pooled(components: Classes, owners: np.ndarray) -> Classes:
    """The classes that a fit would give the pixels of each owner's components together."""
    layout, g = components.layout, Normaliser(components.layout)
    members = np.eye(owners.max() + 1)[owners].T
    weights = members * np.maximum(components.counts, 1e-9)
    weights /= weights.sum(axis=1, keepdims=True)
    own, texture, size = components.means, components.texture, np.ones(len(members))
    if texture is not None:
        # Texture takes up the components' differences in power: match the moments of its log.
        centres = log_det(layout, own) / layout.dim + np.log(texture) - digamma(texture)
        centre = weights @ centres
        variance = (weights * (zeta(2, texture) + (centres - centre[:, None]) ** 2)).sum(axis=1)
        texture = np.interp(variance, zeta(2, _TEXTURES), _TEXTURES)
        own = unit_size(layout, own)
        size = np.exp(centre - np.log(texture) + digamma(texture))
        size /= np.exp(log_det(layout, weights @ own) / layout.dim)
    speckle = g.slope(np.maximum(components.looks, g.least_looks + 1e-3))
    looks = g.best_looks(
        log_det(layout, weights @ own) - weights @ (log_det(layout, own) - speckle)
    )
    counts, interval = members @ components.counts, None
    if components.looks_interval is not None:
        error = 1 / np.sqrt(-np.maximum(counts, 1) * g.curvature(looks)) / looks
        interval = looks[:, None] * np.exp(error[:, None] * ndtri([0.025, 0.975]))
    elif np.ptp(components.looks) == 0:
        looks = weights @ components.looks
    result = Classes(layout, counts, weights @ own * size[:, None], looks, interval, texture)
    # A lone component is its class, to the last digit.
    lone = members.sum(axis=1) == 1
    for name in ("means", "looks", "looks_interval", "texture"):
        if (values := getattr(result, name)) is not None:
            values[lone] = getattr(components, name)[members.argmax(axis=1)[lone]]
    return result


def bands(
    components: Classes, used: Coefficients, n_bands: int, is_spatial: bool
) -> tuple[Classes, Coefficients, np.ndarray]:
    """Cut the largest components into bands of power. Return each band's parent too."""
    dim = components.layout.dim
    parents, shift = power_bands(components.counts, dim * components.looks, n_bands, is_spatial)
    parts = np.bincount(parents)
    cut, linear = components[parents], used.linear[parents]
    linear[:, :-2] *= np.exp(-shift)[:, None]
    linear[:, -2] -= dim * cut.looks * shift + np.log(parts[parents]) * (not is_spatial)
    cut = replace(cut, counts=cut.counts / parts[parents], means=cut.means * np.exp(shift)[:, None])
    return cut, Coefficients(linear, None if used.tail is None else used.tail[parents]), parents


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
