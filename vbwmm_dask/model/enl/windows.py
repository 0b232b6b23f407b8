"""Classical estimators of the looks, on small samples of features (feature, ...)."""

import numpy as np
from scipy.ndimage import correlate1d

from vbwmm_dask.core.layout import LOG_DET, VALID
from vbwmm_dask.kernels.simd.image import core_of
from vbwmm_dask.model.wishart import Normaliser, log_det, multiplicities

# A window of equal pixels has no finite estimate.
MOST_LOOKS = 1e5


def maximum_likelihood(g: Normaliser, means: np.ndarray) -> np.ndarray:
    """From each sample's mean features. It also solves the first log-cumulant's equation."""
    spread = log_det(g.layout, np.moveaxis(means[:VALID], 0, -1)) - means[LOG_DET]
    return np.minimum(g.best_looks(spread), MOST_LOOKS)


def trace_moment(g: Normaliser, means: np.ndarray, mean_squares: np.ndarray) -> np.ndarray:
    """L = tr(Σ)² / (⟨tr C²⟩ − tr Σ²), from the means of the features and of `trace_of_square`."""
    powers = means[g.layout.diagonal]
    # Intensities lack the off-diagonals, whose variances make up the products in tr(Σ)².
    signal = powers.sum(axis=0) ** 2 if g.layout.has_phase else (powers**2).sum(axis=0)
    return signal / np.maximum(mean_squares - trace_of_square(g, means), signal / MOST_LOOKS)


def trace_of_square(g: Normaliser, features: np.ndarray) -> np.ndarray:
    planes = features[:VALID]
    return np.einsum("p,p...,p...->...", multiplicities(g.layout), planes, planes)


def window_looks(g: Normaliser, features: np.ndarray, radius: int) -> np.ndarray:
    """Both estimates (2, row, col), `radius` inside; NaN where a window has an invalid pixel."""
    features = features.astype(np.float64)
    sums = np.concatenate([features, trace_of_square(g, features)[None]])
    side = 2 * radius + 1
    for axis in (1, 2):
        # A running sum would carry a bright target's rounding along the whole row.
        sums = correlate1d(sums, np.ones(side), axis)
    sums = sums[:, *core_of(radius)]
    is_full = sums[:-1][VALID] == side**2
    means, mean_squares = sums[:-1, is_full] / side**2, sums[-1, is_full] / side**2
    looks = np.full((2, *is_full.shape), np.nan, np.float32)
    looks[:, is_full] = maximum_likelihood(g, means), trace_moment(g, means, mean_squares)
    return looks
