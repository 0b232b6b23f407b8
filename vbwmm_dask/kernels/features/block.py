"""The features of a block that knows its scene, and may hold several dates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vbwmm_dask.kernels.features.pipeline import Features, Recipe, compute_features, tile_features
from vbwmm_dask.kernels.features.quality_mask import Findings
from vbwmm_dask.kernels.simd.image import Image


@dataclass(frozen=True)
class BlockFeatures(Features):
    """`scene` is the number of the block's scene among those of one pass.

    The images of a series are (date, feature, pixel), with zeros where a date has no data. A pixel
    is valid if any date is, and `n_repaired` is the most that one date needed.
    """

    scene: int = 0


def block_features(
    raw: np.ndarray, recipe: Recipe, halo: int = 0, origin: tuple[int, int] = (0, 0), scene: int = 0
) -> BlockFeatures:
    """`compute_features` of raw planes (plane, row, col), or of each of (date, plane, row, col)."""
    if raw.ndim == 3:
        return BlockFeatures(**vars(compute_features(raw, recipe, halo, origin)), scene=scene)
    planes = len(raw), recipe.layout.n_planes + 2
    rows, cols = (size - 2 * recipe.halo for size in raw.shape[2:])
    plain, n_repaired, findings = Image.shaped(planes, rows, cols), 0, Findings()
    weighted = Image.shaped(planes, rows, cols) if recipe.similarity_radius else plain
    for date, own in enumerate(raw):
        found = compute_features(own, recipe, halo, origin)
        plain.data[date], n_repaired = found.plain.data, max(n_repaired, found.n_repaired)
        findings += found.findings
        if recipe.similarity_radius:
            weighted.data[date] = found.weighted.data
    return BlockFeatures(weighted, plain, n_repaired, halo, origin, findings, scene)


def sample_features(raw: np.ndarray, halo: int, recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
    """`tile_features`, also of (tile, date, plane, row, col), whose results keep the date axis."""
    weighted, plain = tile_features(raw.reshape(-1, *raw.shape[-3:]), halo, recipe)
    shape = *raw.shape[:-3], *plain.shape[1:]
    dated = plain.reshape(shape)
    return weighted.reshape(shape) if recipe.similarity_radius else dated, dated
